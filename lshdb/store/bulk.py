"""Storing more sets at once than a transaction should hold in memory.

LMDB keeps a transaction's pages on the heap. So such a write moves to a new generation, which it
fills in many commits that nobody sees, and which becomes the live one in a single step.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import chain

from lshdb.store.directory import mark_moved, require_sound_pages
from lshdb.store.engine import generations
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.failures import translating
from lshdb.store.tables import rewrite
from lshdb.store.tables.packing import PackedSets
from lshdb.store.tables.writer import Writer

MOVE_BYTES = 1 << 29  # what a transaction may hold, by `PackedSets.weight`, before it moves


def store_and_commit(writer: Writer, batches: Iterator[PackedSets]) -> int:
    """Stores the batches and commits, all or nothing. Returns how many sets were given.

    The writer must hold the index's lock, and only `close` may follow.
    """
    old = writer.environment
    # Moving copies the index, which is worth it only for a write that is large beside it.
    room, count = max(MOVE_BYTES, old.used_bytes() // 2), 0
    for packed in batches:
        if room < 0 and os.access(old.path.parent, os.W_OK):
            return count + _move(writer, chain([packed], batches))
        writer.store(packed)
        count += packed.given
        room -= packed.weight()
    writer.commit()
    return count


def _move(writer: Writer, batches: Iterator[PackedSets]) -> int:
    """Switches to a generation with all that the writer sees and the batches, whose sets it counts.

    The batches come from the caller's code, so their errors pass untranslated.
    """
    old, directory = writer.environment, writer.environment.path.parent
    writer.merges = False
    writer.flush()
    writer.settle()
    with ExitStack() as switch:
        with translating(directory):
            require_sound_pages(writer)
            path = switch.enter_context(generations.succession(directory, old.path))
            rewrite.compact(writer, path, _unreported)
            old.end_write()  # this frees its pages
            new = Environment.hold(path, durable=False)  # the switch syncs it
        try:
            count = rewrite.fill(new, batches, _unreported)
        finally:
            new.release()
        with translating(directory):
            mark_moved(old)
            switch.close()
    old.retire()
    with suppress(OSError):
        generations.clear_leftovers(directory, path)
    return count


def _unreported(stage: str, done: int, total: int, unit: str) -> None:
    """Takes a rewrite's progress, which a write has nobody to tell of."""
