"""Searching by bounds: verifying only the sets that could be among the best.

Each set has an upper bound on its score: a sure one from its size, or one that holds with a chosen
chance from its collisions in the ALSH bands or with a sample of the query (see `recall`). A search
first verifies a few likely sets, whose k-th best score is the *bar*. It then verifies the others in
the order of their bounds, until those fall below the bar, which rises meanwhile.

As in JOSIE (Zhu and others, 2019), a cost model chooses between reading sets and reading postings.
A search that would cost more than counting all the query's postings gives up, and they are counted.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from lshdb import kernels
from lshdb.kernels import layout
from lshdb.kernels.layout import MATCH, U32, U64, Bitmap, Flags, Hashes, Matches, OverlapModel
from lshdb.kernels.sources import Ids
from lshdb.search import filters, plan, recall
from lshdb.search.request import Request
from lshdb.store.engine.keyspace import ALSH, MEMBERS, POSTINGS
from lshdb.store.tables.view import View

NO_MATCHES = np.empty(0, MATCH)

_LEADS_PER_HIT = 2  # the likely sets that are verified first, to set the bar
_LEAST_BAND_LEADS = 32  # so many cost little, and spare a small answer the risk of any bound
_LEAD_SHARE = 0.25  # of the cost of counting all the postings, which those may cost
_CACHE_BYTES = 64 << 20  # the most that one thread's Bloom filters of members may take
_PILOT_SIZE = 128  # elements in the sample that finds them
_HITS_AT_BAR = 24  # a sample is so large that a set at the bar holds at least so much of it
_MOST_SAMPLED = 0.25  # of the query; a larger sample would save too little


class QueryKeys(NamedTuple):
    """Keys that stand for a query in one table, and what a count of them says of an overlap."""

    table: int
    keys: Hashes
    model: OverlapModel


_SIZES = QueryKeys(POSTINGS, np.empty(0, U64), recall.SIZES_ALONE)
_LARGEST = _SIZES._replace(model=recall.SIZES_ALONE._replace(bounds=False))


class _FilterCaches(list[tuple[Ids, Bitmap]]):
    """One commit's idle caches for `verify_bounded`. A thread takes one out while it uses it."""

    @classmethod
    def of(cls, view: View) -> "_FilterCaches":
        """Returns the caches of the state that the view reads."""
        caches = view.shared.recall(cls)
        if caches is None:
            view.shared.remember(caches := cls())
        return caches

    def take(self, view: View) -> tuple[Ids, Bitmap] | None:
        """Removes and returns an idle cache, or a new one; None if the sets may yet change."""
        if view.is_writing():
            return None
        try:
            return self.pop()
        except IndexError:
            state = view.state
            words = min(state.elements // 4 + 2 * state.sets + 2, _CACHE_BYTES // 8)
            return np.zeros(state.next_id, U32), np.zeros(words, U64)


class BoundedSearch:
    """One query's search by bounds. Call one of its `by_` methods, once, and then read `best`.

    `k` is the number of matches wanted, and the ids flagged in `skip` are left out. Only the sets
    that the fields table lets pass `request.where` are considered. With `tests_filter`, each
    candidate is also tested against it before it is verified, which may call the caller's code.
    """

    def __init__(
        self,
        view: View,
        query: Hashes,
        request: Request,
        k: int | None,
        skip: Flags | None,
        tests_filter: bool = False,
    ) -> None:
        self.best = NO_MATCHES  # of the sets that are verified so far
        self.sampled = 0  # the size of the sample on which the answer rests, if it does
        self._view, self._query, self._request, self._k = view, query, request, k
        self._skip, self._where = skip, request.where if tests_filter else None
        self._allowed = view.allowed(filters.allowed(view, request.where))
        self._costs = plan.costs(view)
        self._cap: int | None = None  # how many more sets may be verified

    def by_bands(self, budget: float) -> bool:
        """Searches the ALSH table, and returns whether `best` keeps the request's recall.

        It gives up rather than verify more sets than the request's cap, or spend more than `budget`
        nanoseconds on one step.
        """
        scheme, self._cap = self._view.scheme, self._request.cap
        keys = scheme.band_keys(ALSH, scheme.family.signature(self._query))
        estimates = QueryKeys(ALSH, keys, recall.band_estimates(scheme, ALSH))
        bounds = recall.alsh_bounds(scheme, self._request.recall or recall.DEFAULT_RECALL)
        has_bar = self._lead(estimates, budget, _LEAST_BAND_LEADS)
        return has_bar and self._finish(QueryKeys(ALSH, keys, bounds), budget)

    def by_sizes(self, budget: float) -> bool:
        """Verifies the sets that are large enough, and returns whether `best` is the exact answer.

        It gives up rather than spend more than `budget` nanoseconds.
        """
        return self._lead(_LARGEST, budget) and self._finish(_SIZES, budget)

    def by_sample(self, budget: float, chance: float) -> bool:
        """Counts a sample of the query's postings, and returns whether `best` has this recall.

        `budget` is the cost of counting them all. The bar decides how large the sample must be. It
        comes from a pilot sample that is drawn apart, so that this choice cannot bias the bounds.
        """
        pilot = QueryKeys(
            POSTINGS, self._sample(_PILOT_SIZE, 0), recall.sample_estimates(_PILOT_SIZE)
        )
        if not self._lead(pilot, budget):
            return False
        size = self._sample_size()
        if size is None or size > _PILOT_SIZE:  # the pilot was too small to tell the best sets
            self._lead(_LARGEST, budget)
            size = self._sample_size()
        if size is None:
            return self._finish(_SIZES, budget)
        if self._finish(_SIZES, budget * size / len(self._query)):
            return True
        sample = QueryKeys(POSTINGS, self._sample(size, 1), recall.sample_bounds(size, chance))
        if self._finish(sample, budget):
            self.sampled = size
        return self.sampled > 0

    @property
    def bar(self) -> float:
        """The score below which no set is a match, as far as is known."""
        is_full = len(self.best) == self._k
        return float(self.best["score"][-1]) if is_full else self._request.threshold

    def _sample(self, size: int, draw: int) -> Hashes:
        """Returns so many of the query's hashes, sorted, picked by the index's seed and `draw`."""
        rng = np.random.default_rng([self._view.scheme.config.seed, draw])
        return np.sort(rng.choice(self._query, size, replace=False, shuffle=False))

    def _least_share(self) -> float:
        """Returns the least share of the query that a set at the bar holds."""
        bar, length = self.bar, max(len(self._query), 1)
        shares = {layout.OVERLAP: bar / length, layout.COSINE: bar**2, layout.COVERAGE: 0.0}
        return shares.get(self._request.metric, bar)

    def _sample_size(self) -> int | None:
        """Returns the size of a sample that tells which sets reach the bar; None if too large.

        It is a power of two, so that few tables of bounds are ever computed.
        """
        share, length = self._least_share(), len(self._query)
        if share * length < _HITS_AT_BAR:
            return None
        size = 1 << math.ceil(math.log2(max(_PILOT_SIZE, _HITS_AT_BAR / share)))
        return size if size <= _MOST_SAMPLED * length else None

    def _lead(self, keys: QueryKeys, budget: float, least: int = 0) -> bool:
        """Verifies the likeliest sets, `least` or more, so as to set the bar.

        Returns False if they would take too much of the budget.
        """
        count = min(max(_LEADS_PER_HIT * (self._k or 0), least), self._cap or layout.REMOVED)
        if not count:
            return True
        budget *= _LEAD_SHARE
        if count * self._costs.candidate > budget:
            return False
        leads = self._candidates(keys, count)
        if leads is None or self._costs.reading(leads) > budget:
            return False
        leads["score"] = math.inf  # an estimate is no reason to pass a set over
        self._verify(leads)
        done = np.zeros(self._view.state.next_id, bool)
        if self._skip is not None:
            done[: len(self._skip)] = self._skip[: len(done)]
        done[leads["id"]] = True
        self._skip = done
        if self._cap is not None:
            self._cap -= len(leads)
        return True

    def _finish(self, keys: QueryKeys, budget: float) -> bool:
        """Verifies the sets whose bounds reach the bar. Returns False if there are too many."""
        least_size = self._least_share() * len(self._query)
        least_cost = self._costs.candidate + least_size * self._costs.member
        most = self._cap if math.isinf(budget) else int(budget / least_cost)
        found = self._candidates(keys, None if most is None else most + 1)
        if found is None:
            return False
        if len(self.best) == self._k:  # a tie with the last match goes to the lower id
            found = found[(found["score"] > self.bar) | (found["id"] < self.best["id"][-1])]
        if self._costs.reading(found) > budget:
            return False
        self._verify(found)
        return True

    def _candidates(self, keys: QueryKeys, count: int | None) -> Matches | None:
        """Returns the first `count` sets by the keys' model, of those that are not yet verified.

        For bounds, it returns None if there are `count` or more.
        """
        view, where = self._view, self._where
        found = kernels.rank_candidates(
            *view.searchable(keys.table),
            keys.keys,
            len(self._query),
            keys.model,
            self._request.metric,
            count if where is None else None,
            self.bar,
            self._skip,
            self._allowed,
        )
        if where is None or found is None:
            return found
        found = found[list(islice(filters.passing(view, where, found), count))]
        return None if keys.model.bounds and len(found) == count else found

    def _verify(self, candidates: Matches) -> None:
        """Adds to `best` those candidates that belong there. Their scores are upper bounds."""
        view, query, k, known = self._view, self._query, self._k, self.best
        metric, threshold = self._request.metric, self._request.threshold
        if self._costs.favour_postings(len(query), candidates):
            only = view.bitmap(candidates["id"])
            [counted] = view.rank(POSTINGS, [query], metric, k, threshold, allowed=only)
            known, candidates = np.concatenate([known, counted]), NO_MATCHES
        caches = _FilterCaches.of(view)
        cache = caches.take(view)
        self.best = kernels.verify_bounded(
            view.tree(), MEMBERS, query, candidates, known, metric, k, threshold, cache
        )
        if cache is not None:
            caches.append(cache)
