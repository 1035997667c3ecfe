"""One LMDB environment: sharing it within a process, sizing its map, and surviving fork."""

import os
import sys
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol
from weakref import ref

import lmdb

from lshdb.errors import StorageError
from lshdb.store.engine import datafile, generations, header, keyspace
from lshdb.store.engine.failures import translated, translating
from lshdb.store.engine.scheme import Scheme

_mutex = threading.RLock()  # guards the two below, and every environment's holders and map
_shared: dict[tuple[int, int], "Environment"] = {}  # LMDB forbids opening a file twice
_stranded: list[Any] = []  # another thread's, and unsafe even to drop


class User(Protocol):
    """Whatever has a transaction open."""

    txn: Any
    thread: int


class Environment:
    """Stays open while it has a holder or an open transaction."""

    def __init__(self, path: Path, identity: tuple[int, int]) -> None:
        self.path, self.identity = path, identity
        self.holders = 0
        # Weak, since Ctrl-C can drop a user just before the block that would have closed it.
        self.users: set[ref[User]] = set()
        self._forget = self.users.discard
        self.cached: Any = None  # what views share: pointers into the map, for one commit
        self.inherited = False
        self.lmdb: Any = None
        self.lmdb, self.writable, self.locked = datafile.open_lmdb(path)
        try:
            self.lmdb.reader_check()
            with self.lmdb.begin() as txn:
                header.check_format(txn.get(header.FORMAT_KEY), path)
                stored = keyspace.unseal(header.CONFIG_KEY, txn.get(header.CONFIG_KEY, b""))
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
            dropped = partial(self._abandoned, user.txn, user.thread) if write else self._forget
            self.users.add(ref(user, dropped))
            return True

    def end(self, user: User) -> None:
        """Aborts the user's transaction, unless it has committed."""
        txn, user.txn = user.txn, None
        if txn is not None:
            txn.abort()
            self.users.discard(ref(user))
            if not self.holders:
                with _mutex:
                    self._close_if_unused()

    def _abandoned(self, txn: Any, thread: int, user: "ref[User]") -> None:
        """LMDB's write lock can be released only by the thread that took it."""
        if thread == threading.get_ident() and not self.inherited:
            txn.abort()
            self.users.discard(user)
        else:
            _stranded.append(txn)

    def pad(self) -> None:
        """Extends the file over last pages that LMDB never wrote, lest it look truncated."""
        data, used = self.path / "data.mdb", self.used_bytes()
        with suppress(OSError):  # the commit stands all the same
            if data.stat().st_size < used:
                os.truncate(data, used)

    def problems(self) -> list[str]:
        """Walks LMDB's pages without trusting them. Call it with a transaction open."""
        try:
            return datafile.problems(self.path)
        except FileNotFoundError:
            if generations.current(self.path.parent) == self.path:
                return [f"{self.path / 'data.mdb'} is missing"]
            return []  # a compaction has just walked them, and removed the file

    def confirm(self, user: User) -> None:
        """Where `locked` is false: raises if a writer may have reused the pages that were read."""
        if user.txn is not None and self.lmdb.info()["last_txnid"] > user.txn.id() + 1:
            raise StorageError(
                f"{self.path} was changed during the read; to read while others write, this "
                "process needs permission to write to its lock.mdb"
            )

    def used_bytes(self) -> int:
        return int((self.lmdb.info()["last_pgno"] + 1) * self.lmdb.stat()["psize"])

    def _prepare_to_write(self) -> None:
        if not self.writable:
            raise StorageError(f"cannot write to {self.path}: the files are read-only")
        self.lmdb.reader_check()  # a killed reader would keep old pages from being reused
        if self.lmdb.info()["map_size"] - self.used_bytes() < datafile.map_room() // 2:
            self._grow()

    def _grow(self) -> None:
        if not self.users:  # remapping would pull the memory from under them
            self.cached = None
            self.lmdb.close()
            self.lmdb = None
            try:
                self.lmdb, self.writable, self.locked = datafile.open_lmdb(self.path)
            finally:
                if self.lmdb is None:
                    del _shared[self.identity]

    def _close_if_unused(self) -> None:
        if not self.holders and not self.users and self.lmdb is not None:
            handle, self.lmdb, self.cached = self.lmdb, None, None
            del _shared[self.identity]
            handle.close()


def _forget_inherited() -> None:
    """In a forked child. Closing or aborting would free the parent's reader slots; dropping the
    last reference does not, but would wait for ever for a thread that was inside LMDB."""
    for environment in _shared.values():
        users = [reference() for reference in environment.users]
        if any(user is None or user.thread != threading.get_ident() for user in users):
            txns = [user.txn for user in users if user is not None]
            _stranded.append((environment.lmdb, txns, environment.users.copy()))
        for user in filter(None, users):
            user.txn = None
        environment.users.clear()
        environment.lmdb, environment.cached, environment.inherited = None, None, True
    _shared.clear()
    _mutex.release()


if sys.platform != "win32":
    os.register_at_fork(
        before=_mutex.acquire, after_in_parent=_mutex.release, after_in_child=_forget_inherited
    )
