"""Reading, editing and copying stored members: each kernel against its reference and a model."""

import random
import struct

import lmdb
import numpy as np
import pytest

from lshdb import Tokenizer
from lshdb.errors import CorruptError
from lshdb.kernels import _core as core
from lshdb.kernels import layout, reference, zstd
from lshdb.kernels.layout import REMOVED, U32
from lshdb.kernels.sources import PACKED_CHUNK, PIECE_CHUNK, PURGED, ZSTD_CHUNK, Ragged
from lshdb.store.engine.keyspace import MEMBERS, damage, seal, unseal
from lshdb.tokenizer import text_source

UNIVERSE = [*range(300), *(f"w{n}" for n in range(300)), "", "é" * 90, b"\0\xff", "x" * 700]
TEXT = " ".join(random.Random(0).choices([f"w{n}" for n in range(300)], k=400))


@pytest.fixture
def txn(tmp_path):
    environment = lmdb.open(str(tmp_path), sync=False)
    with environment, environment.begin(write=True, buffers=True) as txn:
        yield txn


def store(txn, chunks, owners, bounds):
    for key, chunk in zip(core.record_keys(MEMBERS, owners, bounds), chunks, strict=True):
        txn.put(key, seal(key, chunk))


def chunks_of(txn, id):
    prefix = struct.pack(">BI", MEMBERS, id)
    return [unseal(key, stored) for key, stored in txn.cursor() if key[:5] == prefix]


@pytest.mark.parametrize(("keep", "compact"), [(True, True), (True, False), (False, False)])
def test_edits_follow_a_model(txn, rounds, keep, compact):
    rng, words = random.Random(1), Tokenizer("word", 1)
    model = [set(rng.sample(UNIVERSE, size)) for size in (0, 1, 9, 400)]
    sources = [*map(core.element_source, model), text_source(words, TEXT), text_source(words, "")]
    model += [set(TEXT.split()), set()]
    store(txn, *core.pack_sources(sources, keep, 100, compact)[1:])
    trees = {kernels: kernels.Tree(txn, damage) for kernels in (core, reference)}
    for _ in range(rounds(25, 1000)):
        id, asked = rng.randrange(len(model)), core.sort_set(rng.sample(UNIVERSE, 30))
        for kernels, tree in trees.items():
            assert kernels.holds(tree, MEMBERS, id, asked[0]) == [e in model[id] for e in asked[1]]
            rows = kernels.read_sets(tree, MEMBERS, np.arange(len(model), dtype=U32)).rows()
            assert [row.tolist() for row in rows] == [core.hash_set(s).tolist() for s in model]
        ids = sorted(rng.sample(range(len(model)), 2))
        removed = [rng.sample(UNIVERSE, rng.choice([0, 1, 20, 600])) for _ in ids]
        added = [rng.choices(UNIVERSE, k=rng.choice([0, 1, 20, 300])) for _ in ids]
        edits = (
            np.array(ids, U32),
            Ragged.of([core.hash_set(elements) for elements in removed]),
            [core.element_source(elements) for elements in added],
        )
        ours, expected = (
            kernels.edit_chunks(tree, MEMBERS, *edits, keep, 100, compact)
            for kernels, tree in trees.items()
        )
        assert list(map(list, ours)) == list(map(list, expected))
        assert all(txn.delete(key) for key in ours[0])
        store(txn, *ours[1:])
        for id, gone, new in zip(ids, removed, added, strict=True):
            model[id] = model[id] - set(gone) | set(new)
            if keep:
                source = core.unpack_source(chunks_of(txn, id), True)
                assert set(core.unpack_elements(source)) == model[id]


def test_one_edit_rewrites_one_chunk_of_a_large_set(txn):
    _, chunks, *places = core.pack_sources([core.element_source(range(50_000))], True, 984, True)
    assert {chunk[3] for chunk in chunks} == {PACKED_CHUNK}
    assert sum(map(len, chunks)) < 3.3 * 50_000  # half a byte for each digit and each length
    store(txn, chunks, *places)
    edit = np.zeros(1, U32), Ragged.of([core.hash_set([7])]), [core.element_source([])]
    stale, new, _, _ = core.edit_chunks(core.Tree(txn, damage), MEMBERS, *edit, True, 984, True)
    assert (stale, len(new)) == ([], 1)


