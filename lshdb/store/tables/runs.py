"""Runs: the immutable sorted pieces of the postings, band and fields tables, and their merging."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import LAST_KEY, U64, Entries, Hashes
from lshdb.kernels.sources import Ids, Ragged
from lshdb.store.engine.header import RunInfo
from lshdb.store.engine.keyspace import CHECKSUM_BYTES, MINHASH, RUN
from lshdb.store.engine.records import Records
from lshdb.threads import ahead

BLOCK_BYTES = (32 << 10) - 16 - CHECKSUM_BYTES  # with LMDB's header, whole pages
MINHASH_BLOCK_BYTES = BLOCK_BYTES - (24 << 10)  # a search from a cold disk reads one for each band

# A commit merges the newest runs, FAN_IN or more, once the oldest of them is at most RATIO times
# the rest. So sizes fall off geometrically, and an entry is rewritten a few times a level.
FAN_IN = 4
RATIO = 3
MERGE_LIMIT = 1 << 24  # entries; a transaction holds what it writes in memory
STEP = 1 << 18  # entries that are sorted at a time
_PART_WEIGHT = 40  # what the arrays of a part take themselves, in entries


class Pending:
    """Entries that wait to become a run."""

    def __init__(self) -> None:
        self.weight = self._grouped = 0
        self._parts: list[tuple[Ragged, Ids]] = []
        self._groups: list[Entries] = []

    def add(self, keys: Ragged, ids: Ids) -> None:
        self._parts.append((keys, ids))
        self.weight += len(keys.values) + _PART_WEIGHT
        if self.weight - self._grouped > STEP:
            self._group()

    def _group(self) -> None:
        self._groups.append(kernels.group_entries(self._parts))
        self._parts, self._grouped = [], self.weight

    def sorted(self) -> Iterator[Entries]:
        """Sorted and cancelled, a range of keys at a time."""
        self._group()
        steps = min(1 + sum(map(len, self._groups)) // STEP, 256)
        ranges = pairwise(256 * step // steps for step in range(steps + 1))
        return ahead(lambda top_bytes: kernels.sort_groups(self._groups, *top_bytes), ranges)


def block_key(table: int, run: RunInfo, number: int) -> bytes:
    return RUN.pack(table, run.number) + number.to_bytes(4, "big")


def first_block(run: RunInfo, fences: Hashes) -> int:
    """Those before it lie below the floor, and are gone."""
    return int(fences.searchsorted(np.uint64(run.floor)))


def write(records: Records, table: int, batches: Iterable[Entries]) -> None:
    """Adds one run, from sorted batches of ascending keys. No entries make no run."""
    run = _extend(records, table, RunInfo(records.state.next_run, 0), [], batches)
    if run.entries:
        records.state.runs[table].append(run)
        records.state.next_run += 1


def _extend(
    records: Records, table: int, run: RunInfo, fences: list[int], batches: Iterable[Entries]
) -> RunInfo:
    limit = min(BLOCK_BYTES, MINHASH_BLOCK_BYTES) if table == MINHASH else BLOCK_BYTES
    count = run.entries
    for added, blocks in ahead(partial(_encode, limit), batches):
        keys = [block_key(table, run, len(fences) + i) for i in range(len(blocks))]
        records.add_many(keys, [block for _, block in blocks])
        fences += (last for last, _ in blocks)
        count += added
    if count:
        records.put(RUN.pack(table, run.number), np.array(fences, U64).tobytes())
    return RunInfo(run.number, count)


def _encode(limit: int, entries: Entries) -> tuple[int, list[tuple[int, bytes]]]:
    return len(entries), kernels.encode_blocks(entries, limit)


def merged(records: Records, table: int, runs: list[RunInfo]) -> Iterator[Entries]:
    """The entries of consecutive runs, sorted and cancelled, a range of keys at a time."""
    return _merged(records, table, runs, 0, LAST_KEY)


def _merged(
    records: Records, table: int, runs: list[RunInfo], first: int, last: int
) -> Iterator[Entries]:
    fences = [records.fences(table, run) for run in runs]
    # Keys are hashes, so equal ranges hold about equally many.
    width = LAST_KEY // (1 + sum(run.entries for run in runs) // STEP) + 1

    def read(low: int) -> tuple[dict[int, list[bytes]], int]:
        """Copies of the range's blocks, by the least key that counts in them; and its last key."""
        high, found = min(low + width - 1, last), {low: list[bytes]()}
        for run, lasts in zip(runs, fences, strict=True):
            least = max(low, run.floor)
            start = int(lasts.searchsorted(np.uint64(least)))
            stop = min(int(lasts.searchsorted(np.uint64(high), "right")) + 1, len(lasts))
            keys = [block_key(table, run, number) for number in range(start, stop)]
            found.setdefault(least, []).extend(records.require_many(keys))
        return found, high

    return ahead(_decode, map(read, range(first, last + 1, width)))


def _decode(stored: tuple[dict[int, list[bytes]], int]) -> Entries:
    found, high = stored
    parts = [kernels.decode_blocks([*blocks], low, high) for low, blocks in found.items()]
    return kernels.sort_entries(parts[0] if len(parts) == 1 else np.concatenate(parts))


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
            _raise_floor(records, table, run, LAST_KEY + 1)


def _raise_floor(records: Records, table: int, run: RunInfo, floor: int) -> RunInfo | None:
    """Removes the blocks that lie wholly below it. Returns what is left of the run."""
    fences = records.fences(table, run)
    left = run._replace(floor=floor) if floor <= fences.item(-1) else None
    for number in range(
        first_block(run, fences), first_block(left, fences) if left else len(fences)
    ):
        records.remove(block_key(table, run, number))
    if left is None:
        records.remove(RUN.pack(table, run.number))
    return left


def merge_step(records: Records, table: int, size: int) -> bool:
    """Moves about `size` bytes of the lowest keys from a table's runs to one. False once all have.

    With a commit after each step, the new run takes the pages that the old ones give up. The
    table is whole between any two steps, and the merge may be left there for good.
    """
    runs = records.state.runs[table]
    old = [run for run in runs if run.floor] or runs[:]
    if not old or (len(old) == 1 and not old[0].floor):
        return False
    first, newer = old[0].floor, [run for run in runs if run not in old]
    last = min(first + LAST_KEY * size // records.state.sizes[table], LAST_KEY)
    batches = _merged(records, table, old, first, last)
    # The run that the last step filled, unless another writer has merged it away since.
    if newer and (fences := records.fences(table, newer[0])).item(-1) < first:
        runs[:] = [_extend(records, table, newer[0], fences.tolist(), batches), *newer[1:]]
    else:
        runs.clear()
        write(records, table, batches)
        runs += newer
    left = [rest for run in old if (rest := _raise_floor(records, table, run, last + 1))]
    runs[:0] = left
    return bool(left)
