"""Searching a band table: probe, rank the candidates, measure the best exactly."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lshdb.kernels import layout
from lshdb.kernels.layout import BandSearch, Flags, Hashes, Matches
from lshdb.search import filters, plan
from lshdb.search.request import Request, Shape
from lshdb.store.engine.keyspace import ALSH, POSTINGS
from lshdb.store.engine.scheme import Scheme
from lshdb.store.tables.view import View

# The aims of a search, which say when it stops at the candidates.
BEAT_POSTINGS = "if an exact search is cheaper, or there are more than the request verifies"
VERIFY = "if the postings verify them sooner than their members"
LIST = "always, and with all of them"

_ADDED_RISK = 1e-4
_DISCOUNT = 0.5


def search(
    view: View, table: int, queries: list[Hashes], request: Request, skip: Flags | None, aim: str
) -> list[tuple[Matches, bool]]:
    """For each query its exact matches, and True; or else its candidates, best first.

    Those are the sets that share a band with it and whose size allows the threshold.
    """
    settings = _settings(view.scheme, table, plan.costs(view), request.shape, aim)
    allowed = None if request.where is None else filters.allowed(view, request.where)
    return view.search_bands(table, queries, settings, skip, allowed)


@lru_cache(maxsize=64)
def _settings(scheme: Scheme, table: int, costs: plan.Costs, shape: Shape, aim: str) -> BandSearch:
    metric, threshold, k, most = shape.metric, shape.threshold, shape.k, shape.candidates
    rows, count = scheme.bands[table].rows, scheme.bands[table].count
    least, padding = 1, scheme.config.padding
    if table != ALSH:
        padding = layout.UNPADDED
        if metric == layout.JACCARD:
            least = _least_collisions(threshold, rows, count)
    elif isinstance(padding, str):
        padding = layout.CLASSES
    kept, *allowances = {
        BEAT_POSTINGS: (most and most + 1, -costs.probing, costs.filtering),
        VERIFY: (most, costs.marking, costs.counting),
        LIST: (None, -math.inf, 0),
    }[aim]
    table_is = scheme.family.functions, rows, count, padding, least, _shares(rows, count)
    limits = kept, most, costs.candidate, costs.member, allowances[0], allowances[1]
    return BandSearch(*table_is, metric, threshold, k, *limits)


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


def verify(view: View, query: Hashes, candidates: Matches, request: Request) -> Matches:
    """The exact matches among them, best first, from whichever table gives them sooner."""
    metric, k, threshold = request.metric, request.k, request.threshold
    if plan.costs(view).favour_postings(len(query), candidates):
        only = view.bitmap(candidates["id"])
        return view.rank(POSTINGS, [query], metric, k, threshold, allowed=only)[0]
    return view.verify(query, candidates, metric, threshold)[:k]
