"""Sends queries to all the shards, and merges their answers."""

from collections.abc import Iterator
from copy import copy
from functools import reduce
from itertools import chain, islice
from operator import add, attrgetter

import numpy as np
from ray import cloudpickle

from lshdb import kernels
from lshdb.distributed import local
from lshdb.distributed.cluster import Cluster
from lshdb.errors import InvalidTypeError
from lshdb.internal.queries import Hit, Plan, Query, Request, hashes_of
from lshdb.kernels.sources import Ragged

_QUERIES_PER_CALL = 1024


def search(
    cluster: Cluster, queries: list[Query], request: Request, threads: int
) -> list[list[Hit]]:
    """Returns each query's best hits over all the shards. Ties go to the lower shard."""
    answers = cluster.call_all(local.search, *_for_shards(cluster, queries, request), threads)
    return [
        sorted(chain(*hits), key=attrgetter("score"), reverse=True)[: request.k]
        for hits in zip(*answers, strict=True)
    ]


def search_many(
    cluster: Cluster, queries: Iterator[Query], request: Request, threads: int
) -> list[list[Hit]]:
    """Does as `search` for any number of queries, which it sends a batch at a time."""
    results: list[list[Hit]] = []
    while batch := list(islice(queries, _QUERIES_PER_CALL)):
        results += search(cluster, batch, request, threads)
    return results


def explain(cluster: Cluster, query: Query, request: Request) -> Plan:
    """Returns one plan that joins the distinct methods and reasons of the shards' own plans."""
    plans = cluster.call_all(local.explain, *_for_shards(cluster, [query], request))
    methods = sorted({plan.method for plan in plans})
    reasons = sorted({plan.reason for plan in plans})
    return Plan("+".join(methods), "; ".join(reasons))


def _for_shards(
    cluster: Cluster, queries: list[Query], request: Request
) -> tuple[local.Queries, Request]:
    """Returns the queries and the request in the form in which they are sent to every shard.

    The queries bring their weights, so that no shard uses an IDF of its own. For "idf", that takes
    a call to all the shards, which count the sets that hold each element.
    """
    require_picklable(request.where)
    hashes = Ragged.of(list(map(hashes_of, queries)))
    if request.weights is None:
        return local.Queries(hashes, None), request
    if request.weights == "idf":
        distinct, positions = np.unique(hashes.values, return_inverse=True)
        found = cluster.call_all(local.frequencies, distinct, request)
        sets, counts = (reduce(add, column) for column in zip(*found, strict=True))
        return local.Queries(hashes, kernels.idf(sets, counts)[positions]), request
    without_mapping = copy(request)
    without_mapping.weights = {}  # The mapping may be a whole vocabulary, too large to send.
    all_weights = np.concatenate([weights for _, weights in queries])
    return local.Queries(hashes, all_weights), without_mapping


def require_picklable(where: object) -> None:
    """Raises `InvalidTypeError` if a `where` function cannot be sent to the nodes."""
    try:
        if callable(where):
            cloudpickle.dumps(where)
    except Exception as error:
        raise InvalidTypeError(f"where runs on the nodes, so it must pickle: {error}") from error
