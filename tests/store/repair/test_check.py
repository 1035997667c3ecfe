"""`check()` finds each kind of planted damage. This file alone knows how records are laid out."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest

import lshdb
from lshdb import Bands, kernels
from lshdb.kernels.layout import EMPTY_SLOT, LAST_KEY, REMOVED, U32, U64
from lshdb.store.engine import header, keyspace
from lshdb.store.engine.keyspace import CHUNK, MEMBERS, NAMES, NUMBERED, RUN, SIGNATURES, SIZES
from lshdb.store.tables import codecs, log, members, runs, tombstones

CONFIG = lshdb.Config(minhash=Bands(2, 4), alsh=Bands(1, 8), buffer_from=100, buffer_depth=3)
SMALL, LARGE, OTHER, DELETED, EMPTY = range(5)  # ids

every_table = pytest.mark.parametrize("table", range(1, len(NAMES)), ids=NAMES[1:])
every_run_table = pytest.mark.parametrize("table", keyspace.RUN_TABLES, ids=NAMES.__getitem__)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """An index with records in every table, a set of several chunks, and removals in its runs."""
    path = tmp_path_factory.mktemp("check")
    with lshdb.open(path, create=True, config=CONFIG) as db, pytest.MonkeyPatch.context() as patch:
        patch.setattr(log, "MOST_RECORDS", 0)
        patch.setattr(tombstones, "MOST_PER_LIVE", 0)
        sets = {"small": range(8), "large": range(300), "other": range(4, 204), "deleted": [1]}
        db.put_many((key, members, {"name": key}) for key, members in sets.items())
        with db.transaction() as tx:
            tx.put("empty", [])
            tx.delete("deleted")
        assert all(table.entries for table in db.stats().tables.values())
        assert db.check() == []
    return db.path


@pytest.fixture
def db(original, tmp_path):
    with lshdb.open(shutil.copytree(original, tmp_path / "copy")) as copy:
        yield copy


@contextmanager
def tampering(db):
    """Commits what the block does to the records, which keep right checksums and counters."""
    with db.transaction() as tx, tx._view() as records:
        records._writing()  # or a change behind its back would not be committed
        yield records


def stored(records, prefix):
    return [(key, bytes(value)) for key, value in records.scan(prefix)]


def last_of(records, table):
    return stored(records, bytes([table]))[-1]


def flipped(value, position):
    damaged = bytearray(value)
    damaged[position] ^= 1
    return bytes(damaged)


def assert_found(db, *words):
    problems = db.check()
    assert problems
    assert all(word in "\n".join(problems) for word in words), problems


def test_tampering_itself_does_no_damage(db):
    with tampering(db) as records:
        for table in range(1, len(NAMES)):
            records.put(*last_of(records, table))
        for table in keyspace.RUN_TABLES:
            rewrite_first_run(records, table, lambda entries: entries)
    assert db.check() == []


@every_table
@pytest.mark.parametrize("position", [0, -1], ids=["value", "checksum"])
def test_a_wrong_checksum(db, table, position):
    with tampering(db) as records:
        key, _ = last_of(records, table)
        records.txn.put(key, flipped(records.txn.get(key), position))
    assert_found(db, NAMES[table], "checksum")


@pytest.mark.parametrize(
    "key", [log.record_key(0), tombstones.block_key(0)], ids=["log", "deleted"]
)
@pytest.mark.parametrize("damage", ["flipped", "removed", "cut short", "repeated"])
def test_damage_to_the_log_or_the_tombstones(db, key, damage):
    db.add("small", ["logged"])
    db.delete("empty")
    assert db.check() == []
    with tampering(db) as records:
        value = bytes(records.require(key))
        if damage == "flipped":
            records.txn.put(key, flipped(records.txn.get(key), 9))
        elif damage == "repeated":
            records.put_header(key[:-1] + b"\1", value)
        else:
            records.put_header(key, None if damage == "removed" else value[:-1])
    assert_found(db)


def test_a_wrong_checksum_on_the_config(db):
    with tampering(db) as records:
        records.txn.put(header.CONFIG_KEY, flipped(records.txn.get(header.CONFIG_KEY), 3))
    assert_found(db, "meta", "checksum")


def test_a_sound_value_under_another_key(db):
    with tampering(db) as records:
        (first, _), *_, (last, _) = stored(records, bytes([keyspace.METADATA]))
        records.txn.put(first, bytes(records.txn.get(last)))
    assert_found(db, "metadata", "checksum")


@every_table
def test_a_record_that_vanished(db, table):
    with tampering(db) as records:
        records.txn.delete(last_of(records, table)[0])
    assert_found(db, NAMES[table])


@pytest.mark.parametrize("name", [name for name in NAMES[1:] if name != "metadata"])
def test_a_record_that_was_removed_and_counted_out(db, name):
    with tampering(db) as records:
        records.remove(last_of(records, NAMES.index(name))[0])
    assert_found(db)


@every_table
def test_a_record_that_nothing_owns(db, table):
    with tampering(db) as records:
        key, value = last_of(records, table)
        records.add(key[:2] + b"\xff" + key[3:], value)
    assert_found(db)


def test_a_record_of_no_table(db):
    with tampering(db) as records:
        records.txn.put(b"\xf0", keyspace.seal(b"\xf0", b""))
    assert_found(db, "no table")


@every_table
@pytest.mark.parametrize("length", [0, -1])
def test_a_record_cut_short(db, table, length):
    with tampering(db) as records:
        key, value = stored(records, bytes([table]))[0]
        records.put(key, value[:length])
    assert_found(db)


@pytest.mark.parametrize("name", ["keys", "sets", "signatures", "postings", "minhash", "alsh"])
def test_two_records_that_changed_places(db, name):
    with tampering(db) as records:
        (first, a), *_, (last, b) = stored(records, bytes([NAMES.index(name)]))
        records.put(first, b)
        records.put(last, a)
    assert_found(db)


@pytest.mark.parametrize(
    ("counter", "change"),
    [("sets", 1), ("elements", -1), ("next_id", -1), ("next_id", 1000), ("next_run", -1)],
)
def test_a_wrong_counter(db, counter, change):
    with tampering(db) as records:
        setattr(records.state, counter, getattr(records.state, counter) + change)
    assert_found(db)


@pytest.mark.parametrize("counter", ["records", "sizes"])
def test_a_wrong_count_of_a_table(db, counter):
    with tampering(db) as records:
        getattr(records.state, counter)[MEMBERS] += 1
    assert_found(db, "members")


@pytest.mark.parametrize("changes", [{SMALL: 1}, {SMALL: 1, LARGE: -1}, {DELETED: 1}, {999: 1}])
def test_wrong_sizes(db, changes):
    with tampering(db) as records:
        key, block = last_of(records, SIZES)
        sizes = np.frombuffer(block, U32).tolist()
        for id, change in changes.items():
            sizes[id] += change
        records.put(key, np.array(sizes, U32).tobytes())
    assert_found(db, "size")


def test_a_key_that_leads_to_a_deleted_set(db):
    with tampering(db) as records:
        records.add(codecs.lookup_key(codecs.pack_key("deleted")), DELETED.to_bytes(4, "big"))
    assert_found(db, "keys")


def rewrite_chunk(records, id, change):
    """Changes the elements and the hashes of a set's last chunk."""
    key, chunk = stored(records, NUMBERED.pack(MEMBERS, id))[-1]
    elements = members.elements_of([chunk])
    hashes, elements = change(kernels.hash_elements(elements), elements)
    plain = len(hashes).to_bytes(4, "little") + hashes.tobytes()
    records.put(key, plain + kernels.element_source(elements)[1:])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda hashes, elements: (hashes, ["x", *elements[1:]]), "do not match their hashes"),
        (lambda hashes, elements: (hashes[::-1], elements[::-1]), "out of order"),
        (lambda hashes, elements: (hashes[1:], elements[1:]), "members"),
        (lambda hashes, elements: kernels.sort_set(["x", *elements[1:]]), "postings"),
    ],
    ids=["element", "order", "one lost", "one exchanged"],
)
def test_wrong_members(both_kernels, db, change, words):
    with tampering(db) as records:
        rewrite_chunk(records, SMALL, change)
    assert_found(db, words)


