"""Answering a search: from the postings or from a band table, and then through the filter."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import NamedTuple, TypeAlias

from lshdb import kernels
from lshdb.kernels import layout
from lshdb.kernels.layout import Flags, Hashes, Match, Matches
from lshdb.kernels.values import Value
from lshdb.keywords import option
from lshdb.search import bands, filters, plan, recall, weights
from lshdb.search.bands import Aim
from lshdb.search.bounded import NO_MATCHES, BoundedSearch
from lshdb.search.plan import Plan
from lshdb.search.request import Request
from lshdb.search.weights import Query
from lshdb.store.engine.keyspace import ALSH, POSTINGS, SETS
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
        self.view, self.request = view, request
        self.skip = request.skipped(view, skip) if request.excluded else skip
        self.table, self.reason = plan.first_choice(view.scheme, request.shape)
        if request.where is not None:
            filters.warn_of_lists(view, request.where)
            may_rank = request.method == "auto" and view.scheme.config.postings
            if self.table != POSTINGS and not may_rank:  # bands cannot test just the best few
                where = filters.thorough(view, request.where) or request.where
                self.request = request = request.with_filter(where)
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
            [(_, verified)] = bands.search(
                self.view, table, [hashes], self.request, self.skip, self.aim
            )
            if not verified:
                table, reason = POSTINGS, plan.costs(self.view).reason_against_bands(len(hashes))
        method = plan.METHOD_OF[table]
        if table == ALSH:
            reason += self._alsh_promise(weights.hashes_of(query))
        elif table != POSTINGS:
            reason += self._minhash_promise(weights.hashes_of(query))
        elif self._may_sample():
            search = self._by_bounds(query, self.request.k, may_sample=True)
            if search and search.sampled:
                method = "sample"
                reason = f"the postings of {search.sampled:,} elements keep the recall, and sooner"
        if not self.is_prefiltered:
            reason += "; `where` is tested on one match after another"
        elif self.request.where is not None:
            reason += "; `where` is looked up in the fields table"
        return Plan(method, reason)

    def _alsh_promise(self, query: Hashes) -> str:
        """Returns the words that `explain` adds on the recall of a search of the ALSH bands."""
        request = self.request
        chance = request.recall or recall.DEFAULT_RECALL
        if request.cap is not None:
            if callable(request.where):
                return _voided(request, chance, "may void")
            search = BoundedSearch(self.view, query, request, request.k, self.skip, True)
            if not search.by_bands(math.inf):
                return _voided(request, chance, "voids")
        elif self.view.scheme.config.postings and self._by_alsh(query)[1] == POSTINGS:
            return "; the postings verify all its candidates sooner, and miss nothing"
        return f"; each true hit is found with a chance of at least {chance:g}"

    def _minhash_promise(self, query: Hashes) -> str:
        """Returns the words that `explain` adds if a cap voids the MinHash bands' recall."""
        view, request = self.view, self.request
        if request.recall is None or request.cap is None:
            return ""
        [(found, _)] = bands.search(view, self.table, [query], request, self.skip, Aim.LIST)
        if len(found) <= request.cap:
            return ""
        return _voided(request, request.recall, "voids" if self.is_prefiltered else "may void")

    def unfiltered(self, batch: list[Query]) -> list[_Unfiltered]:
        """Searches for each query as far as is possible without reading any metadata.

        A query for which the bands turn out dearer than the postings is answered from those.
        """
        table = self.table
        if table == POSTINGS:
            ranked = self._rank(batch, self._first_depth(), self._may_sample())
            return [(found, POSTINGS) for found in ranked]
        queries: list[Hashes] = batch  # type: ignore[assignment]  # bands take no weights
        return list(map(self._by_alsh, queries)) if table == ALSH else self._by_estimates(queries)

    def _by_alsh(self, query: Hashes) -> _Unfiltered:
        """Searches the ALSH bands so as to keep the recall, unless the request's cap forbids it.

        If the postings are cheaper than the candidates, it counts those. Without them, a filter
        that must be tested leaves the whole search to `apply_filter`.
        """
        view, request = self.view, self.request
        may_count = view.scheme.config.postings and request.cap is None
        if self.is_prefiltered:
            search = BoundedSearch(view, query, request, request.k, self.skip)
            if search.by_bands(plan.counting_cost(view, query) if may_count else math.inf):
                return search.best, ALSH
        if may_count:
            return self._rank([query], self._first_depth())[0], POSTINGS
        return self._by_estimates([query])[0] if self.is_prefiltered else (NO_MATCHES, ALSH)

    def _by_estimates(self, queries: list[Hashes]) -> list[_Unfiltered]:
        """Searches the band table for each query's likeliest candidates, as `aim` directs."""
        view, table, request = self.view, self.table, self.request
        results: list[_Unfiltered] = []
        declined = []
        for found, verified in bands.search(view, table, queries, request, self.skip, self.aim):
            if not verified and self.aim == Aim.VERIFY:
                found = bands.verify(view, queries[len(results)], found, request)
            elif not verified and self.aim == Aim.BEAT_POSTINGS:
                declined.append(len(results))
            results.append((found, table))
        if declined:
            ranked = self._rank([queries[place] for place in declined], request.k)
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
        if self.is_prefiltered and len(list(filters.passing(view, request.where, found))) == len(
            found
        ):
            return found
        if table == ALSH:
            search = BoundedSearch(view, hashes, request, request.k, self.skip, tests_filter=True)
            if search.by_bands(math.inf):
                return search.best
        if self.is_prefiltered or table == ALSH:
            [(found, _)] = bands.search(view, table, [hashes], request, self.skip, Aim.LIST)
        places = islice(filters.passing(view, request.where, found), request.candidates)
        return bands.verify(view, hashes, found[list(places)], request)

    def _first_depth(self) -> int | None:
        """Returns how many sets to rank at first: more than `k` if `where` may reject some."""
        k = self.request.k
        return k if k is None or self.is_prefiltered else k * _DEEPER

    def _deepen(self, query: Query, ranked: Matches, where: filters.Filter) -> Matches:
        """Returns the best `k` matches that pass `where`, ranking ever deeper to find them.

        An exact ranking begins with the one before, so no set is tested twice.
        """
        k, depth, seen, passed = self.request.k, self._first_depth(), 0, list[int]()
        while True:
            wanted = None if k is None else k - len(passed)
            more = islice(filters.passing(self.view, where, ranked[seen:]), wanted)
            passed += (seen + place for place in more)
            if depth is None or len(passed) == k or len(ranked) < depth:
                return ranked if len(passed) == len(ranked) else ranked[passed]
            if thorough := filters.thorough(self.view, where):  # putting a range off did not pay
                again = _Search(self.view, self.request.with_filter(thorough), self.skip)
                return again.answer(query)
            seen, depth = depth, _DEEPER * depth
            if self._may_sample():
                seen, passed = 0, []
            [ranked] = self._rank([query], depth)

    def _may_sample(self) -> bool:
        """Returns whether a sample of a query's postings may answer it."""
        request = self.request
        is_lenient = request.method == "auto" and (request.recall or 1) < 1
        return is_lenient and self.table == POSTINGS and self.is_prefiltered

    def _rank(
        self, batch: Sequence[Query], depth: int | None, may_sample: bool = False
    ) -> list[Matches]:
        """Returns each query's best `depth` matches, or all if it is None, by way of the postings.

        They are exact, unless `may_sample` lets them keep only the request's recall.
        """
        if max(map(len, batch)) < plan.LEAST_LARGE_QUERY:
            return self._count(batch, depth)
        searches = [self._by_bounds(query, depth, may_sample) for query in batch]
        rest = [query for query, search in zip(batch, searches, strict=True) if search is None]
        counted = iter(self._count(rest, depth) if rest else ())
        return [next(counted) if search is None else search.best for search in searches]

    def _by_bounds(self, query: Query, depth: int | None, may_sample: bool) -> BoundedSearch | None:
        """Returns a finished search by bounds, or None if counting all the postings is cheaper."""
        view, request, hashes = self.view, self.request, weights.hashes_of(query)
        # No size or sample bounds a weight, or the coverage of a small set.
        has_bounds = request.weights is None and request.metric != layout.COVERAGE
        if not has_bounds or len(hashes) < plan.costs(view).large_query():
            return None
        search = BoundedSearch(view, hashes, request, depth, self.skip)
        budget = plan.counting_cost(view, hashes)
        if may_sample and request.recall:
            return search if search.by_sample(budget, request.recall) else None
        return search if search.by_sizes(budget) else None

    def _count(self, batch: Sequence[Query], depth: int | None) -> list[Matches]:
        """Counts all the postings of each query, and returns its best `depth` matches."""
        view, request = self.view, self.request
        hashes, weighed = weights.resolve(view, batch, request)
        allowed = filters.allowed(view, request.where)
        return view.rank(
            POSTINGS, hashes, request.metric, depth, request.threshold, self.skip, weighed, allowed
        )


def _voided(request: Request, chance: float, verb: str) -> str:
    """Returns the words that `explain` adds if the request's cap is too low for this recall."""
    return f"; {option('candidates', request.cap)} {verb} the promise of a recall of {chance:g}"
