"""A new table as an .xlsx workbook of one sheet, through XlsxWriter."""

import datetime
import io
import tempfile
import traceback
from itertools import chain
from typing import IO, Any

from lshdb.errors import InvalidValueError
from lshdb.files.formats.base import NewTable
from lshdb.files.streams.cells import as_text, as_utf8, plain

# Excel's limits.
_SHEET_ROWS = 1 << 20
_SHEET_COLUMNS = 1 << 14
_CELL_CHARACTERS = (1 << 15) - 1
# A datetime is a date too, and so comes first.
_TIME_FORMATS = {
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.date: "yyyy-mm-dd",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


class _FullFloat(float):
    """A number that is written with all its digits. XlsxWriter would round it to sixteen."""

    def __format__(self, specification: str) -> str:
        return repr(float(self)).upper()


def write(stream: IO[bytes], table: NewTable) -> None:
    """Writes a sheet with a bold header. Raises `InvalidValueError` past Excel's limits."""
    import xlsxwriter

    def too_large(what: str) -> InvalidValueError:
        return InvalidValueError(f"{table.label}: {what}; write .csv or .parquet instead")

    names = table.names
    if len(names) > _SHEET_COLUMNS:
        raise too_large(f"a sheet holds {_SHEET_COLUMNS:,} columns")
    zipped = io.BytesIO()  # If a write fails, the library leaves its ZIP file open.
    with tempfile.TemporaryDirectory(dir=table.scratch) as scratch:
        settings = {"constant_memory": True, "tmpdir": scratch, "use_zip64": True}
        book = xlsxwriter.Workbook(zipped, settings)
        sheet = book.add_worksheet()
        header_rows = int(table.has_header)
        sheet.freeze_panes(header_rows, 0)
        sheet.set_column(0, len(names) - 1, 22)
        bold = book.add_format({"bold": True})
        styles = {
            kind: book.add_format({"num_format": code}) for kind, code in _TIME_FORMATS.items()
        }
        try:
            for column, name in enumerate(names if table.has_header else ()):
                sheet.write_string(0, column, name, bold)
            for line, row in enumerate(chain.from_iterable(table.batches), header_rows):
                if line == _SHEET_ROWS:
                    raise too_large(f"a sheet holds {_SHEET_ROWS:,} rows")
                for column, value in enumerate(row):
                    if _write_cell(sheet, line, column, value, styles):
                        raise too_large(
                            f"{names[column]!r} in row {line + 1} is longer than the "
                            f"{_CELL_CHARACTERS:,} characters that a cell holds"
                        )
        finally:
            try:
                book.close()
            except xlsxwriter.exceptions.FileCreateError as error:
                cause, *_ = error.args
                traceback.clear_frames(cause.__traceback__)  # Closes that ZIP file now.
                raise cause from None
    stream.write(zipped.getvalue())


def _write_cell(sheet: Any, line: int, column: int, value: Any, styles: dict[Any, Any]) -> Any:
    """Writes a value as text, unless Excel holds its type exactly.

    Returns a true value if it does not fit in a cell. `styles` has the format for each type of
    date.
    """
    for kind, style in styles.items():
        if isinstance(value, kind) and _is_held_exactly(value):
            return sheet.write_datetime(line, column, value, style)
    value = plain(value)
    if isinstance(value, bool):
        return sheet.write_boolean(line, column, value)
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
        return sheet.write_number(
            line, column, _FullFloat(value) if isinstance(value, float) else value
        )
    text = as_utf8(as_text(value)).decode()
    if text.startswith("<r>") and text.endswith("</r>"):  # The library takes this for its markup.
        if len(text) > _CELL_CHARACTERS:
            return True
        return sheet.write_rich_string(line, column, "<", "r", text[2:])
    return sheet.write_string(line, column, text) if text else 0


def _is_held_exactly(time: Any) -> bool:
    """Tells whether Excel holds a date, time or duration: it has no zones or microseconds."""
    if time != time or getattr(time, "tzinfo", None) or getattr(time, "year", 2000) <= 1900:
        return False
    if isinstance(time, datetime.timedelta):
        is_whole = not (time.microseconds % 1000 or getattr(time, "nanoseconds", 0))
        return is_whole and 0 <= time.days < 59  # XlsxWriter adds Excel's 29 February 1900.
    return not (getattr(time, "microsecond", 0) % 1000 or getattr(time, "nanosecond", 0))
