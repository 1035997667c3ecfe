"""Joining: the exact Jaccard join, by prefix filtering.

Put every set's elements in one order, the rarest first. If the first element that x shares with y
is at place i of x, they share at most |x| - i. So each place has a *reach*, the largest y that can
still come to the threshold, and past a short *prefix* no y can. Two sets need comparing only if
they share an element that is within reach on both sides: the prefix and positional filters of
PPJoin. What many sets have in common comes last, and is never looked at.

A *key* is an element's hash with its low 24 bits replaced by `MAX_REACH - reach`, so that sorting
brings together the sets with that element, the longest reach first.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshdb.kernels.layout import (
    COLUMN_BITS,
    JACCARD,
    MAX_REACH,
    U32,
    U64,
    ElementCounts,
    Flags,
    Hashes,
    Match,
)
from lshdb.kernels.reference.batches import hash_sources
from lshdb.kernels.reference.ranking import best_first, score
from lshdb.kernels.sources import Ids, Ragged

FOOTPRINT_WORDS = 4  # a footprint has 256 bits; see `cut_prefixes`
_BINDING_MULTIPLIER = 0x2545F491


class PrefixTable(NamedTuple):
    """The sets of a join, with an inverted index of their prefixes.

    threshold: the Jaccard similarity that a pair must reach.
    hashes, bounds: set i has the sorted hashes `hashes[bounds[i] : bounds[i + 1]]`.
    prefixes, prefix_bounds: the keys of each set's prefix, laid out in the same way.
    footprints: `FOOTPRINT_WORDS` words for each set, from `cut_prefixes`.
    keys, ids: the sorted keys whose element is in more than one prefix, and the set of each.
    buckets: where each of some equal ranges of keys begins in `keys`, and then `len(keys)`.
    hops: a zero for each key, at first. The compiled `Partners.remaining` notes here how far it can
        jump over sets that are flagged.
    """

    threshold: float
    hashes: Hashes
    bounds: Hashes
    prefixes: Hashes
    prefix_bounds: Hashes
    footprints: Hashes
    keys: Hashes
    ids: Ids
    buckets: Hashes
    hops: Ids


def hash_rows(
    sources: Iterable[bytes], salts: Ragged, needs_first: bool, binds: bool
) -> tuple[Ragged, Ragged]:
    """Turns the rows of a table into sets of hashes, and returns the sets and some sequences.

    A row's set is the distinct hashes of all its cells, ascending. Its sequence is all its hashes
    in order if more than half of them are repeats, and is otherwise empty.

    sources: the source of every cell, the whole of one row before the next.
    salts: for each row, a word for each of its cells. A hash has its `COLUMN_BITS` cleared, and is
        then XORed with its cell's salt.
    needs_first: makes a row empty if its first cell is.
    binds: in a row with several cells that are not empty, mixes every cell that has just one hash
        into all the row's hashes, so that rows which differ in such a cell share nothing.
    """
    cells, sets, sequences = iter(hash_sources(sources, False).rows()), [], []
    for row_salts in salts.rows():
        salted = [(next(cells) & ~COLUMN_BITS) ^ salt for salt in row_salts]
        hashes = salted[0] if needs_first and not len(salted[0]) else np.concatenate(salted)
        filled = [cell for cell in salted if len(cell)]
        if binds and len(filled) > 1:
            bond = sum(cell.item() for cell in filled if len(cell) == 1)
            hashes = hashes ^ (np.uint64(bond * _BINDING_MULTIPLIER % 2**64) & ~COLUMN_BITS)
        distinct = np.unique(hashes)
        sets.append(distinct)
        sequences.append(hashes if len(hashes) > 2 * len(distinct) else hashes[:0])
    return Ragged.of(sets), Ragged.of(sequences)


def _counter_positions(hashes: Hashes, count: int) -> NDArray[np.intp]:
    """Returns, for each hash, which of `count` equal ranges of hashes it falls in."""
    return ((hashes >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)).astype(np.intp)


def count_hashes(hashes: Hashes, counts: ElementCounts, part: int, parts: int) -> None:
    """Counts the hashes in `counts`, which has a counter for each of equal ranges of hashes.

    A counter stops at 65,535. The counters are divided into `parts` equal parts, and only the one
    numbered `part` is touched, so that threads can share the array.
    """
    slots, added = np.unique(_counter_positions(hashes, len(counts)), return_counts=True)
    ours = (len(counts) * part // parts <= slots) & (slots < len(counts) * (part + 1) // parts)
    counts[slots[ours]] = np.minimum(counts[slots[ours]] + added[ours], 0xFFFF)


def cut_prefixes(
    hashes: Hashes, bounds: Hashes, counts: ElementCounts, threshold: float
) -> tuple[Hashes, Ids, Hashes]:
    """Returns the keys of the sets' prefixes, how many each set has, and the sets' footprints.

    Set i is `hashes[bounds[i] : bounds[i + 1]]`, sorted, and `counts` is from `count_hashes`.
    Elements are ordered by their counts, rounded down to three leading bits, and then by hash. One
    that was counted once is shared with no set, and gets no key.

    In a footprint each element flips one of 256 bits, so two sets differ in at least as many
    elements as their footprints do in bits. A set without keys needs none, and gets zeros.
    """
    keys, lengths = [np.empty(0, U64)], np.zeros(len(bounds) - 1, U32)
    footprints = np.zeros((len(lengths), FOOTPRINT_WORDS), U64)
    for i, (start, stop) in enumerate(pairwise(bounds.tolist())):
        members, size = hashes[start:stop], stop - start
        counted = counts[_counter_positions(members, len(counts))].astype(int)
        shift = np.maximum(np.frexp(counted)[1] - 3, 0)
        order = np.argsort(counted >> shift << shift, kind="stable")
        left = size - np.arange(size)
        chosen = (left / max(size, 1) >= threshold) & (counted[order] > 1)
        reach = np.minimum(left[chosen] * (1 + threshold) / threshold - size + 0.01, MAX_REACH)
        keys.append((members[order[chosen]] | np.uint64(MAX_REACH)) - reach.astype(U64))
        lengths[i] = len(reach)
        if len(reach):
            flips = np.bincount((members % np.uint64(256)).astype(int), minlength=256)
            footprints[i] = np.packbits(flips % 2, bitorder="little").view(U64)
    return np.concatenate(keys), lengths, footprints.ravel()


class Partners:
    """Finds a set's partners: the other sets whose Jaccard similarity to it reaches the threshold.

    They come as (score, id, overlap, size), best first and ties by id. Each thread needs an
    instance of its own.
    """

    def __init__(self, table: PrefixTable) -> None:
        self._table = table

    def any(self, ids: Ids) -> Flags:
        """Returns, for each of the sets, whether it has a partner."""
        return np.array([bool(self._partners(id)) for id in ids.tolist()], bool)

    def later(self, ids: Ids, enough: int) -> list[list[Match]]:
        """Returns, for each set in turn, its partners of higher id.

        It stops after the set that brings the total to `enough`, so the result may be shorter than
        `ids`.
        """
        found, count = [], 0
        for id in ids.tolist():
            if count >= enough:
                break
            partners = [
                (value, other, overlap, size)
                for value, other, overlap, size in self._partners(id)
                if other > id
            ]
            found.append(partners)
            count += len(partners)
        return found

    def remaining(self, id: int, skip: Flags) -> list[Match]:
        """Returns the set's partners that are not flagged in `skip`.

        A flag must stay set for all later calls on the table. The compiled class then need not
        visit a flagged set again, which keeps the time linear when a set has many copies.
        """
        return self._partners(id, skip)

    def _partners(self, id: int, skip: Flags | None = None) -> list[Match]:
        """Returns all the set's partners, less any that are flagged in `skip`."""
        table, ours, candidates = self._table, self._members(id), set[int]()
        for key in table.prefixes[table.prefix_bounds[id] : table.prefix_bounds[id + 1]].tolist():
            lowest, highest = key & ~MAX_REACH, (key | MAX_REACH) - min(len(ours), MAX_REACH)
            start = table.keys.searchsorted(np.uint64(lowest))
            ids = table.ids[start : table.keys.searchsorted(np.uint64(highest), "right")]
            ids = ids if skip is None else ids[~skip[ids]]
            sizes = np.minimum(table.bounds[ids + 1] - table.bounds[ids], MAX_REACH)
            candidates.update(ids[sizes <= ~key & MAX_REACH].tolist())
        matches = []
        for other in sorted(candidates - {id}):
            theirs = self._members(other)
            shared = len(np.intersect1d(ours, theirs, assume_unique=True))
            value = score(JACCARD, shared, len(ours), len(theirs))
            if value >= table.threshold:
                matches.append((value, other, shared, len(theirs)))
        return best_first(matches)

    def _members(self, id: int) -> Hashes:
        """Returns the sorted hashes of a set."""
        return self._table.hashes[self._table.bounds[id] : self._table.bounds[id + 1]]
