"""Joining an index with itself: pairs, clusters and duplicates.

All three ask a `FindPartners` for the partners of each set. For Jaccard that is a `PrefixJoin`.
Otherwise it is a search of the tables, which also sees what a transaction writes between two steps.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import TypeAlias

import numpy as np
from xxhash import xxh3_128_digest

from lshdb.kernels import layout
from lshdb.kernels.layout import U64, Flags, Hashes, Match, Matches
from lshdb.kernels.values import Value
from lshdb.search import filters, hits
from lshdb.search.prefixes import JoinProgress, PrefixJoin, SetCollection, silent
from lshdb.search.request import Request
from lshdb.store.tables.view import View, pages
from lshdb.store.tables.writer import Writer
from lshdb.threads import WORKERS

KeyPair: TypeAlias = tuple[Value, Value, float]  # two keys and their score
# Given a set's id and the flags of the sets that are done, it returns its other partners.
FindPartners: TypeAlias = Callable[[int, Flags], list[Match]]
# Given the ids of a kept set and of a partner, it says whether the partner may be dropped.
ConfirmDrop: TypeAlias = Callable[[int, int], bool]

_LEAST_FOR_PREFIXES = 0.7  # below this threshold, prefixes reach into the common elements

# Costs in nanoseconds, as in `plan`.
_ENTRY = 10  # reading an entry of a prefix list
_SEARCH = 30_000  # the fixed part of a search
_LOOKUP = 100  # for each element of its query
_COUNTING = 0.01  # for each of those and each stored set

_PAGE = 256  # sets searched for at a time
_WASTE = 4  # matches found in vain for each search, above which it searches less far ahead
_MOST_MATCHES = 1 << 24  # that the searches of a page could have


def size_order(metric: int) -> int:
    """Returns which of two sets scores higher as the query: 1 the smaller, -1 the larger.

    It is 0 for a symmetric metric. A pair is reported by the set for which `(order * size, id)` is
    the lower, so once, and with its higher score.
    """
    return {layout.CONTAINMENT: 1, layout.COVERAGE: -1}.get(metric, 0)


def ids_of(matches: Iterable[Match]) -> list[int]:
    """Returns the ids of the matched sets, in the same order."""
    return [id for _, id, _, _ in matches]


def greedy_drops(
    find: FindPartners, order: Iterable[int], done: Flags, confirm: ConfirmDrop | None = None
) -> Iterator[tuple[int, list[Match]]]:
    """Keeps each set of `order` that is not yet done, and drops its partners that are not.

    Yields the id of each kept set that displaces any, with those. Kept and dropped sets are flagged
    in `done`. A partner that `confirm` vetoes is left for its own turn.
    """
    for id in order:
        if not done[id]:
            done[id] = True
            if found := _take_partners(find, id, done, confirm):
                yield id, found


def _take_partners(
    find: FindPartners, id: int, done: Flags, confirm: ConfirmDrop | None = None
) -> list[Match]:
    """Returns the set's partners that are neither done nor vetoed, and flags them as done."""
    found = find(id, done)
    if confirm is not None:
        found = [
            match for match, other in zip(found, ids_of(found), strict=True) if confirm(id, other)
        ]
    for _, other, _, _ in found:
        done[other] = True
    return found


def connected_groups(
    find: FindPartners,
    order: Iterable[int],
    done: Flags,
    hashes: Callable[[int], Hashes] | None = None,
) -> Iterator[list[int]]:
    """Yields the sorted ids of each group of two or more sets that pairs join.

    Given `hashes`, which returns a set's members, it does not ask for the partners of an exact
    copy.
    """
    for id, found in greedy_drops(find, order, done):
        cluster, asked = ids_of(found), set[object]()
        for member in cluster:  # which grows meanwhile
            identity = member if hashes is None else xxh3_128_digest(hashes(member).tobytes())
            if identity not in asked:
                asked.add(identity)
                cluster += ids_of(_take_partners(find, member, done))
        yield sorted([id, *cluster])


def suits_prefixes(request: Request) -> bool:
    """Returns whether a prefix join can serve the request: exact Jaccard, at a high threshold."""
    is_exact = request.metric == layout.JACCARD and request.method in ("auto", "exact")
    return is_exact and request.threshold >= _LEAST_FOR_PREFIXES


