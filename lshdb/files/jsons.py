"""JSON Lines, and JSON documents whose outer array is streamed."""

import json
import re
from collections.abc import Iterator
from itertools import accumulate, chain, islice
from typing import Any

from lshdb.files import cells, fields
from lshdb.files.source import Source, suffix
from lshdb.files.typed_json import DECODER

SUFFIXES = (".json", ".jsonl", ".ndjson")
_LONGEST_LITERAL = 16
_STEPS = {"[": 1, "{": 1, "]": -1, "}": -1}
_SPACE = re.compile(r"[ \t\n]*")
_DOCUMENT = re.compile(r"\s*(\[\s*[\[{]|[\[{][ \t]*\n|\[\s*\]\s*$)")


def looks_like_json(source: Source) -> bool:
    """Whether the file's name or first characters say JSON."""
    start = re.match(r'\s*(\{\s*["}]|\[\s*[-\d"\[\]{])', source.head)
    ending = suffix(source.name)
    return ending in SUFFIXES or (start is not None and ending not in cells.SUFFIXES)


def rows(source: Source) -> Iterator[fields.Row]:
    """The file's objects. A bare array stands for elements, and a bare string for a text."""
    first_line = source.head.lstrip().partition("\n")[0]
    broken_up = suffix(source.name) == ".json" and not _parses(first_line)
    values = (
        _Document(source).values() if broken_up or _DOCUMENT.match(source.head) else _lines(source)
    )
    start = list(islice(values, 2))
    if len(start) == 1:
        start = _unwrap(source, *start[0])
    for line, value in chain(start, values):
        if isinstance(value, dict):
            yield line, value
        elif isinstance(value, list | str):
            yield line, {"elements" if isinstance(value, list) else "text": value}
        else:
            source.bad(line, "expected a JSON object, array or string")


def explain(error: Exception) -> str:
    """Why a value did not parse."""
    if isinstance(error, json.JSONDecodeError):
        return f"invalid JSON: {error.msg.removesuffix(' at')} at column {error.colno}"
    if isinstance(error, RecursionError):
        return "invalid JSON: nested too deeply"
    return f"invalid JSON: {error}"


def _parses(text: str) -> bool:
    try:
        DECODER.decode(text)
    except (ValueError, RecursionError):
        return False
    return True


def _lines(source: Source) -> Iterator[tuple[int, Any]]:
    for number, line in source.lines():
        try:
            value = DECODER.decode(line)
        except (ValueError, RecursionError) as error:
            if line.strip().strip("\x1a"):
                source.bad(number, explain(error))
        else:
            yield number, value


def _unwrap(source: Source, line: int, value: Any) -> list[tuple[int, Any]]:
    """The sets in a file's only value, which may map keys to sets or wrap an array of objects."""
    if not isinstance(value, dict) or not all(isinstance(name, str) for name in value):
        return [(line, value)]
    arrays = [item for item in value.values() if isinstance(item, list)]
    is_record = fields.find(value, (*fields.KEY, *fields.TEXT)) is not None
    if (
        not is_record
        and len(arrays) == 1
        and arrays[0]
        and all(isinstance(item, dict) for item in arrays[0])
    ):
        return [(line, item) for item in arrays[0]]
    if value and len(arrays) == len(value) and not fields.any_known(value, source.options):
        return [(line, {"key": key, "elements": item}) for key, item in value.items()]
    return [(line, value)]


class _Nesting:
    """Finds where a value ends without building it, so that an endless one costs only its text."""

    def __init__(self) -> None:
        self._depth = 0
        self._in_string = 0
        self._escape = ""

    def closes(self, piece: str) -> bool:
        """Whether the value ends within this, its next piece."""
        text = self._escape + piece
        if "\\" in text:
            text = text.replace("\\\\", "").replace('\\"', "")
        self._escape = "\\" if text.endswith("\\") else ""
        parts = text.split('"')
        outside = "".join(parts[self._in_string :: 2])
        self._in_string ^= (len(parts) - 1) % 2
        brackets = re.findall(r"[][{}]", outside) if any(b in outside for b in _STEPS) else []
        depths = list(accumulate(map(_STEPS.__getitem__, brackets), initial=self._depth))
        self._depth = depths[-1]
        return bool(outside) and min(depths[1:] or depths) <= 0


class _Document:
    """Parses one value at a time from a window that moves over the text."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._pieces = source.pieces()
        self._window = ""
        self._at = 0
        self._line = 1

    def values(self) -> Iterator[tuple[int, Any]]:
        """The items of each outer array, and any other outer value whole."""
        while first := self._peek():
            if first != "[":
                yield self._value()
                continue
            self._move(self._at + 1)
            while self._peek() != "]":
                yield self._value()
                if self._peek() == ",":
                    self._move(self._at + 1)
                elif self._peek() != "]":
                    raise self._source.error("invalid JSON: expected ',' or ']'", self._line)
            self._move(self._at + 1)

    def _move(self, to: int) -> None:
        self._line += self._window.count("\n", self._at, to)
        self._at = to

    def _extend(self) -> bool:
        """Take pieces up to the end of the value that the window starts with, if there are any."""
        parts = [self._window[self._at :]]
        size, nesting = len(parts[0]), _Nesting()
        if nesting.closes(parts[0]) and size > _LONGEST_LITERAL:
            return False
        for piece in self._pieces:
            parts.append(piece)
            size += len(piece)
            if nesting.closes(piece) or len(parts[0]) == 0:
                break
            if size > self._source.options.max_line:
                raise self._source.too_long(self._line, "a JSON value")
        if len(parts) > 1:
            self._window, self._at = "".join(parts), 0
        return len(parts) > 1

    def _peek(self) -> str:
        while True:
            space = _SPACE.match(self._window, self._at)
            assert space is not None
            self._move(space.end())
            if self._at < len(self._window) or not self._extend():
                return self._window[self._at : self._at + 1]

    def _value(self) -> tuple[int, Any]:
        while True:
            line = self._line
            try:
                value, end = DECODER.raw_decode(self._window, self._at)
            except json.JSONDecodeError as error:
                near_end = len(self._window) - error.pos < _LONGEST_LITERAL
                if (near_end or error.msg.startswith("Unterminated")) and self._extend():
                    continue
                line += self._window.count("\n", self._at, error.pos)
                cause = f"invalid JSON: {error.msg.removesuffix(' at').removesuffix(' starting')}"
                raise self._source.error(cause, line) from None
            except (ValueError, RecursionError) as error:
                raise self._source.error(explain(error), line) from None
            self._move(end)
            return line, value
