"""An Index among forks, threads, signals, permissions and limits: it works, or says why not."""

import mmap
import multiprocessing
import operator
import os
import pickle
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import lmdb
import pytest
from trials import (
    START,
    Child,
    address_space,
    checked_contents,
    churn,
    contents,
    forked,
    limit_address_space,
    live,
    needs_address_limit,
    writer_elsewhere,
)

import lshdb
from lshdb import recovery
from lshdb.store import directory
from lshdb.store.engine import datafile


def test_a_forked_child_works_and_leaves_its_parents_snapshot_alone(db):
    def child():
        with pytest.raises(lshdb.StateError, match="forked"):
            snapshot.get("a")
        snapshot.close()
        assert contents(db) == START
        churn(db)
        db.close()

    with db.snapshot() as ended, db.transaction() as committed:
        assert ended.search([1]) == committed.search([1])
    with db.snapshot() as snapshot:
        snapshot.search([1])
        forked(child)
        churn(db)
        assert contents(snapshot) == START


def test_a_forked_child_cannot_touch_its_parents_transaction(db):
    def child():
        with pytest.raises(lshdb.StateError, match="forked"):
            tx.put("child", [1])
        with pytest.raises(lshdb.StateError, match="forked"):
            tx.__exit__(None, None, None)
        with pytest.raises(lshdb.BusyError):
            db.transaction(timeout=0.01)
        assert contents(db) == START
        db.close()

    with db.transaction() as tx:
        tx.put("b", [4])
        tx.search([1])
        forked(child)
    assert checked_contents(db.path) == START | {"b": ({4}, None)}


def test_a_fork_beside_busy_threads_works_or_says_why_not(db, rounds):
    def child():
        try:
            assert db.get("a") == {1, 2, 3}
        except lshdb.StateError as error:
            assert "spawn" in str(error)

    def busy(task):
        while not stop.wait(0.0005):
            task()

    stop = threading.Event()
    with ThreadPoolExecutor() as pool:
        tasks = [lambda: db.search([1]), lambda: db.put("b", [1]), lambda: contents(db)]
        futures = [pool.submit(busy, task) for task in tasks]
        try:
            for _ in range(rounds(15, 300)):
                forked(child)
        finally:
            stop.set()
        assert [future.result() for future in futures] == [None] * 3


