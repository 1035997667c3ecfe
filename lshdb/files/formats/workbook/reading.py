"""Workbooks of Excel and OpenDocument, through calamine. Cells are spelt as in a CSV file."""

import datetime
from collections.abc import Iterator
from itertools import islice
from typing import Any

from lshdb.files import fields
from lshdb.files.source import Source, failures
from lshdb.files.streams import archives
from lshdb.files.streams.delimited import Grid

_BATCH_ROWS = 5000


class Workbook:
    """An open workbook. calamine holds a sheet in memory, so the length limit applies to each."""

    def __init__(self, source: Source) -> None:
        from python_calamine import CalamineError, CalamineWorkbook

        self._source = source
        self._failures = (CalamineError, OSError, ValueError, OverflowError)
        is_zip = source.start.startswith(archives.ZIP_MAGIC)
        stream = source.seekable()
        if is_zip:
            with failures(source.file.label), archives.open_zip(stream) as parts:
                if any(part.file_size > source.options.max_line for part in parts.infolist()):
                    raise source.too_long(0, "a part of the workbook")
            stream.seek(0)
        try:
            self._book = CalamineWorkbook.from_filelike(stream)
        except self._failures as error:
            raise source.error(f"is not a readable workbook: {error}") from None

    def names(self) -> list[str]:
        """Returns the names of the sheets that have cells."""
        return [name for name in self._book.sheet_names if self._sheet(name).height]

    def grids(self, name: str, start: int = 1) -> Iterator[Grid]:
        """Yields a sheet's rows from the row `start` on, numbered as a spreadsheet shows them."""
        sheet = self._sheet(name)
        rows_above, _ = sheet.start or (0, 0)
        top = rows_above + 1
        try:
            rows = islice(sheet.to_python(), max(start - top, 0), None)
        except self._failures as error:
            raise self._source.error(f"the sheet {name!r} cannot be read: {error}") from None
        first = max(start, top)
        while part := [list(map(_spelt, row)) for row in islice(rows, _BATCH_ROWS)]:
            numbers = range(first, first + len(part))
            yield Grid(numbers, numbers, part, {})
            first += len(part)

    def _sheet(self, name: str) -> Any:
        """Returns calamine's sheet of this name, or raises `InputError` if it is damaged."""
        try:
            return self._book.get_sheet_by_name(name)
        except self._failures as error:
            raise self._source.error(f"the sheet {name!r} cannot be read: {error}") from None


def _spelt(cell: Any) -> str:
    """Returns a cell as a CSV file would spell it. A time of midnight leaves just the date."""
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return fields.text(cell)
