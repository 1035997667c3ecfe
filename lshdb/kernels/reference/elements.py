"""Elements: hashing them, and packing them into chunks."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from xxhash import xxh64_intdigest

from lshdb.errors import CorruptError
from lshdb.kernels import values
from lshdb.kernels.layout import U64, Buffer, Hashes
from lshdb.kernels.values import Elements, Value, ValueLike


def hash_elements(elements: Elements) -> Hashes:
    """XXH64, with seed 0, of each element's bytes, in the order given."""
    return np.array([xxh64_intdigest(values.encode(e)[0]) for e in values.listed(elements)], U64)


def hash_set(elements: Elements) -> Hashes:
    """The distinct hashes, ascending."""
    return np.unique(hash_elements(elements))


def sort_set(elements: Elements) -> tuple[Hashes, list[ValueLike]]:
    """The distinct hashes, ascending, and the first element with each."""
    given = values.listed(elements)
    hashes, first = np.unique(hash_elements(given), return_index=True)
    return hashes, [given[i] for i in first]


def pack_chunks(
    hashes: Hashes, elements: Sequence[ValueLike] | None, limit: int
) -> list[tuple[int, bytes]]:
    """Cuts members evenly into chunks of about `limit` bytes or less: (last hash, chunk)."""
    return cut_chunks(hashes, [element_record(element) for element in elements or ()], limit)


def cut_chunks(hashes: Hashes, records: list[bytes], limit: int) -> list[tuple[int, bytes]]:
    count = len(hashes)
    parts = min(count, -(-(8 * count + sum(map(len, records))) // limit))
    chunks = []
    for first, stop in pairwise(i * count // max(parts, 1) for i in range(parts + 1)):
        front = (stop - first).to_bytes(4, "little") + hashes[first:stop].tobytes()
        chunks.append((int(hashes[stop - 1]), front + b"".join(records[first:stop])))
    return chunks


def element_record(element: ValueLike) -> bytes:
    data, kind = values.encode(element)
    header, varint = len(data) << 2 | kind, bytearray()
    while header >= 128:
        varint.append(header & 127 | 128)
        header >>= 7
    return bytes([*varint, header]) + data


def unpack_hashes(chunk: Buffer) -> Hashes:
    """The hashes of a chunk, as a view."""
    count = int.from_bytes(chunk[:4], "little")
    if not 0 < count <= (len(chunk) - 4) // 8:
        raise CorruptError("the index is damaged: a chunk of members has a wrong count")
    return np.frombuffer(chunk, U64, count, 4)


def unpack_elements(chunk: Buffer) -> list[Value]:
    """The elements of a chunk that was packed with them."""
    count, data = len(unpack_hashes(chunk)), bytes(chunk)
    at, elements = 4 + 8 * count, []
    for _ in range(count):
        element, kind, at = read_element(data, at)
        elements.append(values.decode(element, kind))
    return elements


def read_element(data: bytes, at: int) -> tuple[bytes, int, int]:
    """The bytes and the kind of the element whose record is here, and where the record ends."""
    header, complete = 0, False
    for shift, byte in zip(range(0, 57, 7), data[at : at + 9], strict=False):
        header, at, complete = header | (byte & 127) << shift, at + 1, byte < 128
        if complete:
            break
    if not complete or header >> 2 > len(data) - at:
        raise CorruptError("the index is damaged: a chunk of members is cut short")
    return data[at : at + (header >> 2)], header & 3, at + (header >> 2)
