"""Answering a search: from the postings or from a band table, and then through the filter."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import NamedTuple, TypeAlias

from lshdb import kernels
from lshdb.kernels.layout import Flags, Hashes, Match, Matches
from lshdb.kernels.values import Value
from lshdb.search import bands, filters, plan, weights
from lshdb.search.bands import Aim
from lshdb.search.plan import Plan
from lshdb.search.request import Request
from lshdb.search.weights import Query
from lshdb.store.engine.keyspace import POSTINGS, SETS
from lshdb.store.tables.view import View
from lshdb.threads import map_in_threads

_BATCH = 64  # queries for one call of a kernel
_DEEPER = 8  # how much further each ranking goes, while too few pass the filter


class Hit(NamedTuple):
    """A stored set that matches a query.

    key: the key that it is stored under.
    score: its exact score, by the metric of the search.
    overlap: how many elements it shares with the query.
    size: how many elements it has.
    """

    key: Value
    score: float
    overlap: int
    size: int


def search(view: View, query: Query, request: Request) -> list[Hit]:
    """Returns the hits for one query, best first."""
    view.expect_few_reads()
    found = _Search(view, request).answer(query)
    return kernels.name_matches(view.tree(), SETS, found, Hit) if len(found) else []


def matches(view: View, query: Query, request: Request, skip: Flags | None = None) -> list[Match]:
    """Returns one query's matches by id, best first, without the ids flagged in `skip`."""
    return list(_Search(view, request, skip).answer(query).tolist())


def search_many(
    view: View, queries: Iterator[Query], request: Request, threads: int
) -> list[list[Hit]]:
    """Returns the hits for each query, in order, using so many threads."""
    with closing(_Search(view, request).answers(queries, threads)) as answers:
        return [kernels.name_matches(view.tree(), SETS, found, Hit) for found in answers]


def matches_many(
    view: View, queries: Sequence[Query], request: Request, threads: int, skip: Flags | None = None
) -> list[Matches]:
    """Returns each query's matches by id, without the ids flagged in `skip`.

    The threads share the queries evenly.
    """
    size = min(_BATCH, math.ceil(len(queries) / threads))
    return list(_Search(view, request, skip).answers(iter(queries), threads, size))


def explain(view: View, query: Query, request: Request) -> Plan:
    """Returns the plan that `search` would follow for this query."""
    view.expect_few_reads()
    return _Search(view, request).explain(query)


# As far as a search gets without its filter, which may be the caller's own code: the best matches
# or a band table's candidates, and the table that they come from.
_Unfiltered: TypeAlias = tuple[Matches, int]


