"""Records as vectors: cutting their cells into tokens, weighing those, and scoring pairs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, product
from operator import ne

import numpy as np
from numpy.typing import NDArray

from lshdb.kernels.layout import CellTexts, Offsets, Tokens, TokenWeights, Vectors, WordOutcome

_MAX_CELL_WORDS = 48
_MAX_WORDS = 256  # of a record
_MAX_CODE = 4  # digits of a code that stands alone in its cell
_NUMERALS = "0123456789."
_WORD = re.compile(r"[0-9.]{1,32}|[^0-9. ]{1,32}")


class Vocabulary:
    """Numbers tokens from 0, in the order in which it meets them. For one thread at a time."""

    def __init__(self) -> None:
        self._numbers: dict[object, int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def cut(self, text: str, labels: Sequence[int]) -> tuple[Tokens, Offsets]:
        """Cuts cells into tokens, and returns each cell's distinct token numbers and their offsets.

        In `text` a line feed ends each cell, and spaces separate its words. A cell's tokens are:

        - each word, and its first two and last two characters;
        - each three consecutive characters of the cell without its spaces;
        - the whole cell without its spaces, paired with its label, unless the label is 0.

        Cell i has the label `labels[i % len(labels)]`.
        """
        if not labels:
            raise ValueError("the arrays do not fit each other")
        numbers, tokens, offsets = self._numbers, list[int](), [0]
        for place, cell in enumerate(text.split("\n")[:-1]):
            words = [word for word in cell.split(" ") if word]
            joined, found = "".join(words), list[object]()
            for word in words:
                found += [(0, word), f" {word} "[:3], f" {word} "[-3:]]
            found += [joined[at : at + 3] for at in range(len(joined) - 2)]
            if joined and (label := labels[place % len(labels)]):
                found.append((label, joined))
            tokens += [numbers.setdefault(token, len(numbers)) for token in dict.fromkeys(found)]
            offsets.append(len(tokens))
        return np.array(tokens, np.uint32), np.array(offsets, np.int64)


def weigh_records(
    tokens: Tokens, offsets: Offsets, width: int, of_cells: TokenWeights, of_tokens: TokenWeights
) -> Vectors:
    """Returns a vector of length 1 for each record, which is `width` consecutive cells.

    `tokens` and `offsets` are from `Vocabulary.cut`. `of_cells` has a weight for each cell, and
    `of_tokens` one for each token number. Before scaling, a token weighs its own weight times the
    root of the summed squares of the weights of the record's cells that hold it. A vector lists its
    tokens in the order in which they first occur.
    """
    records, sizes = len(of_cells) // width, np.diff(offsets)
    owners = np.repeat(np.arange(len(of_cells)) // width, sizes)
    _, firsts, slots = np.unique(owners << 32 | tokens, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    squares = np.bincount(slots, np.repeat(of_cells.astype(float) ** 2, sizes))[order]
    owners, merged = owners[firsts[order]], tokens[firsts[order]]
    squares = squares * of_tokens[merged].astype(float) ** 2
    totals = np.bincount(owners, squares)[owners]
    weights = np.sqrt(squares / np.where(totals > 0, totals, 1)).astype(np.float32)
    return merged, weights, owners.searchsorted(np.arange(records + 1)).astype(np.int64)


def dot_products(
    left: Vectors, right: Vectors, ours: NDArray[np.int64], theirs: NDArray[np.int64], size: int
) -> NDArray[np.float64]:
    """Returns the dot product of each pair: vector `ours[i]` of `left`, `theirs[i]` of `right`.

    Every token number must be below `size`. It is fastest if equal numbers in `ours` are adjacent.
    """
    left_tokens, left_weights, left_offsets = left
    right_tokens, right_weights, right_offsets = right
    products = np.zeros(len(ours))
    spread = np.zeros(size)  # one left vector at a time, in dense form
    starts = np.flatnonzero(np.diff(ours, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(ours)], strict=False):
        own = slice(*left_offsets[ours[start] : ours[start] + 2])
        spread[left_tokens[own]] = left_weights[own]
        firsts = right_offsets[theirs[start:stop]]
        sizes = right_offsets[theirs[start:stop] + 1] - firsts
        places = np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        terms = spread[right_tokens[places]] * right_weights[places]
        pairs = np.repeat(np.arange(stop - start), sizes)
        products[start:stop] = np.bincount(pairs, terms, stop - start)
        spread[left_tokens[own]] = 0
    return products


@dataclass(eq=False)
class _Word:
    """A word of a record, and what the comparison has made of it so far."""

    cell: list[str]  # the words of its cell
    place: int  # among those
    column: int
    label: int
    is_code: bool
    outcome: WordOutcome

    @property
    def text(self) -> str:
        return self.cell[self.place]


def compare_words(
    left: CellTexts, right: CellTexts, ours: NDArray[np.int64], theirs: NDArray[np.int64]
) -> NDArray[np.uint8]:
    """Compares row `ours[i]` of `left` with `theirs[i]` of `right`, word by word.

    Returns the number of words for each pair, column and `WordOutcome`. The left columns come
    first, and then the right ones.

    A word is a run of at most 32 digits and points, or of other characters. In a cell without
    letters, spaces do not part words. Only the first 48 words of a cell count, and 256 of a record.
    A code is a single letter or a number, except one of over four digits that fills its cell.

    Runs of words that spell the same are equal, in whichever columns they stand. Each other left
    word then takes as its counterpart the first free right word that it has a relation to.
    """
    left_width = len(left[2])
    tallies = np.zeros((len(ours), left_width + len(right[2]), len(WordOutcome)), np.uint8)
    for pair, rows in enumerate(zip(ours.tolist(), theirs.tolist(), strict=True)):
        left_words, right_words = map(_record_words, (left, right), rows)
        for one, other in product(left_words, right_words):
            if one.text[0] == other.text[0]:
                for words, first, count in zip(
                    (left_words, right_words), (one, other), _equal_runs(one, other), strict=True
                ):
                    for word in words[words.index(first) :][:count]:
                        word.outcome = WordOutcome.EQUAL
        for one, other in product(left_words, right_words):
            if one.outcome == other.outcome in (WordOutcome.ABSENT, WordOutcome.ABSENT_NUMBER):
                outcome = _relation(*sorted((one, other), key=lambda word: len(word.text)))
                if outcome is not None:
                    one.outcome = other.outcome = outcome
        for first_column, words in ((0, left_words), (left_width, right_words)):
            for word in words:
                tallies[pair, first_column + word.column, word.outcome] += 1
    return tallies


def _record_words(table: CellTexts, row: int) -> list[_Word]:
    """Returns a row's words, each marked as absent from the other record."""
    characters, offsets, labels = table
    words: list[_Word] = []
    for column, label in enumerate(labels.tolist()):
        start, stop = offsets[row * len(labels) + column :][:2]
        text = "".join(map(chr, characters[start:stop].tolist()))
        has_letters = bool(text.strip(_NUMERALS + " "))
        cell = _WORD.findall(text if has_letters else text.replace(" ", ""))
        cell = cell[: min(_MAX_CELL_WORDS, _MAX_WORDS - len(words))]
        for place, word in enumerate(cell):
            if word[0] in _NUMERALS:
                is_code, outcome = has_letters or len(word) <= _MAX_CODE, WordOutcome.ABSENT_NUMBER
            else:
                is_code, outcome = len(word) == 1, WordOutcome.ABSENT
            words.append(_Word(cell, place, column, label, is_code, outcome))
    return words