@pytest.mark.parametrize("shift", [-1, 1 << 58], ids=["too low", "too high"])
def test_a_chunk_under_the_wrong_bound(db, shift):
    with tampering(db) as records:
        key, chunk = stored(records, NUMBERED.pack(MEMBERS, LARGE))[0]
        records.remove(key)
        records.add(CHUNK.pack(MEMBERS, LARGE, CHUNK.unpack(key)[2] + shift), chunk)
    assert_found(db, "chunk")


@pytest.mark.parametrize(
    "change",
    [
        lambda limit, a, b, c: (limit, b, c, EMPTY_SLOT),
        lambda limit, a, b, c: (limit, a, b, EMPTY_SLOT),
        lambda limit, a, b, c: (limit, a - 1, b, c),
        lambda limit, a, b, c: (limit, b, a, c),
        lambda limit, a, b, c: (b, a, b, c),
        lambda limit, a, b, c: (EMPTY_SLOT, a, b, c),
        lambda limit, a, b, c: (a - 1, EMPTY_SLOT, EMPTY_SLOT, EMPTY_SLOT),
    ],
    ids=["least lost", "last lost", "stranger", "order", "low limit", "high limit", "emptied"],
)
def test_buffers_that_break_an_invariant(both_kernels, db, change):
    with tampering(db) as records:
        buffers = records.buffers(LARGE)
        buffers[-1] = np.array(change(*buffers[-1].tolist()), U64)
        records.put(NUMBERED.pack(SIGNATURES, LARGE), buffers.tobytes())
    assert_found(db, "buffers")


