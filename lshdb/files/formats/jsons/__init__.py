"""JSON Lines and JSON documents."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import IO, Any

from lshdb.files.batches import ObjectRows
from lshdb.files.description import Description, FormatTraits, suffix
from lshdb.files.formats.base import (
    AddedColumns,
    DroppedRows,
    FoundTable,
    LineFormat,
    NewTable,
    TextFile,
    TextFormat,
)
from lshdb.files.formats.jsons import reading
from lshdb.files.sniff import shape
from lshdb.files.source import Source
from lshdb.files.streams import cells, delimited
from lshdb.files.streams.text import HEAD, Text
from lshdb.files.typed_json import DECODER

SUFFIXES = (".json", ".jsonl", ".ndjson")
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[-\d"\[\]{])')
_JSON_DOCUMENT = re.compile(r"\s*(\[\s*[\[{]|[\[{][ \t]*\n|\[\s*\]\s*$)")
# The shapes in which pandas spreads a row over several places, or gives it a label.
_FRAME_SHAPES = ("columns", "index", "split")


class JsonLinesFormat(LineFormat):
    """A JSON value on each line. It takes whatever JSON `JsonDocumentFormat` has not claimed."""

    name = "jsonl"
    traits = FormatTraits(row_unit="line", is_json=True)
    suffixes = output_suffixes = unchecked_suffixes = (".jsonl", ".ndjson")

    def recognises(self, text: Text) -> bool:
        return _is_json(text)

    def read(self, file: TextFile, description: Description) -> FoundTable:
        return FoundTable(description, reading.lines(file.text))

    def writes(self, suffix: str) -> bool:
        return True

    def write(self, stream: IO[bytes], table: NewTable) -> None:
        from lshdb.files.formats.jsons import writing

        writing.write_lines(stream, table)

    def loss(self, values: Sequence[Any]) -> str | None:
        return cells.loss_in_plain(values)

    def takes_columns(self, description: Description) -> bool:
        return True

    def add_columns(self, source: Source, sink: IO[bytes], added: AddedColumns) -> bool:
        from lshdb.files.formats.jsons import writing

        return writing.add_columns(source, sink, added)


class JsonDocumentFormat(TextFormat):
    """JSON whose rows lie within an array or an object. A row's place is its span of characters."""

    name = "json"
    traits = FormatTraits(row_unit="line", is_json=True)
    suffixes = output_suffixes = unchecked_suffixes = (".json",)

    def recognises(self, text: Text) -> bool:
        return _is_json(text) and _is_json_document(text, suffix(text.source.file.name))

    def read(self, file: TextFile, description: Description) -> FoundTable:
        source = file.text.source
        scanner = reading.JsonScanner(source, file.text.pieces())
        items: Iterable[reading.JsonItem] = ()
        form, wrapper = "values", None
        if scanner.peek() == "[":
            rest = scanner.items()
            sample = list(islice(rest, 20))
            items = chain(sample, rest)
            form = shape.of_array(source, [item.value for item in sample])
            if form == "whole":
                one_set = ObjectRows(
                    [{"elements": [item.value for item in items]}], [sample[0].line]
                )
                return FoundTable(replace(description, shape=form), iter([one_set]))
        elif scanner.peek():
            first = scanner.value()
            inside = scanner.rescan(first)
            if not scanner.peek():
                form, wrapper = shape.of_object(source, first.value)
            items = chain(reading.rows_within(first, inside, form, wrapper), scanner.items())
        description = replace(description, shape=form, table=wrapper)
        return FoundTable(description, reading.batches(source, items))

    def writes(self, suffix: str) -> bool:
        return True

    def write(self, stream: IO[bytes], table: NewTable) -> None:
        from lshdb.files.formats.jsons import writing

        writing.write_array(stream, table)

    def loss(self, values: Sequence[Any]) -> str | None:
        return cells.loss_in_plain(values)

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        return None

    def is_single_row(self, description: Description) -> bool:
        return description.shape == "whole"

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        from lshdb.files.formats.jsons import dropping

        description = dropped.description
        if description.shape in _FRAME_SHAPES:
            rows = set(dropped.positions.tolist())
            gone = dropping.drop_frame_rows(source, sink, description, rows)
        else:
            spans = list(zip(dropped.firsts.tolist(), dropped.lasts.tolist(), strict=True))
            gone = dropping.drop_items(source, sink, description, spans)
        return gone == len(dropped.positions)


def _is_json(text: Text) -> bool:
    """Tells whether a text is named or begins as JSON, and no option says that it is not."""
    options, ending = text.source.options, suffix(text.source.file.name)
    is_delimited = options.delimiter or ending in delimited.SUFFIXES
    looks_json = _JSON.match(text.head) is not None and not is_delimited
    return options.format != "baskets" and (ending in SUFFIXES or looks_json)


def _is_json_document(text: Text, ending: str) -> bool:
    """Tells whether a JSON text is a document rather than JSON Lines.

    A file of one line may be either, so its value and its extension, `ending`, have to decide.
    """
    if _JSON_DOCUMENT.match(text.head):
        return True
    start, size = text.head.lstrip(), HEAD
    if start.startswith("[") and ending != ".json" and ending in SUFFIXES:
        return False
    # A line of JSON Lines has to be held whole in any case, whereas an array is streamed.
    while "\n" not in start.rstrip() and len(text.source.peek(size)) == size:
        if size > text.source.options.max_line or (start[:1] == "[" and ending == ".json"):
            return ending == ".json"
        size = min(2 * size, text.source.options.max_line + 1)
        if not _is_within_a_line(text.source.peek(size), size):  # else spare the decoded copies
            start = text.peek(size).lstrip()
    first, _, rest = start.partition("\n")
    if not rest.strip() and ending == ".json":
        return True
    try:
        value = DECODER.decode(first)
    except (ValueError, RecursionError):
        return ending == ".json"
    return not rest.strip() and isinstance(value, dict | list)


def _is_within_a_line(data: bytes, size: int) -> bool:
    """Tells whether `data` has all the `size` bytes that were asked for, and no line end."""
    return len(data) == size and b"\n" not in data and b"\r" not in data
