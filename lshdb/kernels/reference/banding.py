"""A search of a band table, whole: sketching the query, ranking candidates, and verifying them."""

import math

import numpy as np

from lshdb.kernels import layout
from lshdb.kernels.layout import SET_ELEMENTS, BandSearch, Bitmap, Flags, Hashes, Matches
from lshdb.kernels.reference.ranking import Run, Sizes, rank, score
from lshdb.kernels.reference.signatures import band_keys, signature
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
    """For each query its exact matches, by `verify` on the members table, and True.

    But if that would cost more than the search allows: its candidates, and False. Their overlap is
    their count of collisions, and they are scored and sorted by the estimate that this gives.
    """
    results = []
    for query in queries:
        least = signature(search.functions, query)
        keys = band_keys(search.functions, least, search.rows, search.bands, 0)
        [found] = rank(
            runs, sizes, tree, [keys], layout.OVERLAP, None, search.least, skip, None, allowed
        )
        smallest, largest = _sizes(search.metric, search.threshold, len(query))
        found = found[(smallest <= found["size"]) & (found["size"] <= largest)]
        found["score"] = [_estimate(search, len(query), *match[2:]) for match in found.tolist()]
        found = found[np.lexsort((found["id"], -found["score"]))][: search.kept]
        cost = len(found) * search.candidate_cost + int(found["size"].sum()) * search.member_cost
        cheap = cost <= search.allowance + len(query) * search.element_allowance
        if verified := cheap and len(found) <= (search.most or len(found)):
            found = verify(tree, members, query, found, search.metric, search.threshold)[: search.k]
        results.append((found, verified))
    return results


def _sizes(metric: int, threshold: float, query: int) -> tuple[int, int]:
    """Bounds, rounded outwards, on the size of a set that reaches the threshold."""
    if metric == layout.OVERLAP:
        return int(min(threshold, SET_ELEMENTS)), SET_ELEMENTS
    ratio = threshold * threshold if metric == layout.COSINE else threshold
    smallest = 0 if metric == layout.COVERAGE else int(ratio * query)
    bounded = metric != layout.CONTAINMENT and ratio * SET_ELEMENTS > query
    return smallest, math.ceil(query / ratio) if bounded else SET_ELEMENTS


def _estimate(search: BandSearch, query: int, collisions: int, size: int) -> float:
    padding = search.padding
    padded = 1 << (size - 1).bit_length() if padding == layout.CLASSES else max(size, padding)
    overlap = min(search.shares.item(collisions) * (padded + query), size)
    if search.metric not in (layout.CONTAINMENT, layout.OVERLAP):  # there, an excess breaks ties
        overlap = min(overlap, query)
    return score(search.metric, overlap, query, size)
