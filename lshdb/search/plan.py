"""Choosing the method for a search."""

from dataclasses import dataclass
from functools import lru_cache

from lshdb.errors import StateError
from lshdb.kernels import layout
from lshdb.kernels.layout import Hashes, Matches
from lshdb.search.request import Request
from lshdb.sketch.family import band_recall
from lshdb.store.engine.keyspace import ALSH, MEMBERS, MINHASH, POSTINGS
from lshdb.store.tables.view import View

METHOD_OF = {POSTINGS: "exact", MINHASH: "minhash", ALSH: "alsh"}
_TABLE_OF = {method: table for table, method in METHOD_OF.items()}
_SETTING_OF = {POSTINGS: "postings=True", MINHASH: "minhash=Bands(...)", ALSH: "alsh=Bands(...)"}

SAFE_RECALL = 0.9991  # 0.999, and the risk that `bands.probe` adds

# Costs in nanoseconds; only their ratios matter. docs/benchmarks.md has the measurements.
_LOOKUP = 60  # a key in a run
_COUNTING = 0.006  # for each query element and stored set
_FILTERING = 0.002  # the same under a high threshold, which leaves most lists unread
_SKETCHING = 6000
_MARKING = 15_000  # the candidates, to count only them
_CANDIDATE = 700
_COMPARING = 3  # an element of a candidate
_CUTTING = 25  # the same, if it must be cut from a text

TOO_SMALL = "for so small a query, postings are cheaper than bands"


@dataclass(frozen=True)
class Plan:
    """The method that a search would use, and why."""

    method: str
    reason: str


def least_for_bands(view: View, table: int) -> float:
    """The size of query from which probing the bands costs less than the postings."""
    lookups = len(view.state.runs[table]) * view.scheme.bands[table].count
    return (_SKETCHING + _LOOKUP * lookups) / _exact_cost(view, _FILTERING)


def judge(view: View, query: Hashes, request: Request, candidates: Matches) -> Matches | str:
    """The candidates for a Jaccard threshold; or else the reason to use the postings after all."""
    count, size = len(candidates), len(query)
    too_many = request.candidates is not None and count > request.candidates
    if too_many or size * _exact_cost(view, _FILTERING) < _members_cost(view, count, count * size):
        return "postings are cheaper than verifying the bands' many candidates"
    return candidates


def verifies_by_postings(view: View, query: Hashes, candidates: Matches) -> bool:
    """Whether counting the query's lists costs less than reading the candidates' members."""
    if len(candidates) < 2 or not view.scheme.config.postings:
        return False
    members = _members_cost(view, len(candidates), sum(candidates["size"].tolist()))
    return _MARKING + len(query) * _exact_cost(view, _COUNTING) < members


def _exact_cost(view: View, per_set: float) -> float:
    """Of each element of a query."""
    return _LOOKUP * max(1, len(view.state.runs[POSTINGS])) + per_set * view.state.next_id


def _members_cost(view: View, sets: int, elements: int) -> float:
    mostly_texts = view.state.sizes[MEMBERS] < 8 * view.state.elements  # a hash takes 8 bytes
    return sets * _CANDIDATE + elements * (_CUTTING if mostly_texts else _COMPARING)


def first_choice(view: View, request: Request) -> tuple[int, str]:
    """The table to search before costs are counted. Raises if the index cannot serve the method."""
    tables, minhash = view.scheme.tables, view.scheme.config.minhash
    if request.weights is not None and POSTINGS not in tables:
        raise StateError(
            "weights need a table that this index was made without; reindex with postings=True"
        )
    if request.method != "auto":
        table = _TABLE_OF[request.method]
        if table not in tables:
            raise StateError(
                f"method {request.method!r} needs a table that this index was made without; use "
                f"method='auto', or reindex with {_SETTING_OF[table]}"
            )
        return table, "the method was asked for"
    if POSTINGS in tables:
        if (
            request.metric == layout.JACCARD
            and minhash
            and _is_safe(request.threshold, minhash.rows, minhash.count)
        ):
            return MINHASH, "the bands all but surely find a set at this threshold, and are cheaper"
        return POSTINGS, "postings miss nothing"
    symmetric = request.metric in (layout.JACCARD, layout.COSINE)
    for table in (MINHASH, ALSH) if symmetric else (ALSH, MINHASH):
        if table in tables:
            return table, "there are no postings, and these bands suit the metric best"
    raise StateError("this index has neither postings nor bands to search; reindex with some")


@lru_cache(maxsize=256)
def _is_safe(threshold: float, rows: int, count: int) -> bool:
    return bool(band_recall(threshold, rows, count) >= SAFE_RECALL)
