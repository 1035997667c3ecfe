"""Choosing the method for a search."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lshdb.config import Bands
from lshdb.errors import InvalidValueError, StateError
from lshdb.kernels import layout
from lshdb.kernels.layout import Hashes, Matches
from lshdb.keywords import option
from lshdb.search import recall
from lshdb.search.request import RequestShape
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
_LIST = 350  # going through one list of a large query
_POSTING = 1.2  # and counting one of its entries
_FILTERING = 400  # the most counting for an element if a high threshold defers the long lists
_SKETCHING = 1500  # computing a query's signature
_MARKING = 15_000  # making a bitmap of the candidates, so as to count only them
_CANDIDATE = 700  # finding the members of one
_COMPARING = 3  # comparing one element of a candidate
_UNPACKING = 8  # the same, if it must be unpacked and hashed
_CUTTING = 30  # the same, if it must be cut from a text

LEAST_LARGE_QUERY = 512  # the fewest elements for which a search by bounds is tried
_LEAST_LARGE_COST = 12_000_000  # and the least cost of counting their postings
_MEASURED_LISTS = 128  # of a large query, whose lengths stand for those of all
_BITMAP_DENSITY = 1 / 20  # a list with more of the sets is a bitmap, and costs no more to count


@dataclass(frozen=True)
class Plan:
    """The method that a search would use, and why, in words.

    The method is "exact", "minhash" or "alsh"; or, for "auto" with a `recall` below 1, "sample" if
    it would read the postings of only some of the query's elements.
    """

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

    def reading(self, candidates: Matches) -> float:
        """Returns the cost of verifying the candidates from their members."""
        return len(candidates) * self.candidate + int(candidates["size"].sum()) * self.member

    def large_query(self) -> float:
        """Returns the size from which a query's postings are worth trying to avoid."""
        return max(LEAST_LARGE_QUERY, _LEAST_LARGE_COST / self.counting)

    def favour_postings(self, size: int, candidates: Matches) -> bool:
        """Returns whether the postings verify the candidates sooner than their members would.

        `size` is the number of the query's elements.
        """
        return (
            self.marking < math.inf
            and self.reading(candidates) > self.marking + size * self.counting
        )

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


def counting_cost(view: View, query: Hashes) -> float:
    """Returns the cost of counting all the query's postings.

    For a large query it goes by the lengths of some of its lists, which differ by orders of
    magnitude from one kind of data to another.
    """
    each = costs(view)
    if len(query) < each.large_query():
        return len(query) * each.counting
    # Hashes are in no order that matters, so the first are a fair sample.
    lengths = view.frequencies(query[:_MEASURED_LISTS])
    postings = np.minimum(lengths, _BITMAP_DENSITY * view.state.next_id)
    counting = float((_LIST * (lengths > 0) + _POSTING * postings).mean())
    return len(query) * (_LOOKUP * len(view.state.runs[POSTINGS]) + counting)


@lru_cache(maxsize=64)
def first_choice(scheme: IndexScheme, request: RequestShape) -> tuple[int, str]:
    """Returns the table to search, before any costs are counted, and the reason in words.

    Raises `StateError` if the index lacks a table that the request needs, and `InvalidValueError`
    if it falls to MinHash bands that cannot keep its recall.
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
        if table == MINHASH:
            _require_recall(scheme.bands[MINHASH], request)
        return table, "the method was asked for"
    if POSTINGS in tables:
        if minhash and request.recall is not None and _keeps(minhash, request, request.recall):
            return MINHASH, "the bands keep the recall at this threshold, and are cheaper"
        if (
            minhash
            and request.recall is None
            and request.metric == layout.JACCARD
            and _keeps(minhash, request, SAFE_RECALL)
        ):
            return MINHASH, "the bands all but surely find a set at this threshold, and are cheaper"
        return POSTINGS, "postings miss nothing"
    suits_minhash = request.metric in (layout.JACCARD, layout.COSINE)
    if minhash and request.recall is not None:
        suits_minhash = _keeps(minhash, request, request.recall)
    for table in (MINHASH, ALSH) if suits_minhash else (ALSH, MINHASH):
        if table in tables:
            if table == MINHASH:
                _require_recall(scheme.bands[MINHASH], request)
            return table, "there are no postings, and these bands suit the metric best"
    raise StateError("this index has neither postings nor bands to search; reindex with some")


def _keeps(bands: Bands, request: RequestShape, chance: float) -> bool:
    """Returns whether MinHash bands find each set that reaches the threshold with this chance."""
    jaccard = recall.least_jaccard(request.metric, request.threshold)
    # The first test is for a risk that is too small for a float.
    return (chance < 1 or jaccard == 1) and recall.minhash_risk(bands, jaccard) <= 1 - chance


def _require_recall(bands: Bands, request: RequestShape) -> None:
    """Raises `InvalidValueError`, saying what MinHash bands can do, unless they keep the recall."""
    if request.recall is None or _keeps(bands, request, request.recall):
        return
    jaccard = recall.least_jaccard(request.metric, request.threshold)
    # Both figures are rounded to the safe side, so that they can be used as they are printed.
    offered = min(math.floor(1e4 * (1 - recall.minhash_risk(bands, jaccard))), 9999) / 1e4
    needed = recall.jaccard_for(bands, request.recall)
    is_cosine = request.metric == layout.COSINE
    needed = math.ceil(1000 * (math.sqrt(needed) if is_cosine else needed)) / 1000
    can = (
        f"give a recall of {offered:g} at this threshold"
        if jaccard
        else "promise no recall without a Jaccard or cosine threshold"
    )
    raise InvalidValueError(
        f"the minhash bands ({bands.rows}x{bands.count}) {can}, and keep "
        f"{option('recall', request.recall)} from a {'cosine' if is_cosine else 'Jaccard'} "
        f"threshold of {needed:g}; the methods 'exact' and 'alsh' keep any recall, in an index "
        "that has their table"
    )
