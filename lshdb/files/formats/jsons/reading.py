"""Reads JSON Lines, and JSON documents, whose outer array is streamed."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, chain
from typing import Any, NamedTuple

from lshdb.files import fields
from lshdb.files.batches import ObjectRows, RowBatch, runs
from lshdb.files.listener import InputError
from lshdb.files.source import BLOCK, Source
from lshdb.files.streams.text import Text
from lshdb.files.typed_json import DECODER

_LONGEST_LITERAL = 16  # An error so near the window's end may be only a literal that is cut short.
_BATCH_ITEMS = 10_000
_STEPS = {"[": 1, "{": 1, "]": -1, "}": -1}
_SPACE = re.compile(r"[ \t\n\r]*")
_TAG = re.compile(rb'\$(?:bytes|int|float|isotime|map)"')
_NOT_A_ROW = "expected a JSON object, array or string"
_TOO_DEEP = f"JSON is nested too deeply: the limit is {fields.MAX_DEPTH} levels"


class JsonItem(NamedTuple):
    """A value of a document, its first and last lines, and its range of characters."""

    value: Any
    line: int
    end: int
    span: tuple[int, int] | None


def as_row(value: Any) -> dict[Any, Any] | None:
    """Returns a JSON value as a row, or None if it can be none.

    An object is a row as it is. A bare array stands for elements, and a bare string for a text.
    """
    if isinstance(value, list | str):
        return {"elements" if isinstance(value, list) else "text": value}
    return value if isinstance(value, dict) else None


def explain(error: Exception) -> str:
    """Returns the message that says why a JSON value did not parse."""
    if isinstance(error, json.JSONDecodeError):
        return f"invalid JSON: {error.msg.removesuffix(' at')} at column {error.colno}"
    if isinstance(error, RecursionError):
        return _TOO_DEEP
    return f"invalid JSON: {error}"


def lines(text: Text) -> Iterator[RowBatch]:
    """Yields the rows of JSON Lines, and reports the bad lines.

    msgspec parses a block of ordinary lines. It refuses NaN and lone surrogates and knows no tags,
    so any other block goes to the standard library, which also explains what is wrong.
    """
    from msgspec import DecodeError
    from msgspec.json import Decoder

    decode = Decoder().decode
    for first, block in _cache_sized(text.blocks()):
        numbers: Any = range(first, first + len(block))
        full = block
        if any(map(bytes.isspace, block)):
            numbers = [number for number, line in enumerate(block, first) if not line.isspace()]
            full = [block[number - first] for number in numbers]
        try:
            rows = list(map(decode, full))
        except (DecodeError, UnicodeError, RecursionError):
            rows = []
        if not fields.has_only(rows, dict):
            rows = list(map(as_row, rows))
        if rows and None not in rows and not _needs_care(rows, full):
            yield ObjectRows(rows, numbers)
        else:
            for run in runs(_each_line(text, first, block), text.source.listener.bad):
                yield ObjectRows(*run)


def _cache_sized(blocks: Iterable[tuple[int, list[bytes]]]) -> Iterator[tuple[int, list[bytes]]]:
    """Cuts up the blocks of lines that seem to hold lists.

    Such rows become so many objects that a whole block of them would not fit the processor's cache.
    """
    for first, block in blocks:
        has_lists = len(block) > 256 and b"[" in block[0][:100] and b"\\" not in block[0]
        step = max(len(block) // 16, 128) if has_lists else max(len(block), 1)
        for start in range(0, len(block), step):
            yield first + start, block[start : start + step]


def _needs_care(rows: list[dict[Any, Any]], block: list[bytes]) -> bool:
    """Tells whether the rows of `block` nest too deeply, or may hold `typed_json`'s `$` objects."""
    kinds = set(map(type, chain.from_iterable(map(dict.values, rows))))
    if kinds.isdisjoint((dict, list)):
        return False
    data = b"".join(block)
    if b"$" in data and _TAG.search(data):
        return True
    bracketed = (
        row
        for row, line in zip(rows, block, strict=True)
        if len(line) > 2 * fields.MAX_DEPTH
        and line.count(b"[") + line.count(b"{") > fields.MAX_DEPTH
    )
    return fields.is_too_deep(list(bracketed))


