"""Reading and editing the members of stored sets.

`table` is the number of the members table. A chunk's key is that byte and then, big-endian, the
set's id and the chunk's bound, the largest hash that it may hold.
"""

import struct
from collections.abc import Iterator

import numpy as np

from lshdb.kernels.layout import LAST_KEY, U32, U64, Hashes
from lshdb.kernels.reference.batches import element_source, hashes_in_order
from lshdb.kernels.reference.chunks import chunk_count, hash_chunks, pack_sources, unpack_source
from lshdb.kernels.reference.elements import read_records, varint
from lshdb.kernels.reference.texts import shingles
from lshdb.kernels.reference.tree import Tree, scan, unsealed
from lshdb.kernels.sources import ELEMENTS, HASHES, TEXT, Ids, Ragged

_KEY = struct.Struct(">BIQ")


def _chunks_from(tree: Tree, table: int, id: int, hash: int) -> Iterator[tuple[bytes, bytes]]:
    """Yields the keys and values of a set's chunks, from the one where the hash belongs."""
    cursor, start = tree.txn.cursor(), _KEY.pack(table, id, hash)
    while cursor.set_range(start):
        key, stored = map(bytes, cursor.item())
        if key[:5] != start[:5]:
            return
        yield key, bytes(unsealed(tree.damage, key, stored))
        start = key + b"\0"


def _chunks_for(tree: Tree, table: int, id: int, hash: int) -> tuple[dict[bytes, bytes], int]:
    """Returns by key the chunk where the hash belongs, or all of a text's, and their bound."""
    for key, chunk in _chunks_from(tree, table, id, hash):
        if chunk_count(chunk):
            return {key: chunk}, _KEY.unpack(key)[2]
        return dict(_chunks_from(tree, table, id, 0)), LAST_KEY
    return {}, LAST_KEY


def holds(tree: Tree, table: int, id: int, hashes: Hashes) -> list[bool]:
    """Returns for each of the ascending hashes whether the stored set with this id has it."""
    found, held, bound = [], set[int](), -1
    for hash in hashes.tolist():
        if hash > bound:
            chunks, bound = _chunks_for(tree, table, id, hash)
            held = set(hash_chunks([list(chunks.values())]).values.tolist())
        found.append(hash in held)
    return found


def read_sets(tree: Tree, table: int, ids: Ids) -> Ragged:
    """Returns a row of ascending hashes for each id. It cannot tell if damage hides a chunk."""
    prefixes = (struct.pack(">BI", table, id) for id in ids.tolist())
    return hash_chunks([list(scan(tree, prefix)) for prefix in prefixes])


def _by_hash(source: bytes, keep: bool) -> dict[int, bytes]:
    """Returns a source's members as a source has them, by hash: records, or else hashes."""
    if source[0] == TEXT:
        source = element_source(shingles(source))
    hashes = hashes_in_order(source).tolist()
    if not keep:
        return {hash: hash.to_bytes(8, "little") for hash in hashes}
    records = [varint(header) + data for header, data in read_records(source)]
    return dict(zip(reversed(hashes), reversed(records), strict=True))  # the first of each wins


def edit_chunks(
    tree: Tree,
    table: int,
    ids: Ids,
    removed: Ragged,
    added: list[bytes],
    keep: bool,
    limit: int,
    compact: bool,
) -> tuple[list[bytes], list[bytes], Ids, Hashes]:
    """Works out how to edit some distinct sets, and changes nothing.

    For each id, `removed` has a row of ascending hashes, and `added` an ELEMENTS source. Removals
    apply first, and a member that stays keeps its element. Only the chunks where these belong are
    packed anew, as by `pack_sources`. A text becomes its shingles, even without an edit.

    Returns the keys of the chunks to delete; and the chunks to store, over any with the same key,
    with the id and the bound of each.
    """
    stale, chunks, owners, bounds = list[bytes](), list[bytes](), list[int](), list[int]()
    for id, removals, source in zip(ids.tolist(), removed.rows(), added, strict=True):
        additions, gone = _by_hash(source, keep), set(removals.tolist())
        edits, bound = sorted(gone | additions.keys()), -1
        for position, hash in enumerate(edits or [LAST_KEY]):
            if hash <= bound:
                continue
            old, bound = _chunks_for(tree, table, id, hash)
            before = unpack_source(list(old.values()), keep)
            if not edits and before[0] != TEXT:
                break
            held = {h: member for h, member in _by_hash(before, keep).items() if h not in gone}
            for edit in edits[position:]:
                if edit > bound:
                    break
                if edit in additions:
                    held.setdefault(edit, additions[edit])
            after = bytes([ELEMENTS if keep else HASHES]) + b"".join(held.values())
            _, packed, _, ends = pack_sources([after], keep, limit, compact)
            stale += list(old)[:-1] if packed else list(old)
            chunks += packed
            owners += [id] * len(packed)
            bounds += [min(end, bound) for end in ends.tolist()]
    return stale, chunks, np.array(owners, U32), np.array(bounds, U64)
