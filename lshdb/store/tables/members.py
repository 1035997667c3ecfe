"""The members table: each set's hashes and elements, in chunks.

A chunk's key ends in the largest hash that it may hold, so one seek finds the chunk for a hash. A
set that was given as a text has one chunk, which holds the text, until its elements are edited.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import LAST_KEY, U64, Buffer, Hashes
from lshdb.kernels.reference.elements import unpack_hashes
from lshdb.kernels.sources import ELEMENTS, HASHES, text_of
from lshdb.kernels.values import Value, ValueLike
from lshdb.store.engine.keyspace import CHUNK, MEMBERS, NUMBERED, unseal
from lshdb.store.engine.records import Records
from lshdb.store.tables import codecs


def chunks(records: Records, id: int) -> Iterator[tuple[bytes, Buffer]]:
    """Iterates over the LMDB key and the value of each of a set's chunks, in order."""
    return records.scan(NUMBERED.pack(MEMBERS, id))


def is_text(stored: Sequence[Buffer]) -> bool:
    """Returns whether a set's chunks are a stored text, and not hashes and elements."""
    return len(stored) == 1 and stored[0][:4] == b"\0\0\0\0"


def size_of(stored: Sequence[Buffer]) -> int:
    """Returns how many members a set's chunks say that they hold."""
    if is_text(stored):
        return int.from_bytes(stored[0][4:8], "little")
    return sum([int.from_bytes(chunk[:4], "little") for chunk in stored])


def _hashes_end(chunk: Buffer) -> int:
    """Returns the offset in a chunk at which its hashes end and its elements begin."""
    return 4 + 8 * int.from_bytes(chunk[:4], "little")


def hashes_of(stored: Sequence[Buffer]) -> Hashes:
    """Returns the ascending hashes of the members in a set's chunks. A text is tokenized anew."""
    if is_text(stored):
        return kernels.hash_source(kernels.unpack_text(stored[0]))
    return np.frombuffer(b"".join([chunk[4 : _hashes_end(chunk)] for chunk in stored]), U64)


def elements_of(stored: Sequence[Buffer]) -> list[Value]:
    """Returns the elements in a set's chunks, in the order of their hashes."""
    if is_text(stored):
        shingles = kernels.shingles(kernels.unpack_text(stored[0]))
        _, elements = kernels.sort_set(shingles)
        return cast("list[Value]", elements)
    return [element for chunk in stored for element in kernels.unpack_elements(chunk)]


def text_in(stored: Sequence[Buffer]) -> str | None:
    """Returns the text that a set's chunks hold, or None if it is not stored as a text."""
    return text_of(kernels.unpack_text(stored[0])) if is_text(stored) else None


def source_of(stored: Sequence[Buffer], elements: bool) -> bytes:
    """Returns a set's chunks as a source, the bytes that the batch kernels take.

    That is its text if it has one. Otherwise it is its elements, or only their hashes if `elements`
    is false.
    """
    if is_text(stored):
        return kernels.unpack_text(stored[0])
    if elements:
        return b"".join([b"%c" % ELEMENTS, *[chunk[_hashes_end(chunk) :] for chunk in stored]])
    return b"".join([b"%c" % HASHES, *[chunk[4 : _hashes_end(chunk)] for chunk in stored]])


def erase(records: Records, id: int) -> None:
    """Removes all of a set's chunks, and changes no other table."""
    for key in [key for key, _ in chunks(records, id)]:
        records.remove(key)


def edit(records: Records, id: int, hashes: Hashes, elements: Sequence[ValueLike] | None) -> Hashes:
    """Adds members to a set's chunks or removes them, and returns the hashes that changed.

    `hashes` must ascend. With `elements`, one for each hash, they are added. With None they are
    removed. Only the chunks that change are rewritten, and no other table is.
    """
    keep = records.scheme.config.keep_elements
    wanted, changed, start = hashes.tolist(), [], 0
    while start < len(wanted):
        key, held = _chunk_for(records, id, wanted[start])
        _, _, bound = CHUNK.unpack(key)
        stop = max(start + 1, int(hashes.searchsorted(np.uint64(bound), "right")))
        size = len(held)
        for position in range(start, stop):
            if elements is None and wanted[position] in held:
                del held[wanted[position]]
                changed.append(wanted[position])
            elif elements is not None and wanted[position] not in held:
                held[wanted[position]] = elements[position]
                changed.append(wanted[position])
        if len(held) != size:
            order = sorted(held)
            kept = [held[hash] for hash in order] if keep else None
            records.remove(key)
            packed = kernels.pack_chunks(np.array(order, U64), kept, codecs.CHUNK_BYTES)
            for last, chunk in packed:
                records.add(key if last == order[-1] else CHUNK.pack(MEMBERS, id, last), chunk)
        start = stop
    return np.array(changed, U64)


def _chunk_for(records: Records, id: int, hash: int) -> tuple[bytes, dict[int, ValueLike]]:
    """Returns the LMDB key of the set's chunk where the hash belongs, and its elements by hash.

    If there is no such chunk, it returns the key for a new one. In an index that keeps no elements,
    each hash stands for its own.
    """
    cursor, last = records.txn.cursor(), CHUNK.pack(MEMBERS, id, LAST_KEY)
    if not cursor.set_range(CHUNK.pack(MEMBERS, id, hash)) or bytes(cursor.key()) > last:
        return last, {}
    key = bytes(cursor.key())
    chunk = unseal(key, cursor.value())
    held = (hashes_of([chunk]) if is_text([chunk]) else unpack_hashes(chunk)).tolist()
    keep = records.scheme.config.keep_elements
    return key, dict(zip(held, elements_of([chunk]) if keep else held, strict=True))
