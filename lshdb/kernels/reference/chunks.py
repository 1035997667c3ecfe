"""Chunks: the records that store a set's members, or the text that they come from.

A chunk begins with a u24 count of members, which is 0 for a text, and a byte for its encoding:

- PLAIN members: the ascending u64 hashes and then, if they are kept, the elements' records.
- PACKED members: the high half of the last hash, a u32; two varints, the bytes of all the records'
  headers and of all their elements; and those two, each packed as in `nibbles`.
- PREFIXED members: the same, with a byte n and then n bytes before the packed parts. Every element
  begins with those, and is stored without them.
- PLAIN text: two u32, the sizes of the set and of its source; and the source as an LZ4 block.
- ZSTD text: those two u32; a third, the size of the source's Zstandard frame; and the frame's end.
- PIECE: an earlier part of that frame. The pieces come first, in order, under the bounds from 0.
"""

import struct
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from xxhash import xxh64_intdigest

from lshdb.errors import CorruptError
from lshdb.kernels import values, zstd
from lshdb.kernels.layout import LAST_KEY, U32, U64, Buffer, Hashes
from lshdb.kernels.reference import texts
from lshdb.kernels.reference.batches import hash_source, hashes_in_order
from lshdb.kernels.reference.elements import read_records, varint
from lshdb.kernels.reference.nibbles import ChunkBytes, pack_nibbles, unpack_nibbles
from lshdb.kernels.sources import (
    ELEMENTS,
    HASHES,
    PACKED_CHUNK,
    PIECE_CHUNK,
    PLAIN_CHUNK,
    PREFIXED_CHUNK,
    ZSTD_CHUNK,
    ZSTD_FROM,
    Ids,
    Ragged,
)
from lshdb.kernels.values import Value

_UNREADABLE = "the index is damaged: a stored text is unreadable"


def pack_sources(
    sources: Iterable[bytes], keep: bool, limit: int, compact: bool = False
) -> tuple[Ragged, list[bytes], Ids, Hashes]:
    """Hashes the sources, and packs them into chunks that hold about `limit` bytes or less.

    Returns four things: the sets' distinct hashes, as from `hash_sources`; all the chunks; for each
    chunk the position of its source; and for each chunk its bound, the largest hash that it may
    hold, which is `LAST_KEY` for the last of a set.

    Without `keep` the chunks hold hashes alone. With it they hold the text, or the first element
    that has each hash. With `compact` too, members are packed, and a text of `ZSTD_FROM` bytes or
    more is ZSTD wherever the core could read that without the GIL.
    """
    rows, chunks, owners, bounds = [], list[bytes](), list[int](), list[int]()
    for position, source in enumerate(sources):
        hashes, firsts = np.unique(hashes_in_order(source), return_index=True)
        if not keep or source[0] == HASHES:
            packed = _member_chunks(hashes, [], limit, compact=False)
        elif source[0] == ELEMENTS:
            records = read_records(source)
            packed = _member_chunks(hashes, [records[first] for first in firsts], limit, compact)
        else:
            packed = _text_chunks(source, len(hashes), limit, compact)
        rows.append(hashes)
        chunks += (chunk for _, chunk in packed)
        owners += [position] * len(packed)
        if packed:
            bounds += [*(bound for bound, _ in packed[:-1]), LAST_KEY]
    return Ragged.of(rows), chunks, np.array(owners, U32), np.array(bounds, U64)


