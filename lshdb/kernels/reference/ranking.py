"""Ranking: counting how many of a query's keys lead to each id, and keeping the best."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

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
    Match,
    Matches,
    Weights,
)
from lshdb.kernels.reference.blocks import Block
from lshdb.kernels.reference.entries import sort_entries
from lshdb.kernels.reference.tree import Tree, require
from lshdb.kernels.reference.weights import idf
from lshdb.kernels.sources import Ids


class BlockCache:
    """Locates blocks that are each stored under `name` and a number, as a big-endian u32.

    The compiled class remembers where it found them, so they must neither move nor change while it
    is in use. Threads may share it. `home` may be set to a tree that has the same blocks as the one
    that the kernels are given, and in which they do not move; the compiled class then reads that.
    """

    home: Tree | None = None

    def __init__(self, name: bytes) -> None:
        self.name = name
        self._held: dict[int, bytes] = {}

    def hold(self, number: int, block: Buffer) -> None:
        """Keeps a copy of a block, which is used in place of any that is stored."""
        self._held[number] = bytes(block)

    def load(self, tree: Tree, number: int) -> bytes:
        """Returns the block with this number. The compiled class keeps this method to itself."""
        return self._held.get(number) or require(tree, self.name, number)


class Sizes(BlockCache):
    """Locates the sets' sizes, which take `count` blocks."""

    def __init__(self, name: bytes, count: int) -> None:
        super().__init__(name)
        self.count = count