def _each_line(
    text: Text, first: int, block: list[bytes]
) -> Iterator[tuple[Any, ...] | InputError]:
    """Parses a block with the standard library, yielding (row, line) or an error for each line."""
    for number, line in enumerate(text.decoded(block, first), first):
        if number in text.damage:
            yield text.damage.pop(number)
        elif line.strip().strip("\x1a"):
            try:
                row = as_row(DECODER.decode(line.rstrip("\n")))
            except (ValueError, RecursionError) as error:
                yield text.source.error(explain(error), number)
            else:
                fault = _fault(row, len(line))
                yield text.source.error(fault, number) if fault else (row, number)


def _fault(row: dict[Any, Any] | None, length: int) -> str | None:
    """Returns why what `as_row` made of `length` characters is a bad line, or None if it is not."""
    if row is None:
        return _NOT_A_ROW
    return _TOO_DEEP if length > 2 * fields.MAX_DEPTH and fields.is_too_deep([row]) else None


def batches(source: Source, items: Iterable[JsonItem]) -> Iterator[RowBatch]:
    """Yields a document's items as batches of rows, and reports those that can be no row."""
    held: list[tuple[Any, ...] | InputError] = []
    start = 0

    def flush() -> Iterator[RowBatch]:
        """Yields the rows that are held, reports the errors among them, and forgets both."""
        for rows, numbers, ends, spans in runs(held, source.listener.bad):
            yield ObjectRows(rows, numbers, ends, spans if spans[0] else None)
        held.clear()

    for value, line, end, span in items:
        row = as_row(value)
        begin, stop = span or (0, 0)
        fault = _fault(row, stop - begin if span else BLOCK)
        held.append(source.error(fault, line) if fault else (row, line, end, span))
        if len(held) >= _BATCH_ITEMS or stop - start > BLOCK:
            start = stop
            yield from flush()
    yield from flush()


def rows_within(
    whole: JsonItem, inside: "JsonScanner", shape: str, wrapper: str | None
) -> Iterator[JsonItem]:
    """Yields the rows in `whole`, a document's first value, which has the given `shape`.

    `inside` scans that value again, to find the rows' places. `wrapper` names the member that holds
    the rows, if the shape is "wrapped".
    """
    if shape == "values":
        yield whole
    elif shape in ("wrapped", "map", "index"):
        for member in inside.members():
            name, item = member.value
            if shape != "wrapped":
                yield member._replace(value=keyed(name, item.value))
            elif name == wrapper:
                yield from inside.rescan(item).items()
    else:
        yield from (whole._replace(value=row, span=None) for row in unfolded(whole.value, shape))


def unfolded(value: dict[Any, Any], shape: str) -> Iterator[dict[Any, Any]]:
    """Returns the rows of an object that holds a table, in one of the shapes that pandas writes."""
    if shape == "split":
        names = list(map(str, value["columns"]))
        return (dict(zip(names, row, strict=False)) for row in value["data"])
    if shape in ("index", "map"):
        return (keyed(key, row) for key, row in value.items())
    if fields.has_only(value.values(), list):
        return (dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True))
    labels = next(iter(value.values()))
    return ({name: column[label] for name, column in value.items()} for label in labels)


def keyed(key: Any, value: Any) -> dict[Any, Any]:
    """Returns the row for one entry of a map from keys to texts, sets or objects."""
    row = as_row(fields.pythonic([value])[0]) or {}
    return row if "key" in row else {"key": key, **row}


class _Nesting:
    """Finds where a value ends without building it, so that an endless one costs only its text."""

    def __init__(self) -> None:
        self._depth = 0
        self._quotes = 0  # so far; an odd count means that a string is open
        self._escape = ""

    def closes(self, piece: str) -> bool:
        """Takes the value's next piece of text, and tells whether the value ends within it."""
        text = self._escape + piece
        if "\\" in text:
            text = text.replace("\\\\", "").replace('\\"', "")
        self._escape = "\\" if text.endswith("\\") else ""
        parts = text.split('"')
        outside = "".join(parts[self._quotes % 2 :: 2])
        self._quotes += len(parts) - 1
        has_brackets = any(bracket in outside for bracket in _STEPS)  # far quicker than the pattern
        brackets = re.findall(r"[][{}]", outside) if has_brackets else []
        depths = list(accumulate(map(_STEPS.__getitem__, brackets), initial=self._depth))
        self._depth = depths[-1]
        return bool(outside) and min(depths[1:] or depths) <= 0