def test_a_childs_life_does_not_prolong_its_dead_parents_lock(db):
    def parent(send):
        with db.transaction():
            if (child := os.fork()) == 0:
                os.closerange(0, 3)
                time.sleep(60)
                os._exit(0)
            send(child)
            signal.pause()

    with Child(parent) as writer:
        orphan = writer.receive()
        try:
            writer.process.kill()
            with db.transaction(timeout=20) as tx:
                tx.put("b", [1])
        finally:
            os.kill(orphan, signal.SIGKILL)
    assert "b" in db


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_an_index_pickles_to_workers(db, method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        pool.apply(operator.methodcaller("put", "b", [2, 3]), [db])
        db.compact()
        assert pool.apply(operator.methodcaller("search", [3]), [db]) == db.search([3])
    assert list(db) == ["a", "b"]
    with db.snapshot() as snapshot, pytest.raises(lshdb.Error, match="pickle the Index"):
        pickle.dumps(snapshot)


def test_one_path_opens_twice_and_through_a_link(db, path):
    path.with_name("link").symlink_to(path)
    with lshdb.open(path.with_name("link")) as reference, reference.snapshot() as before:
        db.put("b", [1])
        lshdb.open(str(path), readonly=True).close()
        with db.transaction(), pytest.raises(lshdb.StateError, match="already has a transaction"):
            reference.put("c", [1])
        db.compact()
        db.close()
        reference.put("c", [1])
        assert list(reference) == ["a", "b", "c"] and contents(before) == START


def test_rivals_create_one_index(path):
    def create(send, key):
        with lshdb.open(path, create=True) as db:
            db.put(key, [key])

    with ExitStack() as stack:
        for child in [stack.enter_context(Child(create, key)) for key in range(6)]:
            child.receive()
    assert checked_contents(path) == {key: ({key}, None) for key in range(6)}


def test_a_slow_reader_does_not_steer_a_writer_into_the_old_generation(db, monkeypatch):
    stale, find_live = db._directory.hold, directory.Directory._live
    db.compact()

    def overtaken(self, lock):
        found = find_live(self, lock)
        self.hold = stale
        return found

    monkeypatch.setattr(directory.Directory, "_live", overtaken)
    db.put("b", [1])
    assert "b" in checked_contents(db.path)


def test_a_reader_never_waits_for_a_writer(db, path):
    def read():
        with lshdb.open(path, timeout=1000) as reader:
            reader.backup(path.with_name("copy"))
            return contents(reader), reader.check(), recovery.check(path)

    with writer_elsewhere(path):
        assert forked(read) == (START, [], [])


def test_killed_readers_free_their_slots_and_pages(db):
    def read(send):
        send(len(snapshots := [db.snapshot() for _ in range(3000)]))
        signal.pause()
        return snapshots

    churn(db, 40)
    size = db.stats().file_bytes
    for _ in range(3):  # together, more than there are slots
        with Child(read) as reader:
            assert reader.receive() == 3000
    churn(db, 200)
    assert db.stats().file_bytes < 3 * size


def test_too_many_snapshots_are_a_clear_error(db):
    with ExitStack() as stack, pytest.raises(lshdb.StorageError, match="close some snapshots"):
        for _ in range(10_000):
            stack.enter_context(db.snapshot())
    assert contents(db) == START


def test_a_backup_or_a_check_keeps_this_processs_snapshots_safe(db, path):
    with db.snapshot() as snapshot:
        db.backup(path.with_name("copy"))
        assert recovery.check(path) == [] and list(recovery.salvage(path, pytest.fail))
        forked(churn, db)
        assert contents(snapshot) == START == checked_contents(path.with_name("copy"))


@needs_address_limit
def test_work_goes_on_under_ulimit_v(path):
    def trial():
        limit_address_space(400 << 20)
        with lshdb.open(path, create=True) as db:
            churn(db)
            db.compact()
            assert db.search([20])[0].key == "a" and db.check() == []

    forked(trial)


@needs_address_limit
def test_a_large_process_keeps_most_of_its_free_address_space(path):
    def trial():
        # So large that an eighth of the limit is most of what is free.
        with mmap.mmap(-1, 1 << 33, flags=mmap.MAP_PRIVATE, prot=0):
            free = address_space() // 6
            limit_address_space(free)
            with lshdb.open(path, create=True):
                mmap.mmap(-1, free // 2, flags=mmap.MAP_PRIVATE, prot=0).close()

    forked(trial)


@needs_address_limit
def test_too_low_a_ulimit_v_is_named(db, path):
    def trial():
        limit_address_space(8 << 20)
        with pytest.raises(lshdb.StorageError, match="ulimit -v"):
            lshdb.open(path)

    forked(trial)


def test_a_limit_on_file_size_loses_nothing(db, path):
    def trial():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
        with pytest.raises(lshdb.StorageError, match=r"ulimit -f|too large"):
            db.put("large", [os.urandom(2 << 20)])

    forked(trial)
    assert checked_contents(path) == START


def test_the_map_grows_unseen_in_writer_and_reader(path, monkeypatch):
    def grow(db, first):
        for key in range(first, first + 30):
            db.put(key, [bytes([key]) * 200_000])

    def trial():
        monkeypatch.setattr(datafile, "MAP_ROOM", 1 << 20)
        with lshdb.open(path, create=True) as db:
            grow(db, 0)
            signature, elements, hits = db.signature(0), db.get(0), db.search(db.get(0))
            forked(grow, db, 30)
            assert len(db) == 60
            with db.snapshot() as snapshot:
                with pytest.raises(lshdb.StorageError, match="close open snapshots"):
                    grow(db, 60)
                assert snapshot.get(0) == elements
            grow(db, 60)
            expected = db.signature(0).tolist(), db.get(0), db.search(elements)
        # The map has moved and gone: a result that pointed into it would crash here.
        assert (signature.tolist(), elements, hits) == expected

    forked(trial)
    assert len(checked_contents(path)) == 90


def test_a_small_address_space_does_not_remap_at_each_write(path, monkeypatch):
    maps = []

    def sparing(name, size, real=lmdb.open, **options):
        if size > 1 << 30:
            raise lmdb.MemoryError(name)
        maps.append(size)
        return real(name, size, **options)

    lshdb.open(path, create=True).close()
    monkeypatch.setattr(lmdb, "open", sparing)
    with lshdb.open(path) as db:
        for key in range(3):
            db.put(key, [key])
    assert len(maps) == 1


def test_many_indexes_are_open_at_once(path):
    if resource.getrlimit(resource.RLIMIT_NOFILE)[0] < 1000:
        pytest.skip("too few file descriptors")
    lshdb.open(path / "empty", create=True).close()
    with ExitStack() as stack:
        for number in range(130):  # maps of a terabyte would run out at 126
            db = stack.enter_context(
                lshdb.open(shutil.copytree(path / "empty", path / str(number)))
            )
        db.put("a", [1, 2, 3])
        assert contents(db) == START


def test_lmdbs_default_engine_is_not_taken(path):
    script = "import lshdb, sys; lshdb.open(sys.argv[1], create=True).put('a', [1, 2, 3])"
    environment = {**os.environ, "LMDB_DEFAULT_LIB_VERSION": "1"}
    subprocess.run([sys.executable, "-c", script, path], env=environment, check=True)
    assert (live(path) / "data.mdb").read_bytes()[20:24] == b"\1\0\0\0"
    assert checked_contents(path) == START
