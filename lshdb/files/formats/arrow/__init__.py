"""Parquet, and Arrow's file and stream formats, through pyarrow if it is installed."""

import importlib.util
import re
from collections.abc import Iterator
from typing import IO

from lshdb.files.description import Description
from lshdb.files.formats.arrow import reading
from lshdb.files.formats.base import BinaryFormat, DroppedRows, FoundTable, NewTable
from lshdb.files.source import Source


class _PyarrowFormat(BinaryFormat):
    """What the three formats share. A row's line is its number."""

    magic: bytes  # a pattern for the first bytes
    is_compressed_within = True

    def recognises(self, source: Source, start: bytes) -> bool:
        return re.match(self.magic, start, re.DOTALL) is not None

    def read(self, source: Source) -> Iterator[FoundTable]:
        names, batches = reading.read(source, self.name)
        yield FoundTable(Description(self.name, names=tuple(names)), batches)

    def writes(self, suffix: str) -> bool:
        return True

    def missing_library(self) -> str | None:
        return None if importlib.util.find_spec("pyarrow") else reading.LIBRARY

    def write(self, stream: IO[bytes], table: NewTable) -> None:
        from lshdb.files.formats.arrow import writing

        writing.write(stream, table, self.name)


class ParquetFormat(_PyarrowFormat):
    """Apache Parquet."""

    name = "parquet"
    magic = rb"PAR1\x15"
    suffixes = output_suffixes = certain_suffixes = (".parquet", ".pq")
    folder_suffixes = (".parquet",)

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        from lshdb.files.formats.arrow import dropping

        return dropping.parquet_obstacle(source.seekable())

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        from lshdb.files.formats.arrow import dropping

        read, written = dropping.drop_parquet_rows(source.seekable(), sink, dropped.positions)
        return read == dropped.table_rows and read - written == len(dropped.positions)


class _IpcFormat(_PyarrowFormat):
    """Arrow's own formats, whose record batches can be written again just as they were read."""

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        return None

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        from lshdb.files.formats.arrow import dropping

        read, written = dropping.drop_arrow_rows(source.seekable(), sink, dropped.positions)
        return read == dropped.table_rows and read - written == len(dropped.positions)


class ArrowFileFormat(_IpcFormat):
    """Arrow's IPC file format, which is also Feather from version 2 on."""

    name = "arrow"
    magic = rb"ARROW1\0\0"
    suffixes = output_suffixes = certain_suffixes = (".arrow", ".feather", ".ipc")


class ArrowStreamFormat(_IpcFormat):
    """Arrow's IPC stream format."""

    name = "arrows"
    magic = rb"\xff\xff\xff\xff...\0"
    suffixes = output_suffixes = certain_suffixes = (".arrows",)
