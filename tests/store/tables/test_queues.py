"""Queued edits, the log and tombstones: what they write, and that no answer shows them."""

import random

import pytest
from model import Model, contents

import lshdb
from lshdb import Bands, recovery
from lshdb.store import directory
from lshdb.store.engine import formats, generations
from lshdb.store.tables import log, runs, staging, tombstones, writer
from lshdb.store.tables.view import View

SMALL = {"minhash": Bands(2, 4), "alsh": Bands(1, 8)}


def state(db):
    with db._view() as view:
        return view.state


def last_commit(db):
    with db._view() as view:
        return view.txn.id()


def test_what_changes_nothing_commits_nothing(db):
    db.put("x", ["a", "b"])
    db.put("text", text="one two three four")
    before = last_commit(db)
    assert db.add("x", ["a"]) == db.discard("x", ["c"]) == db.discard("y", ["a"]) == 0
    assert db.add_feature("a", ["x"]) == db.drop_features(["c"]) == db.delete("y") == 0
    assert db.add("text", db.get("text")) == db.put_many([]) == 0
    with db.transaction() as tx:
        assert tx.search(["a"]) and not tx.add("x", ["b"])
    assert last_commit(db) == before
    assert db.text("text") == "one two three four"
    assert db.add("y", []) == 0  # but this makes a set
    assert last_commit(db) == before + 1


@pytest.mark.parametrize("buffer_from", [0, 4096])
def test_an_element_that_goes_and_comes_back_takes_its_new_type(make_index, buffer_from):
    db = make_index(buffer_from=buffer_from)
    db.put("x", [7, 8])
    with db.transaction() as tx:
        assert [tx.discard("x", ["7"]), tx.add("x", ["7", "8"]), tx.add("x", [7])] == [1, 1, 0]
    assert db.get("x") == {"7", 8}
    assert [hit.key for hit in db.search([7], threshold=1)] == ["x"]


def test_an_edit_that_is_undone_still_ends_a_text(db):
    db.put("x", text="one two three four")
    elements = db.get("x")
    with db.transaction() as tx:
        assert tx.add("x", ["more"]) == tx.discard("x", ["more"]) == 1
    assert (db.get("x"), db.text("x")) == (elements, None)


@pytest.mark.parametrize("version", formats.FORMATS)
@pytest.mark.parametrize("limit", [5, 1000])
def test_long_transactions_without_reads_follow_the_model(tmp_path, monkeypatch, version, limit):
    monkeypatch.setattr(writer, "QUEUE_LIMIT", limit)
    monkeypatch.setattr(generations.create, "__defaults__", (version,))
    directory.create(tmp_path / "db", lshdb.Config(buffer_from=8, buffer_depth=2, **SMALL), 1)
    rng, model = random.Random(version), Model()
    with lshdb.open(tmp_path / "db") as db:
        assert db.stats().format == version
        for _ in range(12):
            with db.transaction() as tx:
                for verb in rng.choices(["put", "delete", "add", "discard"], [1, 1, 4, 4], k=80):
                    arguments = rng.randrange(40), rng.sample(range(25), rng.randrange(8))
                    arguments = arguments[: 1 if verb == "delete" else 2]
                    assert getattr(tx, verb)(*arguments) == getattr(model, verb)(*arguments)
            assert contents(db) == contents(model)
            assert db.search(range(9), None, weights="idf") == model.search(
                range(9), None, weights="idf"
            )
            assert db.check() == []
            assert version > 2 or not (state(db).log or state(db).tombstones)


def test_small_commits_are_logged_until_the_log_is_full(both_kernels, make_index):
    db, model = make_index(**SMALL), Model()
    for key in range(log.MOST_RECORDS + 1):
        assert len(state(db).log) == key and not any(state(db).runs)
        for target in (db, model):
            target.put(key % 20, range(key, key + 5), meta={"odd": key % 2})
        query, options = range(key - 3, key + 3), {"where": {"odd": 1}, "weights": "idf"}
        assert db.search(query, **options) == model.search(query, **options)
    assert not state(db).log and db.stats().tables["postings"].runs == 1


def test_searching_between_small_writes_stores_few_runs(both_kernels, make_index, monkeypatch):
    monkeypatch.setattr(staging, "READ_LIMIT", 300)
    db, model, rng = make_index(**SMALL), Model(), random.Random(0)
    for target in (db, model):
        target.put_many((key, range(key % 50, key % 50 + 4)) for key in range(990))
        target.put("logged", [1, 2])
        target.delete(3)
    with db.transaction() as tx:
        for key in range(1000, 1100):
            elements = rng.sample(range(60), 4)
            options = {"metric": "jaccard", "k": 3}
            assert tx.search(elements, **options) == model.search(elements, **options)
            for target in (tx, model):
                target.put(key, elements)
                target.discard(key - 995, elements)
                key % 9 or target.delete(key - 500)
    assert state(db).next_run < 60


