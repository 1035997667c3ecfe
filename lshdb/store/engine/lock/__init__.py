"""The writer's lock: one holder among all threads and processes, released if it dies.

LMDB's own lock has no timeout and ignores Ctrl-C, so writers take this one first. The filelock
package takes 175 µs a round, and 60 ms to import.
"""

import os
import sys
import time
from collections.abc import Callable
from io import FileIO
from pathlib import Path
from threading import get_ident
from weakref import ref

from lshdb.errors import BusyError, StateError
from lshdb.kernels import Scope
from lshdb.store.engine import access, generations
from lshdb.store.engine.failures import translating
from lshdb.store.engine.lock.waiting import QueuePlace

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.0002, 0.001  # between attempts at the lock
_COURTESY_SECONDS = 0.005  # how long even a writer with no timeout yields to earlier waiters
_open: set["ref[Lock]"] = set()


def _set_locked(file: FileIO, locked: bool) -> None:
    """Locks or unlocks the file without waiting. Raises `OSError` if another has it locked."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


def _alive() -> list["Lock"]:
    """Returns this process's locks that were ever acquired or waited for, and still exist."""
    return [lock for reference in _open.copy() if (lock := reference())]


class Lock(Scope["Lock"]):
    """The exclusive right to write to the index in `directory`, as a lock on its LOCK file.

    It is held from `acquire` to `release`, or for a `with` block. Any thread may release it.
    `release` can follow any part of `acquire`, or of itself, so Ctrl-C cannot leave it held.
    """

    file: FileIO | None = None
    held = False
    before_release: Callable[[], None] | None = None  # ends what must not outlast the lock

    def __init__(self, directory: Path, timeout: float) -> None:
        self.directory, self.timeout, self.thread = directory, timeout, get_ident()

    def acquire(self) -> "Lock":
        """Waits for the lock, in the order of arrival, and returns it.

        Raises `BusyError` after `timeout` seconds, and `StateError` if this thread holds the
        index's lock already.
        """
        with translating(self.directory):
            _open.add(ref(self, _open.discard))
            path = generations.within(self.directory, "LOCK")
            try:
                self.file = FileIO(path, "r+")
            except FileNotFoundError:
                access.make_lock_file(path, like=self.directory / "CURRENT")
                self.file = FileIO(path, "r+")
            with QueuePlace(self.file) as place:
                self._wait(self.file, place)
        return self

    def _wait(self, file: FileIO, place: QueuePlace) -> None:
        """Polls until it has the lock, and keeps its place in the queue meanwhile."""
        started, waited, pause = time.monotonic(), 0.0, _FIRST_PAUSE_SECONDS
        while True:
            # A writer that is out of time tries out of turn, since earlier waiters may be dead.
            if place.is_first() or waited >= max(self.timeout, _COURTESY_SECONDS):
                if self._take(file):
                    return
                if waited >= self.timeout:
                    self._refuse_deadlock()
                    raise BusyError(
                        f"timed out after {self.timeout:g} s: another writer holds {self.directory}"
                    )
            if place.slot is None:
                self._refuse_deadlock()
            place.keep()
            time.sleep(pause)
            waited = time.monotonic() - started
            pause = min(1.1 * pause, _LONGEST_PAUSE_SECONDS)

    def _take(self, file: FileIO) -> bool:
        """Tries once to lock the file, and returns whether that succeeded."""
        try:
            _set_locked(file, True)
        except (BlockingIOError, PermissionError):
            return False
        self.held = True
        return True

    def _refuse_deadlock(self) -> None:
        """Raises `StateError` if this thread holds the lock already, and would wait for itself."""
        for lock in _alive():
            if lock.held and (lock.thread, lock.directory) == (self.thread, self.directory):
                raise StateError(
                    f"this thread already has a transaction open on {self.directory}; "
                    "write through it, or end it first"
                )

    def release(self) -> None:
        """Calls `before_release`, and gives up the lock if it is held. It may be repeated."""
        if self.before_release is not None:
            self.before_release()
            self.before_release = None
        if (file := self.file) is not None:
            if self.held:
                self.held = False
                _set_locked(
                    file, False
                )  # closing is not enough while a new child shares the descriptor
            file.close()

    _begin, _end = acquire, release

    def __del__(self) -> None:
        # At exit the system frees the lock, and a thread that `release` would wait for has stopped.
        if not sys.is_finalizing():
            self.release()


def _forget_inherited() -> None:
    """Closes a forked child's copies of the lock files, and leaves the parent's locks held."""
    # A child that kept the descriptor would keep the lock after its parent's death.
    for lock in _alive():
        lock.held, lock.before_release = False, None
        lock.release()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_inherited)
