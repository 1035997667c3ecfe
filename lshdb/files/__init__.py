"""Files and frames to rows, and rows to sets, a batch at a time. Nothing here knows of storage.

paths     what a job was given -> the files in it
source    a file -> its bytes, decompressed
formats/  a unit for each format, which recognises, reads, writes and filters it
sniff/    the guesses that the formats call on -> a frozen `Description`
opening   puts those together: a file -> its `Table`s
sets/     a table -> batches of sets
output/   rows -> files that appear whole; `new_tables` writes a table by its name
streams/  what the formats share below the level of rows
"""

from collections.abc import Iterator, Sequence

from lshdb.files.batches import InputSet, RowBatch, SetBatch
from lshdb.files.description import Description, File, Roles
from lshdb.files.listener import InputError, InputWarning, Listener, OnProgress, Progress
from lshdb.files.opening import Table, tables
from lshdb.files.options import Options
from lshdb.files.paths import find_files, find_paths
from lshdb.files.source import opened

__all__ = [
    "Description",
    "File",
    "InputError",
    "InputSet",
    "InputWarning",
    "Listener",
    "OnProgress",
    "Options",
    "Progress",
    "Roles",
    "RowBatch",
    "SetBatch",
    "Table",
    "find_files",
    "find_paths",
    "opened",
    "read",
    "tables",
]


def read(files: Sequence[File], options: Options, listener: Listener) -> Iterator[SetBatch]:
    """Yields the sets in `files` in batches, each set whole.

    Raises `InputError` for what cannot be read, unless `listener` skips bad input.
    """
    from lshdb.files import sets  # Jobs that want only rows start sooner without it.

    return sets.read(files, options, listener)
