"""The kernels of the write path against their references, and both against plain Python."""

import random

import numpy as np
import pyarrow as pa
import pytest
import xxhash

from lshdb import Tokenizer
from lshdb.errors import CorruptError
from lshdb.kernels import _core as core
from lshdb.kernels import layout, reference
from lshdb.kernels.layout import LAST_KEY, REMOVED, U32, U64
from lshdb.kernels.sources import HASHES, Ragged, text_of
from lshdb.sketch.family import HashFamily
from lshdb.tokenizer import text_source

VALUES = ["", "é", b"\xff\x00", 0, -1, 7, "7", b"7", 2**63, 10**30, np.int8(-3), "x" * 5000]
WORDS = ["to", "Be", "or", "not", "é", "東京", "1.5", "x_1", "!=", "👍", "\n", "-" * 40, "w" * 70]


def random_tokenizer(rng):
    options = {name: rng.random() < 0.5 for name in ("keep_symbols", "fold_accents")}
    return Tokenizer(rng.choice(["word", "char"]), rng.randint(1, 5), **options)


def random_text(rng, words):
    return " ".join(rng.choices([*WORDS, *map(str, range(words // 9))], k=words))


def some_sources():
    rng = random.Random(0)
    sets = [[], VALUES, range(64), [*range(700), *range(99)], ["same"] * 200]
    hashes = [[], [LAST_KEY, 0, LAST_KEY], range(500), range(LAST_KEY - 90, LAST_KEY - 1)]
    return [
        *map(core.element_source, sets),
        *(bytes([HASHES]) + np.array(row, U64).tobytes() for row in hashes),
        *(
            text_source(random_tokenizer(rng), random_text(rng, n))
            for n in (0, 1, 2, 64, 900, 20_000)
        ),
    ]


def plain(result):
    if isinstance(result, np.ndarray):
        return result.tolist()
    return [plain(part) for part in result] if isinstance(result, tuple | list) else result


def outcome(function, *arguments):
    try:
        return plain(function(*arguments))
    except CorruptError:
        return "damaged"


def test_checksums_are_xxh3_at_every_length():
    rng = random.Random(0)
    values = [rng.randbytes(size) for size in [*range(330), *range(960, 1100), 2048, 2049, 40_000]]
    keys = [b"\5" + rng.randbytes(size % 300) for size in range(len(values))]
    expected = [
        (key, value + xxhash.xxh3_64_digest(value, xxhash.xxh3_64_intdigest(key)))
        for key, value in zip(keys, values, strict=True)
    ]
    total = sum(len(key + stored) for key, stored in expected)
    for kernels in (core, reference):
        assert kernels.seal_records(keys, values) == (expected, total)
        assert kernels.unseal_records([*expected, (b"\6", b"")], 5, 10**9) == (keys, values, False)
        assert kernels.unseal_records(expected, 5, 10) == (keys[:2], values[:2], True)
        for stored in (b"short", expected[2][1]):
            damaged = [expected[0], (keys[1], stored), expected[2]]
            assert kernels.unseal_records(damaged, 5, 10**9) == (keys[:2], values[:1], False)


def test_record_keys():
    ids, bounds = np.array([1, 2**31], U32), np.array([258, LAST_KEY], U64)
    for kernels in (core, reference):
        assert kernels.record_keys(2, ids) == [b"\2\0\0\0\1", b"\2\x80\0\0\0"]
        keys = kernels.record_keys(9, ids, bounds)
        assert [key.hex() for key in keys] == [
            "09000000010000000000000102",
            "0980000000" + "f" * 16,
        ]


def test_cutting_agrees_on_random_text(rounds):
    rng = random.Random(0)
    for _ in range(rounds(4000, 300_000)):
        text = "".join(rng.choices("aB1  \0\n.!=((''_-,?é日😀。", k=rng.randrange(12)))
        given = text_source(random_tokenizer(rng), text)
        shingles = core.shingles(given)
        assert shingles == reference.shingles(given), text
        in_order = core.hash_sources([given], False).values.tolist()
        assert in_order == [xxhash.xxh64_intdigest(shingle.encode()) for shingle in shingles]
        assert text_of(given) == text


def test_sources_hash_alike():
    assert core.element_source(VALUES) == reference.element_source(VALUES)
    given = some_sources()
    in_order = core.hash_sources(given, False)
    assert plain(in_order) == plain(reference.hash_sources(given, False))
    assert in_order.row(1).tolist() == core.hash_elements(VALUES).tolist()
    expected = [sorted(set(row.tolist())) for row in in_order.rows()]
    for kernels in (core, reference):
        assert plain(kernels.hash_sources(given).rows()) == expected
        assert plain(kernels.sort_sets(in_order).rows()) == expected
        assert plain([kernels.hash_source(one) for one in given]) == expected
        assert plain(kernels.hash_sources([])) == [[], [0]]


@pytest.mark.parametrize(("keep", "compact"), [(True, True), (True, False), (False, True)])
def test_sources_pack_and_unpack_alike(keep, compact):
    given = some_sources()
    hashes, chunks, owners, bounds = packed = core.pack_sources(given, keep, 200, compact)
    assert plain(packed) == plain(reference.pack_sources(given, keep, 200, compact))
    assert plain(hashes) == plain(core.hash_sources(given))
    sets = [[chunks[i] for i in np.flatnonzero(owners == n)] for n in range(len(given))]
    lasts = [core.hash_chunks([[chunk]]).values[-1] for chunk in sets[3][:-1]]
    assert bounds[owners == 3].tolist() == [*lasts, LAST_KEY]
    for kernels in (core, reference):
        assert plain(kernels.hash_chunks(sets)) == plain(hashes)
        if keep:
            elements = kernels.unpack_elements(kernels.unpack_source(sets[1], True))
            assert elements == core.sort_set(VALUES)[1]
            assert [kernels.unpack_source(text, True) for text in sets[-6:]] == given[-6:]


def test_a_stored_text_is_lz4(rounds):
    rng, codec = random.Random(1), pa.Codec("lz4_raw")
    texts = [random_text(rng, rng.randrange(400)) for _ in range(rounds(100, 5000))]
    for text in ["", "a" * 70_000, "ab" * 9, rng.randbytes(40_000).hex() * 2, *texts]:
        given = text_source(Tokenizer(), text)
        [chunk] = core.pack_sources([given], True, 200)[1]
        assert codec.decompress(chunk[12:], len(given), asbytes=True) == given
        foreign = chunk[:12] + codec.compress(given, asbytes=True)
        for kernels in (core, reference):
            assert kernels.unpack_source([chunk], True) == given
            assert kernels.unpack_source([foreign], True) == given


def test_mangled_texts_and_sources_raise_or_decode_alike(rounds):
    rng = random.Random(2)
    text = text_source(Tokenizer(keep_symbols=True), random_text(rng, 30))
    [chunk] = core.pack_sources([text], True, 200)[1]
    [frame] = core.pack_sources([text + text[7:] * 9], True, 900, True)[1]
    trials = [
        (lambda kernels, data: kernels.unpack_source([data], True), c) for c in (chunk, frame)
    ]
    for source in (text, some_sources()[2]):
        trials.append((lambda kernels, data: kernels.hash_source(data), source))
    for _ in range(rounds(1500, 200_000)):
        read, sound = rng.choice(trials)
        data = bytearray(sound)
        data[rng.randrange(rng.choice([16, len(data)]))] = rng.randrange(256)
        data = bytes(data[: rng.choice([len(data), rng.randrange(1, len(data))])])
        assert outcome(read, core, data) == outcome(read, reference, data)


def test_the_bands_of_a_batch_are_those_of_each_set():
    family, hashes = HashFamily(130, 1), core.hash_sources(some_sources())
    tables = [(4, 32, layout.UNPADDED), (1, 130, layout.PAD_TO_POWER_OF_TWO), (2, 7, 100)]
    found = core.band_sets(family.functions, hashes, tables)
    assert plain(found) == plain(reference.band_sets(family.functions, hashes, tables))
    signature = family.signature(hashes.row(3))
    assert found[1].row(3).tolist() == family.band_keys(signature, 1, 130, 1024 - 700).tolist()
    assert [len(keys.row(0)) for keys in found] == [0, 0, 0]


def test_groups_sort_into_ranges():
    hashes = core.hash_sources(some_sources())
    ids = np.arange(len(hashes.offsets) - 1, dtype=U32)
    later = Ragged(hashes.values, hashes.offsets[3:])
    parts = [(hashes, ids), (later, ids[3:] + np.uint32(REMOVED)), (later, ids[3:] + 100)]
    live = [*((i, i) for i in range(3)), *((i, i + 100) for i in ids[3:].tolist())]
    expected = sorted((key, id) for row, id in live for key in hashes.row(row).tolist())
    assert plain(core.group_entries(parts)) == plain(reference.group_entries(parts))
    for kernels in (core, reference):
        groups = [kernels.group_entries(parts[:2]), kernels.group_entries(parts[2:])]
        ranges = (kernels.sort_groups(groups, *bounds) for bounds in ((0, 1), (1, 77), (77, 256)))
        assert [entry for part in ranges for entry in part.tolist()] == expected


def test_offsets_that_do_not_fit_are_refused():
    for offsets in ([], [0, 4], [2, 1], [-1, 2]):
        with pytest.raises(ValueError, match="do not fit"):
            core.sort_sets(Ragged(np.arange(3, dtype=U64), np.array(offsets, np.int64)))
