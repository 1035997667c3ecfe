"""Answering a search."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import NamedTuple, TypeAlias

from lshdb import kernels
from lshdb.kernels.layout import Flags, Hashes, Match, Matches
from lshdb.kernels.values import Value
from lshdb.search import bands, filters, plan, weights
from lshdb.search.plan import Plan
from lshdb.search.request import Request
from lshdb.search.weights import Query
from lshdb.store.engine.keyspace import POSTINGS, SETS
from lshdb.store.tables.view import View
from lshdb.threads import ahead

_BATCH = 64  # queries a kernel call
_DEEPER = 8  # how much further each ranking goes, while too few pass the filter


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


# As far as a search gets without its filter, which may be the caller's own code: the best matches
# or a band table's candidates, and the table that they come from.
_Draft: TypeAlias = tuple[Matches, int]


class _Search:
    """One request on one view. `drafts` may run on any thread."""

    __slots__ = ("aim", "reason", "request", "sifted", "skip", "table", "view")

    def __init__(self, view: View, request: Request, skip: Flags | None = None) -> None:
        self.view, self.request, self.skip = view, request, skip
        self.table, self.reason = plan.first_choice(view.scheme, request.shape)
        self.sifted = request.where is None or filters.is_posted(view, request.where)
        self.aim = bands.VERIFY if self.sifted else bands.LIST
        if self.table != POSTINGS and request.method == "auto" and view.scheme.config.postings:
            self.aim = bands.BEAT_POSTINGS
            if not self.sifted:
                self.table, self.reason = POSTINGS, "postings leave the filter the fewest to test"

    def answer(self, query: Query) -> Matches:
        [draft] = self.drafts([query])
        return draft[0] if self.request.where is None else self.finish(query, draft)

    def answers(
        self, queries: Iterator[Query], threads: int, size: int = _BATCH
    ) -> Generator[Matches, None, None]:
        def drafted(batch: list[Query]) -> tuple[list[Query], list[_Draft]]:
            return batch, self.drafts(batch)

        # The workers run kernels, which need no GIL; this thread does the rest meanwhile.
        batches = iter(lambda: list(islice(queries, size)), [])
        steps = ahead(drafted, batches, threads) if threads > 1 else (drafted(b) for b in batches)
        with closing(steps):
            for batch, drafts in steps:
                if len(batch) == _BATCH:
                    self.view.expect_many_reads()
                yield from map(self.finish, batch, drafts)

    def explain(self, query: Query) -> Plan:
        table, reason = self.table, self.reason
        if table != POSTINGS and self.aim == bands.BEAT_POSTINGS:
            hashes = weights.hashes_of(query)
            if not bands.search(self.view, table, [hashes], self.request, None, self.aim)[0][1]:
                table, reason = POSTINGS, plan.costs(self.view).against_bands(len(hashes))
        if not self.sifted:
            reason += "; `where` is tested on one match after another"
        elif self.request.where is not None:
            reason += "; `where` is looked up in the fields table"
        return Plan(plan.METHOD_OF[table], reason)

    def drafts(self, batch: list[Query]) -> list[_Draft]:
        view, table, request = self.view, self.table, self.request
        if table == POSTINGS:
            return [(found, POSTINGS) for found in self._rank(batch, self._first_depth())]
        queries: list[Hashes] = batch  # type: ignore[assignment]  # bands take no weights
        drafts: list[_Draft] = []
        declined = []
        for found, verified in bands.search(view, table, queries, request, self.skip, self.aim):
            if not verified and self.aim == bands.VERIFY:
                found = bands.verify(view, queries[len(drafts)], found, request)
            elif not verified and self.aim == bands.BEAT_POSTINGS:
                declined.append(len(drafts))
            drafts.append((found, table))
        if declined:
            ranked = self._rank([batch[place] for place in declined], request.k)
            for place, found in zip(declined, ranked, strict=True):
                drafts[place] = found, POSTINGS
        return drafts

    def finish(self, query: Query, draft: _Draft) -> Matches:
        """Applies the filter."""
        (found, table), view, request = draft, self.view, self.request
        if request.where is None:
            return found
        if table == POSTINGS:
            return self._deepen(query, found, request.where)
        hashes = weights.hashes_of(query)
        if self.sifted:
            if len(list(filters.passing(view, request.where, found))) == len(found):
                return found
            [(found, _)] = bands.search(view, table, [hashes], request, self.skip, bands.LIST)
        places = islice(filters.passing(view, request.where, found), request.candidates)
        return bands.verify(view, hashes, found[list(places)], request)

    def _first_depth(self) -> int | None:
        return self.request.k and self.request.k * (1 if self.sifted else _DEEPER)

    def _deepen(self, query: Query, ranked: Matches, where: filters.Filter) -> Matches:
        """Ranks ever deeper until k pass. Each ranking begins with the one before."""
        k, depth, seen, passed = self.request.k, self._first_depth(), 0, list[int]()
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
        how = request.metric, depth, request.threshold, self.skip, weighed
        return view.rank(POSTINGS, hashes, *how, filters.allowed(view, request.where))
