"""Writers take turns, and none can lock the others out."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from trials import PATIENCE, START, Child, checked_contents, forked, writer_elsewhere

import lshdb
from lshdb.store.engine.lock import Lock, waiting, writing


def test_a_waiting_writer_times_out_or_takes_ctrl_c(db, path):
    def wait(send):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            send("waiting")
            db.transaction(timeout=1000)

    with writer_elsewhere(path):
        with pytest.raises(lshdb.BusyError, match="another writer"):
            db.transaction(timeout=0.05)
        with Child(wait) as waiter:
            waiter.receive()
            time.sleep(0.05)
            os.kill(waiter.process.pid, signal.SIGINT)
            waiter.receive()
    db.put("b", [1])
    assert list(db) == ["a", "b"]


def test_a_rollback_lets_a_waiting_thread_in(db):
    def trial():
        with ThreadPoolExecutor() as pool:
            with pytest.raises(ZeroDivisionError), db.transaction() as tx:
                waiting = pool.submit(db.put, "b", [1])
                time.sleep(0.05)
                tx.put("c", [1 // 0])
            waiting.result()

    forked(trial)
    assert list(db) == ["a", "b"]


def on_a_thread(task):
    """That thread has ended by the time that this returns."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(task).result()


def begin_writing(db):
    tx = db.transaction().__enter__()
    tx.put("b", [1])
    return tx


@pytest.mark.parametrize("beginner", ["main", "living", "ended"])
@pytest.mark.parametrize("ending", ["commit", "error", "close", "drop"])
def test_a_transaction_ends_on_another_thread(db, path, beginner, ending):
    def end():
        tx = begun.pop()
        tx.put("c", [1])
        if ending == "commit":
            tx.__exit__(None, None, None)
        elif ending == "error":
            tx.__exit__(OSError, OSError(), None)
        elif ending == "close":
            db.close()

    def write():
        with lshdb.open(path, timeout=0) as other:
            other.put("d", [1])

    with ThreadPoolExecutor(1) as living, ThreadPoolExecutor(1) as ender:
        ender.submit(int).result()  # started now, or it might get the id of one that has ended
        run = {"main": lambda task: task(), "living": lambda task: living.submit(task).result()}
        begun = []
        run.get(beginner, on_a_thread)(lambda: begun.append(begin_writing(db)))
        ender.submit(end).result()
        forked(write)
        write()
    assert list(checked_contents(path)) == ["a", *"bc" * (ending == "commit"), "d"]


def test_a_transaction_works_where_no_thread_can_be_started(db, monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(writing._thread, "start_new_thread", refuse)
    with db.transaction() as tx:
        tx.put("b", [1])
    assert list(db) == ["a", "b"]


def test_a_program_that_exits_inside_a_transaction(db, path):
    script = (
        "import lshdb, sys; (tx := lshdb.open(sys.argv[1]).transaction().__enter__()).put(1, [])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, timeout=PATIENCE
    )
    assert (done.returncode, done.stderr) == (0, b"")
    forked(db.put, "b", [1])
    assert list(db) == ["a", "b"]


def await_waiters(path, count):
    deadline = time.monotonic() + PATIENCE
    with (path / "LOCK").open("rb", buffering=0) as file:
        while not (place := waiting.QueuePlace(file)).count_ahead() or len(place.waiters) < count:
            assert time.monotonic() < deadline
            time.sleep(0.001)


@pytest.fixture
def lasting_places(monkeypatch):
    """On a busy machine a waiter may not run for a while, and would lose its place."""
    monkeypatch.setattr(waiting, "_EXPIRE_SECONDS", PATIENCE)


def test_waiters_are_served_in_order_and_before_a_writer_that_comes_back(db, path, lasting_places):
    with ExitStack() as stack:
        with Lock(path, 0):
            waiters = []
            for key in range(5):
                waiters.append(stack.enter_context(Child(lambda _, key: db.put(key, []), key)))
                await_waiters(path, key + 1)
        db.put("again", [])
    assert list(db) == ["a", *range(5), "again"]


def test_threads_are_served_in_order_too(db, path, lasting_places):
    threads = [threading.Thread(target=db.put, args=(key, [])) for key in range(3)]
    with db.transaction():
        for count, thread in enumerate(threads, 1):
            thread.start()
            await_waiters(path, count)
    db.put("again", [])
    assert list(db) == ["a", *range(3), "again"]


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("timeout", [0, float("inf")])
def test_a_waiter_that_dies_or_is_suspended_holds_nobody_up(db, path, fate, timeout):
    with ExitStack() as stack:
        with Lock(path, 0):
            waiter = stack.enter_context(Child(lambda _: db.put("never", [])))
            await_waiters(path, 1)
            os.kill(waiter.process.pid, fate)
            os.waitid(os.P_PID, waiter.process.pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
        with db.transaction(timeout=timeout) as tx:
            tx.put("b", [1])
    assert list(db) == ["a", "b"]


def test_the_lock_is_the_one_that_the_first_release_takes(db, path):
    import fcntl

    with (path / "LOCK").open("r+") as file:
        with db.transaction(), pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(lshdb.BusyError):
            db.transaction(timeout=0.01)
    assert checked_contents(path) == START