def _even_parts(count: int, size: int, limit: int) -> Iterable[tuple[int, int]]:
    """Cuts `count` items of `size` bytes in all into ranges of about `limit` bytes or less."""
    parts = min(count, (size + limit - 1) // limit)
    return pairwise(i * count // max(parts, 1) for i in range(parts + 1))


def _member_chunks(
    hashes: Hashes, records: list[tuple[int, bytes]], limit: int, compact: bool
) -> list[tuple[int, bytes]]:
    """Returns each chunk after its last hash, given each element's header and bytes, or none."""
    size = sum(len(varint(header)) + len(data) for header, data in records)
    chunks = []
    for first, stop in _even_parts(len(hashes), size if compact else size + hashes.nbytes, limit):
        last, own = hashes.item(stop - 1), records[first:stop]
        if compact:
            parts = _packed_parts(own, last)
        else:
            parts = [struct.pack("<I", stop - first), hashes[first:stop].tobytes()]
            parts += (varint(header) + data for header, data in own)
        chunks.append((last, b"".join(parts)))
    return chunks


def _packed_parts(records: list[tuple[int, bytes]], last_hash: int) -> list[bytes]:
    """Returns the parts of a PACKED chunk, or of a PREFIXED one if that saves anything."""
    elements = [data[:255] for _, data in records]
    prefix = min(elements, key=len)
    while not all(element.startswith(prefix) for element in elements):
        prefix = prefix[:-1]
    if len(prefix) * len(records) <= 2 * (len(prefix) + 1):
        prefix = b""
    headers = b"".join(varint(header) for header, _ in records)
    rests = b"".join(data[len(prefix) :] for _, data in records)
    encoding = PREFIXED_CHUNK if prefix else PACKED_CHUNK
    return [
        struct.pack("<II", encoding << 24 | len(records), last_hash >> 32),
        varint(len(headers)) + varint(len(rests)),
        bytes([len(prefix)]) + prefix if prefix else b"",
        pack_nibbles(headers) + pack_nibbles(rests),
    ]


def _text_chunks(source: bytes, size: int, limit: int, compact: bool) -> list[tuple[int, bytes]]:
    """Returns each chunk after its number, for a TEXT source whose set has `size` members."""
    if not (compact and len(source) >= ZSTD_FROM and zstd.addresses()):
        return [(0, struct.pack("<III", 0, size, len(source)) + texts.compress(source))]
    frame = zstd.compress(source)
    *pieces, end = (frame[first:stop] for first, stop in _even_parts(len(frame), len(frame), limit))
    chunks = [struct.pack("<I", PIECE_CHUNK << 24) + piece for piece in pieces]
    chunks.append(struct.pack("<IIII", ZSTD_CHUNK << 24, size, len(source), len(frame)) + end)
    return list(enumerate(chunks))


def chunk_count(chunk: Buffer) -> int:
    """Returns the number of members in a chunk, or 0 for a text. Raises if its header is wrong."""
    count, encoding = int.from_bytes(chunk[:3], "little"), chunk[3] if len(chunk) > 4 else None
    if not (
        (encoding == PLAIN_CHUNK and count <= (len(chunk) - 4) // 8)
        or (encoding in (PACKED_CHUNK, PREFIXED_CHUNK) and count and len(chunk) > 8)
        or (encoding in (ZSTD_CHUNK, PIECE_CHUNK) and not count)
    ):
        raise CorruptError("the index is damaged: a chunk of members has a wrong count")
    return count


def unpacked_size(chunk: bytes) -> int:
    """Returns the bytes of a chunk of members as they count towards the limit on its size."""
    if chunk[3] == PLAIN_CHUNK:
        return len(chunk)
    _, sizes, prefix = _open_packed(chunk)
    return sum(sizes) + chunk_count(chunk) * len(prefix)


def _open_packed(chunk: bytes) -> tuple[ChunkBytes, tuple[int, int], bytes]:
    """Returns the packed parts of a PACKED or PREFIXED chunk, their two sizes, and its prefix."""
    body = ChunkBytes(chunk[8:])
    sizes = body.varint(), body.varint()
    return body, sizes, body.take(body.take(1)[0]) if chunk[3] == PREFIXED_CHUNK else b""


def _packed_records(chunk: bytes) -> list[tuple[int, bytes]]:
    """Returns the header and the bytes of each element of a PACKED or PREFIXED chunk."""
    body, sizes, prefix = _open_packed(chunk)
    headers, data = (ChunkBytes(unpack_nibbles(body, size)) for size in sizes)
    found = [headers.varint() for _ in range(chunk_count(chunk))]
    return [(header, prefix + data.take((header >> 2) - len(prefix))) for header in found]


def _members(chunk: bytes, elements: bool) -> bytes:
    """Returns the records of a chunk's elements, or else its hashes, as a source has them."""
    if chunk[3] == PLAIN_CHUNK:
        hashes_end = 4 + 8 * chunk_count(chunk)
        return chunk[hashes_end:] if elements else chunk[4:hashes_end]
    records = _packed_records(chunk)
    if elements:
        return b"".join(varint(header) + data for header, data in records)
    return np.array([xxh64_intdigest(data) for _, data in records], U64).tobytes()


def _expand_text(pieces: bytes, chunk: bytes) -> bytes:
    """Returns the source of a text, given its last chunk and what the pieces before it hold."""
    _, _, size, frame_size = struct.unpack_from("<IIII", chunk.ljust(16))
    if chunk[3] == PLAIN_CHUNK:
        source = texts.decompress(pieces + chunk[12:], size)
    else:
        frame = pieces + chunk[16:]
        source = zstd.expand(frame, size) if len(frame) == frame_size else None
    if not source:
        raise CorruptError(_UNREADABLE)
    return source


def unpack_source(chunks: Sequence[Buffer], elements: bool) -> bytes:
    """Returns a set's chunks as a source, or raises `CorruptError`.

    That is its text if it has one. Otherwise it is its elements in the order of their hashes, or
    only the hashes if `elements` is false.
    """
    parts, pieces = [bytes([ELEMENTS if elements else HASHES])], b""
    for chunk in map(bytes, chunks):
        if chunk_count(chunk):
            parts.append(_members(chunk, elements))
        elif chunk[3] == PIECE_CHUNK:
            pieces += chunk[4:]
        else:
            return _expand_text(pieces, chunk)
    if pieces:
        raise CorruptError(_UNREADABLE)
    return b"".join(parts)


def unpack_elements(source: bytes) -> list[Value]:
    """Returns the elements of an ELEMENTS source, in order."""
    return [values.decode(data, header & 3) for header, data in read_records(source)]


def hash_chunks(sets: Sequence[Sequence[Buffer]]) -> Ragged:
    """Returns a row of hashes for each set, given a list of its chunks. A text is cut anew.

    They are in the order in which they are stored, which is ascending in a sound set.
    """
    sources = [unpack_source(chunks, elements=False) for chunks in sets]
    return Ragged.of([hashes_in_order(s) if s[0] == HASHES else hash_source(s) for s in sources])
