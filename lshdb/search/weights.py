"""A query as the kernels take it: its hashes, and perhaps a weight for each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from lshdb import kernels
from lshdb.kernels.layout import Hashes, Weights
from lshdb.kernels.values import Elements
from lshdb.search.request import Request, checked_weight
from lshdb.store.tables.view import View


class WeightedQuery(NamedTuple):
    """A query's sorted hashes, and the weight of each."""

    hashes: Hashes
    weights: Weights


Query: TypeAlias = Hashes | WeightedQuery


def by_mapping(elements: Elements, mapping: Mapping[Any, float]) -> WeightedQuery:
    """Returns the query for these elements, with the weights that the mapping gives them."""
    hashes, ordered = kernels.sort_set(elements)
    return WeightedQuery(hashes, kernels.weigh(ordered, mapping, checked_weight))


def hashes_of(query: Query) -> Hashes:
    """Returns a query's sorted hashes, whether or not it has weights."""
    return query.hashes if isinstance(query, WeightedQuery) else query


def resolve(
    view: View, queries: Sequence[Query], request: Request
) -> tuple[list[Hashes], list[Weights | int] | None]:
    """Returns the queries' hashes and their weights, as `View.rank` takes them.

    The weights are None if the request has none. For a query that brings none of its own they are
    the number of stored sets, from which the kernel works out the IDF.
    """
    hashes = [hashes_of(query) for query in queries]
    if request.weights is None:
        return hashes, None
    sets = view.state.sets
    return hashes, [
        query.weights if isinstance(query, WeightedQuery) else sets for query in queries
    ]
