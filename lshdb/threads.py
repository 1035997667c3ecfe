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
    """Work that is done once, by the first thread that comes to it."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work: Callable[[], Result] | None = work
        self._error: BaseException | None = None
        self._turn = Lock()

    def done(self) -> bool:
        return self._work is None

    def run(self) -> None:
        with self._turn:
            if self._work is not None:
                try:
                    self._value = self._work()
                except BaseException as error:
                    self._error = error
                self._work = None

    def result(self) -> Result:
        self.run()
        if self._error is not None:
            raise self._error
        return self._value


class Pool:
    """Up to `size` threads, for the length of a `with` block."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._threads: list[Thread] = []
        self._tasks: SimpleQueue[Task[Any] | None] = SimpleQueue()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Task[Result]:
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
        deque(map(Task.run, iter(self._tasks.get, None)), 0)
        self._tasks.put(None)  # for the next thread

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._tasks.put(None)
        for thread in () if sys.is_finalizing() else self._threads:
            thread.join()


def ahead(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int = WORKERS
) -> Generator[Result, None, None]:
    """`map`, with the function on worker threads, a few items ahead. One item starts no thread.

    The items are drawn on the calling thread. The function should leave the GIL alone nearly all
    the time: LMDB gives it up at every call, and then has to wait for it.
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


@contextmanager
def beside(work: Callable[[], object]) -> Iterator[Callable[[], bool]]:
    """Does the work on a thread while the block runs, which can ask whether it is done.

    The block's end waits for it, or does it. Its error comes before the block's.
    """
    with Pool(1) as pool:
        task = pool.submit(work)
        try:
            yield task.done
        finally:
            task.result()
