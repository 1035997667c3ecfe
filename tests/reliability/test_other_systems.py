"""What macOS and Windows do differently, imitated on Linux. tools/systems has the rest."""

import errno
import fcntl
import os
import signal
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import lmdb
import pytest
from trials import FORK, START, Child, checked_contents, contents, forked, live

import lshdb
from lshdb import recovery
from lshdb.store.engine import datafile, generations

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the imitations read /proc")


@pytest.mark.parametrize("supported", [True, False])
def test_macos_flushes_the_drive_where_the_file_system_can(db, path, monkeypatch, supported):
    def note(call, descriptor):
        calls.append((call, Path(f"/proc/self/fd/{descriptor}").readlink().name))

    def control(descriptor, command):
        note(command, descriptor)
        if not supported:
            raise OSError(errno.ENOTSUP, "not on this file system")

    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: note("plain", descriptor))
    db.compact()
    full, plain = ([name for call, name in calls if call == kind] for kind in ("full", "plain"))
    assert set(full) == {"NEXT", "data.mdb", live(path).name, path.name}
    assert plain == ([] if supported else full)


def test_a_writer_that_dies_between_its_root_and_saying_so(db, path):
    """Where the lock is a semaphore, LMDB does not notice, and would write over that commit."""

    def commit_unannounced():
        with (live(path) / "lock.mdb").open("r+b", buffering=0) as lock:
            head = lock.read(48)
            if not head[8:].startswith(b"/MDBr"):
                pytest.skip("this LMDB has a mutex; see `make macos`")
            db.put("b", [4])
            os.pwrite(lock.fileno(), head, 0)

    forked(commit_unannounced)
    db.put("c", [5])
    assert list(checked_contents(path)) == ["a", "b", "c"]


class Without:
    """A module less some names, and with others."""

    def __init__(self, module, *lacking, **changed):
        vars(self).update(_module=module, _lacking=lacking, **changed)

    def __getattr__(self, name):
        if name in self._lacking:
            raise AttributeError(f"Windows has no {name}")
        return getattr(self._module, name)


def is_open(path):
    """In this process or one of its children."""
    for process in os.getpid(), *(child.pid for child in FORK.active_children()):
        for link in Path(f"/proc/{process}/fd").iterdir():
            with suppress(OSError):
                if link.samefile(path):
                    return True
    return False


def unless_open(function):
    def call(*paths, dir_fd=None, **options):
        base = "" if dir_fd is None else f"/proc/self/fd/{dir_fd}"
        if any(is_open(Path(base, path)) for path in paths):
            raise PermissionError(errno.EACCES, "used by another process", str(paths[-1]))
        return function(*paths, **options, **({} if dir_fd is None else {"dir_fd": dir_fd}))

    return call


def open_no_folder(path, *arguments, **options):
    if Path(path).is_dir():
        raise PermissionError(errno.EACCES, "a folder cannot be opened")
    return os.open(path, *arguments, **options)


def lock_a_byte(descriptor, mode, length):
    assert (os.lseek(descriptor, 0, os.SEEK_CUR), length) == (0, 1)
    try:
        fcntl.flock(descriptor, mode)
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "locked") from None


def open_with_a_map_as_long_as_the_file(path, size, open_lmdb=lmdb.open, **options):
    data = Path(path, "data.mdb")
    length, shared = data.stat().st_size, is_open(data)
    if options.get("readonly"):
        assert size <= length, "LMDB would read past what Windows maps"
    elif size < length and shared:
        raise lmdb.Error("cannot cut a file with a user-mapped section open")
    environment = open_lmdb(path, size, **options)
    if not options.get("readonly"):
        os.truncate(data, size)
    return environment


