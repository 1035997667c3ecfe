"""Searching a band table: probe, rank the candidates, measure the best exactly."""

import math
from enum import IntEnum, auto
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lshdb.kernels import layout
from lshdb.kernels.layout import BandSearch, Flags, Hashes, Matches
from lshdb.search import filters, plan
from lshdb.search.request import Request, RequestShape
from lshdb.store.engine.keyspace import ALSH, POSTINGS
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables.view import View

_ADDED_RISK = 1e-4  # of missing a set at the threshold, by asking for more than one collision
_DISCOUNT = 0.5  # collisions taken off a candidate's count before its overlap is estimated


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
    rows, count = scheme.bands[table].rows, scheme.bands[table].count
    least, padding = 1, scheme.config.padding
    if table != ALSH:
        padding = layout.UNPADDED
        if metric == layout.JACCARD:
            least = _least_collisions(threshold, rows, count)
    elif isinstance(padding, str):
        padding = layout.PAD_TO_POWER_OF_TWO
    if aim is Aim.BEAT_POSTINGS:
        kept = None if most is None else most + 1  # one more shows that there are too many
        allowance, element_allowance = -costs.probing, costs.filtering
    elif aim is Aim.VERIFY:
        kept, allowance, element_allowance = most, costs.marking, costs.counting
    else:
        kept, allowance, element_allowance = None, -math.inf, 0
    return BandSearch(
        functions=scheme.family.functions,
        rows=rows,
        bands=count,
        padding=padding,
        least=least,
        shares=_overlap_shares(rows, count),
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


@lru_cache
def _overlap_shares(rows: int, count: int) -> NDArray[np.float64]:
    """Returns, for each number of collisions, the estimated overlap as a share of M + |q|.

    M is the padded size of the set. With an overlap of a, one row of the signatures agrees with
    probability a / (M + |q| - a).
    """
    # One collision, which made the set a candidate, says little, yet would credit a large set
    # with the whole query: discount it.
    agreement = (np.maximum(np.arange(count + 1) - _DISCOUNT, 0) / count) ** (1 / rows)
    return np.asarray(agreement / (1 + agreement))


@lru_cache
def _least_collisions(threshold: float, rows: int, count: int) -> int:
    """Returns how many bands to ask a candidate to share, at this Jaccard threshold.

    It is the most that adds no more than `_ADDED_RISK` to the chance of missing a set at the
    threshold. Common elements make thousands of sets share one band, and few share several.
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
    """Returns the candidates that match, best first and with exact scores.

    It reads the postings or the candidates' members, whichever is estimated to be faster.
    """
    metric, k, threshold = request.metric, request.k, request.threshold
    if plan.costs(view).favour_postings(len(query), candidates):
        only = view.bitmap(candidates["id"])
        return view.rank(POSTINGS, [query], metric, k, threshold, allowed=only)[0]
    return view.verify(query, candidates, metric, threshold)[:k]
