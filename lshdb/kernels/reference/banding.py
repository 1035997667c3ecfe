"""Searching a band table: sketching the query, ranking its candidates, and verifying them."""

import math

import numpy as np

from lshdb.kernels import layout
from lshdb.kernels.layout import MAX_SET_ELEMENTS, BandSearch, Bitmap, Flags, Hashes, Matches
from lshdb.kernels.reference.ranking import Run, Sizes, rank, score
from lshdb.kernels.reference.signatures import band_keys, padded_size, signature
from lshdb.kernels.reference.tree import Tree
from lshdb.kernels.reference.verifying import verify


def search_bands(
    runs: tuple[Run, ...],
    sizes: Sizes,
    tree: Tree,
    members: int,
    queries: list[Hashes],
    search: BandSearch,
    skip: Flags | None,
    allowed: Bitmap | None,
) -> list[tuple[Matches, bool]]:
    """Searches a band table, and returns for each query its matches and whether they are exact.

    If verifying the candidates costs no more than `search` allows, the result is their exact
    matches, best first, and True. Otherwise it is the candidates and False: their overlap is their
    number of collisions, and they are scored and sorted by the estimate that this gives.

    runs: the runs of the band table.
    members: the number of the members table, against which `verify` measures the candidates.
    queries: the sorted, distinct element hashes of each query.
    sizes, tree, skip, allowed: as for `rank`.
    """
    results = []
    for query in queries:
        minima = signature(search.functions, query)
        keys = band_keys(search.functions, minima, search.rows, search.bands, 0)
        [found] = rank(
            runs, sizes, tree, [keys], layout.OVERLAP, None, search.least, skip, None, allowed
        )
        smallest, largest = _size_bounds(search.metric, search.threshold, len(query))
        found = found[(smallest <= found["size"]) & (found["size"] <= largest)]
        found["score"] = [
            _estimated_score(search, len(query), collisions, size)
            for _, _, collisions, size in found.tolist()
        ]
        found = found[np.lexsort((found["id"], -found["score"]))][: search.kept]
        cost = len(found) * search.candidate_cost + int(found["size"].sum()) * search.member_cost
        cheap = cost <= search.allowance + len(query) * search.element_allowance
        verified = cheap and (not search.most or len(found) <= search.most)
        if verified:
            found = verify(tree, members, query, found, search.metric, search.threshold)[: search.k]
        results.append((found, verified))
    return results


def _size_bounds(metric: int, threshold: float, query_size: int) -> tuple[int, int]:
    """Returns the least and greatest size, rounded outwards, of a set that can match a query."""
    if metric == layout.OVERLAP:
        return int(min(threshold, MAX_SET_ELEMENTS)), MAX_SET_ELEMENTS
    ratio = threshold * threshold if metric == layout.COSINE else threshold
    smallest = 0 if metric == layout.COVERAGE else int(ratio * query_size)
    bounded = metric != layout.CONTAINMENT and ratio * MAX_SET_ELEMENTS > query_size
    return smallest, math.ceil(query_size / ratio) if bounded else MAX_SET_ELEMENTS


def _estimated_score(search: BandSearch, query_size: int, collisions: int, size: int) -> float:
    """Estimates the score of a set of this size that collides with the query in so many bands."""
    padded = padded_size(size, search.padding)
    overlap = min(search.shares.item(collisions) * (padded + query_size), size)
    # For containment and overlap, an estimate above the query's size is kept, as it breaks ties.
    if search.metric not in (layout.CONTAINMENT, layout.OVERLAP):
        overlap = min(overlap, query_size)
    return score(search.metric, overlap, query_size, size)
