"""Running kernels on the other cores."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

WORKERS = min(os.cpu_count() or 1, 4)  # one thread feeds them, and keeps no more busy


def ahead(
    function: Callable[[Item], Result], items: Iterable[Item]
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
    from concurrent.futures import Future, ThreadPoolExecutor

    running = deque[Future[Result]]()
    with ThreadPoolExecutor(WORKERS, "lshdb") as pool:
        for item in chain(first, rest):
            running.append(pool.submit(function, item))
            if len(running) > WORKERS + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
