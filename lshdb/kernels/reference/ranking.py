"""Ranking: counting how many of a query's keys lead to each id, and keeping the best."""

import math
from collections.abc import Sequence

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels import layout
from lshdb.kernels.layout import (
    ENTRY,
    I64,
    MATCH,
    REMOVED,
    SIZES_PER_BLOCK,
    U32,
    U64,
    Bitmap,
    Buffer,
    Counts,
    Entries,
    Flags,
    Hashes,
    Matches,
    Signature,
    Weights,
)
from lshdb.kernels.reference.blocks import Block
from lshdb.kernels.reference.entries import sort_entries
from lshdb.kernels.reference.tree import Tree, require
from lshdb.kernels.reference.weights import idf


class Sizes:
    """The sets' sizes in `count` stored blocks, whose keys are the name and a big-endian u32.

    The compiled class remembers where it found them, so they must neither move nor change while
    it is in use. Threads may share it.
    """

    def __init__(self, name: bytes, count: int) -> None:
        self.name, self.count = name, count


class Run:
    """The blocks of a run, read as those of `Sizes` are.

    `fences` holds the last key of each. Keys below `floor` are void. `checked` has a byte for each
    block, which the compiled class sets so as to check it only once.
    """

    def __init__(self, name: bytes, fences: Buffer, floor: int, checked: bytearray) -> None:
        self.name, self.fences = name, np.frombuffer(fences, U64, len(fences) // 8)
        self.floor = np.uint64(floor)


def score(metric: int, overlap: float, query: float, size: float) -> float:
    """The metric, rounded once where it is a ratio of integers, so that 7 of 10 equals 0.7."""
    if overlap == 0:
        return 0.0
    if metric == layout.COSINE:
        root = math.sqrt(query * size)
        exact = root.is_integer()
        return overlap / root if exact else math.sqrt(overlap * overlap / (query * size))
    if metric == layout.JACCARD:
        return overlap / (query + size - overlap)
    return overlap / {layout.CONTAINMENT: query, layout.COVERAGE: size, layout.OVERLAP: 1}[metric]


def frequencies(runs: tuple[Run, ...], tree: Tree, keys: Hashes) -> Counts:
    """How many ids each key leads to."""
    distinct, places = np.unique(keys, return_inverse=True)
    found = _entries(runs, tree, distinct)
    counts = np.bincount(distinct.searchsorted(found["key"]), _signs(found), len(distinct))
    return counts.astype(I64)[places]


def holders(runs: tuple[Run, ...], tree: Tree, keys: Hashes, words: int) -> Bitmap:
    """The ids that any of the sorted keys leads to. No id may have two of them at once."""
    found = _entries(runs, tree, keys)
    if (found["id"] % REMOVED >= 64 * words).any():
        raise CorruptError("the index is damaged: an id is out of range")
    held = np.bincount(found["id"] % REMOVED, _signs(found), 64 * words) > 0
    return np.packbits(held, bitorder="little").view(U64)


def rank(
    runs: tuple[Run, ...],
    sizes: Sizes,
    tree: Tree,
    queries: list[Hashes],
    metric: int,
    k: int | None,
    threshold: float,
    skip: Flags | None = None,
    weights: Sequence[Weights | int] | None = None,
    allowed: Bitmap | None = None,
) -> list[Matches]:
    """For each query of sorted, distinct keys, the best `k` ids that reach the threshold, or all.

    An id's overlap is the number of the keys that lead to it. Ids flagged in `skip` are left out,
    as are those not in `allowed`, which covers every block of sizes. With a weight for each key
    the scores go by their sum, rounded once, and 0 is no match; an int in their place is the number
    of sets, for `idf`. Matches come best first, ties by id.
    """
    results = []
    for number, keys in enumerate(queries):
        found = _entries(runs, tree, keys)
        ids, inverse = np.unique(found["id"] % REMOVED, return_inverse=True)
        overlaps = np.bincount(inverse, _signs(found))
        wanted = overlaps != 0
        if skip is not None:
            wanted[ids < len(skip)] &= ~skip[ids[ids < len(skip)]]
        if allowed is not None:
            wanted &= (
                np.unpackbits(allowed.view(np.uint8), bitorder="little").take(ids, mode="clip") > 0
            )
        ids, overlaps = ids[wanted], overlaps[wanted].astype(int)
        size = _sizes(sizes, tree, ids)
        if ((overlaps < 0) | (overlaps > len(keys)) | (size == 0)).any():
            raise CorruptError("the index is damaged: the runs disagree with the sets")
        matches: Matches = np.empty(len(ids), MATCH)
        matches["id"], matches["overlap"], matches["size"] = ids, overlaps, size
        pairs = zip(overlaps.tolist(), size.tolist(), strict=True)
        if weights is not None:
            given = weights[number]
            each = idf(given, frequencies(runs, tree, keys)) if isinstance(given, int) else given
            matches["score"] = _weighted(metric, keys, each, found, matches)
            matches = matches[matches["score"] > 0]
        else:
            matches["score"] = [score(metric, overlap, len(keys), size) for overlap, size in pairs]
        matches = matches[matches["score"] >= threshold]
        results.append(matches[(-matches["score"]).argsort(kind="stable")][:k])
    return results


def _weighted(
    metric: int, keys: Hashes, weights: Weights, found: Entries, matches: Matches
) -> list[float]:
    if metric == layout.COSINE:  # scale them, lest their squares overflow or vanish
        weights = weights * 2.0 ** -max(math.frexp(weights.max(initial=0))[1], -1000)
    query = math.fsum(weights * weights if metric == layout.COSINE else weights)
    found = sort_entries(found)  # cancels the removals
    found = found[found["id"].argsort()]
    shared = weights[keys.searchsorted(found["key"])].tolist()
    starts, most = (
        found["id"].searchsorted(matches["id"]),
        math.inf if metric == layout.OVERLAP else 1,
    )
    return [
        min(score(metric, math.fsum(shared[start : start + overlap]), query, size), most)
        for start, (_, _, overlap, size) in zip(starts.tolist(), matches.tolist(), strict=True)
    ]


def _entries(runs: tuple[Run, ...], tree: Tree, keys: Hashes) -> Entries:
    return np.concatenate([np.empty(0, ENTRY), *(_probe(run, tree, keys) for run in runs)])


def _signs(entries: Entries) -> Counts:
    return np.where(entries["id"] >= REMOVED, -1, 1)


def _probe(run: Run, tree: Tree, keys: Hashes) -> Entries:
    keys = keys[keys >= run.floor]
    # A key's list ends, at the latest, in the first block whose fence is past it.
    first, last = run.fences.searchsorted(keys), run.fences.searchsorted(keys, "right")
    spans = set(zip(first.tolist(), last.tolist(), strict=True))
    numbers = {n for low, high in spans for n in range(low, min(high + 1, len(run.fences)))}
    parts: list[Entries] = [np.empty(0, ENTRY)]
    for number in numbers:
        block = Block(require(tree, run.name, number))
        nearest = keys[np.minimum(keys.searchsorted(block.keys), len(keys) - 1)]
        parts.append(block.entries(nearest == block.keys))
    return np.concatenate(parts)


def _sizes(sizes: Sizes, tree: Tree, ids: Signature) -> Signature:
    numbers, inverse = np.unique(ids // SIZES_PER_BLOCK, return_inverse=True)
    if (numbers >= sizes.count).any():
        raise CorruptError("the index is damaged: an id is out of range")
    data = b"".join(require(tree, sizes.name, number) for number in numbers.tolist())
    if len(data) != 4 * SIZES_PER_BLOCK * len(numbers):
        raise CorruptError("the index is damaged: a block of sizes is cut short")
    return np.asarray(np.frombuffer(data, U32)[inverse * SIZES_PER_BLOCK + ids % SIZES_PER_BLOCK])
