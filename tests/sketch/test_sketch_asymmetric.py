import math

import numpy as np
import pytest
from scipy import sparse
from sketch_checks import assert_moments, pair

from lshdb.errors import InvalidValueError
from lshdb.kernels import hash_set
from lshdb.sketch import AsymmetricMinHasher, WeightedMinHasher, band_recall, choose_bands, rho
from lshdb.sketch.family import HashFamily

TRANSFORMS = ["single", "double", "weighted"]


def matching(query, data, max_size, transform):
    hashers = [AsymmetricMinHasher(max_size, 32, s, transform=transform) for s in range(400)]
    return [h.query_signature(query).jaccard(h.data_signature(data)) for h in hashers]


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("data_only", [0, 30, 60])
def test_collisions_depend_on_the_overlap_and_not_on_the_size_of_the_data(transform, data_only):
    expected = 20 / (80 + 30 - 20) if transform == "single" else 20 / (160 - 20)
    estimates = matching(*pair(20, 10, data_only), 80, transform)
    assert_moments(estimates, expected, expected * (1 - expected) / 32)
    hasher = AsymmetricMinHasher(80, transform=transform)
    assert hasher.collision_probability(20, 30) == pytest.approx(expected)


def test_equation_38_on_weighted_sets():
    query, data = {"a": 0.5, "b": 3.0, "c": 1.0}, {"a": 2.5, "b": 1.25, "d": 0.1}
    expected = 1.75 / (2 * 5.5 - 1.75)
    assert_moments(matching(query, data, 5.5, "weighted"), expected, expected * (1 - expected) / 32)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_the_restaurants_of_section_1(transform):
    guys = "five guys burgers and fries brooklyn new york"
    records = [guys.split(), ["five", "kitchen", "berkley", "five"], []]
    hasher = AsymmetricMinHasher(8, 8192, transform=transform)
    query = hasher.query_signature(["five", "guys"])
    overlaps = hasher.overlap(query, hasher.data_signatures(records), query_size=2)
    assert overlaps == pytest.approx([2, 1, 0], abs=0.12)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_batches_matrices_and_single_sets_agree(transform):
    matrix = np.random.default_rng(1).random((30, 60)) < 0.5
    hasher = AsymmetricMinHasher(10**9 if transform == "single" else 60, 64, transform=transform)
    for one, many in [
        (hasher.data_signature, hasher.data_signatures),
        (hasher.query_signature, hasher.query_signatures),
    ]:
        expected = [one(np.flatnonzero(row)).tolist() for row in matrix]
        assert many(matrix).tolist() == many(sparse.csr_array(matrix)).tolist() == expected
        assert many([]).shape == (0, 64)


def test_the_bands_that_a_query_can_meet_are_the_index_s():
    family, hasher = HashFamily(64, 7), AsymmetricMinHasher(64, 64, 7)
    stored = family.band_keys(family.signature(hash_set(range(40))), 2, 32, padding=24)
    data = hasher.data_signature(range(40)).band_keys(2, 32)
    assert 0 < len(stored) < 32
    assert set(data) & set(hasher.query_signature(range(40)).band_keys(2, 32)) == set(stored)


@pytest.mark.parametrize("scale", [1e-200, 0.01, 1, 1e200])
def test_weighted_jaccard_has_the_binomial_mean_and_variance(scale):
    x, y = np.random.default_rng(2).exponential(size=(2, 12))
    x[0] = y[1] = 0
    expected = np.minimum(x, y).sum() / np.maximum(x, y).sum()
    hasher, blocks = WeightedMinHasher(32), sparse.eye(1000)
    first, second = (hasher.signatures(sparse.kron(blocks, [w * scale])) for w in (x, y))
    assert_moments(first.jaccard(second), expected, expected * (1 - expected) / 32)


def test_weights_add_up_and_zero_is_absent():
    sign = WeightedMinHasher(64).signature
    assert sign({7: 0.25, "7": 0.75, "b": 1, "c": 0}).tolist() == sign([7, "b", "b"]).tolist()
    assert sign({}).jaccard(sign({})) == 0
    with pytest.raises(InvalidValueError, match="weights"):
        sign({"a": -1})


def test_rho_is_equation_30_and_beats_sign_alsh_as_in_figure_1():
    hasher = AsymmetricMinHasher(100, transform="double")
    assert hasher.rho(50, 0.5) == pytest.approx(math.log(1 / 3) / math.log(1 / 7))
    for overlap in (10, 50, 90):
        for c in (0.1, 0.5, 0.9):
            near, far = (1 - math.acos(a / 100) / math.pi for a in (overlap, c * overlap))
            assert hasher.rho(overlap, c) < rho(near, far)


def test_theorem_4_padding_lowers_rho():
    assert AsymmetricMinHasher(100).rho(30, 0.2, query_size=40) < rho(30 / 110, 6 / 40)


@pytest.mark.parametrize("probability", [0.1, 0.5, 0.8, 0.99, 1])
@pytest.mark.parametrize("recall", [0.5, 0.9, 0.999])
def test_chosen_bands_are_the_most_selective_that_reach_the_recall(probability, recall):
    feasible = [
        (rows, count)
        for rows in range(1, 129)
        for count in range(1, 128 // rows + 1)
        if 1 - (1 - probability**rows) ** count >= recall
    ]
    assert choose_bands(probability, recall) == max(feasible, key=lambda b: (b[0], -b[1]))


def test_chosen_bands_reach_their_recall():
    rows, count = AsymmetricMinHasher(50, 64).choose_bands(30, 0.9, query_size=40)
    query, data = pair(30, 10, 5)
    found = []
    for seed in range(500):
        hasher = AsymmetricMinHasher(50, 64, seed)
        keys = hasher.query_signature(query).band_keys(rows, count)
        found.append((keys == hasher.data_signature(data).band_keys(rows, count)).any())
    recall = band_recall(0.5, rows, count)
    assert recall >= 0.9
    assert abs(np.mean(found) - recall) < 4 * math.sqrt(recall * (1 - recall) / 500)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.data_signatures([[1], range(6)]), "set 1 has size 6, above max_size = 5"),
        (lambda h: h.data_signature([1]).jaccard(h.data_signature([1])), "a query with data"),
        (lambda h: h.query_signature([1]).overlap(h.data_signature([1])), "padding"),
        (lambda h: h.collision_probability(2), "query_size"),
        (lambda h: h.collision_probability(4, 3), "cannot exceed"),
        (lambda h: h.rho(2, 1, 3), "far < near"),
        (lambda h: AsymmetricMinHasher(5, transform="triple"), "transform"),
        (lambda h: choose_bands(0.01, 0.99, 16), "raise k"),
        (lambda h: choose_bands(0.9, 1), "recall of 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InvalidValueError, match=message):
        call(AsymmetricMinHasher(5))
