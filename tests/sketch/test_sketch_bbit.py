import numpy as np
import pytest
from sketch_checks import assert_moments, many_pairs

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch import BBitSignature, MinHasher, OnePermutationHasher, PermutationMinHash
from lshdb.sketch.bbit import corrections


def variance(jaccard, c1, c2, k):
    matching = c1 + (1 - c2) * jaccard
    return matching * (1 - matching) / (k * (1 - c2) ** 2)


@pytest.mark.parametrize("b", [1, 2, 5, 32])
@pytest.mark.parametrize(("shared", "only"), [(1, 1), (40, 20), (5, 45)])
def test_the_estimate_has_the_mean_and_variance_of_theorem_1(b, shared, only):
    hasher, jaccard = MinHasher(100), shared / (shared + 2 * only)
    batches = many_pairs(1000, shared, only, only)
    first, second = (BBitSignature(hasher.signatures(sets), b) for sets in batches)
    assert_moments(first.jaccard(second), jaccard, variance(jaccard, 2**-b, 2**-b, 100))


def test_two_single_elements_do_not_agree_in_all_their_bits_at_once():
    batches = many_pairs(1000, 0, 1, 1)
    first, second = (BBitSignature(MinHasher(64).signatures(sets)) for sets in batches)
    assert_moments(first.jaccard(second), 0, 1 / 64)


def test_section_3_one_bit_at_jaccard_one_half_triples_the_variance():
    assert variance(0.5, *corrections(0, 0, 1), k=1) == pytest.approx(3 * 0.5 * 0.5)


def test_corrections_are_equations_8_and_9():
    a_x, a_y = (r * (1 - r) ** 3 / (1 - (1 - r) ** 4) for r in (0.1, 0.4))
    assert corrections(0.1, 0.4, 2) == pytest.approx((0.8 * a_x + 0.2 * a_y, 0.2 * a_x + 0.8 * a_y))
    assert corrections(1, 1, 2) == pytest.approx((0, 0))


@pytest.mark.parametrize("b", [1, 2])
def test_corrections_remove_the_bias_on_a_dense_matrix(b):
    matrix = np.zeros((2, 400), bool)
    matrix[0, :240], matrix[1, 200:280] = True, True
    estimates = []
    for seed in range(150):
        signatures = PermutationMinHash(matrix, 64, seed).signatures
        first, second = BBitSignature(signatures, b, sizes=[240, 80])
        estimates.append(first.jaccard(second))
    assert_moments(estimates, 1 / 7, variance(1 / 7, *corrections(0.6, 0.2, b), 64))


def test_the_lowest_bits_of_a_permutation_are_packed():
    signatures = PermutationMinHash(np.eye(50), 20).signatures
    packed = BBitSignature(signatures, 3, sizes=[1] * 50).packed
    assert packed.shape == (50, 3, 3)
    bits = np.unpackbits(packed, axis=-1, count=20)
    assert (bits[:, 0] + 2 * bits[:, 1] + 4 * bits[:, 2] == signatures % 8).all()


def test_the_saved_size_is_b_bits_a_value():
    signatures = MinHasher(256).signatures([[n] for n in range(200)])
    assert len(BBitSignature(signatures, 2).to_bytes()) < 200 * 256 * 2 / 8 + 200


def test_kept_sizes_serve_hamming_distance_and_follow_indexing():
    signatures = MinHasher(4096).signatures([range(100), range(50, 200), []])
    batch = BBitSignature(signatures, 4, sizes=[100, 150, 0])
    assert batch[0].hamming(batch[1]) == pytest.approx(150, rel=0.05)
    assert batch[1].containment(batch[0]) == pytest.approx(1 / 3, rel=0.1)
    table = batch[:, None].jaccard(batch)
    assert table.tolist() == [[a.jaccard(b) for b in batch] for a in batch]
    assert table.diagonal() == pytest.approx([1, 1, 0])


def test_bad_input_is_named():
    signature = MinHasher(8).signature([1])
    with pytest.raises(InvalidValueError, match="b must be"):
        BBitSignature(signature, 33)
    with pytest.raises(InvalidValueError, match="differ in b"):
        BBitSignature(signature, 1).jaccard(BBitSignature(signature, 2))
    with pytest.raises(InvalidValueError, match="sizes"):
        BBitSignature(signature).overlap(BBitSignature(signature))
    with pytest.raises(InvalidValueError, match="sizes"):
        BBitSignature(PermutationMinHash([[1]]).signatures)
    with pytest.raises(InvalidValueError, match="densify"):
        BBitSignature(OnePermutationHasher().signature([1]))
    with pytest.raises(InvalidTypeError, match="Signature"):
        BBitSignature([1, 2])