def _equal_runs(one: _Word, other: _Word) -> tuple[int, int]:
    """Returns the sizes of the shortest runs from two words that spell the same, or else zeros."""
    theirs = list(accumulate(other.cell[other.place :]))
    for count, run in enumerate(accumulate(one.cell[one.place :]), 1):
        if run in theirs:
            return count, theirs.index(run) + 1
    return 0, 0


def _relation(shorter: _Word, longer: _Word) -> WordOutcome | None:
    """Returns the outcome that two unequal words of one kind give each other, if any."""
    short, long = shorter.text, longer.text
    is_number = long[0] in _NUMERALS
    edits = 2 if len(long) >= 7 and not is_number else 1
    is_misspelt = len(long) >= 3 and _within_edits(short, long, edits)
    if short.rjust(len(long), "0") == long:
        return WordOutcome.MISSPELT
    if shorter.is_code and longer.is_code and _same_place(shorter, longer):
        is_one_change = len(short) == len(long) and sum(map(ne, short, long)) == 1
        is_slip = is_misspelt and not is_one_change
        return WordOutcome.SLIPPED if is_slip else WordOutcome.CONFLICTING
    if is_misspelt:
        return WordOutcome.MISSPELT
    if is_number:
        is_shortened = len(short) > _MAX_CODE and long.endswith(short)
    else:
        letters = iter(long)
        is_shortened = short[0] == long[0] and all(letter in letters for letter in short)
    return WordOutcome.SHORTENED if is_shortened else None


def _same_place(one: _Word, other: _Word) -> bool:
    """Returns whether the words follow or precede the same word, or fill corresponding cells."""
    if len(one.cell) == len(other.cell) == 1:
        return one.label == other.label != 0
    return any(
        0 <= one.place + step < len(one.cell)
        and 0 <= other.place + step < len(other.cell)
        and one.cell[one.place + step] == other.cell[other.place + step]
        for step in (-1, 1)
    )


def _within_edits(one: str, other: str, edits: int) -> bool:
    """Returns whether so many insertions, deletions, changes or swaps make the texts equal."""
    if abs(len(one) - len(other)) > edits:
        return False
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    if not one or not other:
        return True
    rests = [(one[1:], other[1:]), (one[1:], other), (one, other[1:])]
    if one[:2] == other[1::-1]:
        rests.append((one[2:], other[2:]))
    return edits > 0 and any(_within_edits(*rest, edits - 1) for rest in rests)
