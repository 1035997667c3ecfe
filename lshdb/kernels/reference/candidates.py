"""Candidates: ranking sets by what a count of keys says of their overlap, and verifying them."""

import math

import numpy as np

from lshdb.kernels import layout
from lshdb.kernels.layout import (
    MATCH,
    MAX_SET_ELEMENTS,
    SIZES_PER_BLOCK,
    Bitmap,
    Flags,
    Hashes,
    Matches,
    OverlapModel,
)
from lshdb.kernels.reference.ranking import Run, Sizes, best_first, rank, read_sizes, score
from lshdb.kernels.reference.signatures import padded_size
from lshdb.kernels.reference.tree import Tree
from lshdb.kernels.reference.verifying import verify
from lshdb.kernels.sources import Ids


def rank_candidates(
    runs: tuple[Run, ...],
    sizes: Sizes,
    tree: Tree,
    keys: Hashes,
    query_size: int,
    model: OverlapModel,
    metric: int,
    k: int | None,
    threshold: float,
    skip: Flags | None,
    allowed: Bitmap | None,
) -> Matches | None:
    """Returns the best `k` sets by the overlap that `model` gives for their count of the keys.

    They come best first, ties by id, and their overlap is that count. A set is left out if it is
    empty, or if its size rules the threshold out. If the model gives bounds, so is a set whose
    score is 0 or below the threshold; and since all the others are then needed, the result is None
    if there are `k` or more.

    keys: the sorted, distinct keys that stand for a query of `query_size` elements.
    runs, sizes, tree, k, skip, allowed: as for `rank`.
    """
    [found] = rank(
        runs, sizes, tree, [keys], layout.OVERLAP, None, model.least, skip, None, allowed
    )
    if not model.least:
        found = np.concatenate([found, _unlisted(sizes, tree, found, skip, allowed)])
    smallest, largest = _size_bounds(metric, threshold, query_size)
    found = found[(smallest <= found["size"]) & (found["size"] <= largest)]
    found["score"] = [
        score(metric, _overlap(model, metric, query_size, count, size), query_size, size)
        for _, _, count, size in found.tolist()
    ]
    if model.bounds:
        found = found[(found["score"] > 0) & (found["score"] >= threshold)]
        if k is not None and len(found) >= k:
            return None
    return found[np.lexsort((found["id"], -found["score"]))][:k]


def verify_bounded(
    tree: Tree,
    table: int,
    query: Hashes,
    candidates: Matches,
    known: Matches,
    metric: int,
    k: int | None,
    threshold: float,
    cache: tuple[Ids, Bitmap] | None,
) -> Matches:
    """Returns the best `k` of the `known` matches and the candidates, best first and exact.

    The candidates are taken in turn. The score of each is an upper bound, and it is passed over if
    that would not get it among the best so far. The other arguments are as for `verify`.

    `cache` is memory in which the compiled kernel keeps Bloom filters of the sets' members, and
    changes no result: a u32 for each id, and two or more u64. It starts as zeros, and serves one
    call at a time, on one state of the index.
    """
    best = best_first(match for match in known.tolist() if match[0] >= threshold)[:k]
    for place, (bound, id, _, _) in enumerate(candidates.tolist()):
        if bound < threshold or (len(best) == k and (-bound, id) > (-best[-1][0], best[-1][1])):
            continue
        exact = verify(tree, table, query, candidates[place : place + 1], metric, threshold)
        best = best_first(best + exact.tolist())[:k]
    return np.array(best, MATCH)


def _unlisted(
    sizes: Sizes, tree: Tree, listed: Matches, skip: Flags | None, allowed: Bitmap | None
) -> Matches:
    """Returns, with a count of 0, every other set that is not empty, skipped or disallowed."""
    sets = np.zeros(sizes.count * SIZES_PER_BLOCK, MATCH)
    sets["id"] = np.arange(len(sets))
    sets["size"] = read_sizes(sizes, tree, sets["id"])
    wanted = sets["size"] > 0
    wanted[listed["id"]] = False
    if skip is not None:
        wanted[: len(skip)] &= ~skip[: len(sets)]
    if allowed is not None:
        wanted &= np.unpackbits(allowed.view(np.uint8), bitorder="little")[: len(sets)] > 0
    return sets[wanted]


def _size_bounds(metric: int, threshold: float, query_size: int) -> tuple[int, int]:
    """Returns the least and greatest size, rounded outwards, of a set that can match a query."""
    if metric == layout.OVERLAP:
        return int(min(threshold, MAX_SET_ELEMENTS)), MAX_SET_ELEMENTS
    ratio = threshold * threshold if metric == layout.COSINE else threshold
    smallest = 0 if metric == layout.COVERAGE else int(ratio * query_size)
    bounded = metric != layout.CONTAINMENT and ratio * MAX_SET_ELEMENTS > query_size
    return smallest, math.ceil(query_size / ratio) if bounded else MAX_SET_ELEMENTS


def _overlap(model: OverlapModel, metric: int, query_size: int, count: int, size: int) -> float:
    """Returns the overlap that the model gives for a set of this size with this count."""
    padded = 0 if model.padding == layout.SAMPLED else padded_size(size, model.padding)
    overlap: float = min(model.shares.item(count) * (padded + query_size), size)
    if model.bounds:
        return math.floor(min(overlap, query_size))
    # For containment and overlap, an estimate above the query's size is kept, as it breaks ties.
    return overlap if metric in (layout.CONTAINMENT, layout.OVERLAP) else min(overlap, query_size)
