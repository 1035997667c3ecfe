"""Answering a search."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import MATCH, Flags, Hashes, Match, Matches
from lshdb.kernels.values import Value
from lshdb.search import bands, filters, plan, weights
from lshdb.search.plan import Plan
from lshdb.search.request import Request
from lshdb.search.weights import Query
from lshdb.store.engine.keyspace import POSTINGS, SETS
from lshdb.store.tables.view import View

_BATCH = 64  # queries a kernel call
_DEEPER = 8  # how much further each ranking goes, while too few pass the filter
_NONE: Matches = np.empty(0, MATCH)


class Hit(NamedTuple):
    """A stored set that matches: its exact score, the elements it shares, and its own size."""

    key: Value
    score: float
    overlap: int
    size: int


def search(view: View, query: Query, request: Request) -> list[Hit]:
    view.expect_few_reads()
    found = _Search(view, request).answer(query)
    return kernels.name_matches(view.tree(), SETS, found, Hit) if len(found) else []


def matches(view: View, query: Query, request: Request, skip: Flags | None = None) -> list[Match]:
    """The answer by id, leaving out the ids flagged in `skip`."""
    return list(_Search(view, request, skip).answer(query).tolist())


def search_many(
    view: View, queries: Iterator[Query], request: Request, threads: int
) -> list[list[Hit]]:
    with closing(_Search(view, request).answers(queries, threads)) as answers:
        return [kernels.name_matches(view.tree(), SETS, found, Hit) for found in answers]


def matches_many(
    view: View, queries: Sequence[Query], request: Request, threads: int, skip: Flags | None = None
) -> list[Matches]:
    """`matches` for each query. The threads share them evenly."""
    size = min(_BATCH, -(-len(queries) // threads))
    return list(_Search(view, request, skip).answers(iter(queries), threads, size))


def explain(view: View, query: Query, request: Request) -> Plan:
    view.expect_few_reads()
    return _Search(view, request).explain(query)


# As far as a search gets without its filter, which may be the caller's own code: the best matches,
# and the candidates if they come from a band table.
_Draft: TypeAlias = tuple[Matches, Matches | None]


class _Search:
    """One request on one view. `drafts` may run on any thread."""

    def __init__(self, view: View, request: Request, skip: Flags | None = None) -> None:
        self.view, self.request, self.skip = view, request, skip
        self.table, self.reason = plan.first_choice(view, request)
        self.by_cost = request.method == "auto" and view.scheme.config.postings
        self.sifted = request.where is None or filters.is_posted(view, request.where)

    def answer(self, query: Query) -> Matches:
        return self.finish(query, self.drafts([query])[0])

    def answers(
        self, queries: Iterator[Query], threads: int, size: int = _BATCH
    ) -> Generator[Matches, None, None]:
        for batch, drafts in self._drafted(iter(lambda: list(islice(queries, size)), []), threads):
            if len(batch) == _BATCH:
                self.view.expect_many_reads()
            yield from map(self.finish, batch, drafts)

    def _drafted(
        self, batches: Iterator[list[Query]], threads: int
    ) -> Iterator[tuple[list[Query], list[_Draft]]]:
        if threads == 1:
            yield from ((batch, self.drafts(batch)) for batch in batches)
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        # The workers run kernels, which need no GIL; this thread does the rest meanwhile.
        running = deque[tuple[list[Query], Future[list[_Draft]]]]()
        with ThreadPoolExecutor(threads) as pool:
            for batch in batches:
                running.append((batch, pool.submit(self.drafts, batch)))
                if len(running) > 2 * threads:
                    yield running[0][0], running.popleft()[1].result()
            yield from ((batch, future.result()) for batch, future in running)

    def explain(self, query: Query) -> Plan:
        table, reason = self.table, self.reason
        if table != POSTINGS and self.by_cost:
            [found] = self._candidates([weights.hashes_of(query)])
            if isinstance(found, str):
                table, reason = POSTINGS, found
        if not self.sifted:
            reason += "; `where` is tested on one match after another"
        elif self.request.where is not None:
            reason += "; `where` is looked up in the fields table"
        return Plan(plan.METHOD_OF[table], reason)

    def drafts(self, batch: list[Query]) -> list[_Draft]:
        depth = self.request.k if self.sifted else self.request.k and _DEEPER * self.request.k
        if self.table == POSTINGS:
            return [(found, None) for found in self._rank(batch, depth)]
        hashes: list[Hashes] = batch  # type: ignore[assignment]  # bands take no weights
        drafts: list[_Draft] = []
        declined, places, queries, candidates = [], [], [], []
        for place, found in enumerate(self._candidates(hashes)):
            if isinstance(found, str):
                declined.append(place)
                found = _NONE
            elif self.sifted and len(found):
                places.append(place)
                queries.append(hashes[place])
                candidates.append(found)
            drafts.append((_NONE, found))
        if places:
            verified = bands.verify(self.view, queries, candidates, self.request)
            for place, best, found in zip(places, verified, candidates, strict=True):
                drafts[place] = best, found
        if declined:
            ranked = self._rank([batch[place] for place in declined], depth)
            for place, best in zip(declined, ranked, strict=True):
                drafts[place] = best, None
        return drafts

    def finish(self, query: Query, draft: _Draft) -> Matches:
        """Applies the filter."""
        (best, candidates), view, request = draft, self.view, self.request
        if request.where is None:
            return best
        if candidates is None:
            return self._deepen(query, best, request.where)
        if self.sifted and len(list(filters.passing(view, request.where, best))) == len(best):
            return best
        places = islice(filters.passing(view, request.where, candidates), request.candidates)
        return bands.verify(view, [weights.hashes_of(query)], [candidates[list(places)]], request)[
            0
        ]

    def _deepen(self, query: Query, ranked: Matches, where: filters.Filter) -> Matches:
        """Ranks ever deeper until k pass. Each ranking begins with the one before."""
        k, seen, passed = self.request.k, 0, list[int]()
        depth = k if self.sifted else k and _DEEPER * k
        while True:
            more = islice(filters.passing(self.view, where, ranked[seen:]), k and k - len(passed))
            passed += (seen + place for place in more)
            if depth is None or len(passed) == k or len(ranked) < depth:
                return ranked if len(passed) == len(ranked) else ranked[passed]
            seen, depth = depth, _DEEPER * depth
            [ranked] = self._rank([query], depth)

    def _rank(self, batch: list[Query], depth: int | None) -> list[Matches]:
        view, request = self.view, self.request
        hashes, weighed = weights.resolve(view, batch, request)
        how = request.metric, depth, request.threshold, self.skip, None, weighed
        return view.rank(POSTINGS, hashes, *how, filters.allowed(view, request.where))

    def _candidates(self, queries: list[Hashes]) -> Sequence[Matches | str]:
        """For each, the band table's; or else the reason to use the postings."""
        view, table, request = self.view, self.table, self.request
        if not self.by_cost:
            return bands.probe(view, table, queries, request, self.skip, self.sifted)
        costs = plan.Costs.of(view)
        large = [query for query in queries if len(query) >= costs.least_for_bands]
        probed = bands.probe(view, table, large, request, self.skip, self.sifted) if large else []
        probed.reverse()
        results: list[Matches | str] = []
        for size in map(len, queries):
            if size < costs.least_for_bands:
                results.append(plan.TOO_SMALL)
            else:
                found = probed.pop()
                results.append(plan.TOO_MANY if costs.too_many(size, len(found), request) else found)
        return results