@pytest.fixture
def windows(monkeypatch):
    posix = [
        "fchmod",
        "fchown",
        "pread",
        "pwrite",
        "posix_fallocate",
        "O_NOFOLLOW",
        "getxattr",
        "setxattr",
    ]
    stand_ins = {
        "sys": Without(sys, platform="win32"),
        "os": Without(os, *posix, open=open_no_folder),
    }
    for name, module in sys.modules.copy().items():
        if name.startswith("lshdb.store"):
            for attribute in stand_ins.keys() & vars(module):
                monkeypatch.setattr(module, attribute, stand_ins[attribute])
    modes = {"LK_NBLCK": fcntl.LOCK_EX | fcntl.LOCK_NB, "LK_UNLCK": fcntl.LOCK_UN}
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=lock_a_byte, **modes))
    monkeypatch.setattr(lmdb, "open", open_with_a_map_as_long_as_the_file)
    for owner, name in (os, "unlink"), (Path, "unlink"), (Path, "replace"):
        monkeypatch.setattr(owner, name, unless_open(getattr(owner, name)))


@contextmanager
def open_elsewhere(path):
    def hold(send):
        with lshdb.open(path):
            send("open")
            signal.pause()

    with Child(hold) as child:
        child.receive()
        yield


def length(path):
    return (live(path) / "data.mdb").stat().st_size


def test_on_windows_opening_does_not_lengthen_the_file(windows, path):
    lshdb.open(path, create=True).close()
    with open_elsewhere(path):
        first = length(path)
        for key in range(10):
            with lshdb.open(path) as db:
                db.put(key, [key])
        assert length(path) - first < 1 << 20 and first < 3 << 30
    assert len(checked_contents(path)) == 10


def test_on_windows_a_file_that_is_too_long_opens_and_compacts(windows, path):
    lshdb.open(path, create=True).close()
    os.truncate(live(path) / "data.mdb", 256 << 30)
    with open_elsewhere(path), lshdb.open(path) as db:
        db.put("a", [1, 2, 3])
        db.compact()
    assert length(path) < 3 << 30 and checked_contents(path) == START


def test_on_windows_the_file_grows_beside_other_processes(windows, path, monkeypatch):
    monkeypatch.setattr(datafile, "MAP_ROOM", 1 << 20)
    lshdb.open(path, create=True).close()
    with open_elsewhere(path), lshdb.open(path) as db:
        for key in range(30):
            db.put(key, [os.urandom(100_000)])
        assert 3_000_000 < length(path) <= db.stats().file_bytes + (1 << 20)


def test_on_windows_a_reader_without_write_permission_follows_growth(windows, path, monkeypatch):
    def grow():
        monkeypatch.setattr(os, "access", lambda *_: True)
        with lshdb.open(path) as db:
            for key in range(30):
                db.put(key, [os.urandom(100_000)])

    monkeypatch.setattr(datafile, "MAP_ROOM", 1 << 20)
    lshdb.open(path, create=True).close()
    monkeypatch.setattr(os, "access", lambda *_: False)
    with lshdb.open(path) as reader:
        forked(grow)
        assert len(contents(reader)) == 30


def test_on_windows_a_switch_waits_for_whoever_is_reading_current(windows, db, path, monkeypatch):
    before = live(path)
    with (path / "CURRENT").open() as reading:
        with monkeypatch.context() as patch:
            patch.setattr(generations, "_SHARING_SECONDS", 0.01)
            with pytest.raises(lshdb.StorageError, match="another process"):
                db.compact()
        assert live(path) == before and checked_contents(path) == START
        threading.Timer(0.2, reading.close).start()
        db.compact()
    assert live(path) != before and checked_contents(path) == START


def test_on_windows_an_old_generation_goes_once_nobody_has_it_open(windows, db, path):
    with lshdb.open(path) as idle:
        db.compact()
        assert list(path.glob("data-*")) == [live(path)] and contents(idle) == START
    with open_elsewhere(path):
        db.reindex(lshdb.Config(seed=1))
        db.put("b", [1])
        assert len(list(path.glob("data-*"))) == 2
    db.delete("b")
    assert list(path.glob("data-*")) == [live(path)]


def test_on_windows_writers_exclude_each_other_and_copies_work(windows, db, path):
    def write():
        with pytest.raises(lshdb.BusyError):
            db.transaction(timeout=0.02)

    with db.transaction():
        forked(write)
    db.backup(path.with_name("copy"))
    assert checked_contents(path.with_name("copy")) == START
    assert recovery.check(path) == [] and len(list(recovery.salvage(path, pytest.fail))) == 1
