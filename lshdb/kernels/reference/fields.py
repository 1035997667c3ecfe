"""The ordered fields table: the keys of metadata, and the sets under a range of keys."""

from collections import defaultdict
from typing import Any

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels import field_keys as keys
from lshdb.kernels.field_keys import CHUNK, LIST, OTHER, hashed_key, spell
from lshdb.kernels.layout import REMOVED, U64, Bitmap, Buffer
from lshdb.kernels.reference.blocks import decode_blocks
from lshdb.kernels.reference.ranking import Run
from lshdb.kernels.reference.tree import Tree
from lshdb.kernels.sources import Ragged


def ordered_keys(metas: list[dict[Any, Any] | None]) -> Ragged:
    """Returns a row of ascending keys for each set's metadata. `field_keys` describes them."""
    return Ragged.of([np.array(sorted(_keys_of(meta or {})), U64) for meta in metas])


def _keys_of(meta: dict[Any, Any]) -> set[int]:
    """Returns one set's keys.

    If two keys share a node, a search cannot tell whose it has found. Their fields are then marked
    as unsure.
    """
    found, seeds_by_node = set(), defaultdict(list)
    for field, value in meta.items():
        seed, spelt = keys.seed_of(field), spell(value)
        kind = spelt[:1]
        found.add(hashed_key(seed, keys.KIND, kind))
        if kind == LIST and len(value) > keys.MAX_ITEMS:
            found.add(hashed_key(seed, keys.UNSURE))
        elif kind == LIST:
            items = set(map(spell, value)) - {LIST, OTHER}
            found.update(hashed_key(seed, keys.ITEM, item) for item in items)
        elif kind != OTHER:
            found.add(hashed_key(seed, keys.VALUE, spelt))
        if kind in keys.ORDERED_KINDS:
            for start in range(1, max(len(spelt), 2), CHUNK)[: keys.MAX_DEPTH]:
                node = keys.node_key(seed, spelt[:start])
                found.add(node | keys.chunk_code(spelt[start:]))
                seeds_by_node[node].append(seed)
    for seeds in seeds_by_node.values():
        if len(seeds) > 1:
            found.update(hashed_key(seed, keys.UNSURE) for seed in seeds)
    return found


def holders_between(
    runs: tuple[Run, ...], tree: Tree, low: int, high: int, words: int, most_blocks: int
) -> Bitmap | None:
    """Returns a bitmap, `words` long, of the sets with a key from `low` to `high` inclusive.

    A set with an even number of such keys is left out. Returns None, having read nothing, if the
    range takes in the ends of more than `most_blocks` blocks.
    """
    spans = []
    for run in runs:
        least: int = max(low, int(run.floor))
        if least <= high:
            first = int(run.fences.searchsorted(np.uint64(least)))
            spans.append(
                (run, least, first, int(run.fences.searchsorted(np.uint64(high), "right")))
            )
    if sum(last - first for _, _, first, last in spans) > most_blocks:
        return None
    counts = np.zeros(64 * words, np.int64)
    for run, least, first, last in spans:
        numbers = range(first, min(last + 1, len(run.fences)))
        blocks: list[Buffer] = [run.load(tree, number) for number in numbers]
        ids = decode_blocks(blocks, least, high)["id"] % REMOVED
        if (ids >= len(counts)).any():
            raise CorruptError("the index is damaged: an id is out of range")
        counts += np.bincount(ids, minlength=len(counts))
    return np.packbits(counts % 2 == 1, bitorder="little").view(U64)
