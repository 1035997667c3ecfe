"""Verifying: measuring a query against the stored members of some sets, and naming the matches."""

from typing import Any, TypeVar

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels.layout import MATCH, Hashes, Matches
from lshdb.kernels.reference.chunks import hash_chunks
from lshdb.kernels.reference.ranking import best_first, score
from lshdb.kernels.reference.tree import Tree, read_keys, scan

HitTuple = TypeVar("HitTuple", bound=tuple[Any, ...])


def verify(
    tree: Tree, table: int, query: Hashes, candidates: Matches, metric: int, threshold: float
) -> Matches:
    """Scores candidates by their stored members, and returns those that reach the threshold.

    They come best first, ties by id, and one that shares nothing with the query is left out.
    `query` is sorted, distinct hashes, and only the candidates' ids and sizes are read.

    `table` is the number of the members table. A chunk's key is that byte and then, big-endian, the
    set's id and the largest hash that the chunk may hold. Chunks that do not add up to the
    candidate's size raise `CorruptError`.
    """
    matches = []
    for _, id, _, size in candidates.tolist():
        overlap = int(np.isin(_members(tree, table, id, size), query).sum())
        value = score(metric, overlap, len(query), size)
        if overlap and value >= threshold:
            matches.append((value, id, overlap, size))
    return np.array(best_first(matches), MATCH)


def _members(tree: Tree, table: int, id: int, size: int) -> Hashes:
    """Returns the hashes of a stored set, and checks that there are `size` of them."""
    chunks = scan(tree, bytes([table]) + id.to_bytes(4, "big")) if size else ()
    hashes = hash_chunks([list(chunks)]).values
    if len(hashes) != size:
        raise CorruptError("the index is damaged: the members of a set do not add up")
    return hashes


def name_matches(tree: Tree, table: int, matches: Matches, kind: type[HitTuple]) -> list[HitTuple]:
    """Returns each match as the tuple (key, score, overlap, size), of the class `kind`.

    The key is the one under which the user stored the set, from the sets table numbered `table`.
    """
    keys = read_keys(tree, table, matches["id"].tolist())
    return [
        tuple.__new__(kind, (key, value, overlap, size))
        for key, (value, _, overlap, size) in zip(keys, matches.tolist(), strict=True)
    ]
