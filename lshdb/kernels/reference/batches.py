"""Hashing and packing many sets at once. `lshdb.kernels.sources` describes their sources."""

from collections.abc import Iterable

import numpy as np
from xxhash import xxh64_intdigest

from lshdb.kernels import values
from lshdb.kernels.layout import LAST_KEY, U32, U64, Hashes
from lshdb.kernels.reference.elements import cut_chunks, element_record, read_element
from lshdb.kernels.reference.texts import pack_text, shingle_bytes
from lshdb.kernels.sources import ELEMENTS, HASHES, Ids, Ragged
from lshdb.kernels.values import Elements


def element_source(elements: Elements) -> bytes:
    """Returns the ELEMENTS source of a collection, and refuses anything that is not elements."""
    return bytes([ELEMENTS]) + b"".join(map(element_record, values.list_elements(elements)))


def _elements_and_records(source: bytes) -> list[tuple[bytes, bytes]]:
    """Returns, for each element of an ELEMENTS source, its bytes and its record with the header."""
    found, at = [], 1
    while at < len(source):
        element, _, stop = read_element(source, at)
        found.append((element, source[at:stop]))
        at = stop
    return found


def _hashes_in_order(source: bytes) -> Hashes:
    """Returns the hash of each element or shingle of a source, in order and with repeats."""
    if source[0] == HASHES:
        return np.frombuffer(source, U64, (len(source) - 1) // 8, 1).copy()
    if source[0] == ELEMENTS:
        found = [element for element, _ in _elements_and_records(source)]
    else:
        found = shingle_bytes(source)
    return np.array([xxh64_intdigest(element) for element in found], U64)


def hash_source(source: bytes) -> Hashes:
    """Returns the distinct hashes of a source's elements or shingles, ascending."""
    return np.unique(_hashes_in_order(source))


def hash_sources(sources: Iterable[bytes], distinct: bool = True) -> Ragged:
    """Returns a row of hashes for each source.

    With `distinct` a row is ascending and has no repeats. Without, it has the hash of every element
    or shingle in the source's order.
    """
    hash_one = hash_source if distinct else _hashes_in_order
    return Ragged.of([hash_one(source) for source in sources])


def sort_sets(hashes: Ragged) -> Ragged:
    """Returns the rows with each one sorted and its repeats removed."""
    return Ragged.of([np.unique(row) for row in hashes.rows()])


def pack_sources(
    sources: Iterable[bytes], keep: bool, limit: int
) -> tuple[Ragged, list[bytes], Ids, Hashes]:
    """Hashes the sources, and packs their members into chunks of about `limit` bytes or less.

    Returns four things: the sets' distinct hashes, as from `hash_sources`; all the chunks; for each
    chunk the position of its source; and for each chunk its bound, the largest hash that it may
    hold, which is `LAST_KEY` for the last of a set.

    Without `keep` the chunks hold hashes alone. With it they hold the elements too, as from
    `pack_chunks`, and a text becomes one text chunk.
    """
    rows, chunks, owners, bounds = [], list[bytes](), list[int](), list[int]()
    for position, source in enumerate(sources):
        hashes, firsts = np.unique(_hashes_in_order(source), return_index=True)
        if not keep or source[0] == HASHES:
            packed = cut_chunks(hashes, [], limit)
        elif source[0] == ELEMENTS:
            records = [record for _, record in _elements_and_records(source)]
            packed = cut_chunks(hashes, [records[first] for first in firsts], limit)
        else:
            packed = [(LAST_KEY, pack_text(source, len(hashes)))]
        rows.append(hashes)
        chunks += (chunk for _, chunk in packed)
        owners += [position] * len(packed)
        if packed:
            bounds += (last_hash for last_hash, _ in packed[:-1])
            bounds.append(LAST_KEY)
    return Ragged.of(rows), chunks, np.array(owners, U32), np.array(bounds, U64)
