"""One LMDB environment: sharing it within a process, sizing its map, and surviving fork."""

import os
import sys
import threading
from pathlib import Path
from typing import Any, Protocol

import lmdb
import lmdb.verify

from lshdb.errors import CorruptError, FormatError, StateError, StorageError
from lshdb.store import header, tables
from lshdb.store.failures import translated, translating
from lshdb.store.scheme import Scheme

MAP_ROOM = 1 << 37  # address space beyond the file; it costs neither disk nor memory
_LEAST_ROOM = 1 << 24
_READERS = 4096
_LMDB_MAGIC = (0xBEEFC0DE).to_bytes(4, "little")

_mutex = threading.RLock()  # guards the two below, and every environment's holders and map
_shared: dict[tuple[int, int], "Environment"] = {}  # LMDB forbids opening a file twice
_stranded: list[Any] = []  # inherited through fork, and unsafe even to drop


class User(Protocol):
    """Whatever has a transaction open."""

    txn: Any
    thread: int


class Environment:
    """Stays open while it has a holder or an open transaction."""

    def __init__(self, path: Path, identity: tuple[int, int]) -> None:
        self.path, self.identity = path, identity
        self.holders = 0
        self.users: set[User] = set()
        self.cached: Any = None  # what views share: pointers into the map, for one commit
        self.inherited = False
        self.lmdb: Any = None
        self.lmdb, self.writable = open_lmdb(path)
        try:
            self.lmdb.reader_check()
            with self.lmdb.begin() as txn:
                self._check_length()
                header.check_format(txn.get(header.FORMAT_KEY), path)
                stored = tables.unseal(header.CONFIG_KEY, txn.get(header.CONFIG_KEY, b""))
            self.scheme = Scheme(header.unpack_config(stored))
        except BaseException:
            self.lmdb.close()
            raise

    @classmethod
    def hold(cls, path: Path) -> "Environment":
        """Opens the environment, or joins those who have it open. Pair with `release`."""
        with _mutex, translating(path):
            status = (path / "data.mdb").stat()
            identity = status.st_dev, status.st_ino
            if identity not in _shared:
                _shared[identity] = cls(path, identity)
            _shared[identity].holders += 1
            return _shared[identity]

    def release(self) -> None:
        with _mutex:
            self.holders -= 1
            self._close_if_unused()

    def begin(self, user: User, write: bool) -> bool:
        """Gives the user a transaction; False if the environment has closed meanwhile.

        A writer must hold the index's lock, so that this never waits.
        """
        with _mutex:
            if self.lmdb is None:
                return False
            try:
                if write:
                    self._prepare_to_write()
                try:
                    user.txn = self.lmdb.begin(None, None, write, True)
                except (lmdb.MapResizedError, lmdb.ReadersFullError):
                    self.lmdb.reader_check()
                    self._grow()
                    user.txn = self.lmdb.begin(None, None, write, True)
            except lmdb.Error as error:
                raise translated(error, self.path) from error
            self.users.add(user)
            return True

    def end(self, user: User) -> None:
        """Aborts the user's transaction, unless it has committed."""
        txn, user.txn = user.txn, None
        if txn is not None:
            txn.abort()
            with _mutex:
                self.users.discard(user)
                if not self.holders:
                    self._close_if_unused()

    def pad(self) -> None:
        """Extends the file over last pages that LMDB never wrote, lest it look truncated."""
        data, used = self.path / "data.mdb", self.used_bytes()
        if data.stat().st_size < used:
            os.truncate(data, used)

    def problems(self) -> list[str]:
        """Walks LMDB's pages without trusting them. Call it with a transaction open."""
        return page_problems(self.path)

    def used_bytes(self) -> int:
        return int((self.lmdb.info()["last_pgno"] + 1) * self.lmdb.stat()["psize"])

    def _check_length(self) -> None:
        used, length = self.used_bytes(), (self.path / "data.mdb").stat().st_size
        if length < used and self.problems():
            raise CorruptError(f"{self.path} is truncated: {length:,} of {used:,} bytes are there")

    def _prepare_to_write(self) -> None:
        if not self.writable:
            raise StorageError(f"cannot write to {self.path}: the files are read-only")
        self.lmdb.reader_check()  # a killed reader would keep old pages from being reused
        if self.lmdb.info()["map_size"] - self.used_bytes() < _room() // 2:
            self._grow()

    def _grow(self) -> None:
        if not self.users:  # remapping would pull the memory from under them
            self.cached = None
            self.lmdb.close()
            self.lmdb = None
            try:
                self.lmdb, self.writable = open_lmdb(self.path)
            finally:
                if self.lmdb is None:
                    del _shared[self.identity]

    def _close_if_unused(self) -> None:
        if not self.holders and not self.users and self.lmdb is not None:
            handle, self.lmdb, self.cached = self.lmdb, None, None
            del _shared[self.identity]
            handle.close()


