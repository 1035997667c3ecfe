"""Verifying: measuring a query against the stored members of some sets."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lshdb.kernels.layout import Hashes, Match, Matches
from lshdb.kernels.twin.batches import hash_source
from lshdb.kernels.twin.elements import unpack_hashes
from lshdb.kernels.twin.ranking import score
from lshdb.kernels.twin.texts import unpack_text


def overlaps(query: Hashes, name: bytes, ids: Iterable[int], cursor: Any) -> list[int]:
    """How many of the sorted hashes each set holds, from only the chunks that could hold one.

    A chunk's key is the name and then, big-endian, the set's id and the largest hash that the chunk
    may hold. The cursor finds it with `set_range(key)`, and gives key and chunk with `item()`.
    """
    return [_overlap(query, name + id.to_bytes(4, "big"), cursor) for id in ids]


def verify(
    query: Hashes, name: bytes, candidates: Matches, cursor: Any, metric: int, threshold: float
) -> list[Match]:
    """The candidates whose exact score, by `overlaps`, reaches the threshold, as `rank` sorts."""
    ids, sizes = candidates["id"].tolist(), candidates["size"].tolist()
    matches = [
        (score(metric, overlap, len(query), size), id, overlap, size)
        for id, overlap, size in zip(ids, overlaps(query, name, ids, cursor), sizes, strict=True)
        if overlap
    ]
    return sorted((m for m in matches if m[0] >= threshold), key=lambda m: (-m[0], m[1]))


def _overlap(query: Hashes, name: bytes, cursor: Any) -> int:
    shared = start = 0
    while start < len(query) and cursor.set_range(name + query.item(start).to_bytes(8, "big")):
        key, chunk = cursor.item()
        if key[:-8] != name:
            break
        stop = int(query.searchsorted(np.uint64(int.from_bytes(key[-8:], "big")), "right"))
        held = unpack_hashes(chunk) if any(chunk[:4]) else hash_source(unpack_text(chunk[:-8]))
        shared += len(set(query[start:stop].tolist()) & set(held.tolist()))
        start = max(start + 1, stop)
    return shared
