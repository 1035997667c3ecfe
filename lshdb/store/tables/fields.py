"""The fields table: for each field of the metadata and its value, the sets that have it.

`lshdb.kernels.field_keys` describes the keys of an ordered table. An older one has a hash for each
scalar, and so serves only tests of equality.
"""

from collections.abc import Sequence
from datetime import date
from itertools import accumulate

import numpy as np
from xxhash import xxh64_intdigest

from lshdb import kernels
from lshdb.kernels import field_keys
from lshdb.kernels.layout import U64, Buffer
from lshdb.kernels.sources import I64, Ragged
from lshdb.store.engine.formats import StorageFormat
from lshdb.store.tables import codecs


def key(format: StorageFormat, field: object, value: object) -> int | None:
    """Returns the hash under which a field of the metadata and its value are indexed.

    Equal values get the same key, and unequal ones may share one. Returns None for what is not
    indexed: NaN, lists and mappings. Give the field and the value as metadata reads back.
    """
    if not format.ordered_fields:
        return unordered_key(field, value)
    spelt = field_keys.spell(value)
    if spelt in (field_keys.LIST, field_keys.OTHER):
        return None
    return field_keys.hashed_key(field_keys.seed_of(field), field_keys.VALUE, spelt)


def unordered_key(field: object, value: object) -> int | None:
    """Returns what `key` does for a format without ordered fields."""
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
    if isinstance(value, date):
        return field_keys.spell(value)
    return b"n" if value is None else None


def keys_of(format: StorageFormat, records: Sequence[Buffer | None]) -> Ragged:
    """Returns a row for each record of metadata, with its distinct keys in the fields table."""
    metas = list(map(codecs.unpack_meta, records))
    if format.ordered_fields:
        return kernels.ordered_keys(metas)
    rows = [
        {unordered_key(*item) for item in meta.items()} - {None} if meta else () for meta in metas
    ]
    offsets = np.array([0, *accumulate(map(len, rows))], I64)
    return Ragged(np.array([key for row in rows for key in row], U64), offsets)
