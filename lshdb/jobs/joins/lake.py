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
from lshdb.jobs.joins.columns import ValueSet, read_columns
from lshdb.keywords import option

CONFIG = Config(minhash=None, alsh=None)

_VALUES_PER_TRANSACTION = 1 << 20


def group_by_stamp(files: Sequence[File], options: Options) -> dict[str, list[File]]:
    """Groups the files that are read together, and returns each group by its current stamp.

    A group is a single file, the members of an archive, or the parts of a partitioned table.
    """
    groups: dict[str, list[File]] = {}
    for file in files:
        owner = file.path if file.member else (file.dataset or file.name)
        groups.setdefault(owner, []).append(file)
    stamps = {}
    for group in groups.values():
        state = spelling.VERSION, sorted(options.keywords().items()), list(map(_file_state, group))
        stamps[hashlib.sha256(ascii(state).encode()).hexdigest()[:24]] = group
    return stamps


def _file_state(file: File) -> tuple[Any, ...]:
    """Returns values that change whenever the file does: its name, size and times.

    A pipe or data in memory gets a random state, since nothing shows whether it has changed.
    """
    if file.data is not None or file.size is None:
        return (os.urandom(16),)
    try:
        status = Path(file.path).stat()
    except OSError as error:
        raise InputError(file.label, 0, error.strerror or str(error)) from None
    # A program that copies files can restore the mtime, but not the ctime.
    return file.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def refresh(
    db: Index, lake: Mapping[str, list[File]], options: Options, listener: Listener
) -> None:
    """Brings the index up to date with `lake`, which has the files by their stamps.

    It deletes the columns of tables that have gone or changed, and reads the tables that it lacks.
    Raises `InvalidValueError`, changing nothing, if it holds sets that `joins` did not store.
    """
    with db.snapshot() as snapshot:
        stored = {key: snapshot.meta(key) or {} for key in snapshot}
    if not all(meta.keys() == {"table", "column", "counter", "stamp"} for meta in stored.values()):
        raise InvalidValueError(
            f"{db.path} holds sets that `joins` did not store, and would lose them; "
            f"name a new {option('index')}"
        )
    if outdated := [key for key, meta in stored.items() if meta["stamp"] not in lake]:
        with db.transaction() as tx:
            for key in outdated:
                tx.delete(key)
    current = {meta["stamp"] for meta in stored.values()}
    unread = {stamp: files for stamp, files in lake.items() if stamp not in current}
    listener.reading("indexing", [file for files in unread.values() for file in files])
    batch: list[tuple[str, list[str], dict[str, Any]]] = []
    size = 0
    for stamp, found in _read_stamped(unread, options, listener):
        for column in found:
            meta = {"table": column.table, "column": column.name, "counter": column.is_counter}
            batch.append((column.key, list(column.values), meta | {"stamp": stamp}))
            size += len(column.values)
        if size >= _VALUES_PER_TRANSACTION:
            db.put_many(batch)
            batch, size = [], 0
    if batch:
        db.put_many(batch)
    kept = f", and kept {len(lake) - len(unread):,} that had not changed" if stored else ""
    listener.say(f"read {counted(len(unread), 'file')}{kept}: {counted(len(db), 'column')}")


def _read_stamped(
    lake: Mapping[str, list[File]], options: Options, listener: Listener
) -> Iterator[tuple[str, list[ValueSet]]]:
    """Reads each group of files, and yields the stamp to store with its columns, and those.

    The stamp is empty if bad lines were skipped. The next run then reads the files again and warns
    again, instead of passing over the loss in silence.
    """
    for stamp, files in lake.items():
        found, bad_lines = [], listener.bad_lines
        with listener.skipping(files[0]):
            found = list(read_columns(tables(files, options, listener)))
        is_whole = listener.bad_lines == bad_lines
        yield (stamp if is_whole else ""), found
