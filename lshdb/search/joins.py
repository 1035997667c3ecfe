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
from lshdb.search import hits
from lshdb.search.prefixes import JoinProgress, PrefixJoin, SetCollection, silent
from lshdb.search.request import Request
from lshdb.store.tables.view import View, pages
from lshdb.store.tables.writer import Writer
from lshdb.threads import WORKERS

KeyPair: TypeAlias = tuple[Value, Value, float]
FindPartners: TypeAlias = Callable[[int, Flags], list[Match]]  # a set's partners that are not done
ConfirmDrop: TypeAlias = Callable[[int, int], bool]  # may the second set go, if the first is kept?

_LEAST_FOR_PREFIXES = 0.7  # below it they reach into the common elements
# Nanoseconds: an entry of a prefix list; a search; and for each of its elements, as in `plan`.
_ENTRY, _SEARCH, _LOOKUP, _COUNTING = 10, 30_000, 100, 0.01
_PAGE = 256  # sets searched for at a time
_WASTE = 4  # matches found in vain, for each search
_MOST_MATCHES = 1 << 24  # that the searches of a page could have


def greedy_drops(
    find: FindPartners, order: Iterable[int], done: Flags, confirm: ConfirmDrop | None = None
) -> Iterator[tuple[int, list[Match]]]:
    """Keeps each set in turn that is not done, and yields it with those that it makes redundant."""
    for id in order:
        if not done[id]:
            done[id] = True
            if found := take(find, id, done, confirm):
                yield id, found


def take(
    find: FindPartners, id: int, done: Flags, confirm: ConfirmDrop | None = None
) -> list[Match]:
    """The set's remaining partners, which are then done."""
    found = [match for match in find(id, done) if confirm is None or confirm(id, match[1])]
    for match in found:
        done[match[1]] = True
    return found


def connected_groups(
    find: FindPartners,
    order: Iterable[int],
    done: Flags,
    hashes: Callable[[int], Hashes] | None = None,
) -> Iterator[list[int]]:
    """The groups that pairs join. With `hashes`, it does not ask for the partners of a copy."""
    for id, found in greedy_drops(find, order, done):
        cluster, asked = [match[1] for match in found], set[object]()
        for member in cluster:
            mark = member if hashes is None else xxh3_128_digest(hashes(member).tobytes())
            if mark not in asked:
                asked.add(mark)
                cluster += (match[1] for match in take(find, member, done))
        yield sorted([id, *cluster])


def suits_prefixes(request: Request) -> bool:
    is_exact = request.metric == layout.JACCARD and request.method in ("auto", "exact")
    return is_exact and request.threshold >= _LEAST_FOR_PREFIXES


