"""Runs: the immutable sorted pieces of the postings and the band tables, and their merging."""

from collections.abc import Iterable, Iterator

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import LAST_KEY, U64, Entries
from lshdb.store.engine.header import RunInfo
from lshdb.store.engine.keyspace import CHECKSUM_BYTES, RUN
from lshdb.store.engine.records import Records

BLOCK_BYTES = (32 << 10) - 16 - CHECKSUM_BYTES  # with LMDB's header, whole pages

# A commit merges the newest runs, FAN_IN or more, once the oldest of them is at most RATIO times
# the rest. So sizes fall off geometrically, and an entry is rewritten a few times a level.
FAN_IN = 4
RATIO = 3
MERGE_LIMIT = 1 << 24  # entries; a transaction holds what it writes in memory
STEP = 1 << 18  # entries that a merge decodes at a time


def block_key(table: int, run: RunInfo, number: int) -> bytes:
    return RUN.pack(table, run.number) + number.to_bytes(4, "big")


def write(records: Records, table: int, batches: Iterable[Entries]) -> None:
    """Adds one run, from sorted batches of ascending keys. No entries make no run."""
    run, fences, count = RunInfo(records.state.next_run, 0), list[int](), 0
    for entries in batches:
        count += len(entries)
        for last, block in kernels.encode_blocks(entries, BLOCK_BYTES):
            records.add(block_key(table, run, len(fences)), block)
            fences.append(last)
    if count:
        records.add(RUN.pack(table, run.number), np.array(fences, U64).tobytes())
        records.state.runs[table].append(RunInfo(run.number, count))
        records.state.next_run += 1


def merged(records: Records, table: int, runs: list[RunInfo]) -> Iterator[Entries]:
    """The entries of consecutive runs, sorted and cancelled, a range of keys at a time."""
    fences = [records.fences(table, run) for run in runs]
    # Keys are hashes, so equal ranges hold about equally many.
    width = LAST_KEY // (1 + sum(run.entries for run in runs) // STEP) + 1
    for low in range(0, LAST_KEY + 1, width):
        high, blocks = min(low + width - 1, LAST_KEY), []
        for run, lasts in zip(runs, fences, strict=True):
            first = int(lasts.searchsorted(np.uint64(low)))
            stop = min(int(lasts.searchsorted(np.uint64(high), "right")) + 1, len(lasts))
            blocks += [records.require(block_key(table, run, n)) for n in range(first, stop)]
        yield kernels.sort_entries(kernels.decode_blocks(blocks, low, high))


def due(runs: list[RunInfo]) -> list[RunInfo]:
    """The newest runs, if it is time to merge them."""
    chosen, newer = [], 0
    for count, run in enumerate(reversed(runs), 1):
        if newer + run.entries > MERGE_LIMIT:
            break
        if count >= FAN_IN and run.entries <= RATIO * newer:
            chosen = runs[-count:]
        newer += run.entries
    return chosen


def merge_due(records: Records, table: int) -> None:
    runs = records.state.runs[table]
    if chosen := due(runs):
        del runs[-len(chosen) :]
        write(records, table, merged(records, table, chosen))
        for run in chosen:
            for number in range(len(records.fences(table, run))):
                records.remove(block_key(table, run, number))
            records.remove(RUN.pack(table, run.number))
