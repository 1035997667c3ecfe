"""Turning a caller's elements, a text or a stored set into a query, and estimating a score."""

from collections.abc import Iterator, Sequence

from lshdb import kernels
from lshdb.config import Config
from lshdb.items import many_queries, many_sets, one_query, one_set
from lshdb.kernels.layout import SignatureValues
from lshdb.kernels.values import Elements
from lshdb.search.request import Request
from lshdb.search.weights import Query, by_mapping
from lshdb.store.tables.view import View


def query_of(
    config: Config, elements: Elements | None, text: str | None, request: Request
) -> Query:
    """Returns the hashes of the elements or the text, with weights if the request maps them."""
    if request.weights is None or isinstance(request.weights, str):
        return one_query(config, elements, text)
    return by_mapping(one_set(config, elements, text), request.weights)


def queries_of(config: Config, queries: object, texts: object, request: Request) -> Iterator[Query]:
    """Yields the hashes of each query or text, with weights if the request maps them."""
    if request.weights is None or isinstance(request.weights, str):
        return many_queries(config, queries, texts)
    return (by_mapping(each, request.weights) for each in many_sets(config, queries, texts))


def stored_query(view: View, key: object, request: Request) -> Query:
    """Returns the query for a stored set. Only a mapping of weights needs its elements."""
    if request.weights is None or isinstance(request.weights, str):
        return view.hashes(view.id(key))
    return by_mapping(view.elements(view.id(key)), request.weights)


def estimated_score(
    metric: int, signatures: Sequence[SignatureValues], sizes: Sequence[int]
) -> float:
    """Estimates a set's score from signatures. The query comes first in both sequences."""
    first, second = signatures
    jaccard = float((first == second).mean())
    overlap = min(jaccard * sum(sizes) / (1 + jaccard), *sizes)
    return kernels.score(metric, overlap, *sizes)
