"""Sources, many at a time: their hashes and their chunks. `kernels.sources` has the bytes."""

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
    """Refuses whatever is not a collection of elements."""
    return bytes([ELEMENTS]) + b"".join(map(element_record, values.listed(elements)))


def _records(source: bytes) -> list[tuple[bytes, bytes]]:
    """Each element's bytes, and its whole record."""
    found, at = [], 1
    while at < len(source):
        element, _, stop = read_element(source, at)
        found.append((element, source[at:stop]))
        at = stop
    return found


def _in_order(source: bytes) -> Hashes:
    if source[0] == HASHES:
        return np.frombuffer(source, U64, (len(source) - 1) // 8, 1).copy()
    found = [e for e, _ in _records(source)] if source[0] == ELEMENTS else shingle_bytes(source)
    return np.array([xxh64_intdigest(element) for element in found], U64)


def hash_source(source: bytes) -> Hashes:
    """The distinct hashes, ascending."""
    return np.unique(_in_order(source))


def hash_sources(sources: Iterable[bytes], distinct: bool = True) -> Ragged:
    """A row for each source: its `hash_source`, or else its hashes in order, repeats included."""
    return Ragged.of([(hash_source if distinct else _in_order)(source) for source in sources])


def sort_sets(hashes: Ragged) -> Ragged:
    """Each row's distinct values, ascending."""
    return Ragged.of([np.unique(row) for row in hashes.rows()])


def pack_sources(
    sources: Iterable[bytes], keep: bool, limit: int
) -> tuple[Ragged, list[bytes], Ids, Hashes]:
    """`hash_sources`, and the sets' chunks, with the source's position and the bound of each.

    Without `keep` the chunks hold hashes alone. With it they hold the elements too, as from
    `pack_chunks`, and a text becomes one text chunk.
    """
    rows, chunks, owners, bounds = [], list[bytes](), list[int](), list[int]()
    for position, source in enumerate(sources):
        hashes, firsts = np.unique(_in_order(source), return_index=True)
        if not keep or source[0] == HASHES:
            packed = cut_chunks(hashes, [], limit)
        elif source[0] == ELEMENTS:
            records = _records(source)
            packed = cut_chunks(hashes, [records[first][1] for first in firsts], limit)
        else:
            packed = [(LAST_KEY, pack_text(source, len(hashes)))]
        rows.append(hashes)
        chunks += (chunk for _, chunk in packed)
        owners += [position] * len(packed)
        bounds += (LAST_KEY if last == packed[-1][0] else last for last, _ in packed)
    return Ragged.of(rows), chunks, np.array(owners, U32), np.array(bounds, U64)
