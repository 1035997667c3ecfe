"""Searching a band table by estimates: probe, rank the candidates, measure the best exactly.

This serves the MinHash bands, and the ALSH bands when `candidates` is too few for `bounded`.
"""

import math
from enum import IntEnum, auto
from functools import lru_cache

from lshdb.kernels import layout
from lshdb.kernels.layout import BandSearch, Flags, Hashes, Matches
from lshdb.search import filters, plan, recall
from lshdb.search.request import Request, RequestShape
from lshdb.store.engine.keyspace import MINHASH, POSTINGS
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables.view import View

_ADDED_RISK = 1e-4  # of missing a set at the threshold, by asking for more than one collision


class Aim(IntEnum):
    """When a search of the bands stops early, and returns its candidates unverified."""

    # If an exact search is cheaper, or there are more candidates than the request verifies.
    BEAT_POSTINGS = auto()
    # If the postings can verify the candidates sooner than their members can.
    VERIFY = auto()
    # Always, and with every candidate.
    LIST = auto()


def search(
    view: View, table: int, queries: list[Hashes], request: Request, skip: Flags | None, aim: Aim
) -> list[tuple[Matches, bool]]:
    """Probes a band table, and returns for each query some sets and whether they are verified.

    Verified sets are its matches, with exact scores. If `aim` stopped the search early, they are
    its candidates, best estimate first: the sets that share a band with it and whose size allows
    the threshold. The ids flagged in `skip` are left out.
    """
    settings = _settings(view.scheme, table, plan.costs(view), request.shape, aim)
    allowed = None if request.where is None else filters.allowed(view, request.where)
    return view.search_bands(table, queries, settings, skip, allowed)


@lru_cache(maxsize=64)
def _settings(
    scheme: IndexScheme, table: int, costs: plan.Costs, shape: RequestShape, aim: Aim
) -> BandSearch:
    """Returns the kernel's parameters for searching one band table with this aim."""
    metric, threshold, k, most = shape.metric, shape.threshold, shape.k, shape.candidates
    bands, estimates, least = scheme.bands[table], recall.band_estimates(scheme, table), 1
    if table == MINHASH and metric == layout.JACCARD:
        spare_risk = 1 - (shape.recall or 0) - recall.minhash_risk(bands, threshold)
        added_risk = _ADDED_RISK if shape.recall is None else min(_ADDED_RISK, spare_risk)
        least = recall.least_collisions(bands, threshold, added_risk)
    if aim is Aim.BEAT_POSTINGS:
        kept = None if most is None else most + 1  # one more shows that there are too many
        allowance, element_allowance = -costs.probing, costs.filtering
    elif aim is Aim.VERIFY:
        kept, allowance, element_allowance = most, costs.marking, costs.counting
    else:
        kept, allowance, element_allowance = None, -math.inf, 0
    return BandSearch(
        functions=scheme.family.functions,
        rows=bands.rows,
        bands=bands.count,
        padding=estimates.padding,
        least=least,
        shares=estimates.shares,
        metric=metric,
        threshold=threshold,
        k=k,
        kept=kept,
        most=most,
        candidate_cost=costs.candidate,
        member_cost=costs.member,
        allowance=allowance,
        element_allowance=element_allowance,
    )


def verify(view: View, query: Hashes, candidates: Matches, request: Request) -> Matches:
    """Returns the candidates that match, best first and with exact scores.

    It reads the postings or the candidates' members, whichever is estimated to be faster.
    """
    metric, k, threshold = request.metric, request.k, request.threshold
    if plan.costs(view).favour_postings(len(query), candidates):
        only = view.bitmap(candidates["id"])
        return view.rank(POSTINGS, [query], metric, k, threshold, allowed=only)[0]
    return view.verify(query, candidates, metric, threshold)[:k]
