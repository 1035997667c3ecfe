"""Searching a band table: probe, rank the candidates, verify the best against their members."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from lshdb import kernels, limits
from lshdb.kernels import layout
from lshdb.kernels.layout import Flags, Hashes, Matches
from lshdb.search.request import Request
from lshdb.store.tables import ALSH
from lshdb.store.view import View

Match = tuple[float, int, int, int]  # score, id, overlap, size


def probe(view: View, table: int, query: Hashes, request: Request, skip: Flags | None) -> Matches:
    """The sets that share a band with the query, and whose size allows the threshold."""
    scheme = view.scheme
    keys = scheme.band_keys(table, scheme.family.signature(query))
    smallest, largest = _sizes(request.metric, request.threshold, len(query))
    return view.collisions(table, keys, smallest, largest, skip)


def _sizes(metric: int, threshold: float, query: int) -> tuple[int, int]:
    """Bounds, rounded outwards, on the size of a set that reaches the threshold."""
    most = limits.SET_ELEMENTS
    if metric == layout.OVERLAP:
        return int(min(threshold, most)), most
    ratio = threshold**2 if metric == layout.COSINE else threshold
    smallest = 0 if metric == layout.COVERAGE else int(ratio * query)
    bounded = metric != layout.CONTAINMENT and ratio * most > query
    return smallest, math.ceil(query / ratio) if bounded else most


def verify(view: View, table: int, query: Hashes, request: Request, found: Matches) -> list[Match]:
    """Exact matches among the candidates, best first."""
    if request.candidates is not None and len(found) > request.candidates:
        found = found[
            np.argsort(-_estimates(view, table, len(query), request, found), kind="stable")
        ]
        if request.where is None:
            found = found[: request.candidates]
    chosen = list(islice(passing(view, request, found.tolist()), request.candidates))
    overlaps = view.overlaps(query, [match[1] for match in chosen])
    matches = []
    for (_, id, _, size), overlap in zip(chosen, overlaps, strict=True):
        score = kernels.score(request.metric, overlap, len(query), size)
        if overlap and score >= request.threshold:
            matches.append((score, id, overlap, size))
    matches.sort(key=lambda match: (-match[0], match[1]))
    return matches[: request.k]


def passing(view: View, request: Request, matches: list[Match]) -> Iterator[Match]:
    """Those that the request's filter lets through."""
    where = request.where
    if where is None:
        return iter(matches)
    return (match for match in matches if where(view.keys([match[1]])[0], view.meta(match[1])))


def _estimates(view: View, table: int, query: int, request: Request, found: Matches) -> Any:
    """Numbers that order the candidates as their estimated scores do."""
    bands, sizes = view.scheme.bands[table], found["size"].astype(float)
    padded = sizes
    if table == ALSH:
        distinct, inverse = np.unique(found["size"], return_inverse=True)
        padded = np.array([view.scheme.padded_size(size) for size in distinct.tolist()])[inverse]
    # A row agrees with probability a / (M + |q| - a). One collision, which made the set a
    # candidate, says little, yet would credit a large set with the whole query: discount it.
    agreement = ((found["overlap"] - _DISCOUNT) / bands.count) ** (1 / bands.rows)
    overlaps = agreement * (padded + query) / (1 + agreement)
    if request.metric in (layout.CONTAINMENT, layout.OVERLAP):
        return np.minimum(overlaps, sizes)
    overlaps = np.minimum(overlaps, np.minimum(sizes, query))
    if request.metric == layout.JACCARD:
        return overlaps / (query + sizes - overlaps)
    return overlaps / (sizes if request.metric == layout.COVERAGE else np.sqrt(sizes))


_DISCOUNT = 0.5
