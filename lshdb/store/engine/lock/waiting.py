"""The queue for the writer's lock, without which a writer that comes straight back always wins.

The LOCK file holds a slot for each waiter: when it came, and when it was last seen. One that is
killed or suspended loses its place in a moment. The queue only orders: the lock alone excludes, so
nothing is at risk if it cannot be written, or from a release that does not know of it.
"""

import struct
import time
from contextlib import suppress
from io import FileIO

from lshdb.kernels import Scope

_SLOT = struct.Struct("<dd")
_START = _SLOT.size  # Windows lets nobody else read the byte that is locked
_SLOTS = 1024
_RENEW_SECONDS, _EXPIRE_SECONDS = 0.05, 0.5


class QueuePlace(Scope["QueuePlace"]):
    """A writer's place in the queue. It takes a slot only if it must wait, and frees it on exit."""

    def __init__(self, file: FileIO) -> None:
        self.file, self.came, self.seen = file, time.time(), 0.0
        self.slot: int | None = None
        self.waiters: dict[int, float] = {}  # by slot, when each living waiter came

    def count_ahead(self) -> int:
        """Reads the queue again, and returns how many living waiters came before this one."""
        self.file.seek(_START)
        table, now = self.file.read(_SLOTS * _SLOT.size), time.time()
        slots = _SLOT.iter_unpack(table[: len(table) - len(table) % _SLOT.size])
        self.waiters = {
            slot: came
            for slot, (came, seen) in enumerate(slots)
            if abs(now - seen) < _EXPIRE_SECONDS
        }
        return sum(came < self.came for came in self.waiters.values())

    def keep(self) -> None:
        """Takes a free slot, or renews its own before it expires. Call it after `count_ahead`."""
        # The slot is lost if it has expired, or if another waiter chose the same one.
        if self.slot is None or self.waiters.get(self.slot) != self.came:
            self.slot = min({*range(len(self.waiters) + 1)}.difference(self.waiters))
        elif abs(time.time() - self.seen) < _RENEW_SECONDS:
            return
        self.seen = time.time()
        self._write(self.slot, self.came, self.seen)

    def _write(self, slot: int, came: float, seen: float) -> None:
        """Writes a waiter's two times into a slot, and ignores a failure. Zeros free the slot."""
        with suppress(OSError):
            self.file.seek(_START + slot * _SLOT.size)
            self.file.write(_SLOT.pack(came, seen))

    def _begin(self) -> "QueuePlace":
        return self

    def _end(self) -> None:
        if self.slot is not None:
            self._write(self.slot, 0, 0)
