"""New tables, streamed in the format that a file's name gives."""

import datetime
import importlib.util
import io
import re
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, Any

from lshdb.errors import InvalidValueError
from lshdb.files.output import columnar
from lshdb.files.output.cells import as_json, as_text, plain
from lshdb.files.output.compressing import packed, split_name
from lshdb.files.output.drafts import Output

Rows = Sequence[Sequence[Any]]
DELIMITERS = {"": ",", ".csv": ",", ".tsv": "\t", ".tab": "\t"}
_BATCH_ROWS = 4096
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_CELL = 1 << 20, 1 << 14, (1 << 15) - 1
# What a spreadsheet would compute: a negative number and a lone dash are only values.
_FORMULA = re.compile(r"\s*(?:[=+@]|-(?!(?:[\d.,]+(?:[eE][-+]?\d+)?)?\s*\Z))")
_SIGN = re.compile(r"\0\s*[-=+@]")


def check_table(name: str) -> None:
    """Refuse a name that gives no format, or one whose library is missing."""
    ending, compression = split_name(name)
    if ending not in _WRITERS and ending not in DELIMITERS:
        raise InvalidValueError(
            f"{name}: cannot write a table as {ending}; end the name with .csv, .tsv, .jsonl, "
            ".json, .parquet, .arrow or .xlsx"
        )
    if compression and ending in (*columnar.SUFFIXES, ".xlsx"):
        raise InvalidValueError(f"{name}: {ending} is compressed within; end the name there")
    if ending in columnar.SUFFIXES and not importlib.util.find_spec("pyarrow"):
        raise InvalidValueError(f"{name}: {ending} needs pyarrow: pip install 'lshdb[parquet]'")


def write_table(
    output: Output, names: Sequence[str], rows: Iterable[Sequence[Any]], verbatim: bool = False
) -> int:
    """Write rows of Python values under `names`, and return how many there were.

    A name without an extension gives CSV. There and in TSV, a text that a spreadsheet would
    compute gets an apostrophe in front, unless `verbatim`. Other formats hold texts as they are.
    """
    check_table(output.name)
    check_names(names)
    ending, compression = split_name(output.name)
    count = 0

    def batches() -> Iterator[Rows]:
        nonlocal count
        remaining = iter(rows)
        while batch := list(islice(remaining, _BATCH_ROWS)):
            if set(map(len, batch)) != {len(names)}:
                raise InvalidValueError(f"{output.name}: a row does not have {len(names)} cells")
            count += len(batch)
            yield batch

    with output.open() as file, packed(file, compression) as stream:
        if ending in DELIMITERS:
            _delimited(stream, names, batches(), DELIMITERS[ending], verbatim)
        else:
            _WRITERS[ending](output, stream, names, batches())
    return count


