"""Transactions and snapshots, among threads and processes."""

import asyncio
import contextvars
import multiprocessing
import pickle
import sys
import threading
import time
from concurrent import futures
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import pytest
from model import METHODS, contents, keys_of

import lshdb
from lshdb.store.engine import lock

PATIENCE = 60  # seconds; only a hang takes them


@pytest.fixture(scope="module")
def processes():
    """Two other processes, and a barrier for them and this one."""
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(3, timeout=PATIENCE)
    with ProcessPoolExecutor(2, context, remember_barrier, (barrier,)) as pool:
        yield pool, barrier


def remember_barrier(shared):
    global barrier
    barrier = shared


def every_write(tx):
    tx.put("new", range(8), meta={"a": 1})
    tx.put_many({"other": [1], "old": range(4)})
    tx.add("old", range(8))
    tx.discard("other", [1])
    tx.add_feature("f", ["new", "other"])
    tx.drop_features(["f"])
    tx.delete("doomed")


BEFORE = [("old", {100}, None), ("doomed", {0}, None)]
AFTER = [("old", {*range(8)}, None), ("new", {*range(8)}, {"a": 1}), ("other", set(), None)]


def test_a_transaction_sees_its_writes_and_nobody_else_does(both_kernels, db):
    db.put_many(BEFORE)
    with db.transaction() as tx:
        every_write(tx)
        assert (contents(tx), len(tx), "doomed" in tx, tx.stats().sets) == (AFTER, 3, False, 3)
        for method in METHODS:
            assert keys_of(tx.search(range(8), method=method)) == ["old", "new"]
        assert tx.clusters(1) == [["old", "new"]]
        assert tx.similarity("old", "new") == 1
        assert contents(db) == BEFORE
        assert keys_of(db.search(range(8))) == ["doomed"]
    assert contents(db) == AFTER


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_an_exception_undoes_everything(db, error):
    db.put_many(BEFORE)
    before = db.stats()
    with pytest.raises(error) as caught, db.transaction() as tx:
        every_write(tx)
        tx.search([1])
        raise error
    assert type(caught.value) is error
    assert (contents(db), db.stats()) == (BEFORE, before)
    with db.transaction(timeout=0) as tx:
        every_write(tx)
    assert contents(db) == AFTER


def test_put_many_is_undone_if_its_source_fails(db):
    def items():
        yield "x", [1]
        raise FileNotFoundError("the caller's own")

    with pytest.raises(FileNotFoundError) as caught:
        db.put_many(items())
    assert not isinstance(caught.value, lshdb.Error)
    assert len(db) == 0


def test_put_many_may_read_from_its_own_index(db):
    db.put_many({"a": [1], "b": [2]})
    assert db.put_many((key * 2, db.get(key)) for key in db) == 2
    with db.transaction() as tx:
        assert tx.put_many((key + "!", tx.get(key)) for key in tx) == 4
    assert db.get("bb!") == {2}


def test_iterating_over_many_keys_while_writing(make_index):
    db = make_index(minhash=None, alsh=None)
    db.put_many((i, []) for i in range(2100))
    with db.transaction() as tx:
        for key in tx:
            if key % 3:
                tx.delete(key)
            elif key % 300 == 0:
                tx.put(f"after {key}", [])
    assert list(db) == [*range(0, 2100, 3), *(f"after {key}" for key in range(0, 2100, 300))]


def test_what_has_ended_says_so(db):
    with db.transaction() as tx, db.snapshot() as snapshot:
        tx.put("x", [1])
    for call in (lambda: tx.put("y", [1]), lambda: tx.get("x"), lambda: snapshot.search([1])):
        with pytest.raises(lshdb.StateError, match=r"ended|closed"):
            call()
    assert list(db) == ["x"]


def test_closing_the_index_rolls_back_its_transaction(db):
    snapshot = db.snapshot()
    with pytest.raises(lshdb.StateError, match="closed"), db.transaction() as tx:
        tx.put("x", [1])
        db.close()
    for call in (snapshot.stats, db.stats, db.snapshot, db.compact, lambda: db.delete("x")):
        with pytest.raises(lshdb.StateError, match="closed"):
            call()
    with lshdb.open(db.path, timeout=0) as again:
        assert not again.delete("x")


def test_writing_past_ones_own_transaction_is_refused_not_a_deadlock(db):
    with db.transaction() as tx, lshdb.open(db.path) as reference:
        for call in (db.transaction, db.compact, lambda: reference.put("y", [1])):
            with pytest.raises(lshdb.StateError, match="already has a transaction"):
                call()
        tx.put("x", [1])
    assert list(db) == ["x"]