class SelfJoin:
    """A join of an index with itself, at the metric and the threshold of one request.

    `lend` gives the view for one step. No view is held while the caller has control. Only the
    sets that pass the request's filter at the start take part. `left_out` flags the others.
    """

    def __init__(
        self,
        lend: Callable[[], AbstractContextManager[View]],
        request: Request,
        progress: JoinProgress = silent,
    ) -> None:
        self._lend, self._request, self._progress = lend, request.with_filter(None), progress
        self._found_ahead: dict[int, Matches] = {}
        with lend() as view:
            self._count, self._in_transaction = view.state.next_id, isinstance(view, Writer)
            self.left_out = np.full(self._count, request.where is not None)
            if request.where is not None:
                self.left_out[filters.passing_ids(view, request.where)] = False

    def pairs(self) -> Iterator[KeyPair]:
        """Yields `(key, key, score)` once for each two sets that reach the threshold."""
        join = self._prefix_join()
        for id, matches in join.pairs() if join else self._searched_pairs():
            key, *others = self._keys(id, matches)
            for other, (score, _, _, _) in zip(others, matches, strict=True):
                yield key, other, score

    def duplicates(self, confirm: ConfirmDrop | None = None) -> Iterable[KeyPair]:
        """Returns `(dropped key, kept key, score)` for each set that is safe to drop.

        They come as a list, so that a caller who deletes them holds no old state. In a transaction
        they come one by one instead, and each step sees the writes before it.
        """
        found = self._duplicates(confirm)
        return found if self._in_transaction else list(found)

    def clusters(self) -> list[list[Value]]:
        """Returns the keys of each group that pairs join, all in the order stored."""
        done = self.left_out.copy()
        find, order = self._finder(done)
        # A search is dear enough to be worth skipping for an exact copy.
        hashes = self._hashes if find == self.search else None
        groups = list(connected_groups(find, order, done, hashes))
        with self._lend() as view:
            return list(map(view.keys, groups))

    def search(self, id: int, done: Flags) -> list[Match]:
        """Returns the set's partners that are not done, by a search. It is a `FindPartners`."""
        if (found := self._found_ahead.pop(id, None)) is None:
            [(_, found)] = self._search_many([id], done)
        return [
            (score, other, overlap, size)
            for score, other, overlap, size in found.tolist()
            if not done[other]
        ]

    def _duplicates(self, confirm: ConfirmDrop | None) -> Iterator[KeyPair]:
        """Yields what `duplicates` returns, a step at a time."""
        done = self.left_out.copy()
        for id, found in greedy_drops(*self._finder(done), done, confirm):
            kept, *dropped = self._keys(id, found)
            for key, (score, _, _, _) in zip(dropped, found, strict=True):
                yield key, kept, score

    def _finder(self, done: Flags) -> tuple[FindPartners, Iterable[int]]:
        """Returns a function that finds a set's partners, and the ids to call it on, ascending."""
        if join := self._prefix_join():
            return join.remaining, join.partnered().tolist()
        return self.search, self._searching_ahead(done)

    def _searching_ahead(self, done: Flags) -> Iterator[int]:
        """Yields the ids that are not done, having just searched for them on every core.

        `search` then finds its answer ready. A search is wasted on a set that is done by its turn,
        so among many copies it looks less far ahead.
        """
        length = 1
        for ids in self._pages("comparing"):
            while ids := [id for id in ids if not done[id]]:
                batch, ids = ids[:length], ids[length:]
                found = [matches for _, matches in self._search_many(batch, done)]
                self._found_ahead = dict(zip(batch, found, strict=True))
                yield from batch
                is_wasteful = sum(map(len, self._found_ahead.values())) > _WASTE * len(batch)
                length = max(1, length // 4) if is_wasteful else min(2 * length, _PAGE)

    def _prefix_join(self) -> PrefixJoin | None:
        """Reads every set into a prefix join, or returns None if searches are to be used.

        They are used in a transaction, for a request that does not suit prefixes, and where they
        would be faster: among sets without rare elements.
        """
        request, sets = self._request, SetCollection(roomy=True)
        if self._in_transaction or not suits_prefixes(request):
            return None
        with self._lend() as view:
            state, has_postings = view.state, view.scheme.config.postings
            for ids, members in view.hash_batches():
                self._progress("reading", len(sets), self._count)
                sizes = np.zeros(int(ids[-1]) + 1 - len(sets), U64)  # a deleted set is an empty one
                hashes, is_joined = members.values, ~self.left_out[ids]
                if not is_joined.all():
                    hashes = hashes[is_joined.repeat(members.sizes())]
                sizes[ids - len(sets)] = members.sizes() * is_joined
                sets.extend(hashes, sizes)
        join = PrefixJoin(sets, request.threshold, self._progress)
        searching = _SEARCH * state.sets + state.elements * (_LOOKUP + _COUNTING * state.sets)
        searching *= 1 - np.count_nonzero(self.left_out) / max(1, self._count)
        return None if has_postings and _ENTRY * join.effort() > searching else join

    def _searched_pairs(self) -> Iterator[tuple[int, list[Match]]]:
        """Searches for each set, and yields its id with the partners that it is to report."""
        order = size_order(self._request.metric)
        is_symmetric = order == 0  # if so, no set need find those that were searched for before it
        done = self.left_out.copy()
        for ids in self._pages("comparing"):
            done[ids[0]] = is_symmetric
            for id, (own_size, found) in zip(ids, self._search_many(ids, done), strict=True):
                own_rank = order * own_size, id
                later = [
                    (score, other, overlap, size)
                    for score, other, overlap, size in found.tolist()
                    if (order * size, other) > own_rank
                ]
                if later:
                    yield id, later
            done[ids] = is_symmetric

    def _search_many(self, ids: list[int], skip: Flags) -> list[tuple[int, Matches]]:
        """Returns each set's size and its matches, less any stored since the join began."""
        threads = 1 if self._in_transaction else min(WORKERS, len(ids))
        with self._lend() as view:
            queries = [view.hashes(id) for id in ids]
            found = hits.matches_many(view, queries, self._request, threads, skip)
        if self._in_transaction:
            found = [matches[matches["id"] < self._count] for matches in found]
        return list(zip(map(len, queries), found, strict=True))

    def _pages(self, stage: str) -> Iterator[list[int]]:
        """Yields the ids of the sets to join, ascending, in pages, and reports them as `stage`."""
        for page in pages(self._lend, min(_PAGE, WORKERS + _MOST_MATCHES // (self._count + 1))):
            self._progress(stage, page[0][0], self._count)
            if ids := [id for id, _ in page if id < self._count and not self.left_out[id]]:
                yield ids

    def _hashes(self, id: int) -> Hashes:
        with self._lend() as view:
            return view.hashes(id)

    def _keys(self, id: int, matches: list[Match]) -> list[Value]:
        """Returns the key of the set `id`, followed by those of the matches."""
        with self._lend() as view:
            return view.keys([id, *ids_of(matches)])