class SelfJoin:
    """`lend` gives the view for one step. It is not held while the caller has control."""

    def __init__(
        self,
        lend: Callable[[], AbstractContextManager[View]],
        request: Request,
        progress: JoinProgress = silent,
    ) -> None:
        self._lend, self._request, self._progress = lend, request, progress
        self._searched: dict[int, Matches] = {}
        with lend() as view:
            self._count, self._changing = view.state.next_id, isinstance(view, Writer)

    def pairs(self) -> Iterator[KeyPair]:
        join = self._prefix_join()
        for id, matches in join.pairs() if join else self._searched_pairs():
            key, *others = self._keys(id, matches)
            yield from ((key, other, m[0]) for other, m in zip(others, matches, strict=True))

    def duplicates(self, confirm: ConfirmDrop | None = None) -> Iterable[KeyPair]:
        """A list, so that a caller who deletes holds no old state. A transaction goes by steps."""
        found = self._duplicates(confirm)
        return found if self._changing else list(found)

    def clusters(self) -> list[list[Value]]:
        find, order = self._finder(done := np.zeros(self._count, bool))
        groups = list(
            connected_groups(find, order, done, self._hashes if find == self.search else None)
        )
        with self._lend() as view:
            return list(map(view.keys, groups))

    def search(self, id: int, done: Flags) -> list[Match]:
        """The `FindPartners` that needs no preparation."""
        if (found := self._searched.pop(id, None)) is None:
            [(_, found)] = self._search_many([id], done)
        return [match for match in found.tolist() if not done[match[1]]]

    def _duplicates(self, confirm: ConfirmDrop | None) -> Iterator[KeyPair]:
        done = np.zeros(self._count, bool)
        for id, found in greedy_drops(*self._finder(done), done, confirm):
            kept, *dropped = self._keys(id, found)
            yield from ((key, kept, m[0]) for key, m in zip(dropped, found, strict=True))

    def _finder(self, done: Flags) -> tuple[FindPartners, Iterable[int]]:
        """And the sets to ask it about, ascending."""
        if join := self._prefix_join():
            return join.remaining, join.partnered().tolist()
        return self.search, self._searching_ahead(done)

    def _searching_ahead(self, done: Flags) -> Iterator[int]:
        """The ids, with their searches made on every core shortly before `search` is asked.

        A search is wasted on a set that is done by then, so among copies it looks less far.
        """
        length = 1
        for ids in self._pages("comparing"):
            while ids := [id for id in ids if not done[id]]:
                batch, ids = ids[:length], ids[length:]
                found = [matches for _, matches in self._search_many(batch, done)]
                self._searched = dict(zip(batch, found, strict=True))
                yield from batch
                is_wasteful = sum(map(len, self._searched.values())) > _WASTE * len(batch)
                length = max(1, length // 4) if is_wasteful else min(2 * length, _PAGE)

    def _prefix_join(self) -> PrefixJoin | None:
        """None where searches must serve, or would be faster: in sets without rare elements."""
        request, sets = self._request, SetCollection(roomy=True)
        if self._changing or not suits_prefixes(request):
            return None
        with self._lend() as view:
            state, has_postings = view.state, view.scheme.config.postings
            for ids, members in view.hash_batches():
                self._progress("reading", len(sets), self._count)
                sizes = np.zeros(int(ids[-1]) + 1 - len(sets), U64)  # a deleted set is an empty one
                sizes[ids - len(sets)] = members.sizes()
                sets.extend(members.values, sizes)
        join = PrefixJoin(sets, request.threshold, self._progress)
        searching = _SEARCH * state.sets + state.elements * (_LOOKUP + _COUNTING * state.sets)
        return None if has_postings and _ENTRY * join.effort() > searching else join

    def _searched_pairs(self) -> Iterator[tuple[int, list[Match]]]:
        # Containment and coverage depend on which set is the query: take the higher score.
        sign = {layout.CONTAINMENT: 1, layout.COVERAGE: -1}.get(self._request.metric, 0)
        done = np.zeros(self._count, bool)
        for ids in self._pages("comparing"):
            done[ids[0]] = not sign
            for id, (size, found) in zip(ids, self._search_many(ids, done), strict=True):
                ours = sign * size, id
                if later := [m for m in found.tolist() if (sign * m[3], m[1]) > ours]:
                    yield id, later
            done[ids] = not sign

    def _search_many(self, ids: list[int], skip: Flags) -> list[tuple[int, Matches]]:
        """Each set's size, and its matches but for those stored since the join began."""
        threads = 1 if self._changing else min(WORKERS, len(ids))
        with self._lend() as view:
            queries = [view.hashes(id) for id in ids]
            found = hits.matches_many(view, queries, self._request, threads, skip)
        if self._changing:
            found = [matches[matches["id"] < self._count] for matches in found]
        return list(zip(map(len, queries), found, strict=True))

    def _pages(self, stage: str) -> Iterator[list[int]]:
        """The ids, ascending."""
        for page in pages(self._lend, min(_PAGE, WORKERS + _MOST_MATCHES // (self._count + 1))):
            self._progress(stage, page[0][0], self._count)
            yield [id for id, _ in page]

    def _hashes(self, id: int) -> Hashes:
        with self._lend() as view:
            return view.hashes(id)

    def _keys(self, id: int, matches: list[Match]) -> list[Value]:
        with self._lend() as view:
            return view.keys([id, *(match[1] for match in matches)])


Pair: TypeAlias = KeyPair
Join, drops, clusters = SelfJoin, greedy_drops, connected_groups
