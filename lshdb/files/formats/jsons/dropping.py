"""A JSON document less some items. The rest keeps its spelling and its layout."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from lshdb.files.description import Description
from lshdb.files.formats.jsons.reading import JsonItem, JsonScanner
from lshdb.files.source import Source

_SPACE = " \t\n\r"
_NOT_SPACE = re.compile(f"[^{_SPACE}]")


class _Window:
    """Hands out a text from the front, in pieces."""

    def __init__(self, pieces: Iterable[str]) -> None:
        self._pieces = filter(None, pieces)
        self._piece, self._at = "", 0
        self.position = 0

    def until(self, stop: float) -> Iterator[str]:
        """Takes and yields the text up to the position `stop`, or to its end."""
        while self.position < stop and self.next():
            part = self._piece[self._at : int(min(self._at + stop - self.position, 2**62))]
            self._at += len(part)
            self.position += len(part)
            yield part

    def space(self) -> str:
        """Takes and returns the white space that comes next."""
        taken = ""
        while (character := self.next()) and character in _SPACE:
            other = _NOT_SPACE.search(self._piece, self._at)
            length = (other.start() if other else len(self._piece)) - self._at
            taken += "".join(self.until(self.position + length))
        return taken

    def next(self) -> str:
        """Returns the next character without taking it, or "" at the end."""
        if self._at == len(self._piece):
            self._piece, self._at = next(self._pieces, ""), 0
        return self._piece[self._at : self._at + 1]


def drop_items(
    source: Source, sink: IO[bytes], description: Description, spans: Sequence[Sequence[int]]
) -> int:
    """Copies a document without the items at these ascending ranges of characters.

    Returns how many of the ranges did hold exactly one item.
    """
    return _copy_without(_pieces(source, description), sink, description, spans)


def drop_frame_rows(
    source: Source, sink: IO[bytes], description: Description, rows: set[int]
) -> int:
    """Copies a table in one of pandas' shapes without `rows`, which count from 0.

    Returns how many of them were found, or 0 if any cell was not where it seemed to be.
    """
    text = "".join(_pieces(source, description))
    document = JsonScanner(source, iter([text]))
    members = list(document.members())
    if description.shape == "index":
        names = dict.fromkeys(map(_name, members))  # As in a dict, a repeated name is one row.
        labels = {label for row, label in enumerate(names) if row in rows}
        gone, found = [member for member in members if _name(member) in labels], len(labels)
    else:
        columns = dict(member.value for member in members)
        if description.shape == "split":
            columns = {name: columns[name] for name in ("data", "index") if name in columns}
        first = next(iter(columns.values())).value
        labels = {label for row, label in enumerate(first) if row in rows and type(first) is dict}
        gone, found = [], len(rows.intersection(range(len(first))))
        for column in columns.values():
            start, stop = column.span
            cells = JsonScanner(source, iter([text[start:stop]]), at=start)
            if isinstance(column.value, dict):
                gone += (cell for cell in cells.members() if _name(cell) in labels)
            else:
                gone += (cell for row, cell in enumerate(cells.items()) if row in rows)
    is_whole = _copy_without([text], sink, description, sorted(map(_span, gone))) == len(gone)
    return found if is_whole else 0


def _name(member: JsonItem) -> Any:
    """Returns the name of an item that `JsonScanner.members` gave."""
    name, _ = member.value
    return name


def _span(item: JsonItem) -> tuple[int, int]:
    """Returns the range of characters of an item that is known to have one."""
    assert item.span
    return item.span


def _codec(description: Description) -> str:
    """Returns the encoding in which to decode the document and encode it again."""
    return "utf-8" if description.encoding in (None, "ascii") else str(description.encoding)


def _pieces(source: Source, description: Description) -> Iterator[str]:
    """Yields the text after the byte-order mark, so decoded that it encodes to the same bytes."""
    # A byte that does not decode is one character, as it is in Windows-1252, and comes back.
    decoder = codecs.getincrementaldecoder(_codec(description))("surrogateescape")
    skip = len(description.bom)
    for block in source.blocks():
        yield decoder.decode(block[skip:])
        skip = max(skip - len(block), 0)
    yield decoder.decode(b"", True)


def _copy_without(
    pieces: Iterable[str], sink: IO[bytes], description: Description, spans: Sequence[Sequence[int]]
) -> int:
    """Writes the text without the `spans`, and returns how many of them were whole items.

    An item goes with the comma after it or, if it is the last, with the one before.
    """
    encoder = codecs.getincrementalencoder(_codec(description))("surrogateescape")
    window, found = _Window(pieces), 0
    held = ""  # The commas and spaces at the end of what is copied.

    def copy(stop: float) -> None:
        """Writes the text up to `stop`, but holds back the commas and spaces at its end."""
        nonlocal held
        for part in window.until(stop):
            if body := part.rstrip(_SPACE + ","):
                sink.write(encoder.encode(held + body))
                held = ""
            held += part[len(body) :]

    sink.write(description.bom)
    for start, stop in spans:
        copy(start)
        if _is_item("".join(window.until(stop))):
            found += 1
        space = window.space()
        if window.next() == ",":
            "".join(window.until(window.position + 1))
            window.space()
        elif window.next() in ("]", "}"):
            held = space
    copy(float("inf"))
    sink.write(encoder.encode(held, True))
    return found


def _is_item(text: str) -> bool:
    """Tells whether a text is exactly one value or member, as a span that the reader gave is."""
    for opening, closing in ("[", "]"), ("{", "}"):
        try:
            return len(json.loads(opening + text + closing)) == 1 and text == text.strip()
        except ValueError:
            pass
    return False
