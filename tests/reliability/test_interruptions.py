"""Ctrl-C and `close`, at every moment at which Python could run a signal handler."""

import itertools
import random
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from trials import START, checked_contents, contents, forked

import lshdb
from lshdb.store.engine import environment, generations
from lshdb.store.engine.lock import Lock

SETS = {"a": [1, 2, 3], "b": [1, 2, 3], "c": [3, 4]}


def in_a_transaction(db):
    with db.transaction() as tx:
        tx.put("new", [1])
        return tx.search([1])


def in_a_snapshot(db):
    with db.snapshot() as snapshot:
        return snapshot.search([1], where=lambda key, meta: key != "a")


def edits_and_deletions(db):
    db.put_many(SETS)
    with db.transaction() as tx:
        return tx.add("a", ["edited"]), tx.discard("a", [1]), tx.delete("b")


TASKS = {
    "edits": edits_and_deletions,
    "put": lambda db: db.put("new", [1]),
    "put_many": lambda db: db.put_many(texts=((key, "a b c d") for key in ("new", "other"))),
    "transaction": in_a_transaction,
    "compact": lambda db: db.compact(),
    "search": lambda db: db.search([1, 2, 3], metric="jaccard", threshold=0.9, method="minhash"),
    "search_many": lambda db: db.search_many([[1], [4]]),
    "snapshot": in_a_snapshot,
    "keys": list,
    "pairs": lambda db: list(db.pairs(0.5)),
    "duplicates": lambda db: list(db.duplicates(0.5)),
}


def at_moment(count, handler, task):
    """Runs the task, and the handler as the count-th function begins or C function returns.

    Returns the task's result or exception, and the number of such moments if it never came.
    """
    moments = itertools.count(1)

    def watch(frame, event, _):
        if event in ("call", "c_return") and next(moments) == count:
            sys.setprofile(None)
            handler()

    try:
        sys.setprofile(watch)
        return task(), next(moments)
    except BaseException as error:
        return error, 0
    finally:
        sys.setprofile(None)