def test_any_thread_may_use_a_transaction(both_kernels, db):
    db.put_many(BEFORE)
    with ThreadPoolExecutor(1) as pool, db.transaction() as tx:
        pool.submit(every_write, tx).result()
        assert contents(tx) == pool.submit(contents, tx).result() == AFTER
        assert contents(db) == BEFORE
    assert contents(db) == AFTER


@pytest.fixture
def frequent_switches():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


def test_threads_that_share_a_transaction_take_turns(db, frequent_switches, rounds):
    count, barrier = rounds(60, 1000), threading.Barrier(4, timeout=PATIENCE)

    def race(name):
        missed = 0
        for i in range(count):
            barrier.wait()
            tx.put_if_new(f"{name} {i}", [i, -i - 1], meta={"raced": True})
            tx.add(name, [f"{name} {i}"])
            missed += keys_of(tx.search([f"{name} {i}"])) != [name]
        return missed

    with db.transaction() as tx, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(race, "abcd")) == [0] * 4
    assert (db.count({"raced": True}), db.check()) == (count, [])


def begin_for_a_task(pool, db):
    """Begins a transaction as an event loop would: on a pooled thread, in a context of its own."""
    return pool.submit(contextvars.copy_context().run, db.transaction)


def test_a_pooled_thread_waits_for_a_transaction_that_it_began_for_another_task(db, monkeypatch):
    monkeypatch.setattr(lock, "_HANDED_ON_SECONDS", PATIENCE)
    with ThreadPoolExecutor(1) as pool:
        with begin_for_a_task(pool, db).result() as tx:
            second = begin_for_a_task(pool, db)
            with pytest.raises(futures.TimeoutError):
                second.result(0.1)
            tx.put("first", [1])
        with second.result(PATIENCE) as tx:
            assert list(tx) == ["first"]


def test_a_pool_full_of_waiting_writers_gives_up_a_thread_to_the_holder(db, monkeypatch):
    monkeypatch.setattr(lock, "_HANDED_ON_SECONDS", 0.1)
    with ThreadPoolExecutor(1) as pool, begin_for_a_task(pool, db).result() as tx:
        second = begin_for_a_task(pool, db)
        pool.submit(tx.put, "first", [1]).result(PATIENCE)
        with pytest.raises(lshdb.StateError, match=r"free thread.*asyncio\.Lock"):
            second.result()
    assert list(db) == ["first"]


def test_an_event_loop_never_waits_for_one_of_its_own_tasks(db):
    async def write(key):
        with db.transaction() as tx:
            await asyncio.sleep(0)
            tx.put(key, [1])

    async def both():
        return await asyncio.gather(write("first"), write("second"), return_exceptions=True)

    _, error = asyncio.run(both())
    assert isinstance(error, lshdb.StateError) and "asyncio.to_thread" in str(error)
    assert list(db) == ["first"]


def test_a_task_that_is_cancelled_while_it_waits_leaves_the_lock_free(db):
    async def give_up():
        with db.transaction():
            waiting = asyncio.create_task(asyncio.to_thread(db.transaction))
            await asyncio.sleep(0.05)
            waiting.cancel()
            await asyncio.wait([waiting])

    asyncio.run(give_up())  # which waits for the thread, and drops the transaction that it began
    db.put("later", [1])
    assert list(db) == ["later"]


def test_a_snapshot_outlasts_writes_and_rewrites(both_kernels, db):
    db.put_many(BEFORE)
    with db.snapshot() as snapshot:
        config, signature = db.config, db.signature("old").tolist()
        with db.transaction() as tx:
            every_write(tx)
        db.compact()
        db.reindex(replace(config, seed=1, postings=False))
        assert (contents(snapshot), snapshot.config) == (BEFORE, config)
        assert snapshot.signature("old").tolist() == signature
        for method in METHODS:
            assert snapshot.search([100], method=method) == [("old", 1.0, 1, 1)]
        assert contents(db) == AFTER


def put_with_timeout(path, timeout):
    with lshdb.open(path, timeout=timeout) as db:
        db.put("late", [1])


def test_a_writers_wait_times_out(db, processes):
    with ThreadPoolExecutor(1) as threads:
        with db.transaction() as tx:
            tx.put("first", [1])
            for attempt in (
                threads.submit(db.transaction, timeout=0),
                processes[0].submit(put_with_timeout, db.path, 0.02),
            ):
                with pytest.raises(TimeoutError, match="another writer") as caught:
                    attempt.result(PATIENCE)
                assert isinstance(caught.value, lshdb.BusyError)
            patient = threads.submit(put_with_timeout, db.path, PATIENCE)
        patient.result()
    assert list(db) == ["first", "late"]


