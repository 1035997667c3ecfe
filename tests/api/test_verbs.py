"""Counting, selecting, metadata alone, neighbours, temporary indexes, and storing what is new."""

import gc
import multiprocessing
import pickle
import random
from datetime import date

import pytest
from model import METRICS, Model, contents, families

import lshdb
from lshdb import Hit, Range, Record, screening

TEXT = "The quick brown fox jumps over the dog"


def test_new_metadata_leaves_the_text_and_the_other_tables(db):
    db.put("a", text=TEXT, meta={"seen": False})
    before = db.stats().tables
    db.set_meta("a", {"seen": True, "on": date(2024, 3, 1)})
    assert list(db.records(where={"seen": True})) == [
        Record("a", db.get("a"), {"seen": True, "on": date(2024, 3, 1)}, TEXT)
    ]
    assert db.count({"seen": False}) == 0
    changed = {name for name, table in db.stats().tables.items() if table != before[name]}
    assert changed == {"metadata", "fields"}


def test_a_refusal_leaves_the_transaction_going(db):
    refused = [
        lambda tx: tx.set_meta("missing", {}),
        lambda tx: tx.set_meta("a", [1]),
        lambda tx: tx.delete_many(),
        lambda tx: tx.delete_many(where={}),
        lambda tx: tx.delete_many("a"),
        lambda tx: tx.delete_many({"a": 1}),
        lambda tx: tx.delete_many(["a", 0.5]),
        lambda tx: tx.records("a"),
        lambda tx: tx.count("a"),
        lambda tx: tx.neighbors("missing"),
        lambda tx: tx.search([1], exclude="a"),
        lambda tx: tx.put_if_new("b", [2], threshold=None),
        lambda tx: tx.put_many_if_new([("b", [2])], threshold=80),
        lambda tx: tx.put_many_if_new([("b", [2]), ("c", [0.5])]),
    ]
    with db.transaction() as tx:
        tx.put("a", [1])
        for call in refused:
            with pytest.raises(lshdb.Error):
                call(tx)
    assert contents(db) == [("a", {1}, None)]


def test_a_filter_that_raises_stores_nothing(db, monkeypatch):
    monkeypatch.setattr(screening, "ROUND_BYTES", 1)
    with pytest.raises(ZeroDivisionError):
        db.put_many_if_new({"a": [1], "b": [1]}, where=lambda key, meta: 1 / 0)
    assert len(db) == 0


def test_records_of_one_state_while_the_loop_writes(db):
    db.put_many((key, [key], {"on": date(2024, 1, key)}) for key in range(1, 6))
    seen = []
    for record in db.records():
        db.delete_many(range(6))
        db.put("large", range(100_000))  # so that the rest is read ahead
        seen.append(record.meta["on"].day)
    assert seen == [1, 2, 3, 4, 5]


def test_a_transaction_passes_over_the_records_that_it_deletes(db):
    db.put_many((key, [key]) for key in range(20))
    with db.transaction() as tx:
        assert [r.key for r in tx.records() if tx.delete(r.key + 1)] == list(range(0, 20, 2))


def test_many_deletions_take_several_batches(db, monkeypatch):
    monkeypatch.setattr("lshdb.store.tables.writer.QUEUE_LIMIT", 7)
    db.put_many((key, [key], {"age": key}) for key in range(50))
    assert db.delete_many(where={"age": Range(gte=5)}) == 45
    assert list(db) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("method", ["auto", "exact", "minhash", "alsh"])
def test_exclusion_comes_before_k(db, method):
    db.put_many((key, range(9)) for key in range(300))
    options = {"method": method, "exclude": map(str, range(298))}
    found = db.search_many([range(9)] * 2, 1, threads=2, **options)
    assert found == [[Hit(298, 1, 9, 9)]] * 2
    assert db.neighbors(0, 1, method=method, exclude=[1]) == [Hit(2, 1, 9, 9)]


def test_neighbours_by_weights(db):
    db.put_many({"a": [1, 2], "b": [1], "c": [2]})
    assert db.neighbors("a", 1, metric="overlap", weights={2: 5}) == [Hit("c", 5, 1, 1)]


def test_a_stored_key_stops_its_copy_and_gives_way_to_another_set(db):
    assert db.put_if_new("a", text=TEXT) is None
    assert db.put_if_new("a", text=TEXT.upper(), meta={"second": True}).key == "a"
    assert (db.text("a"), db.meta("a")) == (TEXT, None)
    assert db.put_many_if_new(texts=[("a", "Something else"), ("b", TEXT)]) == [None, None]
    assert [record.text for record in db.records()] == ["Something else", TEXT]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("threshold", [0.4, 0.75])
@pytest.mark.parametrize("round_bytes", [20_000, screening.ROUND_BYTES])
def test_a_batch_equals_a_loop(make_index, monkeypatch, metric, threshold, round_bytes):
    monkeypatch.setattr(screening, "ROUND_BYTES", round_bytes)
    rng = random.Random(f"{metric} {threshold} {round_bytes}")
    items = [(rng.randrange(90), *rest) for _, *rest in families(rng, 200)]
    db, model = make_index(minhash=None, alsh=None), Model(items[:40])
    db.put_many(items[:40])
    options = {
        "metric": metric,
        "threshold": threshold * (10 if metric == "overlap" else 1),
        "where": rng.choice([None, {"odd": False}, lambda key, meta: key % 3]),
    }
    expected = model.put_many_if_new(items[40:], **options)
    assert db.put_many_if_new(items[40:], **options) == expected
    assert contents(db) == contents(model)
    assert 0 < expected.count(None) < len(expected)


def post_copies(db, number, start):
    """Offers a copy of each of 100 documents, with a word of its own."""
    start.wait()
    for document in range(100):
        words = " ".join(f"w{document}x{place}" for place in range(40))
        db.put_if_new(f"{number}:{document}", text=f"{words} by{number}")


def test_six_racing_processes_store_each_document_once(db):
    context = multiprocessing.get_context("fork")
    start = context.Barrier(6)
    racers = [context.Process(target=post_copies, args=(db, n, start)) for n in range(6)]
    for racer in racers:
        racer.start()
    for racer in racers:
        racer.join()
    assert [racer.exitcode for racer in racers] == [0] * 6
    assert sorted(int(key.partition(":")[2]) for key in db) == list(range(100))


def test_a_temporary_index_is_unsynced_and_goes_when_closed():
    with lshdb.temporary(lshdb.Config(alsh=None)) as db:
        db.put("a", [1])
        db.compact()
        with pickle.loads(pickle.dumps(db)) as other:
            other.put("b", [2])
        child = multiprocessing.get_context("fork").Process(target=db.close)
        child.start()
        child.join()
        with db._view() as view:
            assert not view.environment.lmdb.flags()["sync"]
        assert (list(db), db.config.alsh, db.path.exists()) == (["a", "b"], None, True)
    assert not db.path.exists()


def test_a_temporary_index_goes_when_dropped():
    path = lshdb.temporary().path
    gc.collect()
    assert not path.exists()


def test_memory_is_an_ordinary_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match=r"lshdb\.temporary"):
        lshdb.open(":memory:", create=True).close()
    assert (tmp_path / ":memory:").is_dir()
