import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sketch_checks import assert_moments

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch import PermutationMinHash

X = [[1, 0, 0, 1, 0, 1, 0]]


def example(permutation):
    """The paper counts positions and ranks from 1."""
    return PermutationMinHash(X, 1, permutations=[np.subtract(permutation, 1)])


def from_one(sketch):
    return (sketch.permutations[0] + 1).tolist(), sketch.signatures[0, 0] + 1


def test_example_1_lift_hash():
    sketch = example([6, 3, 1, 7, 2, 5, 4])
    assert from_one(sketch)[1] == 5
    sketch.insert_features([1], [[1]])
    assert from_one(sketch) == ([7, 3, 4, 1, 8, 2, 6, 5], 3)


def test_example_4_multiple_lift_hash_whose_answer_is_6_and_not_2():
    sketch = example([6, 3, 1, 7, 2, 5, 4])
    sketch.insert_features([1, 3], [[0, 1]])
    assert from_one(sketch) == ([7, 3, 4, 1, 8, 9, 2, 6, 5], 6)


def test_example_7_drop_hash():
    sketch = example([6, 2, 1, 7, 3, 5, 4])
    sketch.delete_features([4])
    assert from_one(sketch) == ([5, 2, 1, 6, 4, 3], 4)


def test_example_10_multiple_drop_hash():
    sketch = example([6, 3, 1, 7, 2, 5, 4])
    sketch.delete_features([1, 3])
    assert from_one(sketch) == ([5, 1, 2, 4, 3], 4)


def multiple_lift_perm(permutation, positions):
    """Algorithms 1 and 4."""
    for done, position in enumerate(sorted(positions)):
        rank = permutation[position + done]
        permutation = [r + (r >= rank) for r in permutation]
        permutation.insert(position + done, rank)
    return permutation


def multiple_drop_perm(permutation, positions):
    """Algorithms 6 and 8."""
    for done, position in enumerate(sorted(positions)):
        rank = permutation[position - done]
        permutation = [r - (r > rank) for r in permutation if r != rank]
    return permutation


def from_scratch(matrix, permutations):
    ranks = np.where(matrix[:, None], np.array(permutations, np.int64), 2**32 - 1)
    return ranks.min(axis=2, initial=2**32 - 1).tolist()


@pytest.mark.parametrize(("dimension", "most"), [(30, 4), (400, 90)])
@pytest.mark.parametrize("seed", range(8))
def test_a_run_of_changes_follows_the_papers_permutations(dimension, most, seed):
    random = np.random.default_rng(seed)
    matrix = random.random((12, dimension)) < np.linspace(0, 6 / dimension, 12)[:, None]
    sketch = PermutationMinHash(sparse.csr_array(matrix), 3, seed)
    permutations = sketch.permutations.tolist()
    for step in range(16):
        where = random.permutation(matrix.shape[1])[: random.integers(1, most + 1)]
        if step % 2:
            sketch.delete_features(where)
            matrix = np.delete(matrix, where, axis=1)
            permutations = [multiple_drop_perm(p, where.tolist()) for p in permutations]
        else:
            bits = random.random((12, len(where))) < 1 / most
            sketch.insert_features(where, bits)
            matrix = np.insert(matrix, where, bits, axis=1)
            permutations = [multiple_lift_perm(p, where.tolist()) for p in permutations]
        assert sketch.signatures.tolist() == from_scratch(matrix, permutations)
    assert sketch.permutations.tolist() == permutations


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 5), st.integers(0, 4), st.integers(0, 99), st.data())
def test_any_changes_keep_signatures_exact_and_the_order_of_other_features(d, sets, seed, data):
    """Here are empty rows, repeated positions, the end, and a matrix with no columns left."""
    random = np.random.default_rng(seed)
    matrix = random.random((sets, d)) < 0.4
    sketch, watched = PermutationMinHash(matrix, 3, seed), PermutationMinHash(matrix, 3, seed)
    for _ in range(data.draw(st.integers(1, 6))):
        before, d = watched.permutations, matrix.shape[1]
        if not d or data.draw(st.booleans()):
            where = np.array(data.draw(st.lists(st.integers(0, d), max_size=4)), int)
            bits, uniform = random.random((sets, len(where))) < 0.4, data.draw(st.booleans())
            for each in (sketch, watched):
                each.insert_features(where, bits, uniform=uniform)
            matrix = np.insert(matrix, where, bits, axis=1)
            after = watched.permutations[:, np.insert(np.ones(d, bool), where, False)]
        else:
            where = np.array(data.draw(st.lists(st.integers(0, d - 1), max_size=4)), int)
            for each in (sketch, watched):
                each.delete_features(where)
            matrix = np.delete(matrix, where, axis=1)
            before, after = np.delete(before, where, axis=1), watched.permutations
        assert (before.argsort() == after.argsort()).all()
        assert (np.sort(watched.permutations) == np.arange(matrix.shape[1])).all()
        assert sketch.signatures.tolist() == from_scratch(matrix, watched.permutations)
        watched = PermutationMinHash.from_bytes(watched.to_bytes())
    assert sketch.permutations.tolist() == watched.permutations.tolist()


