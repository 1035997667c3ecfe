"""One LMDB transaction, as checksummed records."""

import sys
import threading
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from lshdb import kernels
from lshdb.errors import CorruptError, StateError
from lshdb.kernels.layout import U64, Bitmap, Buffer, Hashes, MappedPages
from lshdb.store.engine import keyspace
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.failures import reraise
from lshdb.store.engine.header import NOTE_PREFIX, STATE_KEY, RunInfo, State
from lshdb.store.engine.keyspace import CHECKSUM_BYTES, RUN, seal, unseal

Self = TypeVar("Self", bound="Records")
Remembered = TypeVar("Remembered")

_SCAN_BYTES = 1 << 19


class EnvironmentClosedError(StateError):
    """Another thread closed the environment, or moved on from it, before the transaction began."""


class Commit:
    """One committed state, with a cache of the kernels' handles on its runs, sizes and pages.

    A commit's values stay where they are in the map, so its views share one of these, and each
    block is looked up in LMDB only once. They know it by the state's record, and not by LMDB's
    transaction id: a reader that is held up as it begins can see a later commit than its id says.
    """

    def __init__(self, record: bytes, state: State) -> None:
        self.record, self.state = record, state
        self.pages: MappedPages | None = None
        self.sizes: kernels.Sizes | None = None
        self.runs: dict[int, tuple[kernels.Run, ...]] = {}  # by table
        self.live: Bitmap | None = None  # the sets that have no tombstone
        self.existing: Bitmap | None = None  # those of them that were not erased either
        self.logged: list[dict[int, bytes]] | None = None  # the log's records
        self._remembered: dict[type, Any] = {}

    def remember(self, value: object) -> None:
        """Keeps a value that a higher layer has computed from this state, one of each class."""
        self._remembered[type(value)] = value

    def recall(self, kind: type[Remembered]) -> Remembered | None:
        """Returns the value of this class that `remember` was given, or None."""
        return self._remembered.get(kind)


