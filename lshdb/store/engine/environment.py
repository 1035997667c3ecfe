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

from lshdb.errors import StateError, StorageError
from lshdb.store.engine import datafile, generations, header, keyspace
from lshdb.store.engine.failures import translated, translating
from lshdb.store.engine.lock.semaphore import Semaphore
from lshdb.store.engine.lock.writing import RoamingWrite, Write
from lshdb.store.engine.mapping import Map
from lshdb.store.engine.scheme import IndexScheme

_mutex = threading.RLock()  # guards the two collections, and each environment's holders and map
# The open environments, by device and inode. LMDB forbids a process to open a file twice.
_shared: dict[tuple[int, int], "Environment"] = {}
# LMDB objects that belong to another thread. They are kept for ever: even dropping one is unsafe.
_stranded: list[Any] = []


class TransactionOwner(Protocol):
    """An object that has a transaction open in an environment, such as a view or a writer."""

    txn: Any
    cached_tree: Any  # refers to `txn`, and would keep the environment from being dropped
    thread: int
    roaming: bool  # a writer that may be ended by another thread


class Environment:
    """An open LMDB environment, which all of a process's indexes on one generation share.

    It stays open, and its map in place, while it has a holder (an open index, counted by `hold`) or
    a user (the owner of a transaction, counted by `begin`).

    A signal handler may release it or raise between any two calls here. So a user is counted before
    it begins, and each way of ending can be repeated from any point.
    """

    def __init__(self, path: Path, identity: tuple[int, int], durable: bool) -> None:
        self.path, self.identity, self.durable = path, identity, durable
        self.holders = 0
        self.retired = False  # its holders no longer keep it open
        # Weak, since a snapshot or a transaction may be dropped without being closed.
        self.users: set[ref[TransactionOwner]] = set()
        self._forget = self.users.discard
        self.writer: ref[TransactionOwner] | None = None
        self.write, self.semaphore = Write(), Semaphore(path)
        self.cached: Any = None  # what views share: pointers into the map, for one commit
        self.left_by_writer: Any = None  # the same, for the next writer alone, which may change it
        self._file_bytes = 0  # a length that the data file is known to have reached
        self.inherited = False  # it was opened before a fork, and this child must not use it
        self.lmdb: Any = None
        self.lmdb, self.writable, self.locked = datafile.open_lmdb(path, durable)
        try:
            self.lmdb.reader_check()
            with self.lmdb.begin() as txn:
                version = header.check_format(txn.get(header.FORMAT_KEY), path)
                stored = keyspace.unseal(header.CONFIG_KEY, txn.get(header.CONFIG_KEY, b""))
            self.scheme = IndexScheme(header.unpack_config(stored), version)
            self._page_bytes = self.lmdb.stat()["psize"]
            self.used = self.used_bytes()  # bytes, as of this process's last commit
            self._map()
        except BaseException:
            self.lmdb.close()
            raise

    def _map(self) -> None:
        """Locates LMDB's new map, and notes how much of the file was in use when it was made."""
        self.map = Map(self.lmdb, self.path / "data.mdb")
        self._used_when_mapped = self.used_bytes()

    @classmethod
    def hold(cls, path: Path, durable: bool = True) -> "Environment":
        """Returns the process's environment for a path, which is opened if need be.

        Pair each call with `release`. Unless it is `durable` its commits are not synced, which
        suits a generation that is not yet live.
        """
        with _mutex, translating(path):
            status = (path / "data.mdb").stat()
            identity = status.st_dev, status.st_ino
            if (environment := _shared.get(identity)) is None:
                environment = _shared[identity] = cls(path, identity, durable)
            if environment.durable != durable:
                raise StateError(f"{path} is still being built")
            environment.holders += 1
            return environment

    def release(self) -> None:
        """Undoes one `hold`. The environment closes once it has no holder and no transaction."""
        with _mutex:
            self.holders -= 1
            self._close_if_unused()

    def retire(self) -> None:
        """Closes the environment as soon as it has no transaction, even if it has holders.

        This is for a generation that has been replaced, whose disk space an idle holder must not
        keep.
        """
        with _mutex:
            self.retired = True
            self._close_if_unused()

    def begin(self, user: TransactionOwner, write: bool) -> bool:
        """Begins a transaction, as `user.txn`. Returns False if the environment has closed.

        A writer must hold the index's lock, so that this never waits.
        """
        try:
            with _mutex:
                reference = ref(user, self._dropped if write else self._forget)
                self.users.add(reference)
                if self.lmdb is None:
                    self.users.discard(reference)
                    return False
            if write:
                self._prepare_to_write()
            try:
                user.txn = self._begin_write(reference) if write else self.lmdb.begin(buffers=True)
            except (lmdb.MapResizedError, lmdb.ReadersFullError):
                self.lmdb.reader_check()
                self._grow()
                user.txn = self._begin_write(reference) if write else self.lmdb.begin(buffers=True)
        except BaseException as error:
            self.end(user)
            if isinstance(error, lmdb.Error):
                raise translated(error, self.path) from error
            raise
        return True

    def _begin_write(self, writer: "ref[TransactionOwner]") -> Any:
        """Begins the write transaction on behalf of `writer`, and returns it."""
        user = writer()
        self.write = RoamingWrite() if user and user.roaming else Write()
        self.writer = writer
        self.write.begin(partial(self.lmdb.begin, write=True, buffers=True))
        return self.write.txn

    def commit(self) -> None:
        """Commits the write transaction, whose user must still `end`."""
        self.write.end(commit=True)
        self.used = self.used_bytes()
        # LMDB may never have written its last pages, and the file would look truncated.
        if self.used > self._file_bytes:
            data = generations.within(self.path, "data.mdb")
            with suppress(OSError):  # the commit stands all the same
                if data.stat().st_size < self.used:
                    os.truncate(data, self.used)
                self._file_bytes = self.used

    def end(self, user: TransactionOwner) -> None:
        """Aborts the user's transaction, unless it has committed, and stops counting the user."""
        reference = ref(user)
        if self.writer is not None and self.writer == reference:
            self.end_write()
        elif (txn := user.txn) is not None:
            txn.abort()
        user.txn = user.cached_tree = None
        self.users.discard(reference)
        if self.retired or not self.holders:
            with _mutex:
                self._close_if_unused()

    def end_write(self) -> None:
        """Aborts the write transaction, if there is one. Needs the index's lock."""
        if (writer := self.writer) is None:
            return
        if not self.write.can_end():
            raise StateError("this transaction can be ended only by the thread that began it")
        self.write.end(commit=False)
        self.write.txn = None
        if (user := writer()) is not None:
            user.txn = user.cached_tree = None
        self.users.discard(writer)
        self.writer = None

    def _dropped(self, writer: "ref[TransactionOwner]") -> None:
        """Cleans up after a writer that was garbage-collected without being closed.

        Its transaction is aborted if this thread may do that, and otherwise kept for ever.
        """
        if writer is not self.writer:
            self.users.discard(writer)
        elif self.write.can_end() and not sys.is_finalizing():
            self.end_write()
        else:
            _stranded.append(self)

    def problems(self) -> list[str]:
        """Returns the faults in LMDB's pages. Call it with a transaction open."""
        try:
            return datafile.problems(self.path)
        except FileNotFoundError:
            if generations.current(self.path.parent) == self.path:
                return [f"{self.path / 'data.mdb'} is missing"]
            return []  # a compaction has just walked them, and removed the file

    def confirm(self, user: TransactionOwner) -> None:
        """Raises `StorageError` if a writer may have reused the pages that the user has read.

        Only an environment opened without its lock file needs this, as writers do not know of its
        readers. Pages are reused two commits after the one that is being read, at the soonest.
        """
        if user.txn is not None and self.lmdb.info()["last_txnid"] > user.txn.id() + 1:
            raise StorageError(
                f"{self.path} was changed during the read; to read while others write, this "
                "process needs permission to write to its lock.mdb"
            )

    def used_bytes(self) -> int:
        """Returns the bytes of the file that the latest commit has allocated, free pages too."""
        return int((self.lmdb.info()["last_pgno"] + 1) * self._page_bytes)

    def _prepare_to_write(self) -> None:
        """Clears what dead processes have left, and grows the map if half of its room is gone.

        Raises `StorageError` if the files are read-only.
        """
        if not self.writable:
            raise StorageError(f"cannot write to {self.path}: the files are read-only")
        self.lmdb.reader_check()  # a killed reader would keep old pages from being reused
        self.map.read_ahead(True)
        used = self.used_bytes()
        # The system may have given less than was wanted, and would give no more at once.
        left, given = self.map.length - used, self.map.length - self._used_when_mapped
        # `map_room` is asked last, since it may read /proc.
        if left <= given // 2 and left <= datafile.map_room(used) // 2:
            self._grow()
        if self.semaphore.needed:
            with translating(self.path):
                self.semaphore.reset(self.lmdb.info()["last_txnid"])

    def _grow(self) -> None:
        """Reopens the environment with a larger map, for a user that is about to begin.

        It does nothing while any other transaction is open.
        """
        with _mutex:
            if len(self.users) == 1:  # remapping would pull the memory from under any other
                try:
                    self._close()
                    with translating(self.path):
                        self.map.address = None
                        opened = datafile.open_lmdb(self.path, self.durable)
                        self.lmdb, self.writable, self.locked = opened
                        self._map()
                finally:
                    if self.lmdb is not None:
                        _shared[self.identity] = self

    def _close_if_unused(self) -> None:
        """Closes the environment if it has no transaction, and is retired or has no holder."""
        if (self.retired or not self.holders) and not self.users:
            self._close()

    def _close(self) -> None:
        """Closes LMDB's handle, if it is open, and takes it off the process's shared list."""
        handle, self.lmdb, self.cached, self.left_by_writer = self.lmdb, None, None, None
        if handle is not None:
            del _shared[self.identity]
            try:
                handle.close()
            finally:
                self.semaphore.close()

    def disown(self) -> None:
        """Forgets the parent's handle and transactions in a forked child, without closing them.

        Closing, or aborting a read, would free the parent's reader slots. Dropping the last
        reference does not, but would wait for ever for a thread that was inside LMDB at the fork.
        So if other threads had transactions, the references are kept.
        """
        users = [reference() for reference in self.users]
        if any(user is None or user.thread != threading.get_ident() for user in users):
            txns = [user.txn for user in users if user is not None]
            _stranded.append((self.lmdb, txns, self.write.txn, self.users.copy()))
        elif isinstance(self.write, RoamingWrite) and self.write.txn is not None:
            self.write.txn.abort()  # only the child's copy, whose thread LMDB would wait for
        for user in filter(None, users):
            user.txn = user.cached_tree = None
        self.users.clear()
        self.semaphore.close()
        self.lmdb = self.cached = self.left_by_writer = self.writer = self.write.txn = None
        self.inherited = True


def _forget_inherited() -> None:
    """Disowns every environment in a forked child, and frees the mutex taken for the fork."""
    for environment in _shared.values():
        environment.disown()
    _shared.clear()
    _mutex.release()


if sys.platform != "win32":
    os.register_at_fork(
        before=_mutex.acquire, after_in_parent=_mutex.release, after_in_child=_forget_inherited
    )
