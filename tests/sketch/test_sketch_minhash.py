import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sketch_checks import assert_moments, many_pairs, pair
from xxhash import xxh64_intdigest

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch import MinHasher, Signature, band_recall
from lshdb.sketch.family import HashFamily

sets = st.sets(st.integers(0, 60) | st.text(max_size=3))


@settings(derandomize=True, deadline=None, max_examples=50)
@given(sets)
def test_a_signature_holds_the_minimum_of_each_function(elements):
    slopes, offsets, _ = HashFamily(9, 3).functions.tolist()
    points = [xxh64_intdigest(str(element).encode()) >> 32 for element in elements]
    expected = [
        min(((a * x + b) % 2**32 for x in points), default=2**32 - 1)
        for a, b in zip(slopes, offsets, strict=True)
    ]
    signature = MinHasher(9, 3).signature(elements)
    assert signature.dtype == np.uint32
    assert signature.tolist() == expected


@settings(derandomize=True, deadline=None, max_examples=50)
@given(sets, sets)
def test_the_union_of_signatures_is_the_signature_of_the_union(first, second):
    sign = MinHasher(16).signature
    union = sign(first).union(sign(second))
    assert union.tolist() == sign(first | second).tolist()
    assert union.jaccard(sign(first | second)) == bool(first | second)


@pytest.mark.parametrize(
    "convert",
    [np.asarray, pd.DataFrame, sparse.csr_matrix, sparse.csc_array, sparse.coo_array, np.int8],
)
def test_a_matrix_row_is_the_set_of_its_non_zero_columns(convert):
    matrix = np.random.default_rng(0).random((20, 30)) < 0.2
    matrix[3] = False
    hasher = MinHasher(16)
    expected = [hasher.signature(np.flatnonzero(row)).tolist() for row in matrix]
    assert hasher.signatures(convert(matrix)).tolist() == expected
    assert hasher.signatures(set(np.flatnonzero(row)) for row in matrix).tolist() == expected


def test_stored_zeros_and_cancelling_entries_are_not_elements():
    matrix = sparse.csr_matrix(([2, 0, 1, -1], [900, 1, 2, 2], [0, 4]), shape=(1, 1000))
    hasher = MinHasher(16)
    assert hasher.signatures(matrix).tolist() == [hasher.signature([900]).tolist()]
    assert matrix.nnz == 4


def test_batches_of_nothing_and_of_strings():
    hasher = MinHasher(8)
    assert hasher.signatures([]).shape == hasher.signatures(np.zeros((0, 5))).shape == (0, 8)
    table = [["a", "b"], ["c", "a"]]
    assert hasher.signatures(np.array(table)).tolist() == hasher.signatures(table).tolist()


@pytest.mark.parametrize(("shared", "only"), [(1, 1), (10, 45), (50, 25), (180, 10)])
def test_jaccard_has_the_binomial_mean_and_variance_on_consecutive_integers(shared, only):
    hasher, jaccard = MinHasher(64, 1), shared / (shared + 2 * only)
    first, second = map(hasher.signatures, many_pairs(2000, shared, only, only))
    assert_moments(first.jaccard(second), jaccard, jaccard * (1 - jaccard) / 64)


def test_one_pair_has_the_same_moments_over_seeds():
    signatures = [MinHasher(32, seed).signatures(pair(30, 20, 50)) for seed in range(1000)]
    assert_moments([a.jaccard(b) for a, b in signatures], 0.3, 0.3 * 0.7 / 32)


def test_disjoint_million_element_sets_are_unlike():
    first, second = MinHasher(128).signatures(pair(0, 10**6, 10**6))
    assert first.jaccard(second) < 0.01


def test_overlap_containment_and_hamming_follow_the_delta_method():
    hasher, sizes = MinHasher(256), (100, 160)
    first, second = map(hasher.signatures, many_pairs(1000, 60, 40, 100))
    variance = (260 / 1.3**2) ** 2 * 0.3 * 0.7 / 256
    assert_moments(first.overlap(second, sizes), 60, variance)
    assert_moments(first.containment(second, sizes), 0.6, variance / 100**2)
    assert_moments(first.hamming(second, sizes), 140, 4 * variance)
    assert first.containment(second).mean() == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("size", [1, 7, 300])
def test_cardinality_is_unbiased(size):
    estimates = [MinHasher(32, seed).signature(range(size)).cardinality() for seed in range(600)]
    assert_moments(estimates, size, size**2 / 30)


def test_empty_sets_are_like_nothing():
    empty, full = MinHasher().signatures([[], ["a"]])
    assert empty.jaccard(empty) == empty.jaccard(full) == empty.containment(full) == 0
    assert empty.cardinality() == 0
    assert empty.hamming(full, (0, 1)) == 1


def test_batches_broadcast():
    batch = MinHasher(32).signatures([range(n) for n in (5, 10, 20)])
    expected = [[a.jaccard(b) for b in batch] for a in batch]
    assert type(expected[0][0]) is float
    assert batch[:, None].jaccard(batch).tolist() == expected
    assert batch[0].jaccard(batch).tolist() == expected[0]
    with pytest.raises(InvalidValueError, match="do not pair up"):
        batch.jaccard(batch[:2])


def test_bands_collide_as_often_as_the_s_curve_says():
    hasher = MinHasher(32)
    first, second = (hasher.signatures(s).band_keys(4, 8) for s in many_pairs(2000, 20, 10, 10))
    recall = band_recall(0.5, 4, 8)
    assert_moments((first == second).any(axis=1), recall, recall * (1 - recall))


def test_parameters_survive_copies_but_not_arithmetic():
    hasher = MinHasher(8, 5)
    batch = hasher.signatures([["a"], ["b"]])
    for same in (batch.copy(), copy.deepcopy(batch), pickle.loads(pickle.dumps(batch, 5))):
        assert same.jaccard(batch).tolist() == [1, 1]
    assert not isinstance(batch + 1, Signature)
    assert (batch == batch).mean() == 1
    assert hasher.adopt(batch.tolist()).jaccard(batch).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda h: MinHasher(0), InvalidValueError, "k must be"),
        (lambda h: MinHasher(8.0), InvalidTypeError, "k must be an int"),
        (lambda h: MinHasher(8, -1), InvalidValueError, "seed"),
        (lambda h: h.signature("text"), InvalidTypeError, "str"),
        (lambda h: h.signatures(["a", "b"]), InvalidTypeError, "str"),
        (lambda h: h.signatures({"key": {"a"}}), InvalidTypeError, "iterable of sets"),
        (lambda h: h.signatures(np.array([[4, 7]])), InvalidValueError, "only 0 and 1"),
        (lambda h: h.signatures(np.array([[np.nan]])), InvalidValueError, "NaN"),
        (lambda h: h.adopt([1, 2]), InvalidValueError, "8 values"),
        (lambda h: h.adopt([-1] * 8), InvalidValueError, "integers from 0"),
        (lambda h: h.signature([1]).jaccard(np.zeros(8)), InvalidTypeError, "Signature"),
        (lambda h: h.signature([1])[:4].jaccard(h.signature([1])), InvalidValueError, "whole"),
        (lambda h: h.signature([1]).overlap(h.signature([1]), 3), InvalidTypeError, "pair"),
        (lambda h: h.signature([1]).band_keys(3, 3), InvalidValueError, "more than k"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(MinHasher(8))


def test_importing_the_sketches_leaves_scipy_alone():
    code = "import sys, lshdb.sketch; print({'scipy', 'pandas', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
