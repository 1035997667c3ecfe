"""The members table: each set's hashes and elements, in chunks.

A chunk's key ends in the largest hash that it may hold, so one seek finds the chunk for a hash.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import LAST_KEY, U64, Buffer, Hashes
from lshdb.kernels.twin.elements import unpack_hashes
from lshdb.kernels.values import Value, ValueLike
from lshdb.store.engine.keyspace import CHUNK, MEMBERS, NUMBERED, unseal
from lshdb.store.engine.records import Records
from lshdb.store.tables import codecs


def chunks(records: Records, id: int) -> Iterator[tuple[bytes, Buffer]]:
    return records.scan(NUMBERED.pack(MEMBERS, id))


def hashes_of(stored: Iterable[Buffer]) -> Hashes:
    parts = [chunk[4 : 4 + 8 * int.from_bytes(chunk[:4], "little")] for chunk in stored]
    return np.frombuffer(b"".join(parts), U64)


def elements_of(stored: Iterable[Buffer]) -> list[Value]:
    return [element for chunk in stored for element in kernels.unpack_elements(chunk)]


def write(
    records: Records,
    id: int,
    packed: list[tuple[int, bytes]],
    bound: int = LAST_KEY,
    append: bool = False,
) -> None:
    """Stores chunks that are to cover the hashes up to `bound`."""
    for last, chunk in packed:
        key = CHUNK.pack(MEMBERS, id, bound if last == packed[-1][0] else last)
        records.add(key, chunk, append)


def erase(records: Records, id: int) -> None:
    for key in [key for key, _ in chunks(records, id)]:
        records.remove(key)


def edit(records: Records, id: int, hashes: Hashes, elements: Sequence[ValueLike] | None) -> Hashes:
    """Adds the elements, or without them removes the hashes. Returns the hashes that changed."""
    keep = records.scheme.config.keep_elements
    wanted, changed, start = hashes.tolist(), [], 0
    while start < len(wanted):
        key, held = _chunk_for(records, id, wanted[start])
        bound = CHUNK.unpack(key)[2]
        stop = max(start + 1, int(hashes.searchsorted(np.uint64(bound), "right")))
        size = len(held)
        for i in range(start, stop):
            if elements is None and wanted[i] in held:
                del held[wanted[i]]
                changed.append(wanted[i])
            elif elements is not None and wanted[i] not in held:
                held[wanted[i]] = elements[i]
                changed.append(wanted[i])
        if len(held) != size:
            order = sorted(held)
            kept = [held[hash] for hash in order] if keep else None
            records.remove(key)
            packed = kernels.pack_chunks(np.array(order, U64), kept, codecs.CHUNK_BYTES)
            write(records, id, packed, bound)
        start = stop
    return np.array(changed, U64)


def _chunk_for(records: Records, id: int, hash: int) -> tuple[bytes, dict[int, ValueLike]]:
    """The key of the chunk where the hash belongs, and its elements by hash."""
    cursor, last = records.txn.cursor(), CHUNK.pack(MEMBERS, id, LAST_KEY)
    if not cursor.set_range(CHUNK.pack(MEMBERS, id, hash)) or bytes(cursor.key()) > last:
        return last, {}
    key = bytes(cursor.key())
    chunk = unseal(key, cursor.value())
    held = unpack_hashes(chunk).tolist()
    keep = records.scheme.config.keep_elements
    return key, dict(zip(held, kernels.unpack_elements(chunk) if keep else held, strict=True))