@pytest.mark.parametrize(
    ("positions", "uniform"),
    [([40] * 20, False), ([30] * 20, False), (range(20), True), (range(20, 40), False)],
    ids=["end", "one position", "uniform", "beside absent features"],
)
def test_jaccard_stays_unbiased_through_changes(positions, uniform):
    estimates = []
    for seed in range(200):
        matrix = np.zeros((2, 40), bool)
        matrix[0, :15], matrix[1, 10:20] = True, True
        sketch = PermutationMinHash(matrix, 16, seed)
        sketch.insert_features(list(positions), np.ones((2, 20)), uniform=uniform)
        sketch.delete_features([sketch.dimension - 21 if positions[0] == 40 else 59])
        first, second = sketch.signatures
        estimates.append(first.jaccard(second))
    assert_moments(estimates, 25 / 40, 25 / 40 * 15 / 40 / 16)


def test_a_lifted_feature_counts_as_one_with_its_neighbour_as_theorem_2_allows():
    estimates = {}
    for uniform in (False, True):
        sketch = PermutationMinHash([[1, 1], [1, 0]], 2000)
        sketch.insert_features([0], [[1], [1]], uniform=uniform)
        estimates[uniform] = sketch.signatures[0].jaccard(sketch.signatures[1])
    assert estimates == pytest.approx({False: 1 / 2, True: 2 / 3}, abs=0.04)


def test_signatures_from_before_a_change_are_refused():
    sketch = PermutationMinHash([{0, 2}, {1}], 4)
    before = sketch.signatures
    sketch.delete_features(0)
    sketch.insert_features(0, [[1], [0]])
    with pytest.raises(InvalidValueError, match="history"):
        before.jaccard(sketch.signatures)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.insert_features([8], [[1]]), InvalidValueError, "position 8"),
        (lambda s: s.insert_features([0, 1], [[1]]), InvalidValueError, "1 columns; expected 2"),
        (lambda s: s.insert_features([0], [[1], [1]]), InvalidValueError, "2 rows"),
        (lambda s: s.insert_features([0], [1]), InvalidValueError, "shape"),
        (lambda s: s.delete_features([0, 7]), InvalidValueError, "position 7"),
        (lambda s: s.delete_features([-1]), InvalidValueError, "position -1"),
        (lambda s: s.delete_features([True]), InvalidTypeError, "integers"),
        (lambda s: PermutationMinHash([[1], [1, 0]]), InvalidValueError, "differ in length"),
        (lambda s: PermutationMinHash([["a"]]), InvalidTypeError, "real numbers"),
        (lambda s: example([1] * 7), InvalidValueError, "permutations"),
    ],
)
def test_bad_input_changes_nothing(call, error, message):
    sketch = PermutationMinHash(X, 4)
    saved = sketch.to_bytes()
    with pytest.raises(error, match=message):
        call(sketch)
    assert sketch.to_bytes() == saved
