"""The writer's lock: one holder among all threads and processes, released if it dies.

LMDB's own lock has no timeout and ignores Ctrl-C. The filelock package takes 175 µs a round,
against 7 µs here, and 60 ms to import.
"""

import os
import sys
import threading
import time
from pathlib import Path
from weakref import ref

from lshdb.errors import BusyError, StateError
from lshdb.store.engine.failures import translating

_POLL_SECONDS = 0.001
_open: set["ref[Lock]"] = set()

if sys.platform == "win32":
    import msvcrt

    def _set(descriptor: int, locked: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
else:
    import fcntl

    def _set(descriptor: int, locked: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)

    def _forget_inherited() -> None:
        # A child that kept the descriptor would keep the lock after its parent's death.
        for lock in _alive():
            os.close(lock.descriptor)
        _open.clear()

    os.register_at_fork(after_in_child=_forget_inherited)


def _alive() -> list["Lock"]:
    return [lock for reference in _open.copy() if (lock := reference())]


class Lock:
    """Held from construction to `release`, or until its thread drops it, as Ctrl-C may."""

    thread = 0

    def __init__(self, directory: Path, timeout: float) -> None:
        self.held, self.reference = False, ref(self)
        self.directory, self.thread = directory, threading.get_ident()
        with translating(directory):
            self.descriptor = os.open(directory / "LOCK", os.O_RDWR | os.O_CREAT, 0o666)
            _open.add(self.reference)
            try:
                self._wait(timeout)
            except BaseException:
                self.release()
                raise

    def _wait(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while not self.held:
            try:
                _set(self.descriptor, True)
                self.held = True
            except (BlockingIOError, PermissionError):
                mine = (lock for lock in _alive() if lock.thread == self.thread and lock.held)
                if any(lock.directory == self.directory for lock in mine):
                    raise StateError(
                        f"this thread already has a transaction open on {self.directory}; "
                        "write through it, or end it first"
                    ) from None
                if time.monotonic() >= deadline:
                    raise BusyError(
                        f"timed out after {timeout:g} s: another writer holds {self.directory}"
                    ) from None
                time.sleep(_POLL_SECONDS)

    def release(self) -> None:
        if self.reference in _open:
            if self.held:
                _set(self.descriptor, False)
                self.held = False
            _open.remove(self.reference)
            os.close(self.descriptor)

    def __del__(self) -> None:
        # Elsewhere LMDB's own lock may still be held, and others would wait for it without end.
        if self.thread == threading.get_ident():
            self.release()

    def __enter__(self) -> "Lock":
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()