class Records(kernels.Scope[Any]):
    """An LMDB transaction that adds a checksum to each value written, and verifies each one read.

    It begins when it is made, and ends on `close` or after a `with` block. A damaged record raises
    `CorruptError`. Unless a method says that it copies them, values are views of the map, and are
    invalid after the next write or the end of the transaction.
    """

    txn: Any = None
    cached_tree: kernels.Tree | None = None
    roaming = False
    writes = 0  # how many calls have changed the transaction's records

    def __init__(self, environment: Environment, write: bool = False) -> None:
        self.environment, self.scheme = environment, environment.scheme
        self.thread = threading.get_ident()
        if not environment.begin(self, write):
            raise EnvironmentClosedError("the index is closed")
        try:
            commit: Commit | None = environment.cached
            if write:
                commit, environment.left_by_writer = environment.left_by_writer, None
            record = bytes(self.txn.get(STATE_KEY, b""))
            if commit is None or commit.record != record:
                commit = Commit(record, State.unpack(unseal(STATE_KEY, record)))
                if not write:
                    environment.cached = commit
        except BaseException as error:
            Records.close(self)
            reraise(error, environment.path)
            raise
        self.shared, self.state = commit, commit.state

    def close(self) -> None:
        """Ends the transaction, and discards its writes unless `save` has committed them."""
        self.environment.end(self)

    if TYPE_CHECKING:

        def __enter__(self: Self) -> Self: ...

    def _begin(self: Self) -> Self:
        return self

    def _finish(self, error: BaseException | None) -> None:
        """Raises an LMDB error that ended the `with` block as lshdb's own."""
        if error is not None:
            reraise(error, self.environment.path)

    def _end(self) -> None:
        self.close()

    def get(self, key: bytes) -> Buffer | None:
        """Returns the value under the key, or None if there is none."""
        stored = self.txn.get(key)
        return None if stored is None else unseal(key, stored)

    def _from(self, start: bytes) -> Iterator[tuple[Buffer, Buffer]]:
        """Iterates over the keys and stored values from `start` on, with checksums unverified."""
        cursor = self.txn.cursor()
        return iter(cursor if cursor.set_range(start) else ())

    def require(self, key: bytes, length: int | None = None) -> Buffer:
        """Returns a value, or raises `CorruptError` if it is missing or not of a given `length`."""
        value = self.get(key)
        if value is None:
            raise keyspace.damage(key, "is missing")
        if length is not None and len(value) != length:
            raise keyspace.damage(key, "has a wrong length")
        return value

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, Buffer]]:
        """Yields the keys that have the prefix, with their values, in order, from `start` on."""
        for view, stored in self._from(start or prefix):
            key = bytes(view)
            if not key.startswith(prefix):
                break
            yield key, unseal(key, stored)

    def scan_batches(self, table: int) -> Iterator[tuple[list[bytes], list[bytes]]]:
        """Yields copies of all a table's records in order, as lists of keys and of values.

        Raises `CorruptError` at the end if the count shows that damage has hidden a record.
        """
        more, records, count = True, self._from(bytes([table])), 0
        while more:
            keys, values, more = kernels.unseal_records(records, table, _SCAN_BYTES)
            if len(values) < len(keys):
                raise keyspace.damage(keys[-1], "fails its checksum")
            # The header's records follow those of FIELDS, under the same first byte.
            while keys and keyspace.in_header(keys[-1]):
                del keys[-1], values[-1]
            if keys:
                count += len(keys)
                yield keys, values
        if count != self.state.records[table]:
            raise CorruptError(
                f"the index is damaged: table {keyspace.NAMES[table]} has {count:,} records, "
                f"not {self.state.records[table]:,}"
            )

    def scan_table(self, table: int) -> Iterator[tuple[bytes, bytes]]:
        """Iterates over copies of all a table's keys and values, checked as in `scan_batches`."""
        return chain.from_iterable(zip(*batch, strict=True) for batch in self.scan_batches(table))

    def get_many(self, keys: list[bytes]) -> dict[bytes, bytes]:
        """Returns copies of the values under keys of one table. Missing keys are left out."""
        if not keys or not (found := self.txn.cursor().getmulti(keys)):
            return {}
        names, values, _ = kernels.unseal_records(found, keys[0][0], sys.maxsize)
        if len(values) < len(names):
            raise keyspace.damage(names[-1], "fails its checksum")
        return dict(zip(names, values, strict=True))

    def note(self, name: str) -> bytes | None:
        """Returns the bytes that a job has stored under this name, or None.

        Notes outlast every rewrite of the index.
        """
        stored = self.get(NOTE_PREFIX + name.encode())
        return None if stored is None else bytes(stored)

    def notes(self) -> dict[str, bytes]:
        """Returns all the notes that jobs have stored, by name."""
        stored = self.scan(NOTE_PREFIX)
        return {key.removeprefix(NOTE_PREFIX).decode(): bytes(note) for key, note in stored}

    def fences(self, table: int, run: RunInfo) -> Hashes:
        """Returns a copy of the run's fences: the last key in each of its blocks."""
        key = RUN.pack(table, run.number)
        stored = self.require(key)
        if len(stored) % 8 != 0:
            raise keyspace.damage(key, "has a wrong length")
        return np.frombuffer(stored, U64).copy()

    # The methods below need a write transaction. Calls into py-lmdb pass `dupdata=True` and
    # `overwrite=False` by position.

    def _writing(self) -> Any:
        """Returns LMDB's transaction for a change, after which the mapped pages are outdated."""
        if not self.writes:
            self.cached_tree = None
        self.writes += 1
        return self.txn

    def add(self, key: bytes, value: bytes) -> None:
        """Stores a new record. Raises `CorruptError` if the key is taken."""
        if not self._writing().put(key, seal(key, value), True, False):
            raise keyspace.damage(key, "is in the way")
        self.state.records[key[0]] += 1
        self.state.sizes[key[0]] += len(key) + len(value) + CHECKSUM_BYTES

    def add_many(self, keys: list[bytes], values: list[bytes], append: bool = False) -> None:
        """Stores new records of one table. Raises `CorruptError` if a key is taken.

        With `append` the keys must ascend and follow every stored key, and then they fill their
        pages.
        """
        if keys:
            sealed, size = kernels.seal_records(keys, values)
            _, added = self._writing().cursor().putmulti(sealed, True, False, append)
            if added != len(keys):
                raise keyspace.damage(keys[0], "or one after it is in the way")
            table = keys[0][0]
            self.state.records[table] += len(keys)
            self.state.sizes[table] += size

    def put_note(self, name: str, note: bytes | None) -> None:
        """Stores a job's note under this name, or removes it if `note` is None."""
        self.put_header(NOTE_PREFIX + name.encode(), note)

    def put_header(self, key: bytes, value: bytes | None) -> None:
        """Stores a record of the header, which no table counts. A value of None removes it."""
        if value is None:
            self._writing().delete(key)
        else:
            self._writing().put(key, seal(key, value))

    def put(self, key: bytes, value: bytes) -> None:
        """Stores a record, in place of any that has the key."""
        self._count_out(key, self._writing().replace(key, seal(key, value)))
        self.state.records[key[0]] += 1
        self.state.sizes[key[0]] += len(key) + len(value) + CHECKSUM_BYTES

    def put_many(self, keys: list[bytes], values: list[bytes]) -> None:
        """Stores records of one table under distinct keys, in place of any that have them."""
        if keys:
            cursor = self._writing().cursor()
            for key, old in cursor.getmulti(keys):
                self._count_out(key, old)
            sealed, size = kernels.seal_records(keys, values)
            cursor.putmulti(sealed)
            self.state.records[keys[0][0]] += len(keys)
            self.state.sizes[keys[0][0]] += size

    def remove(self, key: bytes) -> None:
        """Removes the record with this key, if there is one."""
        self._count_out(key, self._writing().pop(key))

    def remove_many(self, keys: Iterable[bytes]) -> None:
        """Removes the records that have these keys."""
        for key in keys:
            self.remove(key)

    def _count_out(self, key: Buffer, stored: Buffer | None) -> None:
        """Takes a record that is being replaced or removed, if any, off its table's counters."""
        if stored is not None:
            self.state.records[key[0]] -= 1
            self.state.sizes[key[0]] -= len(key) + len(stored)

    def save(self) -> bytes:
        """Stores the state, commits, and returns the state's record. Only `close` may follow."""
        self.state.commits += 1
        record = seal(STATE_KEY, self.state.pack())
        self.txn.put(STATE_KEY, record)
        self.environment.commit()
        return record
