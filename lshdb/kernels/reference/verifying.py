"""Verifying: measuring a query against the stored members of some sets, and naming the matches."""

from typing import Any, TypeVar

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels.layout import MATCH, U64, Hashes, Matches
from lshdb.kernels.reference.batches import hash_source
from lshdb.kernels.reference.elements import unpack_hashes
from lshdb.kernels.reference.ranking import score
from lshdb.kernels.reference.texts import unpack_text
from lshdb.kernels.reference.tree import Tree, read_keys, scan

Named = TypeVar("Named", bound=tuple[Any, ...])


def verify(
    tree: Tree, table: int, query: Hashes, candidates: Matches, metric: int, threshold: float
) -> Matches:
    """The candidates whose exact score reaches the threshold, as `rank` sorts.

    A chunk's key is the table and then, big-endian, the set's id and the largest hash that the
    chunk may hold. The chunks must add up to the candidate's size.
    """
    matches = []
    for _, id, _, size in candidates.tolist():
        overlap = int(np.isin(_members(tree, table, id, size), query).sum())
        value = score(metric, overlap, len(query), size)
        if overlap and value >= threshold:
            matches.append((value, id, overlap, size))
    return np.array(sorted(matches, key=lambda m: (-m[0], m[1])), MATCH)


def _members(tree: Tree, table: int, id: int, size: int) -> Hashes:
    parts = [
        unpack_hashes(chunk) if any(chunk[:4]) else hash_source(unpack_text(chunk))
        for chunk in (scan(tree, bytes([table]) + id.to_bytes(4, "big")) if size else ())
    ]
    if sum(map(len, parts)) != size:
        raise CorruptError("the index is damaged: the members of a set do not add up")
    return np.concatenate([np.empty(0, U64), *parts])


def name_matches(tree: Tree, table: int, matches: Matches, kind: type[Named]) -> list[Named]:
    """Tuples of this kind: the key, by `read_keys`, then score, overlap and size."""
    keys = read_keys(tree, table, matches["id"].tolist())
    return [
        tuple.__new__(kind, (key, value, overlap, size))
        for key, (value, _, overlap, size) in zip(keys, matches.tolist(), strict=True)
    ]
