"""Copying records from one generation to the next."""

from collections.abc import Iterator
from itertools import groupby, takewhile

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels.layout import REMOVED, U32
from lshdb.kernels.reference.chunks import chunk_count, unpacked_size
from lshdb.kernels.reference.lookups import records_from
from lshdb.kernels.reference.records import checksum
from lshdb.kernels.reference.tree import Tree, unsealed
from lshdb.kernels.sources import PURGED, Ids

_NODE_BYTES = 8  # what LMDB adds to a record


class RecordCopier:
    """Iterates over (key, stored value) for the records from the key `start` up to `stop`.

    Each is checked. Given `new_ids`, the big-endian id after the key's first byte, or with
    `id_in_value` the one that begins the value, becomes the item there at the old id, and the
    record is sealed anew. The item `PURGED` leaves the record out, and `REMOVED` is damage.

    An iteration ends after about `limit` bytes, and the next goes on from there, until `done`.
    `seen` counts the records that were read, `copied` those yielded, and `size` their bytes.
    """

    def __init__(
        self,
        tree: Tree,
        start: bytes,
        stop: bytes,
        new_ids: Ids | None,
        id_in_value: bool,
        limit: int,
    ) -> None:
        self._damage, self._limit = tree.damage, limit
        self._new_ids, self._id_in_value = new_ids, id_in_value
        records = ((bytes(key), bytes(stored)) for key, stored in records_from(tree, start))
        self._records = takewhile(lambda record: record[0] < stop, records)
        self._next = next(self._records, None)
        self.seen = self.copied = self.size = 0

    @property
    def done(self) -> bool:
        """Whether every record has been read."""
        return self._next is None

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        given = 0
        while given < self._limit and self._next is not None:
            record = self._copy(*self._next)
            self._next, self.seen = next(self._records, None), self.seen + 1
            if record is not None:
                size = sum(map(len, record))
                self.copied, self.size = self.copied + 1, self.size + size
                given += size + _NODE_BYTES
                yield record

    def _copy(self, key: bytes, stored: bytes) -> tuple[bytes, bytes] | None:
        """Returns a record under its set's new id, or None if that set is purged."""
        value = bytes(unsealed(self._damage, key, stored))
        if self._new_ids is None:
            return key, stored
        old = int.from_bytes(value[:4] if self._id_in_value else key[1:5], "big")
        new = self._new_ids.item(old) if old < len(self._new_ids) else REMOVED
        if new == PURGED:
            return None
        if new == REMOVED:
            raise CorruptError("the index is damaged: a record belongs to no set")
        if self._id_in_value:
            value = new.to_bytes(4, "big") + value[4:]
        else:
            key = key[:1] + new.to_bytes(4, "big") + key[5:]
        return key, value + checksum(key, value)


def thin_sets(tree: Tree, table: int, least: int) -> Ids:
    """Returns the ids of the sets whose chunks of members, less one, average under `least` bytes.

    The bytes are counted as `pack_sources` counts them. No checksum is verified.
    """
    records = takewhile(lambda record: record[0][0] == table, records_from(tree, bytes([table])))
    found = []
    for id, own in groupby(records, lambda record: int.from_bytes(record[0][1:5], "big")):
        chunks = [bytes(stored[:-8]) for _, stored in own]
        if len(chunks) > 1:
            sizes = [unpacked_size(chunk) for chunk in chunks if chunk_count(chunk)]
            if sum(sizes) < (len(sizes) - 1) * least:
                found.append(id)
    return np.array(found, U32)
