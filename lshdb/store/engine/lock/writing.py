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
        """Begins the transaction by calling `start`, and keeps it as `txn`."""
        self.txn = start()

    def can_end(self) -> bool:
        """Returns whether the calling thread may commit or abort the transaction."""
        return self.thread == threading.get_ident()

    def end(self, commit: bool) -> None:
        """Commits or aborts the transaction.

        It may be repeated, and may follow any part of `begin`. The first call decides.
        """
        if self.txn is None:
            return
        if commit:
            self.txn.commit()
        else:
            self.txn.abort()


class RoamingWrite(Write):
    """A write transaction that any thread can end, because a helper thread begins and ends it.

    That thread does nothing else: LMDB does not mind which one reads and writes in between. It is a
    bare thread, since Ctrl-C can confuse the `start` and `join` of a `threading.Thread`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.orders: SimpleQueue[bool] = SimpleQueue()  # True to commit, False to abort
        self.begun, self.running = threading.Lock(), threading.Lock()
        self.failure: Exception | None = None
        self.roams = True

    def begin(self, start: Callable[[], Any]) -> None:
        """Has a new thread call `start`, and waits for it. Without a thread, it acts as `Write`."""
        self.begun.acquire()
        try:
            _thread.start_new_thread(self._run_helper, ([start],))
        except RuntimeError:  # too many threads, or Python is exiting
            self.roams = False
            return super().begin(start)
        self.begun.acquire()
        self._raise_failure()

    def _run_helper(self, start: list[Callable[[], Any]]) -> None:
        """Runs on the helper thread: begins the transaction, and ends it when ordered to.

        `start` comes in a list, which is emptied: a forked child must drop the environment, and
        cannot drop what this frame refers to.
        """
        with self.running:
            if self.orders.empty():  # else it was given up before this thread ran
                self._attempt(super().begin, start.pop())
                self.begun.release()
                if self.txn is not None:
                    self._attempt(super().end, self.orders.get())

    def _attempt(self, step: Callable[[Any], None], argument: object) -> None:
        """Calls `step(argument)`, and saves any exception for the waiting thread to raise."""
        try:
            step(argument)
        except Exception as error:
            self.failure = error

    def can_end(self) -> bool:
        return self.roams or super().can_end()

    def end(self, commit: bool) -> None:
        """Has the helper thread commit or abort, waits for it, and raises if a commit failed."""
        if not self.roams:
            return super().end(commit)
        self.orders.put(commit)
        with self.running:
            pass  # the helper thread holds this lock until it has ended the transaction
        if commit:
            self._raise_failure()

    def _raise_failure(self) -> None:
        """Raises, once, the exception that the helper thread has saved, if there is one."""
        failure, self.failure = self.failure, None
        if failure is not None:
            raise failure
