"""The options of a search. `Request` declares and checks them for every verb that searches."""

import math
from collections.abc import Mapping
from copy import copy
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from lshdb import kernels
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import layout
from lshdb.kernels.layout import Flags
from lshdb.limits import MAX_SET_IDS, checked_float, checked_int
from lshdb.search import filters
from lshdb.search.filters import Where
from lshdb.store.tables import codecs
from lshdb.store.tables.codecs import Keys
from lshdb.store.tables.view import View

Metric: TypeAlias = Literal["containment", "coverage", "jaccard", "cosine", "overlap"]
Method: TypeAlias = Literal["auto", "exact", "minhash", "alsh"]
Weighting: TypeAlias = Mapping[Any, float] | Literal["idf"]

METRICS = {
    "containment": layout.CONTAINMENT,
    "coverage": layout.COVERAGE,
    "jaccard": layout.JACCARD,
    "cosine": layout.COSINE,
    "overlap": layout.OVERLAP,
}
METHODS = ("auto", "exact", "minhash", "alsh")

_DEFAULT_K = 10
_LEAST_CANDIDATES = 200
_CANDIDATES_PER_HIT = 10
_WEIGHTED_METRICS = ("containment", "cosine", "overlap")
_CHECKED_WEIGHTS = 1000  # of a larger mapping, such as a vocabulary, only those in use are checked


class RequestShape(NamedTuple):
    """The part of a request that its plan depends on.

    It holds none of the caller's objects, and so can be the key of a cache.
    """

    metric: int
    threshold: float
    k: int | None
    candidates: int | None
    method: Method
    weighted: bool
    recall: float | None


class Request:
    """The checked options of a search, with the defaults filled in.

    `Index.search` explains each. Here `metric` is the kernels' code, and `k` and `candidates` are
    None for no limit. `cap` is `candidates` as the caller gave it, without the default, and
    `excluded` has the record of each key in `exclude`. Calls may share a request, so it must never
    be changed.
    """

    __slots__ = (
        "candidates",
        "cap",
        "excluded",
        "k",
        "method",
        "metric",
        "recall",
        "shape",
        "threshold",
        "weights",
        "where",
    )

    def __init__(
        self,
        k: int | None = None,
        metric: Metric = "containment",
        threshold: float | None = None,
        method: Method = "auto",
        where: Where | None = None,
        candidates: int | None = None,
        weights: Weighting | None = None,
        recall: float | None = None,
        exclude: Keys | None = None,
    ) -> None:
        self.metric = metric_code(metric)
        if not isinstance(method, str) or method not in METHODS:
            raise InvalidValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        self.method = method
        if k is not None:
            k = min(checked_int("k", k, 1), MAX_SET_IDS)
        if threshold is None:
            self.k: int | None = k or _DEFAULT_K
            self.threshold = 0.0
        else:
            self.k = k
            self.threshold = checked_float(
                "threshold", threshold, math.inf if metric == "overlap" else 1
            )
        self.recall = None if recall is None else _checked_recall(recall)
        if candidates is not None:
            candidates = min(checked_int("candidates", candidates, 1), MAX_SET_IDS)
        self.cap = self.candidates = candidates
        if candidates is None and recall is None:
            self.candidates = self.k and max(_LEAST_CANDIDATES, _CANDIDATES_PER_HIT * self.k)
        self.where = filters.checked_filter(where)
        self.excluded = [] if exclude is None else codecs.checked_keys(exclude)
        self.weights = None if weights is None else _checked_weighting(weights, metric, method)
        weighted = weights is not None
        self.shape = RequestShape(
            self.metric, self.threshold, self.k, self.candidates, method, weighted, self.recall
        )

    def with_filter(self, where: filters.Filter | None) -> "Request":
        """Returns the same request with another checked filter."""
        other = copy(self)
        other.where = where
        return other

    def without(self, key: object) -> "Request":
        """Returns the same request with one more key excluded."""
        other = copy(self)
        other.excluded = [*self.excluded, codecs.pack_key(key)]
        return other

    def unlimited(self) -> "Request":
        """Returns the same request for every set that reaches the threshold."""
        other = copy(self)
        other.k, other.candidates = None, self.cap
        other.shape = self.shape._replace(k=None, candidates=self.cap)
        return other

    def skipped(self, view: View, skip: Flags | None) -> Flags | None:
        """Returns flags by id for the excluded sets and those in `skip`, or None for no set."""
        ids = [id for id in map(view.find, self.excluded) if id is not None]
        if not ids:
            return skip
        flags = np.zeros(view.state.next_id, bool)
        if skip is not None:
            flags[: len(skip)] = skip[: len(flags)]
        flags[ids] = True
        return flags


_recent_request = lru_cache(maxsize=64, typed=True)(Request)


def checked_request(
    k: int | None,
    metric: Metric,
    threshold: float | None,
    method: Method,
    where: Where | None,
    candidates: int | None,
    weights: Weighting | None,
    recall: float | None,
    exclude: Keys | None,
) -> Request:
    """Returns the request for these options, or raises an error that names a bad one.

    A request that holds none of the caller's objects is reused, which saves a tenth of the time of
    the quickest searches.
    """
    if where is None and exclude is None and (weights is None or isinstance(weights, str)):
        try:
            return _recent_request(k, metric, threshold, method, where, candidates, weights, recall)
        except TypeError:  # An option cannot be hashed; the checks will say which.
            pass
    return Request(k, metric, threshold, method, where, candidates, weights, recall, exclude)


def metric_code(metric: Metric) -> int:
    """Returns the kernels' number for a metric's name, or raises `InvalidValueError`."""
    try:
        return METRICS[metric]
    except (KeyError, TypeError):
        names = ", ".join(METRICS)
        raise InvalidValueError(f"metric must be one of {names}, not {metric!r}") from None


def checked_weight(element: object, weight: object) -> float:
    """Returns an element's weight as a float, or raises an error that names the element."""
    return checked_float(f"the weight of {element!r:.60}", weight, layout.MAX_WEIGHT)


def _checked_recall(recall: object) -> float:
    """Returns `recall` as a float above 0 and at most 1, or raises an error that names it."""
    chance = checked_float("recall", recall, 1)
    if not chance:
        raise InvalidValueError("recall must be above 0: it is the chance of finding each true hit")
    return chance


def _checked_weighting(weights: Any, metric: Metric, method: Method) -> Weighting:
    """Returns `weights` as "idf" or a mapping, if the metric and the method can take weights."""
    if metric not in _WEIGHTED_METRICS:
        raise InvalidValueError(
            f"metric {metric!r} takes no weights; use one of {', '.join(_WEIGHTED_METRICS)}"
        )
    if method not in ("auto", "exact"):
        raise InvalidValueError(f"method {method!r} takes no weights; use 'exact' or 'auto'")
    if isinstance(weights, str):
        if weights != "idf":
            raise InvalidValueError(f"weights must be 'idf' or a mapping, not {weights!r:.60}")
        return "idf"
    if not hasattr(type(weights), "items"):
        raise InvalidTypeError(f"weights must be 'idf' or a mapping, not {type(weights).__name__}")
    mapping = weights if isinstance(weights, Mapping) else dict(weights.items())  # as of a Series
    if len(mapping) <= _CHECKED_WEIGHTS:
        kernels.weigh(list(mapping), mapping, checked_weight)
    return mapping
