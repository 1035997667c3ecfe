"""The core's own way through LMDB's pages, against LMDB's."""

import random
import threading

import pytest
from model import Model, families

import lshdb
from lshdb import kernels
from lshdb.store.engine.keyspace import POSTINGS, damage
from lshdb.store.engine.mapping import Map


def pages_of(view):
    return view.environment.map.pages(view.txn, view.shared.record)


def assert_both_ways_agree(view, pages):
    stored = {bytes(key): bytes(value[:-8]) for key, value in view.txn.cursor()}
    direct, asking = kernels.Tree(None, damage, pages), kernels.Tree(view.txn, damage)
    for key in stored:
        for near in (key, key + b"\0", key[:-1] or b"\xff"):
            assert direct.get(near) == asking.get(near) == stored.get(near)


def test_every_record_of_a_deep_tree_is_found_and_no_other(db):
    with db._view() as view:
        count = view.txn.stat()["psize"] // 3
    db.put_many((f"{n:0190}", range(n, n + n % 300), {"n": n}) for n in range(count))
    with db._view() as view:
        assert view.txn.stat()["depth"] >= 3
        assert view.txn.stat()["overflow_pages"]
        assert_both_ways_agree(view, pages_of(view))


def test_a_reader_whose_root_is_overwritten_asks_lmdb(db):
    db.put("x", [1, 2])
    with db.snapshot() as early, db.snapshot() as late:
        with early._view() as view:
            assert pages_of(view) is not None
        db.put("x", [3])
        db.put("y", [1])
        with late._view() as view:
            assert pages_of(view) is None
        for method in ("exact", "minhash"):
            assert late.search([1, 2], method=method) == [("x", 1, 2, 2)]


def test_searches_need_no_map(make_index, monkeypatch):
    monkeypatch.setattr(Map, "_locate", lambda *_: None)
    db, items = make_index(), families(random.Random(0), 100)
    db.put_many(items)
    queries, options = [query for _, query, _ in items] * 3, {"metric": "jaccard", "threshold": 0.9}
    expected = [Model(items).search(query, **options) for query in queries[:100]] * 3
    for method in ("exact", "minhash"):
        assert db.search_many(queries, method=method, threads=3, **options) == expected


def test_both_ways_agree_beside_a_busy_writer(db, rounds):
    stop = threading.Event()

    def write():
        rng = random.Random(0)
        while not stop.is_set():
            db.put(rng.randrange(20), rng.sample(range(300), 80))

    writer, direct = threading.Thread(target=write), 0
    writer.start()
    try:
        while direct < rounds(40, 3000):
            with db.snapshot() as snapshot:
                with snapshot._view() as view:
                    if pages := pages_of(view):
                        assert_both_ways_agree(view, pages)
                        direct += 1
                model = Model((key, snapshot.get(key)) for key in snapshot)
                assert snapshot.search(range(100)) == model.search(range(100))
    finally:
        stop.set()
        writer.join()


def test_a_block_is_checked_once_whatever_is_committed(db):
    db.put_many({n: range(n, n + 50) for n in range(2000)})
    db.search([7])
    with db._view() as view:
        [flags] = view.environment.map.checked[POSTINGS].values()
    assert 0 < sum(flags) < len(flags)
    db.put("new", [7])
    assert len(db.search([7], 100)) == 9
    assert next(iter(view.environment.map.checked[POSTINGS].values())) is flags


@pytest.mark.parametrize("sweep", [list, lshdb.Index.check, lambda db: db.put("y", [2])])
def test_read_ahead_is_off_only_from_a_search_to_the_next_sweep(db, sweep):
    db.put("x", [1])
    with db._view() as view:
        mapped = view.environment.map
    assert mapped.reads_ahead
    db.search([1])
    assert not mapped.reads_ahead
    sweep(db)
    assert mapped.reads_ahead
    for _ in db:
        db.search([1])
        assert mapped.reads_ahead
