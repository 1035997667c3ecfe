"""Element and feature updates, deletions, and the work that they take."""

import random
from collections import deque

import pytest
from model import METHODS, METRICS, Model, contents, keys_of

import lshdb
from lshdb import Bands
from lshdb.store.engine.records import Records

RUN_TABLES = ("postings", "minhash", "alsh")


@pytest.fixture
def work(monkeypatch):
    """Makes a call, and returns the bytes of the records that it read and wrote."""
    sizes = []

    def metered(method, size):
        def call(*arguments, **options):
            result = method(*arguments, **options)
            sizes.append(size(arguments, result))
            return result

        return call

    def scan(*arguments, scan=Records.scan):
        for record in scan(*arguments):
            sizes.append(len(record[1]))
            yield record

    for name in ("add", "put"):
        written = metered(getattr(Records, name), lambda arguments, _: len(arguments[2]))
        monkeypatch.setattr(Records, name, written)
    monkeypatch.setattr(Records, "get", metered(Records.get, lambda _, value: len(value or b"")))
    monkeypatch.setattr(Records, "scan", scan)

    def measure(function, *arguments):
        sizes.clear()
        function(*arguments)
        assert sizes
        return sum(sizes)

    return measure


def entries(db):
    return {name: table.entries for name, table in db.stats().tables.items()}


def test_put_replaces_elements_and_metadata(db):
    db.put("x", [1, 2], meta={"a": 1})
    assert db.put_many([("y", [5]), ["x", [2, 3]], ("y", [6], {"b": 2})]) == 3
    assert contents(db) == [("x", {2, 3}, None), ("y", {6}, {"b": 2})]
    assert db.search([1, 5]) == []
    assert db.put_many([]) == 0


def test_delete_says_whether_there_was_a_set(db):
    db.put("x", [1], meta={"a": 1})
    assert [db.delete("x"), db.delete("x")] == [True, False]
    db.add("x", [2])
    assert contents(db) == [("x", {2}, None)]


def test_repeated_and_absent_elements_change_nothing(both_kernels, make_index):
    db = make_index(buffer_from=0)
    db.put("x", ["a", 1], meta={"kept": True})
    before = db.stats().tables
    assert db.add("x", ["a", "1", b"a"]) == db.add("x", []) == 0
    assert db.discard("x", ["b"]) == db.discard("missing", ["a"]) == 0
    assert db.add_feature(1, ["x"]) == db.add_feature(2, []) == db.drop_features(["b"]) == 0
    assert db.stats().tables == before
    assert db.add("x", ["b", "b", "a"]) == db.discard("x", ["a", "a", "c"]) == 1
    assert contents(db) == [("x", {1, "b"}, {"kept": True})]


@pytest.mark.parametrize("postings", [True, False])
def test_feature_updates(both_kernels, make_index, postings):
    db = make_index(postings=postings)
    db.put_many({"a": [1, 2], "b": [2, 3], "c": [4]})
    assert db.add_feature(3, ["a", "b", "new", "a"]) == 2
    assert db.drop_features([1, 2, 99]) == 2
    assert contents(db) == [(key, {4 if key == "c" else 3}, None) for key in ("a", "b", "c", "new")]
    assert keys_of(db.search([3])) == ["a", "b", "new"]
    assert db.drop_features([3]) == 3
    assert (len(db), db.get("a"), db.search([3])) == (4, set(), [])


def test_an_emptied_deleted_and_compacted_set_leaves_no_entry(both_kernels, make_index):
    db = make_index(buffer_from=100)
    db.put("x", range(500), meta={"a": 1})
    assert all(entries(db).values())
    assert db.discard("x", range(250)) == db.discard("x", range(500)) == 250
    assert db.get("x") == set()
    db.delete("x")
    db.compact()
    assert set(db.stats().tables.values()) == {lshdb.TableStats(0, 0, 0)}
    assert (db.stats().sets, db.stats().elements) == (0, 0)


def test_faults_are_counted_and_recovered(both_kernels, make_index):
    db = make_index(minhash=None, alsh=Bands(1, 4), buffer_from=0, buffer_depth=3)
    db.put("x", range(200))
    with db.transaction() as tx:
        for element in range(199):
            tx.discard("x", [element])
            expected = tx.hasher.signature(range(element + 1, 200))
            assert tx.signature("x").tolist() == expected.tolist()
    faults = db.stats().faults
    assert 0 < faults < 199 / 3  # a full buffer outlasts two removals
    db.compact()
    assert db.stats().faults == faults