class _Search:
    """One request on one view: the table that was chosen for it, and the steps to an answer.

    `unfiltered` may run on any thread. `apply_filter` may call the caller's code, and so runs on
    the caller's.
    """

    __slots__ = ("aim", "is_prefiltered", "reason", "request", "skip", "table", "view")

    def __init__(self, view: View, request: Request, skip: Flags | None = None) -> None:
        self.view, self.request, self.skip = view, request, skip
        self.table, self.reason = plan.first_choice(view.scheme, request.shape)
        # Whether the kernels see only the sets that pass `where`.
        self.is_prefiltered = request.where is None or filters.is_indexed(view, request.where)
        self.aim = Aim.VERIFY if self.is_prefiltered else Aim.LIST
        if self.table != POSTINGS and request.method == "auto" and view.scheme.config.postings:
            self.aim = Aim.BEAT_POSTINGS
            if not self.is_prefiltered:
                self.table, self.reason = POSTINGS, "postings leave the filter the fewest to test"

    def answer(self, query: Query) -> Matches:
        """Returns the matches of one query, best first."""
        [(found, table)] = self.unfiltered([query])
        return found if self.request.where is None else self.apply_filter(query, (found, table))

    def answers(
        self, queries: Iterator[Query], threads: int, size: int = _BATCH
    ) -> Generator[Matches, None, None]:
        """Yields the matches of each query in order. A thread takes `size` queries at a time."""

        def prepare(batch: list[Query]) -> tuple[list[Query], list[_Unfiltered]]:
            return batch, self.unfiltered(batch)

        # The workers run kernels, which need no GIL; this thread does the rest meanwhile.
        batches = iter(lambda: list(islice(queries, size)), [])
        steps = (
            map_in_threads(prepare, batches, threads)
            if threads > 1
            else (prepare(batch) for batch in batches)
        )
        with closing(steps):
            for batch, results in steps:
                if len(batch) == _BATCH:
                    self.view.expect_many_reads()
                yield from map(self.apply_filter, batch, results)

    def explain(self, query: Query) -> Plan:
        """Returns the query's plan. Where the choice depends on the bands, it probes them."""
        table, reason = self.table, self.reason
        if table != POSTINGS and self.aim == Aim.BEAT_POSTINGS:
            hashes = weights.hashes_of(query)
            [(_, verified)] = bands.search(self.view, table, [hashes], self.request, None, self.aim)
            if not verified:
                table, reason = POSTINGS, plan.costs(self.view).reason_against_bands(len(hashes))
        if not self.is_prefiltered:
            reason += "; `where` is tested on one match after another"
        elif self.request.where is not None:
            reason += "; `where` is looked up in the fields table"
        return Plan(plan.METHOD_OF[table], reason)

    def unfiltered(self, batch: list[Query]) -> list[_Unfiltered]:
        """Searches for each query as far as is possible without reading any metadata.

        A query for which the bands turn out dearer than the postings is answered from those.
        """
        view, table, request = self.view, self.table, self.request
        if table == POSTINGS:
            return [(found, POSTINGS) for found in self._rank(batch, self._first_depth())]
        queries: list[Hashes] = batch  # type: ignore[assignment]  # bands take no weights
        results: list[_Unfiltered] = []
        declined = []
        for found, verified in bands.search(view, table, queries, request, self.skip, self.aim):
            if not verified and self.aim == Aim.VERIFY:
                found = bands.verify(view, queries[len(results)], found, request)
            elif not verified and self.aim == Aim.BEAT_POSTINGS:
                declined.append(len(results))
            results.append((found, table))
        if declined:
            ranked = self._rank([batch[place] for place in declined], request.k)
            for place, found in zip(declined, ranked, strict=True):
                results[place] = found, POSTINGS
        return results

    def apply_filter(self, query: Query, result: _Unfiltered) -> Matches:
        """Returns the query's matches that pass `where`, searching further if too few do."""
        (found, table), view, request = result, self.view, self.request
        if request.where is None:
            return found
        if table == POSTINGS:
            return self._deepen(query, found, request.where)
        hashes = weights.hashes_of(query)
        if self.is_prefiltered:
            if len(list(filters.passing(view, request.where, found))) == len(found):
                return found
            [(found, _)] = bands.search(view, table, [hashes], request, self.skip, Aim.LIST)
        places = islice(filters.passing(view, request.where, found), request.candidates)
        return bands.verify(view, hashes, found[list(places)], request)

    def _first_depth(self) -> int | None:
        """Returns how many sets to rank at first: more than `k` if `where` may reject some."""
        k = self.request.k
        return k if k is None or self.is_prefiltered else k * _DEEPER

    def _deepen(self, query: Query, ranked: Matches, where: filters.Filter) -> Matches:
        """Returns the best `k` matches that pass `where`, ranking ever deeper to find them.

        Each ranking begins with the one before, so no set is tested twice.
        """
        k, depth, seen, passed = self.request.k, self._first_depth(), 0, list[int]()
        while True:
            wanted = None if k is None else k - len(passed)
            more = islice(filters.passing(self.view, where, ranked[seen:]), wanted)
            passed += (seen + place for place in more)
            if depth is None or len(passed) == k or len(ranked) < depth:
                return ranked if len(passed) == len(ranked) else ranked[passed]
            seen, depth = depth, _DEEPER * depth
            [ranked] = self._rank([query], depth)

    def _rank(self, batch: list[Query], depth: int | None) -> list[Matches]:
        """Returns each query's best `depth` matches from the postings, or all if it is None."""
        view, request = self.view, self.request
        hashes, weighed = weights.resolve(view, batch, request)
        allowed = filters.allowed(view, request.where)
        return view.rank(
            POSTINGS, hashes, request.metric, depth, request.threshold, self.skip, weighed, allowed
        )
