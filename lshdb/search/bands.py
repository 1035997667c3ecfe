"""Searching a band table: probe, rank the candidates, measure the best exactly."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lshdb import limits
from lshdb.kernels import layout
from lshdb.kernels.layout import Estimator, Flags, Hashes, Matches
from lshdb.search import filters, plan
from lshdb.search.request import Request
from lshdb.store.engine.keyspace import ALSH, POSTINGS
from lshdb.store.tables.view import View

_ADDED_RISK = 1e-4
_DISCOUNT = 0.5


def probe(
    view: View, table: int, queries: list[Hashes], request: Request, skip: Flags | None, cut: bool
) -> list[Matches]:
    """The sets that share a band with each query and whose size allows the threshold, best first.

    With `cut` there is at most one more than the request's `candidates`.
    """
    scheme, metric, bands = view.scheme, request.metric, view.scheme.bands[table]
    padding = scheme.config.padding if table == ALSH else None
    keys, estimators = [], []
    for query in queries:
        keys.append(scheme.band_keys(table, scheme.family.signature(query)))
        estimators.append(
            _estimator(len(query), metric, request.threshold, bands.rows, bands.count, padding)
        )
    most = request.candidates + 1 if request.candidates and cut else None
    allowed = filters.allowed(view, request.where)
    return view.rank(table, keys, metric, most, 0, skip, estimators, None, allowed)


@lru_cache(maxsize=1024)
def _estimator(
    query: int, metric: int, threshold: float, rows: int, count: int, padding: int | str | None
) -> Estimator:
    """For a query of this size, and bands that are padded as in `Config`, or with None not."""
    least = 1
    if padding is None:
        padding = layout.UNPADDED
        if metric == layout.JACCARD:
            least = _least_collisions(threshold, rows, count)
    elif isinstance(padding, str):
        padding = layout.CLASSES
    return Estimator(query, least, *_sizes(metric, threshold, query), padding, _shares(rows, count))


@lru_cache
def _shares(rows: int, count: int) -> NDArray[np.float64]:
    """For each number of collisions a / (M + |q|), as a row agrees with a / (M + |q| - a)."""
    # One collision, which made the set a candidate, says little, yet would credit a large set
    # with the whole query: discount it.
    agreement = (np.maximum(np.arange(count + 1) - _DISCOUNT, 0) / count) ** (1 / rows)
    return np.asarray(agreement / (1 + agreement))


@lru_cache
def _least_collisions(threshold: float, rows: int, count: int) -> int:
    """How many bands a set at the threshold shares, but for a chance of _ADDED_RISK.

    Common elements make thousands of sets share one band, and few share several.
    """
    agree, least, risk = threshold**rows, 1, 0.0
    if not 0 < agree < 1:
        return count if agree else 1
    while least < count:
        ways = math.log(math.comb(count, least))
        risk += math.exp(ways + least * math.log(agree) + (count - least) * math.log1p(-agree))
        if risk > _ADDED_RISK:
            break
        least += 1
    return least


def _sizes(metric: int, threshold: float, query: int) -> tuple[int, int]:
    """Bounds, rounded outwards, on the size of a set that reaches the threshold."""
    most = limits.SET_ELEMENTS
    if metric == layout.OVERLAP:
        return int(min(threshold, most)), most
    ratio = threshold**2 if metric == layout.COSINE else threshold
    smallest = 0 if metric == layout.COVERAGE else int(ratio * query)
    bounded = metric != layout.CONTAINMENT and ratio * most > query
    return smallest, math.ceil(query / ratio) if bounded else most


def verify(
    view: View, queries: list[Hashes], candidates: list[Matches], request: Request
) -> list[Matches]:
    """For each query, the exact matches among its candidates, best first."""
    metric, k, threshold, costs = request.metric, request.k, request.threshold, plan.Costs.of(view)
    chosen, counted = [], {}
    for place, (query, found) in enumerate(zip(queries, candidates, strict=True)):
        found = found[: request.candidates]
        if costs.verifies_by_postings(len(query), found):
            only, found = view.bitmap(found["id"]), found[:0]
            [counted[place]] = view.rank(POSTINGS, [query], metric, k, threshold, allowed=only)
        chosen.append(found)
    verified = view.verify(queries, chosen, metric, threshold)
    return [counted.get(place, found[:k]) for place, found in enumerate(verified)]