@pytest.mark.parametrize("prefix", ["", "w", "https://example.org/", "p" * 300])
@pytest.mark.parametrize("letters", [1, 2, 3, 5, 8, 9, 15, 16, 60])
def test_any_alphabet_and_prefix_packs_and_unpacks_alike(prefix, letters):
    rng, alphabet = random.Random(letters), [chr(48 + n) for n in range(letters)]
    lengths = rng.choices(range(letters + 2), k=90)
    words = {prefix + "".join(rng.choices(alphabet, k=length)) for length in lengths}
    sources = [core.element_source(words)]
    [chunk] = core.pack_sources(sources, True, 1 << 20, True)[1]
    assert [chunk] == reference.pack_sources(sources, True, 1 << 20, True)[1]
    assert chunk.count(b"example") == ("example" in prefix)
    for kernels in (core, reference):
        assert set(kernels.unpack_elements(kernels.unpack_source([chunk], True))) == words
        assert kernels.hash_chunks([[chunk]]).values.tolist() == core.hash_set(words).tolist()
    for _ in range(30):
        mangled = bytearray(chunk)
        mangled[rng.randrange(8, min(len(chunk), 60))] = rng.randrange(256)
        assert unpacked(core, mangled) == unpacked(reference, mangled)


def unpacked(kernels, chunk):
    try:
        return kernels.unpack_source([bytes(chunk)], True)
    except CorruptError:
        return "damaged"


@pytest.mark.skipif(not zstd.addresses(), reason="this Python hides the library's functions")
@pytest.mark.parametrize("kernels", [core, reference], ids=["core", "reference"])
def test_a_text_is_one_frame_and_needs_every_piece(txn, kernels):
    source = text_source(Tokenizer(), TEXT)
    (hashes, _), chunks, owners, bounds = kernels.pack_sources([source], True, 200, True)
    assert [chunk[3] for chunk in chunks] == [PIECE_CHUNK] * (len(chunks) - 1) + [ZSTD_CHUNK]
    frame = b"".join(chunk[4:] for chunk in chunks[:-1]) + chunks[-1][16:]
    assert len(chunks) > 2 and zstd.expand(frame, len(source)) == source
    candidates = np.array([(0, 0, 0, len(hashes))], layout.MATCH)

    def overlap():
        tree = kernels.Tree(txn, damage)
        return kernels.verify(tree, MEMBERS, hashes[5:], candidates, layout.OVERLAP, 0)["overlap"]

    for lost, key in enumerate(core.record_keys(MEMBERS, owners, bounds)):
        store(txn, chunks, owners, bounds)
        assert overlap() == len(hashes) - 5
        txn.delete(key)
        with pytest.raises(CorruptError):
            overlap()
        with pytest.raises(CorruptError):
            kernels.unpack_source(chunks[:lost] + chunks[lost + 1 :], True)


@pytest.mark.parametrize("kernels", [core, reference], ids=["core", "reference"])
@pytest.mark.parametrize("id_in_value", [False, True])
def test_records_are_copied_under_their_new_ids(txn, kernels, id_in_value):
    def record(name, id):
        number = id.to_bytes(4, "big")
        key, value = (b"\2" + name, number) if id_in_value else (b"\2" + number, name)
        return key, seal(key, value)

    names = [b"set %02d" % id for id in range(40)]
    txn.cursor().putmulti([(b"\1", b"before"), (b"\3", b"after"), *map(record, names, range(40))])
    new_ids = np.array([PURGED if id % 2 else id // 2 for id in range(40)], U32)

    def copied(new_ids):
        tree = kernels.Tree(txn, damage)
        copier = kernels.RecordCopier(tree, b"\2", b"\3", new_ids, id_in_value, 100)
        steps = []
        while not copier.done:
            steps.append(list(copier))
        records = [pair for step in steps for pair in step]
        assert max(map(len, steps)) == 4 and (copier.seen, copier.copied) == (40, len(records))
        assert copier.size == sum(len(key + stored) for key, stored in records)
        return records

    assert copied(None) == list(map(record, names, range(40)))
    assert copied(new_ids) == list(map(record, names[::2], range(20)))
    for wrong in (new_ids[:-1], np.full(40, REMOVED, U32)):
        with pytest.raises(CorruptError, match="belongs to no set"):
            copied(wrong)
    txn.put(record(names[9], 9)[0], bytes(12))
    with pytest.raises(CorruptError, match="checksum"):
        copied(None)


@pytest.mark.parametrize("compact", [False, True])
def test_thin_sets_are_those_with_more_chunks_than_they_need(txn, compact):
    sources = [core.element_source(range(500)), text_source(Tokenizer(), TEXT)]
    for first, limit in ((0, 400), (2, 200)):
        _, chunks, owners, bounds = core.pack_sources(sources, True, limit, compact)
        store(txn, chunks, owners + first, bounds)
    for kernels in (core, reference):
        assert kernels.thin_sets(kernels.Tree(txn, damage), MEMBERS, 360).tolist() == [2]
