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
from lshdb.store.engine.lock.waiting import Place

_POLL_SECONDS = 0.0002, 0.001  # at first, and at most
_COURTESY_SECONDS = 0.005  # that even an impatient writer leaves to those before it
_open: set["ref[Lock]"] = set()


def _set(file: FileIO, locked: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


def _alive() -> list["Lock"]:
    return [lock for reference in _open.copy() if (lock := reference())]


class Lock(Scope["Lock"]):
    """Held from `acquire` to `release`, or for a `with` block. Any thread may release it.

    `release` can follow any part of `acquire`, or of itself, so Ctrl-C cannot leave it held.
    """

    file: FileIO | None = None
    held = False
    before_release: Callable[[], None] | None = None  # ends what must not outlast the lock

    def __init__(self, directory: Path, timeout: float) -> None:
        self.directory, self.timeout, self.thread = directory, timeout, get_ident()

    def acquire(self) -> "Lock":
        with translating(self.directory):
            _open.add(ref(self, _open.discard))
            path = generations.within(self.directory, "LOCK")
            try:
                self.file = FileIO(path, "r+")
            except FileNotFoundError:
                access.provide(path, like=self.directory / "CURRENT")
                self.file = FileIO(path, "r+")
            with Place(self.file) as place:
                self._wait(self.file, place)
        return self

    def _wait(self, file: FileIO, place: Place) -> None:
        started, waited, (pause, longest) = time.monotonic(), 0.0, _POLL_SECONDS
        while True:
            # One who is out of time tries in any case, since those before it may be dead.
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
            waited, pause = time.monotonic() - started, min(1.1 * pause, longest)

    def _take(self, file: FileIO) -> bool:
        try:
            _set(file, True)
        except (BlockingIOError, PermissionError):
            return False
        self.held = True
        return True

    def _refuse_deadlock(self) -> None:
        for lock in _alive():
            if lock.held and (lock.thread, lock.directory) == (self.thread, self.directory):
                raise StateError(
                    f"this thread already has a transaction open on {self.directory}; "
                    "write through it, or end it first"
                )

    def release(self) -> None:
        if self.before_release is not None:
            self.before_release()
            self.before_release = None
        if (file := self.file) is not None:
            if self.held:
                self.held = False
                _set(file, False)  # closing is not enough while a new child shares the descriptor
            file.close()

    _begin, _end = acquire, release

    def __del__(self) -> None:
        if not sys.is_finalizing():  # the process's end will do it, and other threads have stopped
            self.release()


def _forget_inherited() -> None:
    # A child that kept the descriptor would keep the lock after its parent's death.
    for lock in _alive():
        lock.held, lock.before_release = False, None
        lock.release()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_inherited)
