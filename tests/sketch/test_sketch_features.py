import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sketch_checks import assert_moments

from lshdb.errors import InvalidValueError
from lshdb.sketch import FeatureHasher


def by_definition(hasher, matrix, binary):
    onto = np.eye(hasher.bins)[hasher.mapping]
    return (matrix != 0) @ onto > 0 if binary else (matrix * hasher.signs) @ onto


def collision_rate(hasher):
    """The chance that two features share a bin, over the least possible 1 / bins."""
    loads = np.bincount(hasher.mapping)
    return (loads * (loads - 1)).sum() / (hasher.dimension * (hasher.dimension - 1)) * hasher.bins


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 12), st.integers(1, 5), st.booleans(), st.integers(0, 99), st.data())
def test_a_patched_sketch_equals_the_one_from_scratch(d, bins, binary, seed, data):
    random = np.random.default_rng(seed)
    hasher = FeatureHasher(d, bins, seed, binary=binary)
    matrix = random.integers(-1, 3, (3, d))
    sketch = hasher.transform(sparse.csc_array(matrix))
    for _ in range(4):
        before, d = hasher.mapping, hasher.dimension
        if not d or data.draw(st.booleans()):
            where = np.array(data.draw(st.lists(st.integers(0, d), max_size=4)), int)
            new = random.integers(-1, 3, (3, len(where)))
            change = hasher.insert_features(where, hasher.bins + data.draw(st.integers(0, 2)))
            sketch = change.patch(sketch, matrix, new)
            matrix = np.insert(matrix, where, new, axis=1)
            after, where = hasher.mapping[np.insert(np.ones(d, bool), where, False)], where[:0]
        else:
            where = np.array(data.draw(st.lists(st.integers(0, d - 1), max_size=4)), int)
            bins, compose = data.draw(st.integers(1, hasher.bins)), data.draw(st.booleans())
            change = hasher.delete_features(where, bins, compose=compose)
            sketch = change.patch(sketch, matrix)
            matrix, after = np.delete(matrix, where, axis=1), hasher.mapping
        assert (before[change.moved] == change.old_bins).all()
        assert (change.old_bins != change.new_bins).all()
        before[change.moved] = change.new_bins
        assert np.delete(before, where).tolist() == after.tolist()
        expected = by_definition(hasher, matrix, binary).tolist()
        assert sketch.tolist() == hasher.transform(matrix).tolist() == expected
        hasher = FeatureHasher.from_bytes(hasher.to_bytes())


def test_the_signed_inner_product_has_the_mean_and_variance_of_theorem_1():
    u, v = matrix = np.random.default_rng(0).normal(1, 1, (2, 40))
    sketches = [FeatureHasher(40, 16, seed).transform(matrix) for seed in range(2000)]
    variance = ((u @ u) * (v @ v) + (u @ v) ** 2 - 2 * (u * u) @ (v * v)) / 16
    assert_moments([a.inner_product(b) for a, b in sketches], u @ v, variance)


def test_the_binary_estimate_of_a_size_has_the_moments_of_linear_counting():
    sets = [set(range(i * 100, i * 100 + 100)) for i in range(1000)]
    sketch = FeatureHasher(100_000, 1024, binary=True).transform(sets)
    load = 100 / 1024
    assert_moments(sketch.inner_product(sketch), 100 + load / 2, 1024 * (np.expm1(load) - load))


@pytest.mark.parametrize("binary", [False, True])
def test_estimates_on_sets_centre_on_the_truth(binary):
    hasher = FeatureHasher(100_000, 256, binary=binary)
    starts = range(0, 100_000, 200)
    first = hasher.transform([set(range(i, i + 100)) for i in starts])
    second = hasher.transform([set(range(i + 40, i + 200)) for i in starts])
    assert first.inner_product(second).mean() == pytest.approx(60, rel=0.02)
    assert first.jaccard(second).mean() == pytest.approx(0.3, rel=0.02)
    assert first.cosine(second).mean() == pytest.approx(60 / np.sqrt(16000), rel=0.02)
    empty, full = hasher.transform([set(), set(range(100_000))])
    assert empty.jaccard(empty) == empty.cosine(full) == 0
    assert full.jaccard(full) == pytest.approx(1)


def test_algorithm_1_moves_one_feature_from_another_bin():
    for seed in range(50):
        hasher = FeatureHasher(30, 3, seed)
        emptied = hasher.mapping[5]
        assert hasher.delete_features([5]).new_bins.tolist() == [emptied]


def test_emptying_whole_bins_leaves_the_mapping_near_uniform():
    hasher = FeatureHasher(50_000, 100)
    hasher.delete_features(np.flatnonzero(hasher.mapping < 25))
    assert collision_rate(hasher) < 1.03  # 1.33 without compensation


@pytest.mark.parametrize(("compose", "rate", "empty"), [(False, 1, 0), (True, 2, 0.36)])
def test_shrinking_by_the_papers_rule_doubles_collisions(compose, rate, empty):
    hasher = FeatureHasher(50_000, 1000)
    change = hasher.delete_features([], 990, compose=compose)
    assert collision_rate(hasher) == pytest.approx(rate, rel=0.05)
    assert 1 - len(set(hasher.mapping)) / 990 == pytest.approx(empty, abs=0.04)
    assert compose or (change.old_bins >= 990).all()


def test_theorem_5_after_expansion_every_bin_is_equally_likely():
    counts = np.zeros((5, 3))
    for seed in range(1500):
        hasher = FeatureHasher(4, 2, seed)
        hasher.insert_features([1], 3)
        counts[np.arange(5), hasher.mapping] += 1
    assert abs(counts - 500).max() < 4 * np.sqrt(1500 * 2 / 9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.transform(np.ones((1, 9))), "9 columns; expected 10"),
        (lambda h: h.transform([[np.inf] * 10]), "infinity"),
        (lambda h: h.transform([{10}]), "position 10"),
        (lambda h: h.insert_features([0], 3), "bins after an insertion"),
        (lambda h: h.delete_features([0], 5), "bins after a deletion"),
        (lambda h: h.delete_features([10]), "position 10"),
    ],
)
def test_bad_input_changes_nothing(call, message):
    hasher = FeatureHasher(10, 4)
    with pytest.raises(InvalidValueError, match=message):
        call(hasher)
    assert hasher.to_bytes() == FeatureHasher(10, 4).to_bytes()


def test_a_sketch_is_patched_once_and_with_its_own_matrix():
    hasher, matrix = FeatureHasher(10, 4), np.ones((2, 10))
    sketch = hasher.transform(matrix)
    change = hasher.delete_features([3])
    with pytest.raises(InvalidValueError, match="1 rows"):
        change.patch(sketch, matrix[:1])
    with pytest.raises(InvalidValueError, match="history"):
        change.patch(change.patch(sketch, matrix), matrix)