def some_moments(task, most):
    """All of them if they are few. Else the first and last, where things are taken and freed."""
    task()
    total = at_moment(0, None, task)[1]
    if total <= most:
        return range(1, total)
    middle = random.Random(0).sample(range(most // 4, total - most // 4), most // 2)
    return [*range(1, most // 4), *middle, *range(total - most // 4, total)]


def interrupt():
    raise KeyboardInterrupt


def assert_free(db):
    with Lock(db.path, 0):
        assert not db._directory.hold.environment.users


@pytest.mark.parametrize("name", ["put", "edits", "transaction", "compact", "search", "snapshot"])
def test_ctrl_c_leaves_nothing_held_though_the_traceback_is_kept(db, rounds, name):
    def trial():
        sys.unraisablehook = lambda _: None  # Python drops an interrupt that lands in a finalizer
        db.put_many(SETS)
        tracebacks = []
        most = rounds(80 if name == "compact" else 400, 10_000)
        for count in some_moments(lambda: TASKS[name](db), most):
            tracebacks.append(outcome := at_moment(count, interrupt, lambda: TASKS[name](db))[0])
            assert not isinstance(outcome, Exception), count
            assert_free(db)
            db.put("count", [count])
        assert any(isinstance(outcome, KeyboardInterrupt) for outcome in tracebacks)
        del tracebacks, outcome
        return count

    last = forked(trial)
    assert checked_contents(db.path)["count"] == ({last}, None)


def test_ctrl_c_never_leaves_a_rewrite_waiting_for_its_syncing_thread(tmp_path):
    def task():
        with generations.syncing(tmp_path):
            pass

    def trial():
        sys.unraisablehook = lambda _: None
        return {type(at_moment(n, interrupt, task)[0]) for n in some_moments(task, 1000)}

    assert KeyboardInterrupt in forked(trial)


def test_real_interrupts_leave_nothing_held(db, rounds):
    def work(seconds):
        signal.setitimer(signal.ITIMER_REAL, seconds)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            db.put("b", [1])
            in_a_transaction(db)
            in_a_snapshot(db)

    def trial():
        rng, tracebacks = random.Random(0), []
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        sys.unraisablehook = lambda _: None
        for _ in range(rounds(300, 5000)):
            try:
                work(rng.uniform(0.0001, 0.003))
                time.sleep(0.01)
            except KeyboardInterrupt as error:
                tracebacks.append(error)
            assert_free(db)
        return len(tracebacks)

    print(f"\n{forked(trial)} interrupts")
    assert db.check() == []


@pytest.mark.parametrize("name", TASKS)
def test_a_call_finishes_or_says_closed_whenever_a_handler_closes(path, rounds, name):
    def attempt(count):
        db = lshdb.open(path)
        outcome = at_moment(count, db.close, lambda: TASKS[name](db))
        db.close()
        assert not environment._shared, "the files are still open"
        return outcome

    def trial():
        environment._shared.clear()
        with lshdb.open(path, create=True) as db:
            db.put_many(SETS)
            expected, counts = TASKS[name](db), Counter()
            moments = some_moments(lambda: TASKS[name](db), rounds(100, 10_000))
        for count in moments:
            outcome = attempt(count)[0]
            refused = isinstance(outcome, lshdb.StateError) and "closed" in str(outcome)
            assert refused or outcome == expected, (count, outcome)
            counts["refused" if refused else "finished"] += 1
        return counts

    counts = forked(trial)
    assert counts["refused"]
    checked_contents(path)
    print(f"\nclose during {name}: {dict(counts)}")


def test_closing_from_a_where_function_or_a_generator(db, path):
    def items(index):
        yield "b", [4]
        index.close()
        yield "c", [5]

    db.close()
    for begin in lshdb.Index.snapshot, lshdb.Index.transaction:
        with lshdb.open(path) as index:
            reader = begin(index)
            hits = reader.search([1], where=lambda key, meta: not index.close())
            assert [hit.key for hit in hits] == ["a"]
            with pytest.raises(lshdb.StateError, match="closed"):
                len(reader)
    index = lshdb.open(path)
    with pytest.raises(lshdb.StateError, match="closed"), index.transaction() as tx:
        tx.put_many(items(index))
    assert checked_contents(path) == START
    with lshdb.open(path) as index:
        assert index.put_many(items(index)) == 2
    assert list(checked_contents(path)) == ["a", "b", "c"]


def test_close_does_not_wait_for_another_threads_call(db):
    def where(key, meta):
        inside.set()
        return closed.wait(60)

    inside, closed = threading.Event(), threading.Event()
    with ThreadPoolExecutor() as pool:
        hits = pool.submit(db.snapshot().search, [1], where=where)
        inside.wait()
        db.close()
        closed.set()
        assert [hit.key for hit in hits.result()] == ["a"]


def test_use_after_close(db):
    snapshot, keys, pairs = db.snapshot(), iter(db), db.pairs(0.5)
    with pytest.raises(lshdb.StateError, match="closed"), db.transaction() as tx:
        tx.put("b", [1])
        db.close()
    uses = [db.compact, db.check, db.snapshot, db.transaction, lambda: db.backup(f"{db.path}2")]
    uses += [lambda: next(keys), lambda: next(pairs), lambda: db.put("c", [1])]
    uses += [lambda reader=reader: reader.search([1]) for reader in (db, snapshot, tx)]
    for use in uses:
        with pytest.raises(lshdb.StateError, match="closed"):
            use()
    db.close()
    assert checked_contents(db.path) == START


def test_closing_beside_busy_threads(db, path, rounds):
    def busy(task, shared):
        with pytest.raises(lshdb.StateError, match="closed"):
            while True:
                task(shared)

    def in_a_snapshot(shared):
        with shared.snapshot() as snapshot:
            assert snapshot.search([1])[0].key == "a"

    def trial():
        sys.setswitchinterval(1e-5)
        tasks = [in_a_snapshot, in_a_snapshot, contents, lambda shared: shared.put("b", [4])]
        with ThreadPoolExecutor(len(tasks)) as pool:
            for _ in range(rounds(20, 300)):
                with lshdb.open(path) as shared:
                    futures = [pool.submit(busy, task, shared) for task in tasks]
                    time.sleep(0.003)
                for future in futures:
                    future.result()

    forked(trial)
    assert db.check() == []