def check_names(names: Sequence[str]) -> None:
    """Refuse a repeated name, since most readers would lose one of its columns."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InvalidValueError(f"two columns would both be named {repeated[0]!r}")


def _utf8(text: str) -> bytes:
    return text.encode(errors="backslashreplace")  # JSON can hold half a surrogate pair.


def _delimited(
    stream: IO[bytes], names: Sequence[str], batches: Iterable[Rows], mark: str, verbatim: bool
) -> None:
    def needs_quotes(text: str) -> bool:
        return mark in text or '"' in text or "\n" in text or "\r" in text

    def cells(values: Sequence[Any]) -> Sequence[str]:
        """A column at a time, since most have no cell that needs care."""
        kinds = set(map(type, values))
        if kinds <= {int, float}:
            return [repr(value) if value == value else "" for value in values]
        texts = values if kinds == {str} else list(map(as_text, values))
        joined = "\0" + "\0".join(texts)
        if not verbatim and _SIGN.search(joined):
            texts = [f"'{text}" if _FORMULA.match(text) else text for text in texts]
        if needs_quotes(joined):
            texts = ['"' + t.replace('"', '""') + '"' if needs_quotes(t) else t for t in texts]
        return texts

    def lines(rows: Rows) -> bytes:
        joined = map(mark.join, zip(*map(cells, zip(*rows, strict=True)), strict=True))
        return _utf8("".join([(line or '""') + "\n" for line in joined]))

    stream.write(lines([names]))
    for batch in batches:
        stream.write(lines(batch))


def _objects(names: Sequence[str], rows: Rows) -> list[str]:
    return [as_json(dict(zip(names, row, strict=True))) for row in rows]


def _json_lines(
    output: Output, stream: IO[bytes], names: Sequence[str], batches: Iterable[Rows]
) -> None:
    for batch in batches:
        stream.write(_utf8("\n".join(_objects(names, batch)) + "\n"))


def _json(output: Output, stream: IO[bytes], names: Sequence[str], batches: Iterable[Rows]) -> None:
    stream.write(b"[")
    for number, batch in enumerate(batches):
        stream.write(_utf8((",\n" if number else "\n") + ",\n".join(_objects(names, batch))))
    stream.write(b"\n]\n")


def _workbook(
    output: Output, stream: IO[bytes], names: Sequence[str], batches: Iterable[Rows]
) -> None:
    import xlsxwriter

    def too_large(what: str) -> InvalidValueError:
        return InvalidValueError(f"{output.name}: {what}; write .csv or .parquet instead")

    if len(names) > _SHEET_COLUMNS:
        raise too_large(f"a sheet holds {_SHEET_COLUMNS:,} columns")
    zipped = io.BytesIO()  # If a write fails, the library leaves its ZIP file open.
    with tempfile.TemporaryDirectory(dir=output.draft.parent) as scratch:
        settings = {"constant_memory": True, "tmpdir": scratch, "use_zip64": True}
        book = xlsxwriter.Workbook(zipped, settings)
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        sheet.set_column(0, len(names) - 1, 22)
        bold = book.add_format({"bold": True})
        styles = {
            datetime.date: book.add_format({"num_format": "yyyy-mm-dd"}),
            datetime.datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}),
        }
        try:
            for column, name in enumerate(names):
                sheet.write_string(0, column, name, bold)
            for line, row in enumerate((row for batch in batches for row in batch), 1):
                if line == _SHEET_ROWS:
                    raise too_large(f"a sheet holds {_SHEET_ROWS:,} rows")
                for column, value in enumerate(row):
                    if _put(sheet, line, column, value, styles):
                        raise too_large(
                            f"{names[column]!r} in row {line + 1} is longer than the "
                            f"{_SHEET_CELL:,} characters that a cell holds"
                        )
        finally:
            try:
                book.close()
            except xlsxwriter.exceptions.FileCreateError as error:
                traceback.clear_frames(error.args[0].__traceback__)  # Closes that ZIP file now.
                raise error.args[0] from None
    stream.write(zipped.getvalue())


def _put(sheet: Any, line: int, column: int, value: Any, styles: dict[Any, Any]) -> Any:
    """Write a cell: as text, unless Excel holds its type exactly. Nonzero if it does not fit."""
    if type(value) in styles and value.year > 1900 and not getattr(value, "tzinfo", None):
        return sheet.write_datetime(line, column, value, styles[type(value)])
    value = plain(value)
    if isinstance(value, bool):
        return sheet.write_boolean(line, column, value)
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
        return sheet.write_number(line, column, value)
    text = _utf8(as_text(value)).decode()
    if text.startswith("<r>") and text.endswith("</r>"):  # The library takes this for its markup.
        return len(text) > _SHEET_CELL or sheet.write_rich_string(line, column, "<", "r", text[2:])
    return text and sheet.write_string(line, column, text)


_WRITERS: dict[str, Callable[[Output, IO[bytes], Sequence[str], Iterable[Rows]], None]] = {
    **dict.fromkeys((".jsonl", ".ndjson"), _json_lines),
    ".json": _json,
    ".xlsx": _workbook,
    **dict.fromkeys(columnar.SUFFIXES, columnar.write),
}
