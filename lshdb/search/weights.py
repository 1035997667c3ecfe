"""A query as the kernels take it: its hashes, and perhaps a weight for each."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from lshdb import kernels
from lshdb.kernels.layout import Hashes, Weights
from lshdb.kernels.values import Elements
from lshdb.search.request import Request, checked_weight
from lshdb.store.tables.view import View


class Weighted(NamedTuple):
    """A query that brings its weights, whatever its request says."""

    hashes: Hashes
    weights: Weights


Query: TypeAlias = Hashes | Weighted


def by_mapping(elements: Elements, mapping: Mapping[Any, float]) -> Weighted:
    hashes, ordered = kernels.sort_set(elements)
    return Weighted(hashes, kernels.weigh(ordered, mapping, checked_weight))


def resolve(view: View, query: Query, request: Request) -> tuple[Hashes, Weights | None]:
    """Bare hashes get the view's IDF, if the request asks for it."""
    if isinstance(query, Weighted):
        return query
    if request.weights == "idf":
        return query, kernels.idf(view.state.sets, view.frequencies(query))
    return query, None
