"""Requests, queries and results, for code that searches on behalf of several indexes."""

from lshdb.items import warn_of_short_texts
from lshdb.queries import estimated_score, queries_of, query_of
from lshdb.search.filters import Where, checked_filter
from lshdb.search.hits import Hit
from lshdb.search.plan import Plan
from lshdb.search.request import Method, Metric, Request, Weighting, metric_code
from lshdb.search.weights import Query, WeightedQuery, hashes_of
from lshdb.selection import Record, checked_for_deletion
from lshdb.stats import Stats, TableStats

__all__ = [
    "Hit",
    "Method",
    "Metric",
    "Plan",
    "Query",
    "Record",
    "Request",
    "Stats",
    "TableStats",
    "WeightedQuery",
    "Weighting",
    "Where",
    "checked_filter",
    "checked_for_deletion",
    "estimated_score",
    "hashes_of",
    "metric_code",
    "queries_of",
    "query_of",
    "warn_of_short_texts",
]
