import numpy as np
import pytest
from scipy import sparse
from sketch_checks import assert_moments, many_pairs, pair

from lshdb.errors import InvalidValueError
from lshdb.sketch import BBitSignature, OnePermutationHasher, band_recall
from lshdb.sketch.matrix import read_matrix
from lshdb.sketch.onepermutation import bin_minima

EMPTY = 2**32 - 1


def test_the_running_example_of_section_4():
    permuted, _ = read_matrix([{2, 4, 7, 13}, {0, 3, 6, 13}, {0, 1, 10, 12}])
    minima = bin_minima(permuted, k=4, width=4)
    assert minima.tolist() == [[2, 0, EMPTY, 1], [0, 2, EMPTY, 1], [0, EMPTY, 2, 0]]
    x, y, _ = minima.view(OnePermutationHasher(4)._type)
    assert x.jaccard(y) == 1 / 3


@pytest.mark.parametrize("union", [10, 60, 600])
def test_the_estimate_has_the_mean_of_lemma_1_and_the_variance_of_equation_28(union):
    hasher = OnePermutationHasher(32)
    first, second = map(hasher.signatures, many_pairs(2000, *(union * n // 10 for n in (4, 1, 5))))
    bins = np.random.default_rng(0).integers(32, size=(2000, union))
    inverse = np.mean([1 / len(set(row)) for row in bins.tolist()])
    expected = 0.4 * 0.6 * (inverse * (1 + 1 / (union - 1)) - 1 / (union - 1))
    assert_moments(first.jaccard(second), 0.4, expected)


@pytest.mark.parametrize("union", [5, 40, 400])
def test_every_densified_position_matches_with_the_jaccard_probability(union):
    hasher = OnePermutationHasher(64, densify=True)
    first, second = map(hasher.signatures, many_pairs(2000, *(union * n // 5 for n in (2, 1, 2))))
    assert (first != EMPTY).all()
    for position in (0, 31, 63):
        assert_moments(first[:, position] == second[:, position], 0.4, 0.24)
    assert first.jaccard(second).mean() == pytest.approx(0.4, abs=0.015)


def test_densified_bands_follow_the_s_curve_with_half_the_bins_empty():
    hasher = OnePermutationHasher(128, densify=True)
    first, second = (hasher.signatures(s).band_keys(2, 4) for s in many_pairs(3000, 40, 40, 40))
    assert (first == second).any(axis=1).mean() == pytest.approx(band_recall(1 / 3, 2, 4), abs=0.03)


def test_densifying_is_a_search_in_a_fixed_order():
    sets = [range(n) for n in (0, 1, 2, 9, 70)] * 40
    hasher = OnePermutationHasher(300, 4, densify=True)
    dense = hasher.signatures(sets)
    steps = [0, *hasher._steps.tolist()]
    for plain, row in zip(
        OnePermutationHasher(300, 4).signatures(sets[:5]), dense[-5:], strict=True
    ):
        values = plain.tolist()
        offers = ((values[(j + step) % 300] for step in steps) for j in range(300))
        assert row.tolist() == [next((v for v in o if v != EMPTY), EMPTY) for o in offers]
    assert hasher.signature(range(9)).tolist() == dense[3].tolist()


def test_union_matrices_and_b_bits():
    first, second = pair(300, 100, 200)
    plain, dense = OnePermutationHasher(1024), OnePermutationHasher(1024, densify=True)
    union = plain.signature(first).union(plain.signature(second))
    assert union.tolist() == plain.signatures(sparse.csr_array(np.ones((1, 600))))[0].tolist()
    a, b = BBitSignature(dense.signatures([first, second]), 2)
    assert a.jaccard(b) == pytest.approx(0.5, abs=0.07)
    with pytest.raises(InvalidValueError, match="no union"):
        dense.signature(first).union(dense.signature(second))
    with pytest.raises(InvalidValueError, match="densify"):
        union.band_keys(2, 2)


def test_disjoint_million_element_sets_are_unlike():
    first, second = OnePermutationHasher(128).signatures(pair(0, 10**6, 10**6))
    assert first.jaccard(second) < 0.01
