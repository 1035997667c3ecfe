"""Runs: the immutable sorted pieces of the postings, band and fields tables, and their merging."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice, pairwise
from typing import TypeAlias

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import ENTRY, LAST_KEY, U64, Entries, Hashes
from lshdb.kernels.sources import Ids, Ragged
from lshdb.store.engine.header import RunInfo
from lshdb.store.engine.keyspace import CHECKSUM_BYTES, MINHASH, RUN
from lshdb.store.engine.records import Records
from lshdb.threads import map_in_threads

BLOCK_BYTES = (32 << 10) - 16 - CHECKSUM_BYTES  # with LMDB's header, whole pages
MINHASH_BLOCK_BYTES = BLOCK_BYTES - (24 << 10)  # a search from a cold disk reads one for each band

# A commit merges the newest runs, FAN_IN or more, once the oldest of them is no larger than the
# rest. So sizes fall off geometrically, and each rewrite of an entry at least doubles its run.
FAN_IN = 4
MERGE_LIMIT = 1 << 24  # entries; a transaction holds what it writes in memory
STEP = 1 << 17  # entries that are sorted at a time
_PACKED_PIECES = 8  # of `STEP` entries; a run of so many counts as large
_PART_WEIGHT = 24  # what the arrays of a part take themselves, in entries

NO_ENTRIES: Entries = np.empty(0, ENTRY)

Piece: TypeAlias = Callable[[], Entries]
"""A function that returns the sorted entries of one range of keys, less those that cancel out.

