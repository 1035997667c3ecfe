"""The writer's lock: one holder among all threads and processes, released if it dies.

LMDB's own lock has no timeout and ignores Ctrl-C, so writers take this one first. The filelock
package takes 175 µs a round, and 60 ms to import.
"""

import os
import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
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
_FAR_BACK_PAUSE_SECONDS = 0.05  # well within the time for which a place in the queue is kept
_CHECK_SECONDS = 0.5  # between looks for a deadlock
_COURTESY_SECONDS = 0.005  # how long even a writer with no timeout yields to earlier waiters
_HANDED_ON_SECONDS = 5.0  # how long a thread waits for a lock that it took for another task
_open: set["ref[Lock]"] = set()
# The locks that the running task took. An event loop gives each job that it sends to a pool of
# threads a context of its own, so this tells apart two requests that one thread serves.
_taken: ContextVar[tuple["ref[Lock]", ...]] = ContextVar("lshdb_locks", default=())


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


def _runs_event_loop() -> bool:
    """Returns whether this thread runs an asyncio loop, whose tasks all stop while it waits."""
    if "asyncio" not in sys.modules:  # importing it is slow
        return False
    try:
        sys.modules["asyncio"].get_running_loop()
    except RuntimeError:
        return False
    return True


class Lock(Scope["Lock"]):
    """The exclusive right to write to the index in `directory`, as a lock on its LOCK file.

    It is held from `acquire` to `release`, or for a `with` block. Any thread may release it.
    `release` can follow any part of `acquire`, or of itself, so Ctrl-C cannot leave it held.
    """

    file: FileIO | None = None
    held = False
    taken_at = 0.0  # by `time.monotonic`
    before_release: Callable[[], None] | None = None  # ends what must not outlast the lock

    def __init__(self, directory: Path, timeout: float) -> None:
        self.directory, self.timeout, self.thread = directory, timeout, get_ident()

    def acquire(self) -> "Lock":
        """Waits for the lock, in the order of arrival, and returns it.

        Raises `BusyError` after `timeout` seconds, and `StateError` if this thread would wait for
        itself.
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
        next_check = 0.0
        while True:
            ahead = place.count_ahead()
            # A writer that is out of time tries out of turn, since earlier waiters may be dead.
            if not ahead or waited >= max(self.timeout, _COURTESY_SECONDS):
                if self._take(file):
                    return
                if waited >= self.timeout:
                    self._refuse_deadlock()
                    raise BusyError(
                        f"timed out after {self.timeout:g} s: another writer holds {self.directory}"
                    )
            if waited >= next_check:
                self._refuse_deadlock()
                next_check = waited + _CHECK_SECONDS
            place.keep()
            # Those far back in the queue look seldom, or a pool of them would starve the holder.
            time.sleep(min(pause * max(1, ahead), _FAR_BACK_PAUSE_SECONDS))
            waited = time.monotonic() - started
            pause = min(1.1 * pause, _LONGEST_PAUSE_SECONDS)

    def _take(self, file: FileIO) -> bool:
        """Tries once to lock the file, and returns whether that succeeded."""
        try:
            _set_locked(file, True)
        except (BlockingIOError, PermissionError):
            return False
        self.held = True
        self.taken_at = time.monotonic()
        still_held = [taken for taken in _taken.get() if (lock := taken()) and lock.held]
        _taken.set((*still_held, ref(self)))
        return True

    def _refuse_deadlock(self) -> None:
        """Raises `StateError` if this thread took the lock, and waiting would keep it held.

        A pooled thread may have taken it for another task, which goes on elsewhere. It then waits
        like any other, but not for long: that task may need a thread, and find all of them waiting.
        """
        for lock in _alive():
            if not lock.held or (lock.thread, lock.directory) != (self.thread, self.directory):
                continue
            problem = f"this thread already has a transaction open on {self.directory}"
            if ref(lock) in _taken.get():
                raise StateError(f"{problem}; write through it, or end it first")
            if _runs_event_loop():
                raise StateError(
                    f"{problem}, in another task; put the whole `with` block in a function, and "
                    "await asyncio.to_thread(function)"
                )
            if time.monotonic() - lock.taken_at >= _HANDED_ON_SECONDS:
                raise StateError(
                    f"{problem}, begun for another task over {_HANDED_ON_SECONDS:g} s ago, which "
                    "may be waiting for a free thread; begin and end a transaction in one "
                    "function, or let requests queue at an asyncio.Lock before they begin one"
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
