"""Beginning and ending LMDB's write transaction, whose lock only its own thread can release."""

import _thread
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any


class Write:
    """A write transaction that ends on the thread that began it."""

    txn: Any = None

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def begin(self, start: Callable[[], Any]) -> None:
        self.txn = start()

    def can_end(self) -> bool:
        return self.thread == threading.get_ident()

    def end(self, commit: bool) -> None:
        """It may be repeated, and may follow any part of `begin`. The first call decides."""
        if self.txn is not None:
            self.txn.commit() if commit else self.txn.abort()


class RoamingWrite(Write):
    """One that any thread can end, because a thread of its own begins and ends it.

    That thread does nothing else: LMDB does not mind which one reads and writes in between. It is a
    bare thread, since Ctrl-C can confuse the `start` and `join` of a `threading.Thread`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.orders: SimpleQueue[bool] = SimpleQueue()
        self.begun, self.running = threading.Lock(), threading.Lock()
        self.failure: Exception | None = None
        self.roams = True

    def begin(self, start: Callable[[], Any]) -> None:
        self.begun.acquire()
        try:
            _thread.start_new_thread(self._keep, ([start],))
        except RuntimeError:  # too many threads, or Python is exiting
            self.roams = False
            return super().begin(start)
        self.begun.acquire()
        self._report()

    def _keep(self, start: list[Callable[[], Any]]) -> None:
        # A forked child cannot drop what this frame refers to, and must drop the environment.
        with self.running:
            if self.orders.empty():  # else it was given up before this thread ran
                self._attempt(super().begin, start.pop())
                self.begun.release()
                if self.txn is not None:
                    self._attempt(super().end, self.orders.get())

    def _attempt(self, step: Callable[[Any], None], argument: object) -> None:
        try:
            step(argument)
        except Exception as error:
            self.failure = error

    def can_end(self) -> bool:
        return self.roams or super().can_end()

    def end(self, commit: bool) -> None:
        if not self.roams:
            return super().end(commit)
        self.orders.put(commit)
        with self.running:
            pass
        if commit:
            self._report()

    def _report(self) -> None:
        failure, self.failure = self.failure, None
        if failure is not None:
            raise failure
