"""Workbooks of Excel and OpenDocument, through calamine. Cells are spelt as in a CSV file."""

import datetime
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple
from xml.etree import ElementTree

from lshdb.files import fields
from lshdb.files.formats.workbook import gaps, sheet_xml, shown_cells
from lshdb.files.formats.workbook.package import Package
from lshdb.files.formats.workbook.references import column_number
from lshdb.files.formats.workbook.shown_cells import ShownCells
from lshdb.files.listener import InputError
from lshdb.files.source import BLOCK, Source, failures
from lshdb.files.streams import archives
from lshdb.files.streams.delimited import Grid, OriginalCells

_BATCH_CELLS = 100_000
_BATCH_ROWS = 5000
_CELL_BYTES = 16  # what an empty cell counts towards the length limit
_FAR_COLUMN = re.compile(r"""r=["']([A-Z]{3})\d+[^>]*(?<!/)>""")  # of a cell that is not empty


class _Sheet(NamedTuple):
    """The rectangle of a sheet's values, the number of each row, and that of the first column."""

    rows: list[list[Any]]
    numbers: Sequence[int]
    left: int


class SheetTime(datetime.datetime):
    """A date and time from a sheet, which is spelt as a sheet spells it, with a space."""

    def isoformat(self, sep: str = " ", timespec: str = "auto") -> str:
        return super().isoformat(sep, timespec)


class Workbook:
    """An open workbook. calamine holds a sheet in memory, so the length limit applies to each."""

    def __init__(self, source: Source) -> None:
        from python_calamine import CalamineWorkbook

        self._source = source
        self._package: Package | None = None
        self._parts: dict[str, str] = {}  # by sheet, for .xlsx only
        self._last_read: dict[str, _Sheet] = {}
        is_zip = source.start.startswith(archives.ZIP_MAGIC)
        stream = io.BytesIO(source.seekable().read())  # Batches may outlive the source.
        if is_zip:
            with failures(source.file.label):
                self._package = Package(archives.open_zip(stream))
            sizes = (part.file_size for part in self._package.archive.infolist())
            if max(sizes, default=0) > source.options.max_line:
                raise source.too_long(0, "a part of the workbook")
        with self._failures("is not a readable workbook"):
            content = self._package.text(gaps.ODS_CONTENT) if self._package else ""
            self._gapped_ods = content if gaps.has_ods_gap(content) else ""
            if self._gapped_ods:
                self._book = self._with_part(gaps.ODS_CONTENT, gaps.close_ods(content, None).xml)
            else:
                stream.seek(0)
                self._book = CalamineWorkbook.from_filelike(stream)
            self._parts = self._package.sheets() if self._package else {}

    def names(self) -> list[str]:
        """Returns the names of the sheets that have cells."""
        return [name for name in self._book.sheet_names if self._has_cells(name)]

    def grids(self, name: str, start: int = 1) -> Iterator[Grid]:
        """Yields a sheet's rows from the row `start` on, numbered as a spreadsheet shows them."""
        sheet = self._sheet(name)
        width = len(sheet.rows[0]) if sheet.rows else 1
        filled = (
            (number, row)
            for number, row in zip(sheet.numbers, sheet.rows, strict=True)
            if number >= start and row.count("") < width
        )
        shown = cache(partial(self._shown_cells, name, start))
        while part := dict(islice(filled, min(_BATCH_ROWS, _BATCH_CELLS // width))):
            spelt, numbers = [list(map(_spelt, row)) for row in part.values()], list(part)
            yield Grid(numbers, numbers, spelt, {}, cache(partial(_typed, part, sheet.left, shown)))

    def _has_cells(self, name: str) -> bool:
        """Tells whether a sheet has any value. Most show one without being read whole."""
        with self._failures(f"the sheet {name!r} cannot be read"):
            return bool(sheet_xml.VALUE.search(self._xml(name, BLOCK)) or self._sheet(name).rows)

    def _xml(self, name: str, size: int = -1) -> str:
        """Returns a sheet's XML, or its first `size` bytes. Only .xlsx has any."""
        part = self._parts.get(name)
        return self._package.text(part, size) if self._package and part else ""

    def _sheet(self, name: str) -> _Sheet:
        """Returns the sheet of this name, or raises `InputError` if it is damaged or too large."""
        if name not in self._last_read:
            with self._failures(f"the sheet {name!r} cannot be read"):
                self._last_read = {name: self._read(name)}
        return self._last_read[name]

    def _read(self, name: str) -> _Sheet:
        """Reads a sheet. calamine fills in every empty cell, so long gaps are closed up first."""
        xml, numbers = self._xml(name), None
        book, (height, is_sparse) = self._book, gaps.last_row(xml)
        if is_sparse or self._gapped_ods:
            closed = gaps.close_xlsx(xml) if is_sparse else gaps.close_ods(self._gapped_ods, name)
            book = self._with_part(self._parts.get(name, gaps.ODS_CONTENT), closed.xml)
            numbers, height = closed.numbers, len(closed.numbers)
        far = max(_FAR_COLUMN.findall(xml), default="A")
        if height * column_number(far) * _CELL_BYTES > self._source.options.max_line:
            what = f"the sheet {name!r}, with {height:,} rows and a cell in column {far},"
            raise self._source.too_long(0, what)
        del xml
        sheet = book.get_sheet_by_name(name)
        rows, (above, before) = sheet.to_python(), sheet.start or (0, 0)
        numbers = numbers or range(1, above + len(rows) + 1)
        return _Sheet(rows, numbers[above : above + len(rows)], before + 1)

    def _with_part(self, path: str, xml: str) -> Any:
        """Returns calamine's workbook for a copy of this one that has other XML in one part."""
        from python_calamine import CalamineWorkbook

        assert self._package
        return CalamineWorkbook.from_filelike(gaps.with_part(self._package, path, xml))

    def _shown_cells(self, name: str, start: int) -> ShownCells:
        """Returns the corrections to a sheet's values from the row `start` on."""
        if self._package is None or name not in self._parts:
            return ShownCells({}, {})
        with self._failures(f"the sheet {name!r} cannot be read"):
            return shown_cells.find(self._package, self._parts[name], start)

    @contextmanager
    def _failures(self, what: str) -> Iterator[None]:
        """Turns what damage raises in the block into an `InputError` that begins with `what`."""
        from python_calamine import CalamineError

        try:
            with failures(self._source.file.label):
                yield
        except InputError:
            raise
        except (CalamineError, ValueError, OverflowError, ElementTree.ParseError) as error:
            raise self._source.error(f"{what}: {error}") from None


def _spelt(cell: Any) -> str:
    """Returns a cell as a CSV file would spell it."""
    return cell if type(cell) is str else fields.text(_value(cell))


def _value(cell: Any) -> Any:
    """Returns a cell as its nearest Python value. A time of midnight leaves just the date."""
    if isinstance(cell, datetime.datetime):
        is_midnight = cell.time() == datetime.time()
        return cell.date() if is_midnight else SheetTime.combine(cell.date(), cell.time())
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        return int(cell)
    return None if cell == "" else cell


def _typed(rows: dict[int, list[Any]], left: int, shown: Callable[[], ShownCells]) -> OriginalCells:
    """Returns some `rows`, by number, with their types. Their first column is `left`."""
    texts, losses = shown()
    typed = {number: list(map(_value, row)) for number, row in rows.items()}
    for number, row in typed.items():
        for column, text in texts.get(number, {}).items():
            if 0 <= column - left < len(row):
                row[column - left] = text
    return OriginalCells(typed, {column - left: loss for column, loss in losses.items()})
