"""Choosing the method for a search."""

from dataclasses import dataclass

from lshdb.errors import StateError
from lshdb.kernels import layout
from lshdb.kernels.layout import Flags, Hashes, Matches
from lshdb.search import bands
from lshdb.search.request import Request
from lshdb.sketch.family import band_recall
from lshdb.store.engine.keyspace import ALSH, MINHASH, POSTINGS
from lshdb.store.tables.view import View

METHOD_OF = {POSTINGS: "exact", MINHASH: "minhash", ALSH: "alsh"}
_TABLE_OF = {method: table for table, method in METHOD_OF.items()}
_SETTING_OF = {POSTINGS: "postings=True", MINHASH: "minhash=Bands(...)", ALSH: "alsh=Bands(...)"}

SAFE_RECALL = 0.9991  # 0.999, and the risk that `bands.probe` adds

# Costs in nanoseconds; only their ratios matter. docs/benchmarks.md has the measurements.
_LOOKUP = 60  # a key in a run
_COUNTING = 0.015  # for each query element and stored set
_SKETCHING = 4000
_CANDIDATE = 1500
_COMPARING = 25  # an element of a candidate


@dataclass(frozen=True)
class Plan:
    """The method that a search would use, and why."""

    method: str
    reason: str


def choose(
    view: View, query: Hashes, request: Request, skip: Flags | None = None
) -> tuple[int, str, Matches | None]:
    """Returns the table to search, the reason, and for a band table its candidates."""
    table, reason = first_choice(view, request)
    if table == POSTINGS:
        return table, reason, None
    if request.method != "auto" or not view.scheme.config.postings:
        return table, reason, bands.probe(view, table, query, request, skip)
    runs, size = view.state.runs, len(query)
    exact_cost = size * (_LOOKUP * len(runs[POSTINGS]) + _COUNTING * view.state.next_id)
    if exact_cost < _SKETCHING + _LOOKUP * len(runs[table]) * view.scheme.bands[table].count:
        return POSTINGS, "for so small a query, postings are cheaper than bands", None
    found = bands.probe(view, table, query, request, skip)
    count = len(found)
    too_many = request.candidates is not None and count > request.candidates
    if too_many or exact_cost < count * (_CANDIDATE + _COMPARING * size):
        return POSTINGS, "postings are cheaper than verifying the bands' many candidates", None
    return table, reason, found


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
            and minhash is not None
            and band_recall(request.threshold, minhash.rows, minhash.count) >= SAFE_RECALL
        ):
            return MINHASH, "the bands all but surely find a set at this threshold, and are cheaper"
        return POSTINGS, "postings miss nothing"
    symmetric = request.metric in (layout.JACCARD, layout.COSINE)
    for table in (MINHASH, ALSH) if symmetric else (ALSH, MINHASH):
        if table in tables:
            return table, "there are no postings, and these bands suit the metric best"
    raise StateError("this index has neither postings nor bands to search; reindex with some")
