"""The exact Jaccard join of some sets, on every core and in bounded memory.

`lshdb.kernels.reference.joining` describes the method. It works on a copy of the sets' hashes, so
it serves the members of an index and the rows of a file alike.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lshdb import kernels
from lshdb.kernels.layout import (
    ENTRY,
    MAX_REACH,
    U32,
    U64,
    ElementCounts,
    Entries,
    Flags,
    Hashes,
    Match,
)
from lshdb.kernels.reference.joining import PrefixTable
from lshdb.kernels.sources import Ids
from lshdb.search.spill import SpillArray
from lshdb.threads import WORKERS, map_in_threads

# It is called with the name of a stage, how much of that is done, and how much there is.
JoinProgress: TypeAlias = Callable[[str, int, int], object]

MOST_COUNTERS = 7 << 25  # two bytes each. With fewer than elements, the order is only rougher
STEP = 1 << 19  # elements that a thread takes at a time
_QUERIES = 1024  # sets whose partners a thread looks for at a time
_ENOUGH = 1 << 14  # matches that a thread finds ahead of their use
_KEYS_PER_BUCKET = 8
_SAMPLE = 128  # entries from which `effort` is estimated


def silent(stage: str, done: int, total: int) -> None:
    """Ignores a join's progress, for a caller who wants no report."""


class SetCollection:
    """Sets of numbers held end to end, with ids from 0 in the order added.

    They move to a temporary file when they outgrow memory, which a `roomy` collection does later.
    """

    def __init__(self, dtype: DTypeLike = U64, roomy: bool = False) -> None:
        self._values, self._bounds = SpillArray(dtype, roomy), SpillArray(U64)
        self._bounds.append(np.zeros(1, U64))

    def __len__(self) -> int:
        return self._bounds.length - 1

    def extend(self, values: NDArray[Any], sizes: NDArray[Any]) -> None:
        """Adds sets, given their values end to end and how many each set has."""
        self._bounds.append(np.cumsum(sizes, dtype=U64) + np.uint64(self._values.length))
        self._values.append(values)

    @cached_property
    def arrays(self) -> tuple[Hashes, Hashes]:
        """The values and the bounds: set i is `values[bounds[i] : bounds[i + 1]]`.

        Nothing may be added once this has been read.
        """
        return self._values.array(), self._bounds.array()

    def __getitem__(self, id: int) -> Hashes:
        values, bounds = self.arrays
        return values[bounds.item(id) : bounds.item(id + 1)]


class PrefixJoin:
    """Finds every pair of sets that reaches a Jaccard threshold, by prefix filtering.

    Each set must be sorted, distinct hashes, and the threshold above 0. Two sets that reach it are
    each other's partners.
    """

    def __init__(
        self, sets: SetCollection, threshold: float, progress: JoinProgress = silent
    ) -> None:
        self._table, self._progress = _build_table(*sets.arrays, threshold, progress), progress
        self._partners = kernels.Partners(self._table)
        bounds = self._table.prefix_bounds
        # A set with an empty prefix shares no rare element, and so has no partner.
        self._suspects: Ids = np.flatnonzero(bounds[1:] != bounds[:-1]).astype(U32)

    def effort(self) -> float:
        """Estimates how many list entries must be read to rule out the sets without a partner."""
        table = self._table
        step = 1 + len(table.keys) // _SAMPLE
        alone = ~self._partners.any(table.ids[::step].copy())
        keys, ids = table.keys[::step][alone] | np.uint64(MAX_REACH), table.ids[::step][alone]
        sizes = np.minimum(table.bounds[ids + 1] - table.bounds[ids], MAX_REACH)
        starts = table.keys.searchsorted(keys - np.uint64(MAX_REACH))
        return float(step * (table.keys.searchsorted(keys - sizes, "right") - starts).sum())

    def partnered(self) -> Ids:
        """Returns the ids of the sets that have a partner, ascending.

        Ruling out the others is most of a join's work, so it is done on every core.
        """

        def sift(ids: Ids) -> Ids:
            return ids[kernels.Partners(self._table).any(ids)]

        return np.concatenate([np.empty(0, U32), *map_in_threads(sift, self._batches())])

    def remaining(self, id: int, done: Flags) -> list[Match]:
        """Returns the set's partners that are not flagged in `done`, best first.

        A flag that is set must stay set in later calls.
        """
        return self._partners.remaining(id, done)

    def restart(self) -> None:
        """Forgets the flags that `remaining` was given, so that it can be called with others."""
        self._table.hops[:] = 0

    def pairs(self) -> Iterator[tuple[int, list[Match]]]:
        """Yields the id of each set that has partners of higher id, and those, best first."""

        def begin(ids: Ids) -> tuple[Ids, list[list[Match]]]:
            return ids, kernels.Partners(self._table).later(ids, _ENOUGH)

        for ids, found in map_in_threads(begin, self._batches()):
            while found:
                for id, partners in zip(ids.tolist(), found, strict=False):
                    if partners:
                        yield id, partners
                ids = ids[len(found) :]
                found = self._partners.later(ids, _ENOUGH)

    def _batches(self) -> Iterator[Ids]:
        """Yields the ids of the sets that may have a partner, in batches, reporting progress."""
        for start in range(0, len(self._suspects), _QUERIES):
            self._progress("comparing", start, len(self._suspects))
            yield self._suspects[start : start + _QUERIES]


