"""Joining: the exact Jaccard join, by prefix filtering.

Put every set's elements in one order, the rarest first. If the first element that x shares with y
is at place i of x, they share at most |x| - i. So each place has a *reach*, the largest y that can
still come to the threshold, and past a short *prefix* no y can. Two sets need comparing only if
they share an element that is within reach on both sides: the prefix and positional filters of
PPJoin. What many sets have in common comes last, and is never looked at.

A *key* is an element's hash with its low 24 bits replaced by `FARTHEST - reach`, so that sorting
brings together the sets with that element, the longest reach first.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshdb.kernels.layout import (
    COLUMN_BITS,
    FARTHEST,
    JACCARD,
    U32,
    U64,
    ElementCounts,
    Flags,
    Hashes,
    Match,
)
from lshdb.kernels.reference.batches import hash_sources
from lshdb.kernels.reference.ranking import score
from lshdb.kernels.sources import Ids, Ragged

FOOTPRINT_WORDS = 4
_BINDING = 0x2545F491


class PrefixTable(NamedTuple):
    """Set i has `hashes[bounds[i]:bounds[i + 1]]`, sorted, and its keys in `prefixes` likewise."""

    threshold: float
    hashes: Hashes
    bounds: Hashes
    prefixes: Hashes
    prefix_bounds: Hashes
    footprints: Hashes
    keys: Hashes  # sorted: those of the prefixes whose element is in more than one
    ids: Ids  # the set of each
    buckets: Hashes  # where each of equal ranges of keys begins, and then their number
    hops: Ids  # zeros, one for each key, in which `Partners.remaining` leaves notes


def hash_rows(
    sources: Iterable[bytes], salts: Hashes, needs_first: bool, binds: bool
) -> tuple[Ragged, Ragged]:
    """The sets of a table's rows, from its cells' sources, a column after another.

    Each hash loses its `COLUMN_BITS`, and is XORed with its column's salt. With `needs_first`, a
    row is empty if its first cell is. With `binds`, the cells of one hash enter all the hashes of
    a row of several cells, so that rows which differ in such a cell share nothing.

    The second result has all the hashes, in order, of each row in which more than half are repeats.
    """
    cells, sets, sequences = hash_sources(sources, False).rows(), [], []
    for row in range(count := len(cells) // len(salts)):
        parts = [c & ~COLUMN_BITS ^ salt for c, salt in zip(cells[row::count], salts, strict=True)]
        runs = parts[0] if needs_first and not len(parts[0]) else np.concatenate(parts)
        if binds and sum(len(part) > 0 for part in parts) > 1:
            bond = sum(part.item() for part in parts if len(part) == 1)
            runs = runs ^ np.uint64(bond * _BINDING % 2**64) & ~COLUMN_BITS
        sets.append(np.unique(runs))
        sequences.append(runs if len(runs) > 2 * len(sets[-1]) else runs[:0])
    return Ragged.of(sets), Ragged.of(sequences)


def _slots(hashes: Hashes, count: int) -> NDArray[np.intp]:
    return ((hashes >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)).astype(np.intp)


def count_hashes(hashes: Hashes, counts: ElementCounts, part: int, parts: int) -> None:
    """Adds one for each hash to the counter of its range, up to 65,535.

    Touches only one of equal parts of the counters, so that threads can share them.
    """
    slots, added = np.unique(_slots(hashes, len(counts)), return_counts=True)
    ours = (len(counts) * part // parts <= slots) & (slots < len(counts) * (part + 1) // parts)
    counts[slots[ours]] = np.minimum(counts[slots[ours]] + added[ours], 0xFFFF)


def cut_prefixes(
    hashes: Hashes, bounds: Hashes, counts: ElementCounts, threshold: float
) -> tuple[Hashes, Ids, Hashes]:
    """The keys of the sets' prefixes, how many each set has, and the sets' footprints.

    Elements are ordered by the three leading bits of their counts, and then by hash. One that was
    counted once is shared with no set, and gets no key. In a footprint each element flips one bit,
    so two sets differ in at least as many elements as their footprints do in bits. A set without
    keys needs none.
    """
    keys, lengths = [np.empty(0, U64)], np.zeros(len(bounds) - 1, U32)
    footprints = np.zeros((len(lengths), FOOTPRINT_WORDS), U64)
    for i, (start, stop) in enumerate(pairwise(bounds.tolist())):
        members, size = hashes[start:stop], stop - start
        counted = counts[_slots(members, len(counts))].astype(int)
        shift = np.maximum(np.frexp(counted)[1] - 3, 0)
        order = np.argsort(counted >> shift << shift, kind="stable")
        left = size - np.arange(size)
        chosen = (left / max(size, 1) >= threshold) & (counted[order] > 1)
        reach = np.minimum(left[chosen] * (1 + threshold) / threshold - size + 0.01, FARTHEST)
        keys.append((members[order[chosen]] | np.uint64(FARTHEST)) - reach.astype(U64))
        lengths[i] = len(reach)
        if len(reach):
            flips = np.bincount((members % np.uint64(256)).astype(int), minlength=256)
            footprints[i] = np.packbits(flips % 2, bitorder="little").view(U64)
    return np.concatenate(keys), lengths, footprints.ravel()


class Partners:
    """Finds the other sets that reach the threshold with a set, best first. One for each thread."""

    def __init__(self, table: PrefixTable) -> None:
        self._table = table

    def any(self, ids: Ids) -> Flags:
        """Whether each has a partner."""
        return np.array([bool(self._all(id)) for id in ids.tolist()], bool)

    def later(self, ids: Ids, enough: int) -> list[list[Match]]:
        """For each in turn its partners of higher id, until there are enough in all."""
        found, count = [], 0
        for id in ids.tolist():
            if count < enough:
                found.append([match for match in self._all(id) if match[1] > id])
                count += len(found[-1])
        return found

    def remaining(self, id: int, skip: Flags) -> list[Match]:
        """Those not flagged. A flag must stay set for all later calls on the table.

        The compiled one then need not pass a flagged set again, which keeps many copies linear.
        """
        return self._all(id, skip)

    def _all(self, id: int, skip: Flags | None = None) -> list[Match]:
        table, ours, candidates = self._table, self._members(id), set[int]()
        for key in table.prefixes[table.prefix_bounds[id] : table.prefix_bounds[id + 1]].tolist():
            lowest, highest = key & ~FARTHEST, (key | FARTHEST) - min(len(ours), FARTHEST)
            start = table.keys.searchsorted(np.uint64(lowest))
            ids = table.ids[start : table.keys.searchsorted(np.uint64(highest), "right")]
            ids = ids if skip is None else ids[~skip[ids]]
            sizes = np.minimum(table.bounds[ids + 1] - table.bounds[ids], FARTHEST)
            candidates.update(ids[sizes <= ~key & FARTHEST].tolist())
        matches = []
        for other in candidates - {id}:
            theirs = self._members(other)
            shared = len(np.intersect1d(ours, theirs, assume_unique=True))
            value = score(JACCARD, shared, len(ours), len(theirs))
            if value >= table.threshold:
                matches.append((value, other, shared, len(theirs)))
        return sorted(matches, key=lambda match: (-match[0], match[1]))

    def _members(self, id: int) -> Hashes:
        return self._table.hashes[self._table.bounds[id] : self._table.bounds[id + 1]]
