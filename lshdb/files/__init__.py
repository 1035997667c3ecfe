"""Files to records, streamed. Nothing here knows about storage.

files     paths and folders -> open files
source    compression, encodings and line ends -> lines
formats   detects the format, and picks among:
  jsons, cells, parquet   -> rows with named fields -> tables, rows -> records
  lists                   -> records
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from lshdb.files import formats
from lshdb.files.groups import Groups
from lshdb.files.options import InputError, Listener, Options, Record
from lshdb.files.paths import File, find_files, opened

__all__ = ["File", "InputError", "Listener", "Options", "Record", "find_files", "read"]


def read(files: Sequence[File], options: Options, listener: Listener) -> Iterator[Record]:
    """The sets in `files`, each whole. Raises `InputError` for what cannot be read."""
    if options.columns:
        options = replace(options, format="columns")
    with closing(Groups()) as links:
        for file in files:
            own = replace(options, format="files") if file.is_document else options
            try:
                with opened(file, own, listener) as source:
                    yield from formats.records(source, links)
            except InputError as error:
                # These give a file's sets all at once, so one file of many can be skipped whole.
                if own.format not in ("files", "columns") or len(files) == 1:
                    raise
                listener.bad(error)
        yield from links.records()
