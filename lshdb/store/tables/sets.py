"""Reading the sets of one committed state."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Any

import numpy as np

from lshdb import kernels
from lshdb.errors import CorruptError, MissingKeyError, StateError
from lshdb.kernels.layout import (
    SIZES_PER_BLOCK,
    U32,
    U64,
    Buffer,
    Hashes,
    Signature,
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
from lshdb.store.tables import codecs, members
from lshdb.threads import ahead

_SETS = bytes([SETS])
_BATCH_BYTES = 1 << 21

GUESSED_TOKENIZER = "guessed tokenizer"  # the name of a note


class Sets(Records):
    """Sets are named by id. Ids ascend in the order in which their keys were first stored."""

    def find(self, key_record: bytes) -> int | None:
        stored = self.get(codecs.lookup_key(key_record))
        return None if stored is None else int.from_bytes(stored, "big")

    def id(self, key: object) -> int:
        id = self.find(codecs.pack_key(key))
        if id is None:
            raise MissingKeyError(key)
        return id

    def page(self, first: int, count: int) -> list[tuple[int, Value]]:
        """Up to `count` ids from `first` on, with their keys."""
        found = islice(self.scan(_SETS, NUMBERED.pack(SETS, first)), count)
        return [(int.from_bytes(key[1:], "big"), codecs.unpack_key(value)) for key, value in found]

    def ids(self) -> Iterator[int]:
        return (int.from_bytes(key[1:], "big") for key, _ in self.scan_table(SETS))

    def meta(self, id: int) -> dict[Any, Any] | None:
        return codecs.unpack_meta(self.get(NUMBERED.pack(METADATA, id)))

    def size_block(self, number: int) -> Signature:
        return np.frombuffer(self.require(NUMBERED.pack(SIZES, number), 4 * SIZES_PER_BLOCK), U32)

    def size(self, id: int) -> int:
        return int(self.size_block(id // SIZES_PER_BLOCK)[id % SIZES_PER_BLOCK])

    def chunks(self, id: int) -> list[Buffer]:
        """All of a set's chunks. Counting their members shows whether damage has hidden one."""
        stored = [chunk for _, chunk in members.chunks(self, id)]
        _require_whole(id, stored, self.size(id))
        return stored

    def all_chunks(self) -> Iterator[tuple[int, bytes, list[bytes]]]:
        """Each set's id, its key's record and its `chunks`, by a scan."""
        groups = groupby(self.scan_table(MEMBERS), lambda record: record[0][1:5])
        owner, records = next(groups, (None, iter(())))
        number, sizes = -1, list[int]()
        for name, key in self.scan_table(SETS):
            id, stored = int.from_bytes(name[1:], "big"), []
            if name[1:] == owner:
                stored = [chunk for _, chunk in records]
                owner, records = next(groups, (None, iter(())))
            if id // SIZES_PER_BLOCK != number:
                sizes = self.size_block(number := id // SIZES_PER_BLOCK).tolist()
            _require_whole(id, stored, sizes[id % SIZES_PER_BLOCK])
            yield id, key, stored

    def whole_sets(self) -> Iterator[tuple[bytes, list[bytes], bytes | None]]:
        """Each set's records, by a scan: its key, its chunks and its metadata."""
        metas = (
            (int.from_bytes(name[1:], "big"), meta) for name, meta in self.scan_table(METADATA)
        )
        owner, meta = next(metas, (None, None))
        for id, key, stored in self.all_chunks():
            while owner is not None and owner < id:
                owner, meta = next(metas, (None, None))
            yield key, stored, meta if owner == id else None
        deque(metas, 0)  # only its end shows whether damage has hidden a record

    def hash_batches(self) -> Iterator[tuple[Ids, Ragged]]:
        """Every set's id and hashes, in order."""

        def batches() -> Iterator[dict[int, bytes]]:
            batch, size = {}, 0
            for id, _, stored in self.all_chunks():
                batch[id] = members.source_of(stored, False)
                if (size := size + len(batch[id])) > _BATCH_BYTES:
                    yield batch
                    batch, size = {}, 0
            if batch:
                yield batch

        return ahead(lambda b: (np.fromiter(b, U32), kernels.hash_sources(b.values())), batches())

    def text(self, id: int) -> str | None:
        return members.text_in(self.chunks(id))

    @property
    def guessed_tokenizer(self) -> bool:
        """Whether `load` chose the tokenizer, and not the user."""
        return self.note(GUESSED_TOKENIZER) is not None

    def hashes(self, id: int) -> Hashes:
        return members.hashes_of(self.chunks(id))

    def elements(self, id: int) -> list[Value]:
        if not self.scheme.config.keep_elements:
            raise StateError("this index keeps hashes only: it was made with keep_elements=False")
        return members.elements_of(self.chunks(id))

    def buffers(self, id: int) -> Hashes:
        rows, columns = self.scheme.family.k, self.scheme.config.buffer_depth + 1
        stored = self.require(NUMBERED.pack(SIGNATURES, id), 8 * rows * columns)
        return np.frombuffer(stored, U64).reshape(rows, columns).copy()

    def signature(self, id: int) -> Signature:
        if self.scheme.is_buffered(self.size(id)):
            return self.scheme.family.buffered_signature(self.buffers(id))
        return self.scheme.family.signature(self.hashes(id))

    def usage(self) -> dict[str, tuple[int, int, int]]:
        """For each table its entries, bytes and runs."""
        state, result = self.state, {}
        for table in [*range(1, len(keyspace.NAMES)), *{FIELDS}.intersection(self.scheme.tables)]:
            name, runs = keyspace.NAMES[table], state.runs[table]
            entries = sum(run.entries for run in runs) if runs else state.records[table]
            result[name] = entries, state.sizes[table], len(runs)
        return result


def _require_whole(id: int, stored: Sequence[Buffer], size: int) -> None:
    if members.size_of(stored) != size:
        raise CorruptError(f"the index is damaged: the members of set {id} do not add up")
