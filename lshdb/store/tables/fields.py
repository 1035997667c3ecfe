"""The fields table: for each scalar field of the metadata and its value, the sets that have it."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from xxhash import xxh64_intdigest

from lshdb.kernels.layout import U64, Buffer
from lshdb.kernels.sources import I64, Ragged
from lshdb.store.tables import codecs


def key(field: object, value: object) -> int | None:
    """Returns the hash under which a metadata field and its value are indexed.

    Values that Python holds equal get the same key, and unequal ones may share one. Returns None
    for what is not indexed: NaN, lists and mappings. Give both arguments as metadata reads back.
    """
    name, spelt = _spelling(field), _spelling(value)
    if name is None or spelt is None:
        return None
    return xxh64_intdigest(spelt, xxh64_intdigest(name))


def _spelling(value: object) -> bytes | None:
    """Returns bytes that are the same for all equal scalars; None for NaN or a container."""
    if isinstance(value, str):
        return b"s" + value.encode()
    if isinstance(value, int):
        return b"i%x" % value
    if isinstance(value, float):
        if value.is_integer():
            return b"i%x" % int(value)
        return b"f" + np.float64(value).tobytes() if value == value else None  # NaN equals nothing
    if isinstance(value, bytes):
        return b"b" + value
    return b"n" if value is None else None


def keys_of(records: Sequence[Buffer | None]) -> Ragged:
    """Returns a row for each record of metadata, with its distinct keys in the fields table."""
    rows = [
        {key(*item) for item in meta.items()} - {None} if meta else ()
        for meta in map(codecs.unpack_meta, records)
    ]
    offsets = np.array([0, *accumulate(map(len, rows))], I64)
    return Ragged(np.array([key for row in rows for key in row], U64), offsets)