class JsonScanner:
    """Parses one JSON value at a time from a window that moves over the text in `pieces`.

    `line` and `at` are the line and the character of the file at which that text begins.
    """

    def __init__(self, source: Source, pieces: Iterator[str], line: int = 1, at: int = 0) -> None:
        self._source = source
        self._pieces = pieces
        self._window = ""
        self._before = at  # characters that the window has left behind
        self._at = 0
        self._line = line
        self._after_cr = False

    def peek(self) -> str:
        """Skips white space, and returns the next character without taking it, or "" at the end."""
        while True:
            space = _SPACE.match(self._window, self._at)
            assert space is not None
            self._move(space.end())
            if self._at < len(self._window) or not self._extend():
                return self._window[self._at : self._at + 1]

    def items(self) -> Iterator[JsonItem]:
        """Yields the items of each outer array, and any other outer value whole."""
        while first := self.peek():
            if first == "[":
                yield from self._listed("]", self.value)
            else:
                yield self.value()

    def members(self) -> Iterator[JsonItem]:
        """Returns the members of the next object, which must be valid, valued (name, item)."""

        def member() -> JsonItem:
            """Parses a name, its colon and its value."""
            name = self.value()
            self.peek()
            self._move(self._at + 1)
            self.peek()
            item = self.value()
            assert name.span and item.span
            (start, _), (_, stop) = name.span, item.span
            return JsonItem((name.value, item), name.line, item.end, (start, stop))

        self.peek()
        return self._listed("}", member)

    def rescan(self, item: JsonItem) -> "JsonScanner":
        """Returns a scanner of just `item`, the value that was read last, to look inside it."""
        assert item.span
        start, stop = item.span
        text = self._window[start - self._before : stop - self._before]
        return JsonScanner(self._source, iter([text]), item.line, start)

    def value(self) -> JsonItem:
        """Parses and returns the value that starts here. Raises `InputError` if it is invalid."""
        while True:
            line = self._line
            try:
                value, end = DECODER.raw_decode(self._window, self._at)
            except json.JSONDecodeError as error:
                near_end = len(self._window) - error.pos < _LONGEST_LITERAL
                if (near_end or error.msg.startswith("Unterminated")) and self._extend():
                    continue
                self._move(error.pos)
                cause = f"invalid JSON: {error.msg.removesuffix(' at').removesuffix(' starting')}"
                raise self._source.error(cause, self._line) from None
            except (ValueError, RecursionError) as error:
                raise self._source.error(explain(error), line) from None
            span = (self._before + self._at, self._before + end)
            self._move(end)
            return JsonItem(value, line, self._line, span)

    def _listed(self, closing: str, take: Callable[[], JsonItem]) -> Iterator[JsonItem]:
        """Yields what `take` parses between the commas, from this bracket up to `closing`."""
        self._move(self._at + 1)
        while self.peek() != closing:
            yield take()
            if self.peek() == ",":
                self._move(self._at + 1)
            elif self.peek() != closing:
                raise self._source.error(f"invalid JSON: expected ',' or '{closing}'", self._line)
        self._move(self._at + 1)

    def _move(self, to: int) -> None:
        """Advances to a position in the window, counting the lines that are passed."""
        if passed := self._window[self._at : to]:
            self._line += passed.count("\n")
            if self._after_cr and passed[0] == "\n":  # This CRLF was counted at its CR.
                self._line -= 1
            if "\r" in passed:
                self._line += passed.count("\r") - passed.count("\r\n")
            self._after_cr = passed[-1] == "\r"
        self._at = to

    def _extend(self) -> bool:
        """Reads on until the window holds all of the current value, and tells whether it grew."""
        parts = [self._window[self._at :]]
        size, nesting = len(parts[0]), _Nesting()
        if nesting.closes(parts[0]) and size > _LONGEST_LITERAL:
            return False
        for piece in self._pieces:
            parts.append(piece)
            size += len(piece)
            if len(parts[0]) == 0 or nesting.closes(piece):
                break
            if size > self._source.options.max_line:
                raise self._source.too_long(self._line, "a JSON value")
        if len(parts) > 1:
            self._before += self._at
            self._window, self._at = "".join(parts), 0
        return len(parts) > 1