def rewrite_first_run(records, table, change):
    """Changes the entries of a run of one block, and keeps its fence and its count right."""
    run = records.state.runs[table][0]
    key = runs.block_key(table, run, 0)
    entries = change(kernels.decode_blocks([bytes(records.require(key))], 0, LAST_KEY))
    [(fence, block)] = kernels.encode_blocks(entries, runs.BLOCK_BYTES)
    records.put(key, block)
    records.put(RUN.pack(table, run.number), np.array([fence], U64).tobytes())
    records.state.runs[table][0] = run._replace(entries=len(entries))


def with_id(entries, id):
    entries["id"][0] = id
    return kernels.sort_entries(entries)


def with_keys_exchanged(entries):
    """Each set keeps its number of entries, and each key its number of sets."""
    a, b = (np.flatnonzero(entries["id"] == id) for id in (SMALL, OTHER))
    a, b = (
        mine[~np.isin(entries["key"][mine], entries["key"][theirs])][0]
        for mine, theirs in ((a, b), (b, a))
    )
    entries["id"][[a, b]] = OTHER, SMALL
    return kernels.sort_entries(entries)


@every_run_table
@pytest.mark.parametrize(
    "change",
    [
        lambda entries: entries[1:],
        lambda entries: np.concatenate([entries[:1], entries]),
        lambda entries: with_id(entries, EMPTY),
        lambda entries: with_id(entries, 5000),
        lambda entries: with_id(entries, entries["id"][0] + REMOVED),
        with_keys_exchanged,
        lambda entries: entries[np.r_[0, 2, 1, 3 : len(entries)]],
    ],
    ids=["lost", "doubled", "another set's", "no set's", "negated", "exchanged", "disordered"],
)
def test_wrong_entries(db, table, change):
    with tampering(db) as records:
        rewrite_first_run(records, table, change)
    assert_found(db, NAMES[table])


@every_run_table
def test_a_wrong_fence(db, table):
    with tampering(db) as records:
        key, fences = stored(records, bytes([table]))[0]
        records.put(key, flipped(fences, 7))
    assert_found(db, NAMES[table])


@every_run_table
@pytest.mark.parametrize(
    "change",
    [
        lambda first, second: [first],
        lambda first, second: [first, second, second],
        lambda first, second: [first, second._replace(entries=second.entries + 1)],
        lambda first, second: [first, second._replace(number=99)],
    ],
    ids=["forgotten", "twice", "miscounted", "unknown"],
)
def test_a_wrong_list_of_runs(db, table, change):
    with tampering(db) as records:
        records.state.runs[table] = change(*records.state.runs[table])
    assert_found(db, NAMES[table])


def test_every_damaged_record_is_listed_up_to_a_hundred(db):
    db.put_many((i, [], {"n": i}) for i in range(150))
    for first, stop in ((0, 7), (7, 150)):
        with tampering(db) as records:
            for id in range(first, stop):
                key = NUMBERED.pack(keyspace.METADATA, EMPTY + 1 + id)
                records.txn.put(key, flipped(records.txn.get(key), 0))
        assert len(set(db.check())) == min(stop, 100)


@every_table
def test_compact_does_not_launder_damage(db, table):
    with tampering(db) as records:
        key, _ = last_of(records, table)
        records.txn.put(key, flipped(records.txn.get(key), 0))
    with pytest.raises(lshdb.CorruptError, match=NAMES[table]):
        db.compact()
    assert_found(db, NAMES[table])


@pytest.mark.parametrize("name", ["keys", "signatures", "postings", "minhash", "alsh"])
def test_reindex_mends_the_derived_tables(db, name):
    with tampering(db) as records:
        records.txn.put(last_of(records, NAMES.index(name))[0], b"rubbish")
    assert_found(db, name)
    db.reindex(db.config)
    assert db.check() == []
    assert db.search(range(4, 204), 2) == [("large", 1.0, 200, 300), ("other", 1.0, 200, 200)]
