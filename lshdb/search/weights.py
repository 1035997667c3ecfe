"""A query as the kernels take it: its hashes, and perhaps a weight for each."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from lshdb import kernels
from lshdb.kernels.layout import Hashes, Weights
from lshdb.kernels.values import Elements
from lshdb.search.request import Request, checked_weight
from lshdb.store.tables.view import View


class WeightedQuery(NamedTuple):
    """A query that brings its own weights to a request that has some."""

    hashes: Hashes
    weights: Weights


Query: TypeAlias = Hashes | WeightedQuery


def by_mapping(elements: Elements, mapping: Mapping[Any, float]) -> WeightedQuery:
    hashes, ordered = kernels.sort_set(elements)
    return WeightedQuery(hashes, kernels.weigh(ordered, mapping, checked_weight))


def hashes_of(query: Query) -> Hashes:
    return query.hashes if isinstance(query, WeightedQuery) else query


def resolve(
    view: View, queries: list[Query], request: Request
) -> tuple[list[Hashes], list[Weights | int] | None]:
    """As `rank` takes them. Bare hashes get the view's IDF, if the request has weights."""
    hashes = [hashes_of(query) for query in queries]
    if request.weights is None:
        return hashes, None
    return hashes, [q.weights if isinstance(q, WeightedQuery) else view.state.sets for q in queries]


Weighted = WeightedQuery
