"""The kernels of `match`: compiled against reference, and both against dense arithmetic."""

import random

import numpy as np
import pytest

from lshdb.kernels import _core as core
from lshdb.kernels import reference
from lshdb.kernels.layout import WordOutcome


def random_cells(rng, count):
    return "".join(
        "".join(rng.choices("aab  1é日😀\0", k=rng.choice([0, 1, 2, 5, 30, 200]))) + "\n"
        for _ in range(count)
    )


@pytest.mark.parametrize("kernels", [core, reference])
def test_a_cell_gives_its_words_their_ends_and_runs_of_three_across_spaces(kernels):
    vocabulary = kernels.Vocabulary()
    tokens, offsets = vocabulary.cut("ab cd\nabcd\n\n ab  cd \nnot a whole cell", [0])
    spaced, joined, empty, again = (set(part.tolist()) for part in np.split(tokens, offsets[1:-1]))
    assert (len(spaced), len(joined), empty) == (8, 5, set())
    assert len(spaced & joined) == 4  # " ab", "abc", "bcd", "cd "
    assert again == spaced
    assert len(vocabulary) == 9


@pytest.mark.parametrize("kernels", [core, reference])
def test_equal_cells_share_one_more_token_under_one_label(kernels):
    tokens, offsets = kernels.Vocabulary().cut("ab\nab\nab\na b\n", [1, 2, 0])
    first, second, plain, spaced = (set(part.tolist()) for part in np.split(tokens, offsets[1:-1]))
    assert first & second == plain
    assert len(first - plain) == len(second - plain) == 1
    assert first & spaced == first - plain


@pytest.mark.parametrize("seed", range(5))
def test_both_kernels_agree_with_each_other_and_with_dense_arithmetic(seed):
    rng, numbers, width, count = random.Random(seed), np.random.default_rng(seed), seed % 3 + 1, 40
    vocabularies = core.Vocabulary(), reference.Vocabulary()
    for _ in range(2):
        text = random_cells(rng, width * count)
        cells, expected = (v.cut(text, list(range(width))) for v in vocabularies)
        assert all(map(np.array_equal, cells, expected))
    size = len(vocabularies[0])
    assert size == len(vocabularies[1])
    of_cells = (numbers.random(width * count) * (numbers.random(width * count) > 0.2)).astype("f4")
    of_tokens = numbers.random(size).astype("f4")
    ours, theirs = np.sort(numbers.integers(0, count, 300)), numbers.integers(0, count, 300)

    dense = np.zeros((count, size))
    for cell, tokens in enumerate(np.split(cells[0], cells[1][1:-1])):
        dense[cell // width, tokens] += float(of_cells[cell]) ** 2
    dense = np.sqrt(dense) * of_tokens
    dense /= np.maximum(np.linalg.norm(dense, axis=1, keepdims=True), 1e-30)

    results = []
    for kernels in (core, reference):
        vectors = kernels.weigh_records(*cells, width, of_cells, of_tokens)
        results.append((*vectors, kernels.dot_products(vectors, vectors, ours, theirs, size)))
        assert results[-1][-1] == pytest.approx((dense @ dense.T)[ours, theirs], abs=1e-6)
    assert all(map(np.array_equal, *results))


def test_the_core_refuses_arrays_that_do_not_fit():
    tokens, offsets = core.Vocabulary().cut("abc\nabd\n", [0])
    ones, rows = np.ones(99, "f4"), np.array([1])
    vectors = core.weigh_records(tokens, offsets, 1, ones[:2], ones)
    for call in (
        lambda: core.Vocabulary().cut("abc\n", []),
        lambda: core.weigh_records(tokens, offsets, 1, ones[:2], ones[:3]),
        lambda: core.weigh_records(tokens, offsets, 3, ones[:2], ones),
        lambda: core.weigh_records(tokens[:5], offsets, 1, ones[:2], ones),
        lambda: core.dot_products(vectors, vectors, rows, rows + 1, 99),
        lambda: core.dot_products(vectors, vectors, -rows, rows, 99),
        lambda: core.dot_products(vectors, vectors, rows, rows, 3),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            call()


def cell_texts(rows, labels):
    cells = [cell for row in rows for cell in row]
    characters = np.frombuffer("".join(cells).encode("utf-32-le"), np.uint32)
    return characters, np.cumsum([0, *map(len, cells)]), np.array(labels)


@pytest.mark.parametrize("kernels", [core, reference])
@pytest.mark.parametrize(
    ("ours", "theirs", "outcomes"),
    [
        ("hd200", "hd 200", {"EQUAL": 2}),
        ("tel 415 9892589", "415 989 2589", {"EQUAL": 2, "ABSENT": 1}),
        ("hd200", "hd 300", {"EQUAL": 1, "CONFLICTING": 1}),
        ("128gb", "256 gb", {"EQUAL": 1, "CONFLICTING": 1}),
        ("2.5 mg", "25 mg", {"EQUAL": 1, "SLIPPED": 1}),
        ("part a", "part b", {"EQUAL": 1, "CONFLICTING": 1}),
        ("part 01", "part 1", {"EQUAL": 1, "MISSPELT": 1}),
        ("12 mill", "7 oak", {"ABSENT": 1, "ABSENT_NUMBER": 1}),
        ("2019", "2020", {"CONFLICTING": 1}),
        ("1860 10 05", "1860 10 08", {"MISSPELT": 1}),
        ("j smtih rd", "john smith road", {"MISSPELT": 1, "SHORTENED": 2}),
    ],
)
def test_each_word_gets_its_outcome(kernels, ours, theirs, outcomes):
    first = np.array([0])
    tables = cell_texts([[ours]], [1]), cell_texts([[theirs]], [1])
    counts = kernels.compare_words(*tables, first, first)[0, 0].tolist()
    assert {WordOutcome(at).name: count for at, count in enumerate(counts) if count} == outcomes


@pytest.mark.parametrize("seed", range(3))
def test_both_kernels_compare_words_alike(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)

    def cell():
        alphabet = rng.choice(["ab  01.日", "aaab ", "001 "])
        return "".join(rng.choices(alphabet, k=rng.choice([0, 1, 3, 6, 9, 20])))

    long = ["a1" * 30, "b" * 70, "0" * 40, *["c2" * 30] * 5]
    left = cell_texts([[cell() for _ in long] for _ in range(30)] + [long], range(8))
    right = cell_texts([[cell(), cell()] for _ in range(30)], [2, 0])
    pairs = np.arange(310) % 31, numbers.integers(0, 30, 310)
    tallies = core.compare_words(left, right, *pairs)
    assert np.array_equal(tallies, reference.compare_words(left, right, *pairs))
    assert tallies.any(axis=(0, 1)).sum() >= len(WordOutcome) - 1  # Slips are rare.
    for rows in (np.array([30]), np.array([-1])):
        with pytest.raises(ValueError, match="do not fit"):
            core.compare_words(left, right, np.array([0]), rows)