def page_problems(path: Path) -> list[str]:
    try:
        # It reads the file's length before its root, so a commit in between looks like damage.
        for _ in range(10):
            length = (path / "data.mdb").stat().st_size
            problems = lmdb.verify.verify(str(path))  # type: ignore[no-untyped-call]
            if not problems or length == (path / "data.mdb").stat().st_size:
                break
    except lmdb.verify.VerifyError as error:
        problems = [str(error)]
    return [f"LMDB pages: {problem}" for problem in problems]


def _room() -> int:
    if sys.platform == "win32":
        return MAP_ROOM
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return MAP_ROOM if limit == resource.RLIM_INFINITY else min(MAP_ROOM, limit // 8)


def create_lmdb(path: Path, records: dict[bytes, bytes]) -> None:
    path.mkdir()
    with lmdb.open(str(path), lib_version=0, mode=0o777) as new, new.begin(write=True) as txn:
        for key, value in records.items():
            txn.put(key, tables.seal(key, value))


def open_lmdb(path: Path) -> tuple[Any, bool]:
    """Opens with as much access and address space as the system gives; says if it can write."""
    data = path / "data.mdb"
    with data.open("rb") as file:
        start, length = file.read(8192), file.seek(0, os.SEEK_END)
    if not start:
        raise CorruptError(f"{data} is empty")
    if len(start) > 20 and start[16:20] != _LMDB_MAGIC:
        raise FormatError(f"{data} is a foreign file, or its first page is damaged: it is not LMDB")
    if len(start) < 8192:
        raise CorruptError(f"{data} is truncated: only {length:,} bytes are there")

    lock = path / "lock.mdb"
    can_lock = os.access(lock if lock.exists() else path, os.W_OK)
    writable = can_lock and os.access(data, os.W_OK)
    options: dict[str, Any] = {"readonly": not writable, "lock": can_lock, "max_readers": _READERS}
    room = _room()
    while True:
        try:
            size = (length + room) >> 16 << 16
            return lmdb.open(str(path), size, mode=0o777, create=False, **options), writable
        except lmdb.MemoryError:
            room //= 4
            if room < _LEAST_ROOM:
                raise StorageError(
                    f"cannot map {data}: not enough address space; raise `ulimit -v`"
                ) from None
        except lmdb.Error as error:
            if _stranded and "already open" in str(error):
                raise StateError(
                    f"another thread was using {path} when this process was forked, so it cannot "
                    "be opened here; start workers with the 'spawn' method"
                ) from error
            raise


def _forget_inherited() -> None:
    """In a forked child. Closing or aborting would free the parent's reader slots; dropping the
    last reference does not, but would wait for ever for a thread that was inside LMDB."""
    for environment in _shared.values():
        if any(user.thread != threading.get_ident() for user in environment.users):
            _stranded.append((environment.lmdb, [user.txn for user in environment.users]))
        for user in environment.users:
            user.txn = None
        environment.users.clear()
        environment.lmdb, environment.cached, environment.inherited = None, None, True
    _shared.clear()
    _mutex.release()


if sys.platform != "win32":
    os.register_at_fork(
        before=_mutex.acquire, after_in_parent=_mutex.release, after_in_child=_forget_inherited
    )