def _build_table(
    hashes: Hashes, bounds: Hashes, threshold: float, progress: JoinProgress
) -> PrefixTable:
    """Returns the sets' prefixes, and the sorted lists that lead from an element to its sets."""
    prefixes, footprints, entries, edges = _cut_prefixes(hashes, bounds, threshold, progress)
    keys, ids = SpillArray(U64), SpillArray(U32)

    def merge(part: int) -> Entries:
        pieces = [entries[start:stop] for start, stop in edges[:, part : part + 2].tolist()]
        joined = np.concatenate([piece.view(np.uint8) for piece in (entries[:0], *pieces)])
        return _shared_entries(kernels.sort_entries(joined.view(ENTRY)))

    parts = edges.shape[1] - 1
    for part, merged in enumerate(map_in_threads(merge, range(parts))):
        progress("sorting", part, parts)
        keys.append(merged["key"])
        ids.append(merged["id"])
    listed = keys.array()
    buckets = np.append(
        listed.searchsorted(_range_starts(len(listed) // _KEYS_PER_BUCKET)), len(listed)
    )
    lists = listed, ids.array(), buckets.astype(U64), np.zeros(len(listed), U32)
    return PrefixTable(threshold, hashes, bounds, *prefixes.arrays, footprints, *lists)


def _cut_prefixes(
    hashes: Hashes, bounds: Hashes, threshold: float, progress: JoinProgress
) -> tuple[SetCollection, Hashes, Entries, NDArray[np.intp]]:
    """Returns the sets' prefixes, their footprints, the prefixes as sorted runs, and edges.

    The edges have a row for each run: where each of some equal ranges of keys begins in it, and
    where it ends. So the runs can be merged one range at a time.
    """
    counts = _count_elements(hashes, progress)
    ranges = _range_starts(min(len(hashes) // (2 * STEP), 512))

    def cut(span: tuple[int, int]) -> tuple[Hashes, Ids, Hashes, Entries]:
        first, stop = span
        keys, sizes, footprint_words = kernels.cut_prefixes(
            hashes, bounds[first : stop + 1], counts, threshold
        )
        run = np.empty(len(keys), ENTRY)
        run["key"], run["id"] = keys, np.arange(first, stop, dtype=U32).repeat(sizes)
        return keys, sizes, footprint_words, kernels.sort_entries(run)

    firsts = bounds.searchsorted(np.arange(STEP, len(hashes), STEP, dtype=U64)).tolist()
    steps = sorted({*firsts, *range(0, len(bounds), STEP // 8), len(bounds) - 1})
    prefixes, footprints, entries = SetCollection(), SpillArray(U64), SpillArray(ENTRY)
    edges = np.empty((len(steps) - 1, len(ranges) + 1), np.intp)
    for number, (keys, sizes, footprint_words, run) in enumerate(
        map_in_threads(cut, pairwise(steps))
    ):
        progress("choosing", steps[number], steps[-1])
        edges[number] = np.append(run["key"].searchsorted(ranges), len(run)) + entries.length
        prefixes.extend(keys, sizes)
        footprints.append(footprint_words)
        entries.append(run)
    return prefixes, footprints.array(), entries.array(), edges


def _count_elements(hashes: Hashes, progress: JoinProgress) -> ElementCounts:
    """Counts how often each hash occurs, roughly: several hashes may share a counter."""
    counts = np.zeros(min(len(hashes) + 1, MOST_COUNTERS), np.uint16)
    parts = min(WORKERS, 1 + len(hashes) // STEP)
    for start in range(0, len(hashes), 32 * STEP):
        progress("counting", start, len(hashes))
        tasks = [(hashes[start : start + 32 * STEP], counts, part, parts) for part in range(parts)]
        list(map_in_threads(lambda task: kernels.count_hashes(*task), tasks))
    return counts


def _range_starts(about: int) -> Hashes:
    """Splits the 64-bit keys into equal ranges, and returns the least key of each.

    Their number is the next power of two above `about`, and at least two.
    """
    bits = max(about.bit_length(), 1)
    return np.arange(1 << bits, dtype=U64) << np.uint64(64 - bits)


def _shared_entries(entries: Entries) -> Entries:
    """Returns those of the sorted entries whose element is also in another entry."""
    keys, wanted = entries["key"], np.zeros(len(entries), bool)
    wanted[1:] = (keys[1:] ^ keys[:-1]) <= MAX_REACH
    wanted[:-1] |= wanted[1:].copy()
    return entries.compress(wanted)