It touches no index, so any thread may call it.
"""


class Pending:
    """A transaction's entries for one table, which wait in memory to become a run.

    `weight` measures the memory that they take, in entries.
    """

    def __init__(self) -> None:
        self.weight = self._grouped = 0
        self._parts: list[tuple[Ragged, Ids]] = []
        self._groups: list[Entries] = []
        self._sorted = NO_ENTRIES  # the last of the groups that was known to be sorted

    def add_sorted(self, entries: Entries) -> None:
        """Queues entries that are sorted."""
        if len(entries):
            self._groups.append(entries)
            self._sorted = entries
            self._grouped += len(entries) + _PART_WEIGHT
            self.weight += len(entries) + _PART_WEIGHT

    def add(self, keys: Ragged | Entries, ids: Ids) -> None:
        """Queues the keys of several sets. With the `REMOVED` bit in an id, they are removals.

        `keys` has a row for each id. Or it is grouped entries whose ids are positions in `ids`, and
        then it is changed in place and kept.
        """
        if isinstance(keys, Ragged):
            self._parts.append((keys, ids))
            self._gain(len(keys.values))
            return
        self._group()
        if (ids[1:] - ids[:-1] == 1).all():
            keys["id"] += ids[0]
        else:
            keys["id"] = ids.take(keys["id"])
        self._groups.append(keys)
        self._grouped = self.weight = self.weight + len(keys)

    def _gain(self, entries: int) -> None:
        """Counts newly queued entries, and groups those that wait once there are over `STEP`."""
        self.weight += entries + _PART_WEIGHT
        if self.weight - self._grouped > STEP:
            self._group()

    def _group(self) -> None:
        """Turns the rows that wait into one array of entries, grouped by their keys' top byte."""
        if self._parts:
            self._groups.append(kernels.group_entries(self._parts))
        self._parts, self._grouped = [], self.weight

    def entries(self) -> Entries:
        """Returns all the entries, sorted, less those that cancel out. They stay queued."""
        if not self._is_sorted():
            self._group()
            self._sorted = merged_entries(self._groups)
            self._groups, self._grouped = [self._sorted], len(self._sorted)
            self.weight = self._grouped
        return self._sorted

    def _is_sorted(self) -> bool:
        """Returns whether `_sorted` is all that is queued."""
        return not self._parts and all(group is self._sorted for group in self._groups)

    def pieces(self) -> list[Piece]:
        """Returns all the entries as pieces of about `STEP` each, in ascending order of keys."""
        self._group()
        steps = min(1 + sum(map(len, self._groups)) // STEP, 256)
        ranges = pairwise(256 * step // steps for step in range(steps + 1))
        return [partial(kernels.sort_groups, self._groups, *top_bytes) for top_bytes in ranges]


def merged_entries(groups: list[Entries]) -> Entries:
    """Returns the entries of sorted or grouped arrays in order, less those that cancel out."""
    return kernels.sort_groups(groups, 0, 256)


def in_memory(entries: Entries) -> kernels.Run:
    """Returns the kernels' handle on a run that is not stored, made of some sorted entries."""
    blocks = kernels.encode_blocks(entries, BLOCK_BYTES)
    fences = np.array([last for last, _ in blocks], U64).tobytes()
    run = kernels.Run(b"", fences, 0, bytearray(len(blocks)))
    for number, (_, block) in enumerate(blocks):
        run.hold(number, block)
    return run


def block_key(table: int, run: RunInfo, number: int) -> bytes:
    """Returns the LMDB key of the run's block with this number."""
    return RUN.pack(table, run.number) + number.to_bytes(4, "big")


def first_block(run: RunInfo, fences: Hashes) -> int:
    """Returns the number of the run's first stored block. Those below its floor are gone."""
    return bisect_left(fences.data, run.floor) if run.floor else 0


def write(records: Records, table: int, pieces: Iterable[Piece]) -> None:
    """Adds a run to the table, from pieces with ascending keys, unless they have no entries.

    Only a table's oldest run and its large ones are packed. The others take little room, and a
    search would pay for unpacking in each of them.
    """
    rest = iter(pieces)
    first = list(islice(rest, _PACKED_PIECES))
    packs = not records.state.runs[table] or len(first) == _PACKED_PIECES
    empty = RunInfo(records.state.next_run, 0)
    run = _extend(records, table, empty, [], chain(first, rest), packs)
    if run.entries:
        records.state.runs[table].append(run)
        records.state.next_run += 1


def _extend(
    records: Records,
    table: int,
    run: RunInfo,
    fences: list[int],
    pieces: Iterable[Piece],
    packs: bool = True,
) -> RunInfo:
    """Appends the pieces to a run as blocks, and returns the run with its new count.

    `fences` are those of the blocks that it has so far. They are extended, and stored. With
    `packs`, the blocks are packed if the format allows it.
    """
    limit = min(BLOCK_BYTES, MINHASH_BLOCK_BYTES) if table == MINHASH else BLOCK_BYTES
    count = run.entries
    encode = partial(_encode, limit, packs and records.scheme.format.packed_runs)
    for added, blocks in map_in_threads(encode, pieces):
        numbers = range(len(fences), len(fences) + len(blocks))
        keys = [block_key(table, run, number) for number in numbers]
        records.add_many(keys, [data for _, data in blocks])
        fences += [last for last, _ in blocks]
        count += added
    if count:
        store = records.put if run.entries else records.add
        store(RUN.pack(table, run.number), np.array(fences, U64).tobytes())
    return RunInfo(run.number, count)


def _encode(limit: int, packed: bool, piece: Piece) -> tuple[int, list[tuple[int, bytes]]]:
    """Returns a piece's count of entries, and its (fence, block) pairs of up to `limit` bytes."""
    entries = piece()
    return len(entries), kernels.encode_blocks(entries, limit, packed)


def merged(
    records: Records, table: int, runs: list[RunInfo], recent: Entries = NO_ENTRIES
) -> Iterator[Piece]:
    """Yields the merged entries of consecutive runs, as pieces with ascending keys.

    They include the `recent` entries, which are in no run.
    """
    return _merged(records, table, runs, 0, LAST_KEY, recent)


def _merged(
    records: Records,
    table: int,
    runs: list[RunInfo],
    first: int,
    last: int,
    recent: Entries = NO_ENTRIES,
) -> Iterator[Piece]:
    """Yields the merged entries of the runs whose keys are from `first` to `last`, inclusive."""
    fences = [records.fences(table, run).data for run in runs]
    held: list[dict[int, bytes]] = [{} for _ in runs]
    low = first
    for high in _range_ends(runs, fences, first, last):
        blocks = {low: list[bytes]()}
        for number, (run, lasts) in enumerate(zip(runs, fences, strict=True)):
            least = max(low, run.floor)
            start, stop = bisect_left(lasts, least), min(bisect_right(lasts, high) + 1, len(lasts))
            # A block that the last range ended in is not read again.
            held[number] = {
                block: held[number].get(block)
                or bytes(records.require(block_key(table, run, block)))
                for block in range(start, stop)
            }
            blocks.setdefault(least, []).extend(held[number].values())
        within = (recent["key"] >= low) & (recent["key"] <= high)
        yield partial(_decode, blocks, high, recent[within])
        low = high + 1


def _range_ends(runs: list[RunInfo], fences: list[memoryview], first: int, last: int) -> list[int]:
    """Cuts the keys from `first` to `last` into ranges of about `STEP` entries; returns their ends.

    It cuts at the runs' fences, since the keys of some tables are far from uniform.
    """
    entries = sum(run.entries for run in runs)
    if entries <= STEP:
        return [last]
    cuts = np.sort(np.concatenate(fences))
    blocks = max(1, len(cuts) * STEP // entries)
    cuts = cuts[(cuts >= first) & (cuts < last)]
    return [*np.unique(cuts[blocks - 1 :: blocks]).tolist(), last]


def _decode(blocks: dict[int, list[bytes]], high: int, recent: Entries) -> Entries:
    """Returns the sorted entries of blocks with keys up to `high`, merged with the `recent` ones.

    `blocks` lists them under the least key that counts in them, which their run's floor may raise.
    """
    parts = [kernels.decode_blocks([*stored], low, high) for low, stored in blocks.items()]
    if len(recent):
        parts.append(recent)
    return kernels.sort_entries(parts[0] if len(parts) == 1 else np.concatenate(parts))


def due(runs: list[RunInfo]) -> list[RunInfo]:
    """Returns the newest runs if it is time to merge them (see `FAN_IN`), and otherwise none."""
    chosen, newer = [], 0
    for count, run in enumerate(reversed(runs), 1):
        if newer + run.entries > MERGE_LIMIT:
            break
        if count >= FAN_IN and run.entries <= newer:
            chosen = runs[-count:]
        newer += run.entries
    return chosen


def overdue(runs: list[RunInfo]) -> bool:
    """Returns whether a table needs a merge in place: one has begun, or is due but too large."""
    if any(run.floor for run in runs):
        return True
    return len(runs) >= FAN_IN and 2 * runs[0].entries <= sum(run.entries for run in runs)


def merge_due(records: Records, table: int) -> None:
    """Replaces the table's newest runs by one, if `due` says that it is time."""
    runs = records.state.runs[table]
    if chosen := due(runs):
        del runs[-len(chosen) :]
        write(records, table, merged(records, table, chosen))
        for run in chosen:
            _raise_floor(records, table, run, LAST_KEY + 1)


def _raise_floor(records: Records, table: int, run: RunInfo, floor: int) -> RunInfo | None:
    """Voids a run's keys below `floor`, and removes the blocks that hold no others.

    Returns the run with its new floor, or None if nothing is left of it.
    """
    fences = records.fences(table, run)
    gone = bisect_left(fences.data, floor)
    for number in range(first_block(run, fences), gone):
        records.remove(block_key(table, run, number))
    if gone < len(fences):
        return run._replace(floor=floor)
    records.remove(RUN.pack(table, run.number))
    return None


def merge_step(records: Records, table: int, size: int) -> bool:
    """Moves about `size` bytes of the lowest keys from a table's runs into one new run.

    Returns whether any are left to move. With a commit after each step, the new run takes the pages
    that the old ones give up. The table is whole between any two steps, and the merge may be left
    there for good.
    """
    runs = records.state.runs[table]
    # Runs with a floor are those of a merge under way. If there are none, a merge of all begins.
    old = [run for run in runs if run.floor] or runs[:]
    if not old or (len(old) == 1 and not old[0].floor):
        return False
    first, newer = old[0].floor, [run for run in runs if run not in old]
    cuts = np.sort(np.concatenate([records.fences(table, run) for run in old]))
    cuts = cuts[cuts >= first]
    blocks = size * records.state.records[table] // records.state.sizes[table]
    last = cuts.item(max(blocks - 1, 0)) if blocks < len(cuts) else LAST_KEY
    pieces = _merged(records, table, old, first, last)
    # The run that the last step filled, unless another writer has merged it away since.
    if newer and (fences := records.fences(table, newer[0])).item(-1) < first:
        runs[:] = [_extend(records, table, newer[0], fences.tolist(), pieces), *newer[1:]]
    else:
        runs.clear()
        write(records, table, pieces)
        runs += newer
    left = [rest for run in old if (rest := _raise_floor(records, table, run, last + 1))]
    runs[:0] = left
    return bool(left)
