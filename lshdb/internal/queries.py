"""Requests, queries and results, for code that searches on behalf of several indexes."""

from lshdb.reader import Stats, TableStats, estimated_score, queries_of, query_of
from lshdb.search.filters import Where
from lshdb.search.hits import Hit
from lshdb.search.plan import Plan
from lshdb.search.request import Method, Metric, Request, Weighting, metric_code
from lshdb.search.weights import Query, WeightedQuery, hashes_of

__all__ = [
    "Hit",
    "Method",
    "Metric",
    "Plan",
    "Query",
    "Request",
    "Stats",
    "TableStats",
    "WeightedQuery",
    "Weighting",
    "Where",
    "estimated_score",
    "hashes_of",
    "metric_code",
    "queries_of",
    "query_of",
]
