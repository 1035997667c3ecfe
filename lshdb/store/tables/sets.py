"""Reading the sets of one committed state."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lshdb import kernels
from lshdb.errors import CorruptError, MissingKeyError, StateError
from lshdb.kernels.layout import (
    ENTRY,
    SIZES_PER_BLOCK,
    U32,
    U64,
    Buffer,
    Hashes,
    SignatureValues,
)
from lshdb.kernels.sources import Ids, Ragged
from lshdb.kernels.values import Value
from lshdb.store.engine import keyspace
from lshdb.store.engine.keyspace import (
    FIELDS,
    MEMBERS,
    METADATA,
    NUMBERED,
    SETS,
    SIGNATURES,
    SIZES,
)
from lshdb.store.engine.records import Records
from lshdb.store.tables import codecs, log, members, tombstones
from lshdb.threads import map_in_threads

Stored = TypeVar("Stored", bound=Buffer)

_SETS = bytes([SETS])
_BATCH_BYTES = 1 << 20
_SET_BYTES = 32  # what a set adds to a batch beside its chunks

NO_SIZES = bytes(4 * SIZES_PER_BLOCK)  # the block for which an empty record stands
GUESSED_TOKENIZER = "guessed tokenizer"  # the name of a note


class TableUsage(NamedTuple):
    """How much one table holds. `entries` counts records, if it has no runs. The log is a run."""

    entries: int
    stored_bytes: int
    runs: int


def size_blocks(id_count: int) -> int:
    """Returns how many blocks of the sizes table the first `id_count` ids take."""
    return (id_count + SIZES_PER_BLOCK - 1) // SIZES_PER_BLOCK


class Sets(Records):
    """A transaction that reads each set's key, size, members, metadata and signature by its id.

    Ids ascend in the order in which their keys were first stored. Scans pass over the records that
    deleted sets have left.
    """

    def deleted_ids(self) -> Ids:
        """Returns the ascending ids of the deleted sets whose records have not been purged."""
        return tombstones.ids(self)

    def _unless_deleted(
        self, records: Iterable[tuple[bytes, Stored]]
    ) -> Iterator[tuple[bytes, Stored]]:
        """Iterates over those of a table's records by id that belong to no deleted set."""
        if not self.state.tombstones:
            return iter(records)
        deleted = tombstones.Lookup(self)
        return (record for record in records if _id_in(record[0]) not in deleted)

    def find(self, key_record: bytes) -> int | None:
        """Returns the id of the set whose key `pack_key` gave this record, or None."""
        stored = self.get(codecs.lookup_key(key_record))
        return None if stored is None else int.from_bytes(stored, "big")

    def id(self, key: object) -> int:
        """Returns the id of the set with this key. Raises `MissingKeyError` if there is none."""
        id = self.find(codecs.pack_key(key))
        if id is None:
            raise MissingKeyError(key)
        return id

    def page(self, first: int, count: int) -> list[tuple[int, Value]]:
        """Returns up to `count` ids from `first` on, each with its set's key."""
        found = self._unless_deleted(self.scan(_SETS, NUMBERED.pack(SETS, first)))
        return [(_id_in(key), codecs.unpack_key(value)) for key, value in islice(found, count)]

    def ids(self) -> Iterator[int]:
        """Iterates over the ids of all the sets, ascending."""
        return (_id_in(key) for key, _ in self._unless_deleted(self.scan_table(SETS)))

    def meta(self, id: int) -> dict[Any, Any] | None:
        """Returns the set's metadata, or None if it has none."""
        return codecs.unpack_meta(self.get(NUMBERED.pack(METADATA, id)))

    def meta_record(self, id: int) -> bytes | None:
        """Returns a copy of the set's metadata as it is stored, or None if it has none."""
        stored = self.get(NUMBERED.pack(METADATA, id))
        return None if stored is None else bytes(stored)

    def exists(self, id: int) -> bool:
        """Returns whether there is a set with this id, which has not been deleted."""
        key_record = self.get(NUMBERED.pack(SETS, id))
        return key_record is not None and self.find(bytes(key_record)) == id

    def size_block(self, number: int) -> SignatureValues:
        """Returns one block of the sizes table: the sizes of `SIZES_PER_BLOCK` consecutive ids."""
        key = NUMBERED.pack(SIZES, number)
        block = self.require(key) or NO_SIZES
        if len(block) != len(NO_SIZES):
            raise keyspace.damage(key, "has a wrong length")
        return np.frombuffer(block, U32)

    def size(self, id: int) -> int:
        """Returns how many elements the set has. A deleted set has 0."""
        return self.size_block(id // SIZES_PER_BLOCK).item(id % SIZES_PER_BLOCK)

    def require_sizes(self, ids: list[int], counts: list[int]) -> None:
        """Raises `CorruptError` unless the sets' sizes are the counts of the members found."""
        for id, count in zip(ids, counts, strict=True):
            if count != self.size(id):
                raise CorruptError(f"the index is damaged: the members of set {id} do not add up")

    def chunks(self, id: int) -> list[Buffer]:
        """Returns all of a set's chunks. Raises `CorruptError` unless they add up to its size."""
        stored = [chunk for _, chunk in members.chunks(self, id)]
        _require_whole(id, stored, self.size(id))
        return stored

    def all_chunks(self) -> Iterator[tuple[int, bytes, list[bytes]]]:
        """Yields each set's id, its key's record and its checked chunks, by one scan."""
        groups = groupby(self._unless_deleted(self.scan_table(MEMBERS)), _owner_of_chunk)
        owner, records = next(groups, (None, iter(())))
        number, sizes = -1, list[int]()
        for name, key in self._unless_deleted(self.scan_table(SETS)):
            id, stored = int.from_bytes(name[1:], "big"), []
            if name[1:] == owner:
                stored = [chunk for _, chunk in records]
                owner, records = next(groups, (None, iter(())))
            if id // SIZES_PER_BLOCK != number:
                number = id // SIZES_PER_BLOCK
                sizes = self.size_block(number).tolist()
            _require_whole(id, stored, sizes[id % SIZES_PER_BLOCK])
            yield id, key, stored

    def whole_sets(self) -> Iterator[tuple[bytes, list[bytes], bytes | None]]:
        """Yields each set's key record, chunks, and metadata record or None, by one scan."""
        metas = (
            (int.from_bytes(name[1:], "big"), meta) for name, meta in self.scan_table(METADATA)
        )
        owner, meta = next(metas, (None, None))
        for id, key, stored in self.all_chunks():
            while owner is not None and owner < id:
                owner, meta = next(metas, (None, None))
            yield key, stored, meta if owner == id else None
        for _ in metas:
            pass  # only the end of the scan shows whether damage has hidden a record

    def chunk_batches(self) -> Iterator[dict[int, list[bytes]]]:
        """Yields all the sets' checked chunks by id, in order, about a megabyte at a time."""
        batch, size = {}, 0
        for id, _, stored in self.all_chunks():
            batch[id] = stored
            size += _SET_BYTES + sum(map(len, stored))
            if size > _BATCH_BYTES:
                yield batch
                batch, size = {}, 0
        if batch:
            yield batch

    def hash_batches(self) -> Iterator[tuple[Ids, Ragged]]:
        """Iterates over all the sets in order, as batches of ids with a row of hashes for each."""

        def hashed(batch: dict[int, list[bytes]]) -> tuple[Ids, Ragged]:
            return np.fromiter(batch, U32), kernels.hash_chunks(list(batch.values()))

        return map_in_threads(hashed, self.chunk_batches())

    def text(self, id: int) -> str | None:
        """Returns the set's text, or None if it is not stored as a text."""
        return members.text_in(self.chunks(id))

    @property
    def guessed_tokenizer(self) -> bool:
        """Whether `load` chose the tokenizer, and not the user."""
        return self.note(GUESSED_TOKENIZER) is not None

    def hashes(self, id: int) -> Hashes:
        """Returns the ascending hashes of the set's elements."""
        return members.hashes_of(self.chunks(id))

    def elements(self, id: int) -> list[Value]:
        """Returns the set's elements. Raises `StateError` if the index keeps only hashes."""
        if not self.scheme.config.keep_elements:
            raise StateError("this index keeps hashes only: it was made with keep_elements=False")
        return members.elements_of(self.chunks(id))

    def buffers(self, id: int) -> Hashes:
        """Returns a copy of a large set's signature buffers, with a row for each hash function."""
        rows, columns = self.scheme.family.k, self.scheme.config.buffer_depth + 1
        stored = self.require(NUMBERED.pack(SIGNATURES, id), 8 * rows * columns)
        return np.frombuffer(stored, U64).reshape(rows, columns).copy()

    def signature(self, id: int) -> SignatureValues:
        """Returns the set's MinHash signature, from its buffers or else from its members."""
        if self.scheme.is_buffered(self.size(id)):
            return self.scheme.family.buffered_signature(self.buffers(id))
        return self.scheme.family.signature(self.hashes(id))

    def usage(self) -> dict[str, TableUsage]:
        """Returns each table's entries, bytes and runs, by its name."""
        tables = [table for table in range(len(keyspace.NAMES)) if table != FIELDS]
        if FIELDS in self.scheme.tables:
            tables.append(FIELDS)
        state, result = self.state, {}
        for table in tables:
            name, runs = keyspace.NAMES[table], state.runs[table]
            entries = sum(run.entries for run in runs) if runs else state.records[table]
            logged = len(log.entries(self, table)) if table in self.scheme.tables else 0
            stored_bytes = state.sizes[table] + logged * ENTRY.itemsize
            result[name] = TableUsage(entries + logged, stored_bytes, len(runs) + bool(logged))
        return result


def _id_in(key: bytes) -> int:
    """Returns the set's id that follows the table's byte in an LMDB key."""
    return int.from_bytes(key[1:5], "big")


def _owner_of_chunk(record: tuple[bytes, bytes]) -> bytes:
    """Returns the four bytes of the set's id from a record of the members table."""
    key, _ = record
    return key[1:5]


def _require_whole(id: int, stored: Sequence[Buffer], size: int) -> None:
    """Raises `CorruptError` unless a set's chunks hold `size` members, as when one is hidden."""
    if members.size_of(stored) != size:
        raise CorruptError(f"the index is damaged: the members of set {id} do not add up")
