"""Searching a band table: probe, rank the candidates, verify the best against their members."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from lshdb import limits
from lshdb.kernels import layout
from lshdb.kernels.layout import MATCH, Estimator, Flags, Hashes, Match, Matches
from lshdb.search.request import Filter, Request
from lshdb.store.engine.keyspace import ALSH
from lshdb.store.tables.view import View

_ADDED_RISK = 1e-4
_DISCOUNT = 0.5


def probe(view: View, table: int, query: Hashes, request: Request, skip: Flags | None) -> Matches:
    """The sets that share a band with the query and whose size allows the threshold, best first.

    Without a filter there is at most one more than the request's `candidates`.
    """
    scheme, metric, bands = view.scheme, request.metric, view.scheme.bands[table]
    padding = scheme.config.padding if table == ALSH else None
    estimator = _estimator(len(query), metric, request.threshold, bands.rows, bands.count, padding)
    keys = scheme.band_keys(table, scheme.family.signature(query))
    most = request.candidates + 1 if request.candidates and request.where is None else None
    return view.rank(table, [keys], metric, most, 0, skip, estimator)[0]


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


def verify(view: View, query: Hashes, request: Request, found: Matches) -> list[Match]:
    """Exact matches among the candidates, best first."""
    if not len(found):
        return []
    if request.where is not None:
        passed = islice(passing(view, request.where, found), request.candidates)
        found = np.array(list(passed), MATCH)
    chosen = found[: request.candidates]
    return view.verify(query, chosen, request.metric, request.threshold)[: request.k]


def passing(view: View, where: Filter, matches: Matches) -> Iterator[Match]:
    """Those that the filter lets through."""
    return (m for m in matches.tolist() if where(view.keys([m[1]])[0], view.meta(m[1])))
