"""Workbooks of Excel and OpenDocument. All are read, but only .xlsx is written or filtered."""

import re
from collections.abc import Iterator
from typing import IO

from lshdb.files.description import Description, suffix
from lshdb.files.formats.base import BinaryFormat, DroppedRows, FoundTable, NewTable, with_header
from lshdb.files.sniff import container, dialect, heading
from lshdb.files.source import Source
from lshdb.files.streams import archives, delimited


class WorkbookFormat(BinaryFormat):
    """A workbook of one sheet or several. A row's line is its number in the sheet."""

    name = "xlsx"
    suffixes = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
    certain_suffixes = (".xlsx",)
    output_suffixes = (".xlsx", ".xls", ".ods")
    is_zipped = True
    needs_names = False
    is_compressed_within = True

    def recognises(self, source: Source, start: bytes) -> bool:
        is_named_so = suffix(source.file.name) in self.suffixes
        if start.startswith(archives.ZIP_MAGIC):
            return is_named_so or bool(re.search(rb"xl/|\.spreadsheet", source.peek(1 << 16)))
        return is_named_so and start.startswith(container.OLE_MAGIC)

    def read(self, source: Source) -> Iterator[FoundTable]:
        from lshdb.files.formats.workbook.reading import Workbook

        book, start = Workbook(source), source.options.header or 1
        sheets = book.names()
        for sheet in container.choose_tables(source, sheets, "sheet"):
            header = heading.detect(source, dialect.first_rows(book.grids(sheet, start)), start)
            description = with_header(Description(self.name, table=sheet), header)
            grids = book.grids(sheet, header.start)
            batches = delimited.batches(source, grids, description, header.cells)
            yield FoundTable(description, batches, sheet if len(sheets) > 1 else "")

    def writes(self, suffix: str) -> bool:
        return suffix == ".xlsx"

    def write(self, stream: IO[bytes], table: NewTable) -> None:
        from lshdb.files.formats.workbook import writing

        writing.write(stream, table)

    def suits_name(self, description: Description, suffix: str) -> bool:
        return suffix == ".xlsx"

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        from lshdb.files.formats.workbook import obstacles, package

        is_zip = source.start.startswith(archives.ZIP_MAGIC)
        book = package.Package(archives.open_zip(source.seekable())) if is_zip else None
        if book is None or package.BOOK not in book:
            return "only .xlsx workbooks can be written"
        return obstacles.obstacle(book, str(description.table), description.start)

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        from lshdb.files.formats.workbook import dropping, package

        book = package.Package(archives.open_zip(source.seekable()))
        sheet, rows = str(dropped.description.table), dropped.firsts.tolist()
        return dropping.drop_rows(book, sink, sheet, rows) == len(rows)
