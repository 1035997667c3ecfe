"""Choosing the method for a search."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from lshdb.errors import StateError
from lshdb.kernels import layout
from lshdb.kernels.layout import Matches
from lshdb.search.request import RequestShape
from lshdb.sketch.family import band_recall
from lshdb.store.engine.keyspace import ALSH, MINHASH, POSTINGS
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables import members
from lshdb.store.tables.view import View

METHOD_OF = {POSTINGS: "exact", MINHASH: "minhash", ALSH: "alsh"}
_TABLE_OF = {method: table for table, method in METHOD_OF.items()}
_SETTING_OF = {POSTINGS: "postings=True", MINHASH: "minhash=Bands(...)", ALSH: "alsh=Bands(...)"}

SAFE_RECALL = 0.9991  # 0.999, plus the risk that `bands` adds by asking for several collisions

# Costs in nanoseconds; only their ratios matter. docs/benchmarks.md has the measurements.
_LOOKUP = 60  # finding one key in one run
_COUNTING = 0.008  # for each query element and stored set
_FILTERING = 400  # the most counting for an element if a high threshold defers the long lists
_SKETCHING = 1500  # computing a query's signature
_MARKING = 15_000  # making a bitmap of the candidates, so as to count only them
_CANDIDATE = 700  # finding the members of one
_COMPARING = 3  # comparing one element of a candidate
_UNPACKING = 8  # the same, if it must be unpacked and hashed
_CUTTING = 30  # the same, if it must be cut from a text


@dataclass(frozen=True)
class Plan:
    """The method that a search would use ("exact", "minhash" or "alsh"), and why, in words."""

    method: str
    reason: str


class Costs(NamedTuple):
    """The estimated nanoseconds for each step of a search, in one state of an index."""

    probing: float  # looking a query up in the MinHash bands
    candidate: float  # finding the members of one candidate
    member: float  # comparing one of them
    marking: float  # restricting the postings to the candidates; infinite without postings
    counting: float  # the postings of one element of the query
    filtering: float  # the same under a high threshold

    def favour_postings(self, size: int, candidates: Matches) -> bool:
        """Returns whether the postings verify the candidates sooner than their members would.

        `size` is the number of the query's elements.
        """
        reading = len(candidates) * self.candidate + int(candidates["size"].sum()) * self.member
        return reading > self.marking + size * self.counting

    def reason_against_bands(self, size: int) -> str:
        """Returns in words why a query of this size went to the postings and not the bands."""
        if size * self.filtering < self.probing:
            return "for so small a query, postings are cheaper than bands"
        return "postings are cheaper than verifying the bands' many candidates"


def costs(view: View) -> Costs:
    """Returns the costs of searching this view. They are worked out once for each commit."""
    found = view.shared.recall(Costs)
    if found is None:
        state, config = view.state, view.scheme.config
        bands = len(state.runs[MINHASH]) * config.minhash.count if config.minhash else 0
        lookups, counting = _LOOKUP * max(1, len(state.runs[POSTINGS])), _COUNTING * state.next_id
        found = Costs(
            probing=_SKETCHING + _LOOKUP * bands,
            candidate=_CANDIDATE,
            member=_member_cost(view),
            marking=_MARKING if config.postings else math.inf,
            counting=lookups + counting,
            filtering=lookups + min(counting, _FILTERING),
        )
        view.shared.remember(found)
    return found


def _member_cost(view: View) -> float:
    """Returns the cost of comparing one member of a candidate, going by a typical set."""
    if view.scheme.keeps_texts and members.is_mostly_texts(view):
        return _CUTTING
    scheme = view.scheme
    return _UNPACKING if scheme.compacts_members and scheme.config.keep_elements else _COMPARING


@lru_cache(maxsize=64)
def first_choice(scheme: IndexScheme, request: RequestShape) -> tuple[int, str]:
    """Returns the table to search, before any costs are counted, and the reason in words.

    Raises `StateError` if the index lacks a table that the request needs.
    """
    tables, minhash = scheme.tables, scheme.config.minhash
    if request.weighted and POSTINGS not in tables:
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
            and band_recall(request.threshold, minhash.rows, minhash.count) >= SAFE_RECALL
        ):
            return MINHASH, "the bands all but surely find a set at this threshold, and are cheaper"
        return POSTINGS, "postings miss nothing"
    symmetric = request.metric in (layout.JACCARD, layout.COSINE)
    for table in (MINHASH, ALSH) if symmetric else (ALSH, MINHASH):
        if table in tables:
            return table, "there are no postings, and these bands suit the metric best"
    raise StateError("this index has neither postings nor bands to search; reindex with some")
