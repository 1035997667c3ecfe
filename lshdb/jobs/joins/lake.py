"""The index of a lake's columns, kept in step with its files.

It is an ordinary index, with a set of values for each `FILE:COLUMN`. A set's metadata has a
*stamp*, which changes with its table's files and with the way in which they are read. A table's
columns are committed together, so the stamps alone say what is current, after a kill too.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lshdb.config import Config
from lshdb.errors import InvalidValueError
from lshdb.files import File, InputError, Listener, Options, tables
from lshdb.files.listener import counted
from lshdb.index import Index
from lshdb.jobs import spelling
from lshdb.jobs.joins.spelt_columns import Column, columns

CONFIG = Config(minhash=None, alsh=None)

_VALUES = 1 << 20  # in a transaction


def stamped(files: Sequence[File], options: Options) -> dict[str, list[File]]:
    """The files that are read together, by their stamp: one, an archive's, or a table's parts."""
    groups: dict[str, list[File]] = {}
    for file in files:
        groups.setdefault(file.path if file.member else file.dataset or file.name, []).append(file)
    stamps = {}
    for group in groups.values():
        state = spelling.VERSION, sorted(options.keywords().items()), list(map(_state, group))
        stamps[hashlib.sha256(ascii(state).encode()).hexdigest()[:24]] = group
    return stamps


def _state(file: File) -> tuple[Any, ...]:
    if file.data is not None or file.size is None:
        return (os.urandom(16),)  # there is no telling whether it is the same
    try:
        status = Path(file.path).stat()
    except OSError as error:
        raise InputError(file.label, 0, error.strerror or str(error)) from None
    # Programs that copy files put the time of writing back, but cannot put back that of a change.
    return file.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def refresh(
    db: Index, lake: Mapping[str, list[File]], options: Options, listener: Listener
) -> None:
    """Forgets the tables that have gone or changed, and reads those that the index lacks."""
    with db.snapshot() as view:
        stored = {key: view.meta(key) or {} for key in view}
    if not all(meta.keys() == {"table", "column", "counter", "stamp"} for meta in stored.values()):
        raise InvalidValueError(
            f"{db.path} holds sets that `joins` did not store, and would lose them; "
            "name a new --index"
        )
    if outdated := [key for key, meta in stored.items() if meta["stamp"] not in lake]:
        with db.transaction() as tx:
            for key in outdated:
                tx.delete(key)
    current = {meta["stamp"] for meta in stored.values()}
    unread = {stamp: files for stamp, files in lake.items() if stamp not in current}
    listener.reading("indexing", [file for files in unread.values() for file in files])
    batch, size = list[tuple[str, list[str], dict[str, Any]]](), 0
    for stamp, found in _read(unread, options, listener):
        for column in found:
            meta = {"table": column.table, "column": column.name, "counter": column.is_counter}
            batch.append((column.key, list(column.values), meta | {"stamp": stamp}))
            size += len(column.values)
        if size >= _VALUES:
            db.put_many(batch)
            batch, size = [], 0
    if batch:
        db.put_many(batch)
    kept = f", and kept {len(lake) - len(unread):,} that had not changed" * bool(stored)
    listener.say(f"read {counted(len(unread), 'file')}{kept}: {counted(len(db), 'column')}")


def _read(
    lake: Mapping[str, list[File]], options: Options, listener: Listener
) -> Iterator[tuple[str, list[Column]]]:
    for stamp, files in lake.items():
        found, bad_lines = [], listener.bad_lines
        with listener.skipping(files[0]):
            found = list(columns(tables(files, options, listener)))
        # With a stamp of its own, a later run would pass over the loss in silence.
        yield stamp if listener.bad_lines == bad_lines else "", found
