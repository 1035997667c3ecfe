"""Parquet, and Arrow's file and stream formats, through pyarrow if it is installed."""

import importlib.util
from collections.abc import Iterator, Sequence
from typing import IO, Any

from lshdb.files.description import Description
from lshdb.files.formats.arrow import reading
from lshdb.files.formats.base import (
    AddedColumns,
    BinaryFormat,
    DroppedRows,
    Format,
    FoundTable,
    NewTable,
)
from lshdb.files.source import Source
from lshdb.files.streams import cells


class _PyarrowFormat(BinaryFormat):
    """What the three formats share. A row's line is its number."""

    is_compressed_within = True

    def read(self, source: Source) -> Iterator[FoundTable]:
        yield reading.read(source, self.name)

    def writes(self, suffix: str) -> bool:
        return True

    def missing_library(self) -> str | None:
        return None if importlib.util.find_spec("pyarrow") else reading.LIBRARY

    def write(self, stream: IO[bytes], table: NewTable) -> None:
        from lshdb.files.formats.arrow import writing

        writing.write(stream, table, self.name)

    def loss(self, values: Sequence[Any]) -> str | None:
        return cells.loss_in_utf8(values)

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        from lshdb.files.formats.arrow import dropping

        return dropping.obstacle(source.seekable(), self.name, self.name)

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        return self.translate(source, sink, dropped, self)

    def takes_columns(self, description: Description) -> bool:
        return True

    def add_columns(self, source: Source, sink: IO[bytes], added: AddedColumns) -> bool:
        from lshdb.files.formats.arrow import dropping

        edits = dropping.TableEdits([], added.columns, added.stores_row_labels)
        read, _ = dropping.rewrite(source.seekable(), self.name, sink, self.name, edits)
        return read == len(added.firsts)

    def translates(self, source: Source, target: Format) -> bool:
        from lshdb.files.formats.arrow import dropping

        is_kin = isinstance(target, _PyarrowFormat)
        return is_kin and not dropping.obstacle(source.seekable(), self.name, target.name)

    def translate(
        self, source: Source, sink: IO[bytes], dropped: DroppedRows, target: Format
    ) -> bool:
        from lshdb.files.formats.arrow import dropping

        edits = dropping.TableEdits(dropped.positions, {}, dropped.stores_row_labels)
        read, written = dropping.rewrite(source.seekable(), self.name, sink, target.name, edits)
        return read == dropped.table_rows and read - written == len(dropped.positions)


class ParquetFormat(_PyarrowFormat):
    """Apache Parquet."""

    name = "parquet"
    magic = rb"PAR1\x15"
    suffixes = output_suffixes = certain_suffixes = (".parquet", ".pq")
    folder_suffixes = (".parquet",)


class ArrowFileFormat(_PyarrowFormat):
    """Arrow's IPC file format, which is also Feather from version 2 on."""

    name = "arrow"
    magic = rb"ARROW1\0\0"
    suffixes = output_suffixes = certain_suffixes = (".arrow", ".feather", ".ipc")


class ArrowStreamFormat(_PyarrowFormat):
    """Arrow's IPC stream format."""

    name = "arrows"
    magic = rb"\xff\xff\xff\xff...\0"
    suffixes = output_suffixes = certain_suffixes = (".arrows",)
