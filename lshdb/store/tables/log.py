"""The log: one record for each recent small commit, with its entries for all the run tables.

Writing a run for each table, and merging those, would be most of such a commit's work. A reader
sorts the logged entries into a run in memory, and a writer turns a full log into stored runs.
"""

import msgpack
import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import ENTRY, Entries
from lshdb.store.engine import keyspace
from lshdb.store.engine.header import LOG_PREFIX, State
from lshdb.store.engine.records import Records

# The first search after each commit reads the whole log, so it is kept short.
MOST_RECORDS = 32
MOST_ENTRIES = 1 << 13


def record_key(number: int) -> bytes:
    """Returns the LMDB key of the log's record with this number, which counts from 0."""
    return LOG_PREFIX + number.to_bytes(4, "big")


def has_room(state: State, entries: int) -> bool:
    """Returns whether the log can take another record, with so many entries."""
    return len(state.log) < MOST_RECORDS and sum(state.log) + entries <= MOST_ENTRIES


def append(records: Records, tables: dict[int, Entries]) -> None:
    """Adds a record with the entries of each table, unless there are none."""
    if count := sum(map(len, tables.values())):
        record = {table: entries.tobytes() for table, entries in tables.items()}
        records.put_header(record_key(len(records.state.log)), msgpack.packb(record))
        records.state.log.append(count)
        records.shared.logged = None


def clear(records: Records) -> None:
    """Removes all the log's records."""
    for number in range(len(records.state.log)):
        records.put_header(record_key(number), None)
    records.state.log.clear()
    records.shared.logged = None


def entries(records: Records, table: int) -> Entries:
    """Returns a table's logged entries, sorted, less those that cancel out."""
    logged = records.shared.logged
    if logged is None:
        logged = [_read(records, *numbered) for numbered in enumerate(records.state.log)]
        records.shared.logged = logged
    joined = bytearray().join([record.get(table, b"") for record in logged])
    return kernels.sort_entries(np.frombuffer(joined, ENTRY))


def _read(records: Records, number: int, count: int) -> dict[int, bytes]:
    """Returns a record's entries by table. Raises `CorruptError` unless it has `count` of them."""
    key = record_key(number)
    stored = records.require(key)
    try:
        record: dict[int, bytes] = msgpack.unpackb(stored, strict_map_key=False)
    except ValueError as error:
        raise keyspace.damage(key, "is unreadable") from error
    if sum(map(len, record.values())) != count * ENTRY.itemsize:
        raise keyspace.damage(key, "has a wrong length")
    return record
