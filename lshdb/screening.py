"""Screening a batch of sets for near-copies, as a loop of `put_if_new` would, but in bulk.

The whole batch is searched for in the index, and joined with itself. One pass in order then decides
each set: it is stopped by its best match among the sets that would be stored by its turn.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import U64, Flags, Hashes, Match
from lshdb.kernels.sources import Ragged
from lshdb.limits import checked_float
from lshdb.search import filters, hits
from lshdb.search.filters import Where
from lshdb.search.hits import Hit
from lshdb.search.joins import FindPartners, suits_prefixes
from lshdb.search.prefixes import PrefixJoin, SetCollection
from lshdb.search.request import Metric, Request
from lshdb.store.tables import codecs, packing
from lshdb.store.tables.packing import CheckedSet
from lshdb.store.tables.writer import Writer
from lshdb.threads import map_in_threads

ROUND_BYTES = 1 << 27  # of the sets that are screened together, by `packing.weight`
COUNTED_SETS = 1024  # the most in a round without prefixes, whose join takes quadratic time


class Place(NamedTuple):
    """Where a key comes in the order stored. One that is not stored yet has an infinite id."""

    shard: int
    id: float


class Target(Protocol):
    """The index that a batch is screened for. Nobody else may write to it meanwhile."""

    def search(self, queries: list[Hashes], request: Request) -> list[list[Hit]]:
        """Returns the hits of each query, best first."""

    def place(self, key_record: bytes) -> Place:
        """Returns the key's place in the order stored."""

    def store(self, sets: list[CheckedSet]) -> None:
        """Stores the sets in order."""


class WriterTarget:
    """A write transaction as a `Target`."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def search(self, queries: list[Hashes], request: Request) -> list[list[Hit]]:
        """Returns the hits of each query, best first."""
        self._writer.settle()
        return hits.search_many(self._writer, iter(queries), request, threads=1)

    def place(self, key_record: bytes) -> Place:
        """Returns the key's place in the order stored."""
        id = self._writer.find(key_record)
        return Place(0, math.inf if id is None else id)

    def store(self, sets: list[CheckedSet]) -> None:
        """Stores the sets in order."""
        self._writer.is_settled = False
        self._writer.store_many(packing.pack_all(self._writer.scheme, sets))


def copy_request(
    has_postings: bool, threshold: float, metric: Metric, where: Where | None
) -> Request:
    """Checks the options of `put_if_new`, and returns the request for a set's best match.

    It is exact wherever it can be, since a missed copy would be stored for good.
    """
    return Request(
        k=1,
        metric=metric,
        threshold=checked_float("threshold", threshold, math.inf),
        method="exact" if has_postings else "auto",
        where=where,
    )


def store_new(target: Target, sets: Iterable[CheckedSet], request: Request) -> list[Hit | None]:
    """Stores each set that has no match by its turn. Returns for each its best match, or None."""
    outcomes: list[Hit | None] = []
    for batch in _rounds(sets, math.inf if suits_prefixes(request) else COUNTED_SETS):
        found = _Round(target, batch, request).screen()
        target.store([checked for checked, hit in zip(batch, found, strict=True) if hit is None])
        outcomes += found
    return outcomes