@pytest.fixture
def thinned(make_index):
    """An index and its model, in which a quarter of the sets have tombstones."""
    db, model = make_index(buffer_from=9, **SMALL), Model()
    for target in (db, model):
        target.put_many((n, range(n // 2, n // 2 + n % 11), {"odd": n % 2}) for n in range(200))
        assert all(target.delete(key) for key in range(0, 200, 4))
        target.put(8, [3, 4])
    assert state(db).tombstones == 50
    return db, model


def test_no_answer_shows_a_deleted_set(both_kernels, thinned, make_index):
    db, model = thinned
    fresh = make_index(buffer_from=9, **SMALL)
    fresh.put_many(contents(model))
    assert contents(db) == contents(model) and db.stats().elements == fresh.stats().elements
    queries = [range(start, start + 6) for start in range(0, 100, 7)]
    for options in (
        {"weights": "idf", "metric": "cosine"},
        {"where": {"odd": 0}},
        {"method": "minhash", "metric": "jaccard"},
        {"method": "alsh"},
    ):
        assert db.search_many(queries, **options) == fresh.search_many(queries, **options)
    for method in ("exact", "minhash"):
        assert list(db.pairs(0.5, method=method)) == list(fresh.pairs(0.5, method=method))
    assert db.drop_features(range(0, 100, 3)) == model.drop_features(range(0, 100, 3))
    db.compact()
    assert contents(db) == contents(model) and not state(db).tombstones
    assert db.stats().tables["sets"].entries == len(model)


@pytest.mark.parametrize("lost", [(), (b"\0deleted",), (b"\0deleted", b"\0state"), (b"\0state",)])
def test_salvage_brings_back_no_deleted_set(thinned, tmp_path, lost):
    db, model = thinned
    db.backup(copy := tmp_path / "copy")
    [file] = copy.glob("*/data.mdb")
    data = bytearray(file.read_bytes())
    for key in lost:
        data[data.index(key) + len(key) + 6] ^= 1
    file.write_bytes(data)
    assert [row[:3] for row in recovery.salvage(copy, print)] == contents(model)


def test_check_and_searches_notice_a_missing_tombstone(thinned, tmp_path):
    db, _ = thinned
    db.backup(tmp_path / "copy")
    with lshdb.open(tmp_path / "copy") as copy:
        with copy.transaction() as tx:
            tx._write(writer.Writer.put_header, tombstones.block_key(0), None)
        assert copy.check()
        with pytest.raises(lshdb.CorruptError):
            copy.search([3])


@pytest.mark.parametrize("merge_limit", [runs.MERGE_LIMIT, 3000])
def test_endless_churn_stays_bounded(make_index, monkeypatch, merge_limit):
    monkeypatch.setattr(runs, "MERGE_LIMIT", merge_limit)
    monkeypatch.setattr(runs, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(staging, "MERGE_BYTES", (1000, 1 << 20))
    monkeypatch.setattr(log, "MOST_ENTRIES", 500)
    db, window, step, stored, run_counts = make_index(**SMALL), 1000, 50, [], []
    for start in range(0, 10 * window, step):
        with db.transaction() as tx:
            for key in range(start, start + step):
                tx.put(key, range(3 * key, 3 * key + 8))
                tx.delete(key - window)
        tables = db.stats().tables.values()
        stored.append(sum(table.bytes for table in tables))
        run_counts.append(max(table.runs for table in tables))
    assert max(stored) < 5 * stored[window // step - 1]
    assert max(run_counts) < 16 and db.stats().tables["sizes"].bytes < 8 * window
    assert [hit.key for hit in db.search([3 * key + 7])] == [key]


def test_a_stretch_of_ids_without_sets_is_searched_and_compacted(both_kernels, make_index):
    db = make_index(**SMALL)
    db.put_many((key, [key % 7, f"own {key}"]) for key in range(3500))
    with db.transaction() as tx:
        assert all(map(tx.delete, range(1000, 2000)))
    for _ in range(2):
        hits = db.search([3], None, metric="jaccard", threshold=0.5)
        assert [hit.key for hit in hits] == [key for key in db if key % 7 == 3]
        assert len(hits) == 357 and db.check() == []
        db.compact()


def test_the_bitmap_of_existing_sets_has_the_empty_ones(make_index):
    db = make_index(**SMALL)
    db.put_many((key, range(key % 3)) for key in range(100))
    for deleted in ([], range(0, 100, 2), [1, 3]):  # none, then purged, then with tombstones
        with db.transaction() as tx:
            assert all(map(tx.delete, deleted))
        with db._view() as view:
            bits = int.from_bytes(View.live_bitmap(view).tobytes(), "little")
        assert bits == sum(1 << key for key in db)
