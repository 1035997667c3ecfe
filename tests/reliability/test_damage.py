"""Damaged, foreign and newer files: named as such, never laundered, and salvaged."""

import io
import json
import os
import random
import shutil
from collections import Counter

import lmdb
import pytest
from trials import (
    EVERY_KIND,
    PAGE,
    DiedError,
    anywhere,
    command,
    contents,
    forked,
    in_the_structure,
    kinds_of_records,
    live,
    text_of,
)

import lshdb
from lshdb import recovery
from lshdb.store.engine import header, keyspace
from lshdb.store.engine.pages import Pages
from lshdb.store.tables import log

DAMAGED = 5  # the command's exit code
QUERY = [f"e{number}" for number in range(0, 3000, 7)]


def build(path, commits=8):
    """Replaces sets again and again, so that the file is full of outdated pages."""
    rng = random.Random(0)
    count = 90 * PAGE // 4096  # so that no one page holds both copies of every key
    with lshdb.open(path, create=True, config=lshdb.Config(buffer_from=300)) as db:
        for commit in range(commits):
            with db.transaction() as tx:
                for number in rng.sample(range(count), 10 if commit else count):
                    key = [number, f"key {number}", f"{number}/" * 100][number % 7 % 3]
                    elements = [f"e{e}" for e in rng.sample(range(3000), rng.choice([0, 9, 40]))]
                    meta = {"commit": commit, "text": "x" * (3000 if number % 40 == 0 else 30)}
                    tx.put(key, elements, meta=meta if number % 4 < 3 else None)
                tx.put("large", [f"e{e}" for e in rng.sample(range(3000), 400)])
                if commit:
                    tx.delete(rng.choice(list(tx)))
                else:
                    tx.put("text", text=text_of(range(300)))
        db.put("in the log", range(50))
        return contents(db), answers(db)


def answers(db):
    return [db.search(QUERY, 20, method=method) for method in ("exact", "minhash", "alsh")]


def salvaged(path, sets):
    """Runs `export --salvage`; nothing may be wrong, or be lost in silence. Counts the sets."""
    outcome = command("export", path, "--salvage")
    rows = [json.loads(line) for line in outcome.out.splitlines()]
    expected = {str(key): value for key, value in sets.items()}
    assert len({str(row["key"]) for row in rows}) == len(rows)
    for row in rows:
        elements, meta = expected[str(row["key"])]
        assert set(row["elements"]) == elements
        assert row["key"] in sets or "type of the key" in outcome.err
        assert row["meta"] == meta or (row["meta"] is None and "metadata" in outcome.err)
    assert outcome.code == DAMAGED or (outcome.code, len(rows)) == (0, len(sets)), outcome.err
    return len(rows)


def examine(path, sets, hits):
    """Says whether `check` reports damage, and how many sets are salvaged."""
    rescued, outcome = salvaged(path, sets), command("check", path)
    if outcome.code == 0:
        with lshdb.open(path) as db:
            assert (contents(db), answers(db)) == (sets, hits)
            db.put("one more", QUERY)
            assert db.check() == [] and rescued == len(sets)
    else:
        assert outcome.code == DAMAGED and outcome.out, outcome.err
    return outcome.code != 0, rescued


def compact(path, sets, hits):
    try:
        with lshdb.open(path) as db:
            db.compact()
    except (lshdb.CorruptError, lshdb.FormatError):
        return "refused"
    with lshdb.open(path) as db:
        assert db.check() == [] and (contents(db), answers(db)) == (sets, hits)
    return "unharmed"


def flips(place):
    def flip(rng, data):
        data[place(rng, data)] ^= rng.choice([1 << rng.randrange(8), rng.randrange(1, 256)])

    return flip


def wipe_a_page(rng, data):
    at = rng.randrange(2 * PAGE, len(data), PAGE)
    data[at : at + PAGE] = rng.choice([bytes(PAGE), rng.randbytes(PAGE)])


def cut_short(rng, data):
    del data[rng.randrange(len(data)) :]


HARMS = {
    "byte flips": (flips(anywhere), 1000),
    "flips in the structure": (flips(in_the_structure), 500),
    "wiped pages": (wipe_a_page, 100),
    "truncations": (cut_short, 50),
}