def test_a_set_is_rebanded_as_it_crosses_size_classes(make_index):
    db, fresh = make_index(), make_index()
    sizes = [1, 2, 3, 4, 5, 16, 17, 64, 65, 64, 33, 32, 1]
    with db.transaction() as tx, fresh.transaction() as other:
        for key, size in enumerate(sizes):
            for step in sizes[: key + 1]:
                tx.add(key, range(step))
                tx.discard(key, range(step, 100))
            other.put(key, range(size))
    db.compact()
    assert entries(db) == entries(fresh)
    queries = [[element] for element in range(65)]
    options = {"method": "alsh", "threshold": 0}
    assert db.search_many(queries, **options) == fresh.search_many(queries, **options)


def test_an_update_touches_only_the_bands_that_changed(db):
    db.put("x", range(600))
    old, before = db.signature("x").tolist(), entries(db)
    db.add("x", range(600, 620))
    changed = sum(a != b for a, b in zip(old, db.signature("x").tolist(), strict=True))
    assert changed
    # For each band a removal and an addition; for alsh also the few that padding stopped winning.
    assert entries(db)["postings"] - before["postings"] == 20
    assert entries(db)["minhash"] - before["minhash"] <= 2 * changed
    assert entries(db)["alsh"] - before["alsh"] <= 2 * changed + 10


def test_the_work_of_an_update_does_not_grow_with_the_set(make_index, work):
    costs = []
    for size in (1000, 100_000):
        db = make_index(buffer_from=1000)
        db.put("x", range(size))
        costs.append(work(db.add, "x", ["new"]) + work(db.discard, "x", ["new"]))
    assert costs[1] <= 1.5 * costs[0]


def test_dropping_a_feature_touches_only_its_holders(make_index, work):
    costs = []
    for count in (200, 2000):
        db = make_index(minhash=None, alsh=None)
        db.put_many((i, ["common", i, "rare" if i < 5 else i]) for i in range(count))
        costs.append(work(db.drop_features, ["rare"]))
        assert db.stats().elements == 2 * count
    assert costs[1] <= 1.5 * costs[0]


def test_deleting_copies_is_no_more_work_than_deleting_distinct_sets(make_index, work, rounds):
    def delete_some(db):
        with db.transaction() as tx:
            assert all(tx.delete(key) for key in range(0, count, 100))

    costs, count = [], rounds(5000, 100_000)
    for stride in (0, 8):
        db = make_index(minhash=Bands(2, 4), alsh=Bands(1, 4))
        db.put_many((i, range(stride * i, stride * i + 8)) for i in range(count))
        costs.append(work(delete_some, db))
        assert db.search(range(8), 1, threshold=1) == ([] if stride else [(1, 1.0, 8, 8)])
    assert costs[0] <= 2 * costs[1]


def test_small_commits_leave_few_runs(db):
    for i in range(100):
        db.put(i, range(i, i + 20))
    assert all(1 <= db.stats().tables[name].runs <= 15 for name in RUN_TABLES)
    assert keys_of(db.search([19], threshold=1)) == [*range(20)]


def test_a_sliding_window_ends_like_a_fresh_load(make_index):
    db, fresh, rng = make_index(buffer_from=8, buffer_depth=2), make_index(), random.Random(0)
    window, model = deque(), Model()
    for _ in range(15):
        with db.transaction() as tx:
            for _ in range(80):
                sender, receiver = (int(40 * rng.random() ** 2) for _ in range(2))
                window.append((sender, receiver))
                assert tx.add(sender, [receiver]) == model.add(sender, [receiver])
                if len(window) > 300 and (edge := window.popleft()) not in window:
                    assert tx.discard(edge[0], edge[1:]) == model.discard(edge[0], edge[1:]) == 1
    fresh.put_many(model.items())
    assert db.stats().faults
    assert contents(db) == contents(model)
    queries = [model.get(key) for key in model]
    for method in METHODS:
        for metric in METRICS:
            options = {"method": method, "metric": metric, "k": 5, "candidates": 8}
            assert db.search_many(queries, **options) == fresh.search_many(queries, **options)
        assert list(db.pairs(0.3, method=method)) == list(fresh.pairs(0.3, method=method))
    db.compact()
    assert all(entries(db)[name] == entries(fresh)[name] for name in RUN_TABLES)


def test_stats(db):
    db.put_many([("a", range(8), {"m": 1}), ("b", range(4)), ("empty", [])])
    stats = db.stats()
    assert (stats.sets, stats.elements, stats.faults) == (3, 12, 0)
    expected = {"keys": 3, "metadata": 1, "postings": 12, "minhash": 2 * 32, "alsh": 2 * 128}
    assert expected.items() <= entries(db).items()
    assert [stats.tables[name].runs for name in RUN_TABLES] == [1, 1, 1]
    on_disk = sum(file.stat().st_size for file in db.path.rglob("*") if file.is_file())
    assert 0 < sum(table.bytes for table in stats.tables.values()) < stats.file_bytes <= on_disk
