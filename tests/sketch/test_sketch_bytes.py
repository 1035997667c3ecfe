import itertools
import pickle

import numpy as np
import pytest
from xxhash import xxh64_hexdigest

from lshdb.errors import CorruptError, FormatError, InvalidTypeError, InvalidValueError
from lshdb.sketch import (
    AsymmetricMinHasher,
    BBitSignature,
    FeatureHasher,
    MinHasher,
    OnePermutationHasher,
    PermutationMinHash,
    Signature,
    WeightedMinHasher,
    codec,
)

MATRIX = np.array([[1, 0, 1, 1, 0], [0, 1, 1, 0, 0], [0, 0, 0, 0, 0]])

MAKERS = {
    "minhash": lambda k, seed: MinHasher(k, seed).signatures(MATRIX),
    "one permutation": lambda k, seed: OnePermutationHasher(k, seed).signatures(MATRIX),
    "densified": lambda k, seed: OnePermutationHasher(k, seed, densify=True).signatures(MATRIX),
    "weighted": lambda k, seed: WeightedMinHasher(k, seed).signatures(MATRIX * 2.5),
    "permutation": lambda k, seed: PermutationMinHash(MATRIX, k, seed).signatures,
    "b-bit": lambda k, seed: BBitSignature(MinHasher(k, seed).signatures(MATRIX), 3, [3, 2, 0]),
    "signed": lambda k, seed: FeatureHasher(5, k, seed).transform(MATRIX),
    "binary": lambda k, seed: FeatureHasher(5, k, seed, binary=True).transform(MATRIX),
}

PINNED = {
    "minhash": "f4c57632a83fd15c",
    "one permutation": "cbec5944d3501e17",
    "densified": "903a9f39e93b537a",
    "weighted": "22c57241ef46f512",
    "permutation": "1ce45818e2385fbd",
    "b-bit": "e32be5f5e495d93f",
    "signed": "2472bccd63430ef8",
    "binary": "612c7c1a722d5f02",
}


@pytest.mark.parametrize("kind", MAKERS)
def test_saved_bytes_never_change(kind):
    """A change here breaks every sketch that users have saved."""
    assert xxh64_hexdigest(MAKERS[kind](12, 1).to_bytes()) == PINNED[kind]


@pytest.mark.parametrize("kind", MAKERS)
def test_a_loaded_sketch_compares_as_the_original_does(kind):
    batch = MAKERS[kind](12, 1)
    for sketch in (batch, batch[1], batch[2], batch[:0, None]):
        for loaded in (
            type(sketch).from_bytes(sketch.to_bytes()),
            pickle.loads(pickle.dumps(sketch)),
        ):
            assert np.array_equal(loaded.jaccard(batch), sketch.jaccard(batch))
            assert loaded.to_bytes() == sketch.to_bytes()


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize(("k", "seed", "field"), [(12, 2, "seed"), (16, 1, "k")])
def test_other_seeds_and_sizes_are_refused(kind, k, seed, field):
    with pytest.raises(InvalidValueError, match=f"differ in {field}"):
        MAKERS[kind](12, 1).jaccard(MAKERS[kind](k, seed))


def test_other_kinds_and_paddings_are_refused():
    for first, second in itertools.permutations(MAKERS.values(), 2):
        with pytest.raises((InvalidValueError, InvalidTypeError)):
            first(12, 1).jaccard(second(12, 1))
    with pytest.raises(InvalidValueError, match="max_size=6"):
        AsymmetricMinHasher(5).query_signature([1]).jaccard(
            AsymmetricMinHasher(6).data_signature([1])
        )


def test_a_refused_union_changes_nothing():
    ours = MinHasher(8, 1).signature(["a", "c"])
    before = ours.tolist()
    with pytest.raises(InvalidValueError, match="seed, 1 against 2"):
        ours.union(MinHasher(8, 2).signature(["z"]))
    assert ours.tolist() == before


@pytest.mark.parametrize(
    "hasher",
    [
        MinHasher(np.int64(8), 2**64 - 1),
        OnePermutationHasher(8, 1, densify=True),
        WeightedMinHasher(8, 1),
        AsymmetricMinHasher(2.5, 8, 1, transform="weighted"),
    ],
    ids=repr,
)
def test_hashers_load_and_pickle(hasher):
    assert type(hasher).from_bytes(hasher.to_bytes()) == hasher != MinHasher(8)
    assert pickle.loads(pickle.dumps(hasher)) in {hasher}


def test_every_flipped_byte_and_every_cut_is_noticed():
    data = MinHasher(4).signature(["a"]).to_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises((CorruptError, FormatError)):
                Signature.from_bytes(damaged)


def test_foreign_bytes_are_named():
    data = MinHasher().to_bytes()
    with pytest.raises(FormatError, match="a MinHasher, not a Signature"):
        Signature.from_bytes(data)
    with pytest.raises(FormatError, match="format 2"):
        MinHasher.from_bytes(data[:4] + b"\x02" + data[5:])
    with pytest.raises(CorruptError, match="malformed"):
        MinHasher.from_bytes(codec.dump("MinHasher", k=0))
    with pytest.raises(InvalidTypeError, match="bytes"):
        MinHasher.from_bytes("path")