@pytest.mark.parametrize("name", HARMS)
def test_damage_is_reported_or_harmless(path, rounds, share, name):
    (harm, trials), counts = HARMS[name], Counter()
    sets, hits = build(path)
    assert kinds_of_records(path) >= EVERY_KIND
    assert examine(shutil.copytree(path, path.with_name("unharmed")), sets, hits) == (0, len(sets))
    sound, copy = (live(path) / "data.mdb").read_bytes(), path.with_name("copy")
    for trial in share(range(rounds(max(trials // 30, 6), trials))):
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(path, copy)
        harm(random.Random(f"{name} {trial}"), data := bytearray(sound))
        (live(copy) / "data.mdb").write_bytes(data)
        reported, rescued = forked(examine, copy, sets, hits)
        counts["reported" if reported else "harmless"] += 1
        if reported:
            counts["sets salvaged"] += rescued
            try:
                counts[f"compaction {forked(compact, copy, sets, hits)}"] += 1
            except DiedError:  # LMDB trusts its pages; the index must then be as it was
                assert (live(copy) / "data.mdb").read_bytes() == data
                counts["compaction crashed"] += 1
    assert counts["reported"]
    if harm is not cut_short:
        assert counts["sets salvaged"] > 0.9 * counts["reported"] * len(sets)
    print(f"\n{name}, {len(sets)} sets in {len(sound):,} bytes: {dict(counts)}")


def patch(path, offset, data):
    with (live(path) / "data.mdb").open("r+b") as file:
        file.seek(offset)
        file.write(data)


def word(path, offset):
    return int.from_bytes((live(path) / "data.mdb").read_bytes()[offset : offset + 8], "little")


RECORDS_ROOT, COMMIT_NUMBER = 128, 144  # where LMDB has them in each of its first two pages


def newer_and_older(path):
    return sorted((0, PAGE), key=lambda page: -word(path, page + COMMIT_NUMBER))


@pytest.mark.parametrize(("root", "change"), [(0, -2), (0, -1), (0, 1), (1, 2), (1, 256)])
def test_a_damaged_commit_number_does_not_undo_the_last_commit(path, root, change):
    sets, _ = build(path)
    at = newer_and_older(path)[root] + COMMIT_NUMBER
    patch(path, at, (word(path, at) + change).to_bytes(8, "little"))
    assert recovery.check(path) and salvaged(path, sets) == len(sets)
    try:
        with lshdb.open(path) as db:
            assert contents(db) == sets
    except lshdb.CorruptError as error:
        assert "hides the last commit" in str(error)


def test_a_pointer_to_outdated_pages_is_not_laundered(path):
    sets, _ = build(path)
    newer, older = newer_and_older(path)
    patch(path, newer + RECORDS_ROOT, word(path, older + RECORDS_ROOT).to_bytes(8, "little"))
    assert recovery.check(path) and salvaged(path, sets) == len(sets)
    with lshdb.open(path) as db:
        for copy in db.compact, lambda: db.reindex(db.config), lambda: db.backup(f"{path}-copy"):
            with pytest.raises(lshdb.CorruptError):
                copy()


def test_a_root_that_points_into_the_middle_of_the_tree(path):
    sets, _ = build(path, 1)
    root, data = newer_and_older(path)[0] + RECORDS_ROOT, (live(path) / "data.mdb").read_bytes()
    leaves = [at // PAGE for at in range(0, len(data), PAGE) if data[at + 10 : at + 12] == b"\2\0"]
    for leaf in leaves[::3]:
        patch(path, root, leaf.to_bytes(8, "little"))
        assert recovery.check(path) and salvaged(path, sets) == len(sets)


@pytest.mark.parametrize("flags", [44, 92])
def test_a_tree_with_flipped_options_does_not_reach_lmdb(path, flags):
    build(path, 1)
    patch(path, newer_and_older(path)[0] + flags, b"\x0c")
    assert "options" in forked(recovery.check, path)[0]
    with pytest.raises(lshdb.CorruptError, match="options"):
        lshdb.open(path)


def test_a_cut_inside_the_last_value_is_refused(path, monkeypatch):
    monkeypatch.setattr(log, "MOST_RECORDS", 0)
    with lshdb.open(path, create=True) as db:
        for key in range(6):  # so that the tree's own pages are reused ones, at the front
            db.put(key, range(2000))
        for key in range(6):
            db.put(key, [1])
        db.put("k", [1], meta={"text": "x" * 100 * PAGE})
    data = live(path) / "data.mdb"
    assert data.read_bytes()[-3 * PAGE : -PAGE] == b"x" * 2 * PAGE
    os.truncate(data, data.stat().st_size - 2 * PAGE)
    assert "is truncated" in forked(recovery.check, path)[0]
    with pytest.raises(lshdb.CorruptError, match="is truncated"):
        lshdb.open(path)


def test_a_commit_while_the_roots_are_read_is_no_damage(path):
    class Overtaken(io.FileIO):
        def read(self, size):
            if not db:
                db.put("k", range(10_000))
            return super().read(size)

    with lshdb.open(path, create=True) as db, Overtaken(live(path) / "data.mdb") as file:
        assert Pages(file).pointer_problem() is None and db


def test_salvage_needs_no_branch_page(path):
    sets, _ = build(path)
    patch(path, PAGE * word(path, newer_and_older(path)[0] + RECORDS_ROOT), bytes(PAGE))
    assert salvaged(path, sets) == len(sets)


def test_salvage_gets_the_front_of_a_truncated_file(path):
    with lshdb.open(path, create=True) as db:
        db.put_many((key, range(key, key + 400)) for key in range(PAGE // 40))
        sets = contents(db)
    data = live(path) / "data.mdb"
    os.truncate(data, 20 * PAGE)
    assert 0 < salvaged(path, sets) < len(sets)


@pytest.mark.parametrize("pointer", [None, b"", b"\xff\xfe", b"data-000000000000\n"])
def test_salvage_needs_no_current_file(path, pointer):
    sets, _ = build(path, 1)
    (path / "CURRENT").unlink() if pointer is None else (path / "CURRENT").write_bytes(pointer)
    for create in (False, True):
        with pytest.raises((lshdb.CorruptError, lshdb.FormatError), match=r"CURRENT|missing"):
            lshdb.open(path, create=create)
    assert recovery.check(path) and salvaged(path, sets) == len(sets)


def edit_records(path, change):
    with lmdb.open(str(live(path))) as environment, environment.begin(write=True) as txn:
        change(txn)


def next_format(txn):
    record = header.MAGIC + (header.VERSION + 1).to_bytes(4, "little")
    txn.put(header.FORMAT_KEY, keyspace.seal(header.FORMAT_KEY, record))


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda data: os.truncate(data, 0), lshdb.CorruptError, "is empty"),
        (lambda data: os.truncate(data, 10), lshdb.CorruptError, "is truncated"),
        (lambda data: os.truncate(data, 2 * PAGE), lshdb.CorruptError, "is truncated"),
        (lambda data: os.truncate(data, (80 << 10) + 1), lshdb.CorruptError, "is truncated"),
        (lambda data: data.unlink(), lshdb.CorruptError, "is missing"),
        (lambda data: data.write_text("SQLite format 3\0" * 999), lshdb.FormatError, "foreign"),
        (lambda data: data.write_text("a note"), lshdb.FormatError, "foreign"),
        (
            lambda data: edit_records(data.parents[1], lambda txn: txn.delete(header.FORMAT_KEY)),
            lshdb.FormatError,
            "foreign LMDB",
        ),
        (lambda data: edit_records(data.parents[1], next_format), lshdb.FormatError, "newer"),
    ],
)
def test_open_says_what_is_wrong_with_a_file(path, spoil, error, words):
    build(path, 1)
    spoil(live(path) / "data.mdb")

    def trial():
        for options in {}, {"readonly": True}, {"create": True}:
            with pytest.raises(error, match=words):
                lshdb.open(path, **options)
        assert words in recovery.check(path)[0]

    forked(trial)


def test_no_index_is_not_damage_and_nothing_is_made(path):
    path.mkdir()
    for place in path, path / "missing":
        for use in lshdb.open, recovery.check, lambda place: recovery.salvage(place, print):
            with pytest.raises(lshdb.NotFoundError):
                use(place)
    assert list(path.iterdir()) == []


@pytest.mark.parametrize("table", keyspace.NAMES[1:])
def test_a_record_that_has_gone_is_missed(path, table):
    sets, hits = build(path, 1)

    def delete_one(txn):
        cursor = txn.cursor()
        assert cursor.set_range(bytes([keyspace.NAMES.index(table)])) and cursor.delete()

    edit_records(path, delete_one)
    assert recovery.check(path)
    assert compact(path, sets, hits) == "refused"


def test_reindex_mends_a_derived_table(path):
    sets, hits = build(path)

    def spoil_one(txn):
        cursor = txn.cursor()
        cursor.set_range(bytes([keyspace.POSTINGS]))
        txn.put(cursor.key(), cursor.value()[::-1])

    edit_records(path, spoil_one)
    with lshdb.open(path) as db:
        assert "postings" in db.check()[0]
        db.reindex(db.config)
        assert db.check() == [] and (contents(db), answers(db)) == (sets, hits)


def test_a_sound_file_may_end_before_its_last_page(path):
    sets, _ = build(path)

    def free_the_last_pages(txn):
        assert txn.put(b"\xff", bytes(1 << 22)) and txn.delete(b"\xff")

    with lmdb.open(str(live(path)), 1 << 30) as environment:
        with environment.begin(write=True) as txn:
            free_the_last_pages(txn)
        used = (environment.info()["last_pgno"] + 1) * PAGE
    assert (live(path) / "data.mdb").stat().st_size < used
    with lshdb.open(path) as db:
        assert contents(db) == sets and db.check() == []
