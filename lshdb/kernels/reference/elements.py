"""Elements: hashing them, and their records."""

import numpy as np
from xxhash import xxh64_intdigest

from lshdb.errors import CorruptError
from lshdb.kernels import values
from lshdb.kernels.layout import U64, Hashes
from lshdb.kernels.values import Elements, ValueLike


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


def varint(number: int) -> bytes:
    """Returns the number seven bits to a byte, the lowest first, as in LEB128."""
    leading = bytearray()
    while number >= 128:
        leading.append(number & 127 | 128)
        number >>= 7
    return bytes([*leading, number])


def element_record(element: ValueLike) -> bytes:
    """Returns an element's record: a varint of its header, `length << 2 | kind`, and its bytes."""
    data, kind = values.encode(element)
    return varint(len(data) << 2 | kind) + data


def read_records(source: bytes) -> list[tuple[int, bytes]]:
    """Returns the header and the bytes of each element in an ELEMENTS source."""
    found, at = [], 1
    while at < len(source):
        element, kind, at = _read_element(source, at)
        found.append((len(element) << 2 | kind, element))
    return found


def _read_element(data: bytes, at: int) -> tuple[bytes, int, int]:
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
