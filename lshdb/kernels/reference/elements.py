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
    """Returns the XXH64, with seed 0, of each element's bytes, in order and with repeats."""
    encoded = map(values.encode, values.list_elements(elements))
    return np.array([xxh64_intdigest(data) for data, _kind in encoded], U64)


def hash_set(elements: Elements) -> Hashes:
    """Returns the distinct hashes of the elements, ascending."""
    return np.unique(hash_elements(elements))


def sort_set(elements: Elements) -> tuple[Hashes, list[ValueLike]]:
    """Returns the elements' distinct hashes, ascending, and the first element that has each."""
    given = values.list_elements(elements)
    hashes, first = np.unique(hash_elements(given), return_index=True)
    return hashes, [given[i] for i in first]


def pack_chunks(
    hashes: Hashes, elements: Sequence[ValueLike] | None, limit: int
) -> list[tuple[int, bytes]]:
    """Packs a set's members into chunks, and returns each chunk after its last hash.

    `hashes` is ascending, and `elements` has the element of each, or is None to store hashes alone.
    The members are spread evenly over chunks of about `limit` bytes or less.
    """
    return cut_chunks(hashes, [element_record(element) for element in elements or ()], limit)


def cut_chunks(hashes: Hashes, records: list[bytes], limit: int) -> list[tuple[int, bytes]]:
    """Does what `pack_chunks` does, given each element's record, or no records for hashes alone."""
    count = len(hashes)
    total_bytes = 8 * count + sum(map(len, records))
    parts = min(count, (total_bytes + limit - 1) // limit)
    chunks = []
    for first, stop in pairwise(i * count // max(parts, 1) for i in range(parts + 1)):
        front = (stop - first).to_bytes(4, "little") + hashes[first:stop].tobytes()
        chunks.append((int(hashes[stop - 1]), front + b"".join(records[first:stop])))
    return chunks


def element_record(element: ValueLike) -> bytes:
    """Returns an element as a chunk stores it: a varint of `length << 2 | kind`, then its bytes."""
    data, kind = values.encode(element)
    header, varint = len(data) << 2 | kind, bytearray()
    while header >= 128:
        varint.append(header & 127 | 128)
        header >>= 7
    return bytes([*varint, header]) + data


def unpack_hashes(chunk: Buffer) -> Hashes:
    """Returns the hashes in a chunk that is not a text chunk, as a view of its bytes."""
    count = int.from_bytes(chunk[:4], "little")
    if not 0 < count <= (len(chunk) - 4) // 8:
        raise CorruptError("the index is damaged: a chunk of members has a wrong count")
    return np.frombuffer(chunk, U64, count, 4)


def unpack_elements(chunk: Buffer) -> list[Value]:
    """Returns the elements of a chunk that was packed with them, in the order of their hashes."""
    count, data = len(unpack_hashes(chunk)), bytes(chunk)
    at, elements = 4 + 8 * count, []
    for _ in range(count):
        element, kind, at = read_element(data, at)
        elements.append(values.decode(element, kind))
    return elements


def read_element(data: bytes, at: int) -> tuple[bytes, int, int]:
    """Reads the element's record at offset `at`, and returns its bytes, its kind and its end."""
    header, complete = 0, False
    for shift, byte in zip(range(0, 57, 7), data[at : at + 9], strict=False):
        header |= (byte & 127) << shift
        at += 1
        if byte < 128:
            complete = True
            break
    length, kind = header >> 2, header & 3
    if not complete or length > len(data) - at:
        raise CorruptError("the index is damaged: a chunk of members is cut short")
    return data[at : at + length], kind, at + length
