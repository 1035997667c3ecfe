"""Tombstones: a bit for each deleted set whose records and entries have yet to be purged.

Erasing sets at once would copy pages all over the file, and add a removal for each of their
entries. So a deletion only removes the set's key, zeroes its size and sets its bit.
"""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels.layout import U32, U64, Bitmap
from lshdb.kernels.sources import Ids
from lshdb.store.engine import keyspace
from lshdb.store.engine.header import TOMBSTONES_PREFIX, State
from lshdb.store.engine.records import Records

IDS_PER_BLOCK = 8000
_BLOCK_BYTES = IDS_PER_BLOCK // 8
_EMPTY_BLOCK = bytes(_BLOCK_BYTES)

# Deleted sets are purged while they have over this many sets or elements for each live one.
MOST_PER_LIVE = 0.5


def block_key(number: int) -> bytes:
    """Returns the LMDB key of the block of bits with this number."""
    return TOMBSTONES_PREFIX + number.to_bytes(4, "big")


def _block(records: Records, number: int) -> bytes:
    """Returns a copy of a block of bits. One that is not stored has none set."""
    stored = records.get(block_key(number))
    if stored is not None and len(stored) != _BLOCK_BYTES:
        raise keyspace.damage(block_key(number), "has a wrong length")
    return _EMPTY_BLOCK if stored is None else bytes(stored)


class Lookup:
    """Tells whether ids have tombstones, by `in`. It keeps the last block, so ask in order."""

    def __init__(self, records: Records) -> None:
        self._records, self._number, self._bits = records, -1, _EMPTY_BLOCK

    def __contains__(self, id: int) -> bool:
        number, bit = divmod(id, IDS_PER_BLOCK)
        if number != self._number:
            self._number, self._bits = number, _block(self._records, number)
        return bool(self._bits[bit // 8] >> bit % 8 & 1)


def bitmap(records: Records, words: int) -> Bitmap:
    """Returns the tombstones as a bitmap of this length, which must cover every id.

    Raises `CorruptError` unless there are as many as the state has counted.
    """
    bits, count = bytearray(8 * words), 0
    for key, block in records.scan(TOMBSTONES_PREFIX):
        if len(block) != _BLOCK_BYTES:
            raise keyspace.damage(key, "has a wrong length")
        count += int.from_bytes(block, "little").bit_count()
        start = min(int.from_bytes(key[-4:], "big") * _BLOCK_BYTES, len(bits))
        part = block[: len(bits) - start]
        bits[start : start + len(part)] = part
    if count != records.state.tombstones:
        raise CorruptError("the index is damaged: its deleted sets do not add up")
    return np.frombuffer(bits, U64)


def ids(records: Records) -> Ids:
    """Returns the ascending ids that have tombstones."""
    bits = bitmap(records, records.state.next_id // 64 + 1)
    return np.flatnonzero(np.unpackbits(bits.view(np.uint8), bitorder="little")).astype(U32)


def add(records: Records, ids: list[int], elements: int) -> None:
    """Gives tombstones to sets, whose ids ascend and whose sizes add up to `elements`."""
    _flip(records, ids)
    records.state.tombstones += len(ids)
    records.state.tombstone_elements += elements


def remove(records: Records, ids: list[int], elements: int) -> None:
    """Undoes `add`, for sets that have been purged."""
    _flip(records, ids)
    records.state.tombstones -= len(ids)
    records.state.tombstone_elements -= elements


def _flip(records: Records, ids: Iterable[int]) -> None:
    """Inverts the bits of the ascending ids. A block that is left without any is removed."""
    records.shared.live = None
    for number, group in groupby(ids, lambda id: id // IDS_PER_BLOCK):
        bits = bytearray(_block(records, number))
        for id in group:
            bits[id % IDS_PER_BLOCK // 8] ^= 1 << id % 8
        records.put_header(block_key(number), None if bits == _EMPTY_BLOCK else bytes(bits))


def are_too_many(state: State) -> bool:
    """Returns whether the deleted sets take so much room that some should be purged."""
    return (
        state.tombstones > MOST_PER_LIVE * state.sets
        or state.tombstone_elements > MOST_PER_LIVE * state.elements
    )