def _rounds(sets: Iterable[CheckedSet], most_sets: float) -> Iterator[list[CheckedSet]]:
    """Yields the sets in lists that are small enough to be joined with themselves in memory."""
    batch, size = [], 0
    for checked in sets:
        batch.append(checked)
        size += packing.weight([checked])
        if size >= ROUND_BYTES or len(batch) >= most_sets:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class _Round:
    """The screening of one list of sets, during which the target does not change.

    A set is known by its position in the list. One that is accepted replaces any with its key, in
    the target or earlier in the list, and what it replaces can stop no later set.
    """

    def __init__(self, target: Target, sets: list[CheckedSet], request: Request) -> None:
        self._target, self._sets, self._request = target, sets, request
        self._hashes = SetCollection(roomy=True)
        for part in map_in_threads(_hashes_of, packing.batches(sets)):
            self._hashes.extend(part.values, part.sizes().astype(U64))
        self._accepted: dict[bytes, list[int]] = {}  # by a key's lookup; the last one counts

    def screen(self) -> list[Hit | None]:
        """Returns for each set the hit that stops it, or None if it is to be stored."""
        count = len(self._sets)
        queries = [self._hashes[position] for position in range(count)]
        in_target = self._target.search(queries, self._request)
        find_later, done = self._join(), np.zeros(count, bool)
        earlier: dict[int, list[Match]] = defaultdict(list)  # each set's accepted matches
        outcomes = []
        for position, (key_record, _, _) in enumerate(self._sets):
            done[position] = True
            hit = self._best(position, in_target[position], earlier.pop(position, []))
            outcomes.append(hit)
            if hit is None:
                self._accepted.setdefault(codecs.lookup_key(key_record), []).append(position)
                if (later := find_later(position, done)) and self._passes(position):
                    size = len(queries[position])
                    for score, other, overlap, _ in later:
                        earlier[other].append((score, position, overlap, size))
        return outcomes

    def _join(self) -> FindPartners:
        """Returns a function that finds the sets which, as queries, would match a given one."""
        if not suits_prefixes(self._request):
            return _CountingJoin(self._hashes, self._request).remaining
        join = PrefixJoin(self._hashes, self._request.threshold)
        partnered = set(join.partnered().tolist())
        return lambda position, done: (
            join.remaining(position, done) if position in partnered else []
        )

    def _passes(self, position: int) -> bool:
        """Returns whether a set passes the request's filter, and so can stop others."""
        key_record, _, meta = self._sets[position]
        where = self._request.where
        return where is None or filters.accepts(
            where, codecs.unpack_key(key_record), codecs.unpack_meta(meta)
        )

    def _best(self, position: int, in_target: list[Hit], earlier: list[Match]) -> Hit | None:
        """Returns a set's best match that has not been replaced, or None if there is none."""
        if not in_target and not earlier:
            return None
        if in_target and self._is_replaced(in_target[0]):
            unlimited = self._request.unlimited()
            [every] = self._target.search([self._hashes[position]], unlimited)
            in_target = [hit for hit in every if not self._is_replaced(hit)]
        found = in_target[:1]
        for score, other, overlap, size in earlier:
            key_record, _, _ = self._sets[other]
            if self._accepted[codecs.lookup_key(key_record)][-1] == other:
                found.append(Hit(codecs.unpack_key(key_record), score, overlap, size))
        top = max([hit.score for hit in found], default=0)
        best = [hit for hit in found if hit.score == top]
        if len(best) > 1:
            return min(best, key=self._order_stored)
        return best[0] if best else None

    def _is_replaced(self, hit: Hit) -> bool:
        """Returns whether an accepted set has the key of this hit in the target."""
        return codecs.lookup_key(codecs.pack_key(hit.key)) in self._accepted

    def _order_stored(self, hit: Hit) -> tuple[Place, list[int]]:
        """Returns what sorts hits by when their keys were first stored, as a search breaks ties."""
        key_record = codecs.pack_key(hit.key)
        return self._target.place(key_record), self._accepted.get(codecs.lookup_key(key_record), [])


def _hashes_of(sets: list[CheckedSet]) -> Ragged:
    """Returns a row of sorted, distinct hashes for each set."""
    return kernels.hash_sources([source for _, source, _ in sets])


class _CountingJoin:
    """Joins a few sets with themselves by any metric, by counting postings in memory."""

    def __init__(self, sets: SetCollection, request: Request) -> None:
        self._sets, self._request = sets, request
        hashes, bounds = sets.arrays
        self._sizes = np.diff(bounds).astype(np.intp)
        order = hashes.argsort()
        self._keys, self._holders = hashes[order], np.arange(len(sets)).repeat(self._sizes)[order]

    def remaining(self, id: int, done: Flags) -> list[Match]:
        """Returns the sets that are not done and that, as queries, would match this one."""
        members, metric = self._sets[id], self._request.metric
        starts = self._keys.searchsorted(members)
        lengths = self._keys.searchsorted(members, "right") - starts
        entries = np.arange(lengths.sum()) + (starts + lengths - lengths.cumsum()).repeat(lengths)
        overlaps = np.bincount(self._holders[entries], minlength=len(done))
        overlaps[done] = 0
        others = np.flatnonzero(overlaps)
        counts = np.column_stack([others, overlaps[others], self._sizes[others]]).tolist()
        return [
            (score, other, overlap, size)
            for other, overlap, size in counts
            if (score := kernels.score(metric, overlap, size, len(members)))
            >= self._request.threshold
        ]
