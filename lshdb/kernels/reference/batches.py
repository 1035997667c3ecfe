"""Hashing many sets at once. `lshdb.kernels.sources` describes their sources."""

from collections.abc import Iterable

import numpy as np
from xxhash import xxh64_intdigest

from lshdb.arrays import ListColumn
from lshdb.kernels import values
from lshdb.kernels.layout import U64, Hashes
from lshdb.kernels.reference.elements import element_record, read_records
from lshdb.kernels.reference.texts import shingle_bytes
from lshdb.kernels.sources import ELEMENTS, HASHES, Ragged
from lshdb.kernels.values import Elements


def element_source(elements: Elements) -> bytes:
    """Returns the ELEMENTS source of a collection, and refuses anything that is not elements."""
    return bytes([ELEMENTS]) + b"".join(map(element_record, values.list_elements(elements)))


def column_sources(column: ListColumn) -> list[bytes]:
    """Returns the ELEMENTS source of each row of a column of lists."""
    return list(map(element_source, column))


def hashes_in_order(source: bytes) -> Hashes:
    """Returns the hash of each element or shingle of a source, in order and with repeats."""
    if source[0] == HASHES:
        return np.frombuffer(source, U64, (len(source) - 1) // 8, 1).copy()
    if source[0] == ELEMENTS:
        found = [element for _, element in read_records(source)]
    else:
        found = shingle_bytes(source)
    return np.array([xxh64_intdigest(element) for element in found], U64)


def hash_source(source: bytes) -> Hashes:
    """Returns the distinct hashes of a source's elements or shingles, ascending."""
    return np.unique(hashes_in_order(source))


def hash_sources(sources: Iterable[bytes], distinct: bool = True) -> Ragged:
    """Returns a row of hashes for each source.

    With `distinct` a row is ascending and has no repeats. Without, it has the hash of every element
    or shingle in the source's order.
    """
    hash_one = hash_source if distinct else hashes_in_order
    return Ragged.of([hash_one(source) for source in sources])


def sort_sets(hashes: Ragged) -> Ragged:
    """Returns the rows with each one sorted and its repeats removed."""
    return Ragged.of([np.unique(row) for row in hashes.rows()])
