"""Iterators that let go of their snapshot before a loop that writes can bloat the file.

No page that is freed while a snapshot is open can be reused, so each commit adds to the file.
"""

import marshal
import tempfile
from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

from lshdb.store.directory import Directory
from lshdb.store.engine.failures import translating

Item = TypeVar("Item")

_BATCH = 1000
_IN_MEMORY = 1 << 24  # bytes; more go to a temporary file


def paced(steps: Iterator[Item], directory: Directory) -> Iterator[Item]:
    """Yields the items of `steps`, an iterator that holds a snapshot of the index.

    Once this process's commits have added a sixteenth to the file, and at least 1 MiB, it reads all
    the remaining items ahead, which ends the snapshot. Items must be plain values or tuples of
    them.
    """
    try:
        environment = directory.hold.environment
        limit = environment.used + max(1 << 20, environment.used // 16)
        for item in steps:
            yield item
            if environment.used > limit:
                yield from _read_ahead(steps, directory)
    finally:
        del steps  # and with it the snapshot, though a traceback may keep this frame


def _read_ahead(steps: Iterator[Item], directory: Directory) -> Iterator[Item]:
    """Drains `steps` into a temporary file, then yields its items while the index stays open."""
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as spool:
        lengths = []
        with translating("a temporary file"):
            while batch := list(islice(steps, _BATCH)):
                lengths.append(spool.write(marshal.dumps(batch)))
            spool.seek(0)
        for length in lengths:
            for item in marshal.loads(spool.read(length)):
                directory.require_open()
                yield item
