"""Searching a band table: probe, rank the candidates, verify the best against their members."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from lshdb import kernels, limits
from lshdb.kernels import layout
from lshdb.kernels.layout import Flags, Hashes, Matches
from lshdb.search.request import Request
from lshdb.store.tables import ALSH, MINHASH
from lshdb.store.view import View

Match = tuple[float, int, int, int]  # score, id, overlap, size

_ADDED_RISK = 1e-4
_DISCOUNT = 0.5


def probe(view: View, table: int, query: Hashes, request: Request, skip: Flags | None) -> Matches:
    """The sets that share a band with the query, and whose size allows the threshold."""
    scheme = view.scheme
    keys = scheme.band_keys(table, scheme.family.signature(query))
    least = 1
    if table == MINHASH and request.metric == layout.JACCARD:
        least = _least_collisions(request.threshold, scheme.bands[table].rows, len(keys))
    sizes = _sizes(request.metric, request.threshold, len(query))
    return view.collisions(table, keys, least, sizes, skip)


@lru_cache
def _least_collisions(threshold: float, rows: int, count: int) -> int:
    """How many bands a set at the threshold shares, but for a chance of _ADDED_RISK.

    Common elements make thousands of sets share one band, and few share several.
    """
    agree, least, risk = threshold**rows, 1, 0.0
    if not 0 < agree < 1:
        return count if agree else 1
    while least < count:
        ways = math.log(math.comb(count, least))
        risk += math.exp(ways + least * math.log(agree) + (count - least) * math.log1p(-agree))
        if risk > _ADDED_RISK:
            break
        least += 1
    return least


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
    if not len(found):
        return []
    if request.candidates is not None and len(found) > request.candidates:
        ranks = -_estimates(view, table, len(query), request, found)
        last = np.partition(ranks, request.candidates)[request.candidates]
        places = np.flatnonzero(ranks <= (np.inf if request.where else last))  # sort only these
        order = places[ranks[places].argsort(kind="stable")]
        found = found.take(order if request.where else order[: request.candidates])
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
    padded = view.scheme.padded_sizes(sizes) if table == ALSH else sizes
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
