"""The list of file formats, and every way to look one up."""

from collections.abc import Iterator

from lshdb.errors import InvalidValueError
from lshdb.files.formats import arrow, csv, documents, jsons, lists, sqlite, workbook
from lshdb.files.formats.base import BinaryFormat, Format, TextFormat

# Formats are asked in this order whether they recognise a file, binary ones before any text.
_formats: list[Format] = [
    arrow.ParquetFormat(),
    arrow.ArrowFileFormat(),
    arrow.ArrowStreamFormat(),
    sqlite.SqliteFormat(),
    workbook.WorkbookFormat(),
    lists.LibsvmFormat(),
    lists.BagOfWordsFormat(),
    lists.TextLinesFormat(),
    documents.HtmlFormat(),
    documents.PlainTextFormat(),
    jsons.JsonDocumentFormat(),
    jsons.JsonLinesFormat(),
    lists.BasketsFormat(),  # after HTML, which refuses a web page that is given as baskets
    csv.CsvFormat(),
]


def register(format: Format) -> None:
    """Adds a format for this process. It is asked before the others of its kind."""
    if any(known.name == format.name for known in _formats):
        raise InvalidValueError(f"a format named {format.name!r} is registered already")
    _formats.insert(0, format)


def unregister(format: Format) -> None:
    """Removes a format that `register` added."""
    _formats.remove(format)


def binary_formats() -> Iterator[BinaryFormat]:
    """Yields the binary formats, in the order in which to ask them."""
    return (format for format in _formats if isinstance(format, BinaryFormat))


def text_formats() -> Iterator[TextFormat]:
    """Yields the text formats, in the order in which to ask them."""
    return (format for format in _formats if isinstance(format, TextFormat))


def named(name: str) -> Format:
    """Returns the format that a file's `Description.format` names."""
    return next(format for format in _formats if format.name == name)


def for_output(suffix: str) -> Format | None:
    """Returns the format that an output with this extension asks for, or None."""
    return next((format for format in _formats if suffix in format.output_suffixes), None)


def data_suffixes() -> tuple[str, ...]:
    """Returns the extensions that mark a file in a folder as a table."""
    return tuple(suffix for format in _formats for suffix in format.suffixes)


def zipped_suffixes() -> tuple[str, ...]:
    """Returns the extensions of tables that may be ZIP files, and yet are no archives."""
    return tuple(suffix for format in _formats if format.is_zipped for suffix in format.suffixes)


def unchecked_suffixes() -> tuple[str, ...]:
    """Returns the extensions of texts that are copied without a search for obstacles."""
    return tuple(suffix for format in _formats for suffix in format.unchecked_suffixes)
