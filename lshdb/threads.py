"""Running kernels on the other cores, and waiting for the disk on another thread.

`concurrent.futures` refuses all work once the main thread has ended, while other threads and exit
handlers may still use an index. Here the caller does whatever no thread can be had for.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

WORKERS = min(os.cpu_count() or 1, 4)  # one thread feeds them, and keeps no more busy


class Task(Generic[Result]):
    """A call that is made once, by a pool's thread or by whoever first asks for its result."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work: Callable[[], Result] | None = work
        self._error: BaseException | None = None
        self._lock = Lock()

    def done(self) -> bool:
        """Tells whether the work has ended, with a result or with an error."""
        return self._work is None

    def run(self) -> None:
        """Does the work, or waits for the thread that is doing it. Keeps any error for `result`."""
        with self._lock:
            if self._work is not None:
                try:
                    self._value = self._work()
                except BaseException as error:
                    self._error = error
                self._work = None

    def result(self) -> Result:
        """Returns the work's result or raises its error, first doing it if no thread has."""
        self.run()
        if self._error is not None:
            raise self._error
        return self._value


class Pool:
    """Runs tasks on up to `size` threads, which start on demand and end with the `with` block."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._threads: list[Thread] = []
        self._tasks: SimpleQueue[Task[Any] | None] = SimpleQueue()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Task[Result]:
        """Queues `function(*arguments)`, and returns its task.

        If no thread can be started, the call is made when the task's result is asked for.
        """
        if len(self._threads) < self._size and not sys.is_finalizing():
            thread = Thread(target=self._serve, name="lshdb", daemon=True)
            with suppress(RuntimeError):  # too many threads, or Python is exiting
                thread.start()
                self._threads.append(thread)
        task = Task(partial(function, *arguments))
        if self._threads:
            self._tasks.put(task)
        return task

    def _serve(self) -> None:
        """Runs queued tasks on this thread, until the None that closes the pool."""
        while (task := self._tasks.get()) is not None:
            task.run()
            del task  # so that an idle thread does not keep the result alive
        self._tasks.put(None)  # for the next thread

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._tasks.put(None)
        if not sys.is_finalizing():  # by then daemon threads no longer run, and may never end
            for thread in self._threads:
                thread.join()


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int = WORKERS
) -> Generator[Result, None, None]:
    """Yields `function(item)` for each item in order, computed on threads a few items in advance.

    An error is raised in its item's turn, and a single item starts no thread. The items are drawn
    on the calling thread. The function should leave the GIL alone nearly all the time: LMDB gives
    it up at every call, and then has to wait for it.
    """
    rest = iter(items)
    first = list(islice(rest, 2))
    if len(first) < 2:
        yield from map(function, first)
        return
    running = deque[Task[Result]]()
    with Pool(workers) as pool:
        for item in chain(first, rest):
            running.append(pool.submit(function, item))
            if len(running) > workers + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def read_ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """Yields the items, drawing each on another thread while the caller uses the one before.

    An error is raised in its item's turn.
    """
    rest = iter(items)
    with Pool(1) as pool:
        drawn = list(islice(rest, 1))
        while drawn:
            coming: Task[list[Item]] = pool.submit(list, islice(rest, 1))
            yield drawn.pop()
            drawn = coming.result()


@contextmanager
def in_background(work: Callable[[], object]) -> Iterator[Callable[[], bool]]:
    """Calls `work` on another thread while the `with` block runs.

    The block is given a function that tells whether the work is done. The block's end waits for the
    work, or does it if no thread has. If both raise an error, the work's is the one raised.
    """
    with Pool(1) as pool:
        task = pool.submit(work)
        try:
            yield task.done
        finally:
            task.result()