def put_unless_present(db, name, count):
    stored = 0
    with db:
        for i in range(count):
            barrier.wait()
            with db.transaction() as tx:
                if not tx.search([i, -i - 1], metric="jaccard", threshold=0.9):
                    tx.put(f"{name} {i}", [i, -i - 1])
                    stored += 1
    return stored


def test_of_two_processes_that_search_then_put_exactly_one_stores(db, processes, rounds):
    (pool, barrier), count = processes, rounds(15, 500)
    racers = [pool.submit(put_unless_present, db, name, count) for name in "ab"]
    for _ in range(count):
        barrier.wait()
    assert sum(racer.result(PATIENCE) for racer in racers) == count
    assert [db.get(key) for key in db] == [{i, -i - 1} for i in range(count)]


def version(number):
    return {*range(1000 * number, 1000 * number + 256)}


def write_version(db, number):
    """Several steps, of which a reader must see all or none."""
    with db.transaction() as tx:
        tx.put("a", version(number), meta={"version": number})
        tx.discard("b", version(number - 1))
        tx.search([0])
        tx.add("b", version(number))


def watch(db, last, wait=None):
    """Reads until the last version, and waits for the writer at each, so that it misses none."""
    seen, since = [], time.monotonic()
    while last not in seen:
        assert time.monotonic() < since + PATIENCE, "the reader is stuck on an old state"
        elements = db.get("b")
        assert elements == version(min(elements) // 1000)
        with db.snapshot() as snapshot:
            number = snapshot.meta("a")["version"]
            assert snapshot.get("a") == snapshot.get("b") == version(number)
            for method in METHODS:
                hits = snapshot.search(version(number), method=method)
                assert hits == [("a", 1.0, 256, 256), ("b", 1.0, 256, 256)]
        if number not in seen:
            seen.append(number)
            (wait or barrier.wait)()
            since = time.monotonic()
    return seen


def write_versions(db, last, barrier):
    for number in range(1, last + 1):
        barrier.wait()
        write_version(db, number)
        if number % 5 == 2:
            db.compact()
        elif number % 5 == 4:
            db.reindex(replace(db.config, seed=number))
    barrier.wait()


def test_reader_processes_see_whole_transactions_and_follow_rewrites(db, processes, rounds):
    (pool, barrier), last = processes, rounds(10, 300)
    write_version(db, 0)
    with lshdb.open(db.path, readonly=True) as readonly:
        readers = [pool.submit(watch, readonly, last) for _ in range(2)]
        try:
            write_versions(db, last, barrier)
        finally:
            assert [reader.result(PATIENCE) for reader in readers] == [[*range(last + 1)]] * 2


def test_reader_threads_see_whole_transactions_and_follow_rewrites(db, rounds):
    barrier, last = threading.Barrier(3, timeout=PATIENCE), rounds(6, 200)
    write_version(db, 0)
    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(watch, db, last, barrier.wait) for _ in range(2)]
        try:
            write_versions(db, last, barrier)
        finally:
            assert [reader.result(PATIENCE) for reader in readers] == [[*range(last + 1)]] * 2


def add_after_the_barrier(db):
    with db:
        db.add("x", ["before"])
        barrier.wait()
        barrier.wait()
        db.add("x", [f"after {multiprocessing.current_process().name}"])


def test_writer_processes_follow_a_compaction(db, processes):
    pool, barrier = processes
    writers = [pool.submit(add_after_the_barrier, db) for _ in range(2)]
    barrier.wait()
    db.compact()
    barrier.wait()
    for writer in writers:
        writer.result(PATIENCE)
    assert len(db.get("x")) == 3


def test_writer_threads_lose_no_update(db):
    def increment(_):
        with db.transaction() as tx:
            tx.add("count", [len(tx.get("count"))])

    db.put("count", [])
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(increment, range(30)))
    assert db.get("count") == {*range(30)}


def test_only_an_index_pickles(db):
    db.put("x", [1])
    with pickle.loads(pickle.dumps(db)) as copy:
        assert (copy.path, copy.get("x")) == (db.path, {1})
    with db.snapshot() as snapshot, db.transaction() as tx:
        for bound in (snapshot, tx):
            with pytest.raises(lshdb.InvalidTypeError, match="pickle"):
                pickle.dumps(bound)


def test_a_write_outside_the_with_block_is_refused(db):
    tx = db.transaction()
    with pytest.raises(lshdb.StateError, match="nothing would commit"):
        tx.put("a", [1])
    with tx:
        tx.put("b", [2])
    assert list(db) == ["b"]