class Run(BlockCache):
    """Locates the blocks of one run.

    `fences` holds the last key of each block. Keys below `floor` are ignored, since a merge has
    moved them. `checked` has a byte for each block, which the compiled class sets so as to check
    its checksum only once.
    """

    def __init__(self, name: bytes, fences: Buffer, floor: int, checked: bytearray) -> None:
        super().__init__(name)
        self.fences = np.frombuffer(fences, U64, len(fences) // 8)
        self.floor = np.uint64(floor)


def score(metric: int, overlap: float, query: float, size: float) -> float:
    """Returns a set's score from its `overlap` with a query, the `query`'s size and its own.

    A score that is a ratio of integers is rounded only once, so that 7 of 10 equals 0.7.
    """
    if overlap == 0:
        return 0.0
    if metric == layout.COSINE:
        root = math.sqrt(query * size)
        exact = root.is_integer()
        return overlap / root if exact else math.sqrt(overlap * overlap / (query * size))
    if metric == layout.JACCARD:
        return overlap / (query + size - overlap)
    return overlap / {layout.CONTAINMENT: query, layout.COVERAGE: size, layout.OVERLAP: 1}[metric]


def best_first(matches: Iterable[Match]) -> list[Match]:
    """Returns the matches by descending score, and those of equal score by ascending id."""

    def order(match: Match) -> tuple[float, int]:
        """Returns the key by which a match sorts."""
        value, id, _overlap, _size = match
        return -value, id

    return sorted(matches, key=order)


def frequencies(
    runs: tuple[Run, ...], tree: Tree, keys: Hashes, allowed: Bitmap | None = None
) -> Counts:
    """Returns, for each key, how many sets the runs list under it. Keys may be in any order.

    Given the bitmap `allowed`, it counts only those sets.
    """
    distinct, places = np.unique(keys, return_inverse=True)
    found = _entries_under(runs, tree, distinct)
    if allowed is not None:
        ids = found["id"] % REMOVED
        if (ids >= 64 * len(allowed)).any():
            raise CorruptError("the index is damaged: an id is out of range")
        found = found[allowed[ids // 64] >> ids % 64 & 1 != 0]
    counts = np.bincount(distinct.searchsorted(found["key"]), _signs(found), len(distinct))
    return counts.astype(I64)[places]


def holders(runs: tuple[Run, ...], tree: Tree, keys: Hashes, words: int) -> Bitmap:
    """Returns a bitmap, `words` long, of the sets that the runs list under any of the keys.

    The keys must be sorted, and no set may be under two of them at once.
    """
    found = _entries_under(runs, tree, keys)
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
    """Returns, for each query, the `k` best sets that reach the threshold: best first, ties by id.

    A set's overlap is the number of the query's keys under which the runs list it.

    runs, sizes, tree: the table to search, the sets' sizes, and the records that hold both.
    queries: the sorted, distinct keys of each query.
    k: None returns every set that reaches the threshold.
    skip: flags, by id, for sets to leave out.
    weights: for each query, the weight of each key; or the number of sets in the index, to weigh
        the keys by `idf`. Scores then go by the sum of the shared keys' weights, rounded once, and
        a score of 0 is no match.
    allowed: the only sets that may match. The bitmap must cover every block of sizes.
    """
    results = []
    for number, keys in enumerate(queries):
        found = _entries_under(runs, tree, keys)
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
        size = read_sizes(sizes, tree, ids)
        if ((overlaps < 0) | (overlaps > len(keys)) | (size == 0)).any():
            raise CorruptError("the index is damaged: the runs disagree with the sets")
        matches: Matches = np.empty(len(ids), MATCH)
        matches["id"], matches["overlap"], matches["size"] = ids, overlaps, size
        if weights is not None:
            given = weights[number]
            key_weights = (
                idf(given, frequencies(runs, tree, keys)) if isinstance(given, int) else given
            )
            matches["score"] = _weighted_scores(metric, keys, key_weights, found, matches)
            matches = matches[matches["score"] > 0]
        else:
            pairs = zip(overlaps.tolist(), size.tolist(), strict=True)
            matches["score"] = [score(metric, overlap, len(keys), size) for overlap, size in pairs]
        matches = matches[matches["score"] >= threshold]
        results.append(matches[(-matches["score"]).argsort(kind="stable")][:k])
    return results


def _weighted_scores(
    metric: int, keys: Hashes, weights: Weights, found: Entries, matches: Matches
) -> list[float]:
    """Returns each match's score by the weights of the query's keys that it shares.

    `weights` has one for each of the `keys`, and `found` is the runs' entries under those keys.
    """
    if metric == layout.COSINE:  # scale them, lest their squares overflow or vanish
        weights = weights * 2.0 ** -max(math.frexp(weights.max(initial=0))[1], -1000)
    query = math.fsum(weights * weights if metric == layout.COSINE else weights)
    found = sort_entries(found)  # cancels the removals
    found = found[found["id"].argsort()]
    shared = weights[keys.searchsorted(found["key"])].tolist()
    starts = found["id"].searchsorted(matches["id"])
    most = math.inf if metric == layout.OVERLAP else 1
    return [
        min(score(metric, math.fsum(shared[start : start + overlap]), query, size), most)
        for start, (_, _, overlap, size) in zip(starts.tolist(), matches.tolist(), strict=True)
    ]


def _entries_under(runs: tuple[Run, ...], tree: Tree, keys: Hashes) -> Entries:
    """Returns the entries of all the runs under the sorted keys, with removals not cancelled."""
    return np.concatenate([np.empty(0, ENTRY), *(_probe(run, tree, keys) for run in runs)])


def _signs(entries: Entries) -> Counts:
    """Returns 1 for each entry that is an addition, and -1 for each removal."""
    return np.where(entries["id"] >= REMOVED, -1, 1)


def _probe(run: Run, tree: Tree, keys: Hashes) -> Entries:
    """Returns one run's entries under the sorted keys, reading only blocks that may hold them."""
    keys = keys[keys >= run.floor]
    # A key's list ends, at the latest, in the first block whose fence is past it.
    first, last = run.fences.searchsorted(keys), run.fences.searchsorted(keys, "right")
    spans = set(zip(first.tolist(), last.tolist(), strict=True))
    numbers = {n for low, high in spans for n in range(low, min(high + 1, len(run.fences)))}
    parts: list[Entries] = [np.empty(0, ENTRY)]
    for number in numbers:
        parts.append(Block(run.load(tree, number)).entries_under(keys))
    return np.concatenate(parts)


def read_sizes(sizes: Sizes, tree: Tree, ids: Ids) -> NDArray[np.uint32]:
    """Returns the stored size of each of the sets; 0 for one that was deleted."""
    numbers, inverse = np.unique(ids // SIZES_PER_BLOCK, return_inverse=True)
    if (numbers >= sizes.count).any():
        raise CorruptError("the index is damaged: an id is out of range")
    blocks = (sizes.load(tree, number) for number in numbers.tolist())
    data = b"".join(block or bytes(4 * SIZES_PER_BLOCK) for block in blocks)
    if len(data) != 4 * SIZES_PER_BLOCK * len(numbers):
        raise CorruptError("the index is damaged: a block of sizes is cut short")
    return np.asarray(np.frombuffer(data, U32)[inverse * SIZES_PER_BLOCK + ids % SIZES_PER_BLOCK])
