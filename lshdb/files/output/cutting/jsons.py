"""A JSON document less some items. The rest keeps its spelling and its layout."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from lshdb.files.description import Description
from lshdb.files.formats.jsons import Document, Item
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
        """The text up to a position, or to its end."""
        while self.position < stop and self.next():
            part = self._piece[self._at : int(min(self._at + stop - self.position, 2**62))]
            self._at += len(part)
            self.position += len(part)
            yield part

    def space(self) -> str:
        """The white space that comes next."""
        taken = ""
        while (character := self.next()) and character in _SPACE:
            other = _NOT_SPACE.search(self._piece, self._at)
            length = (other.start() if other else len(self._piece)) - self._at
            taken += "".join(self.until(self.position + length))
        return taken

    def next(self) -> str:
        """The next character, which stays."""
        if self._at == len(self._piece):
            self._piece, self._at = next(self._pieces, ""), 0
        return self._piece[self._at : self._at + 1]


def cut(
    source: Source, sink: IO[bytes], description: Description, spans: Sequence[Sequence[int]]
) -> int:
    """Copy all but the items at these ranges of characters. Returns how many were found."""
    return _without(_pieces(source, description), sink, description, spans)


def cut_columns(source: Source, sink: IO[bytes], description: Description, rows: set[int]) -> int:
    """The same for rows, from 0, of a table in one of the shapes that pandas writes."""
    text = "".join(_pieces(source, description))
    document = Document(source, iter([text]))
    members = list(document.members())
    if description.shape == "index":
        last = {member.value[0]: member for member in members}  # As a dict holds a repeated name.
        labels = {label for row, label in enumerate(last) if row in rows}
        gone, found = [member for member in members if member.value[0] in labels], len(labels)
    else:
        columns = dict(member.value for member in members)
        if description.shape == "split":
            columns = {name: columns[name] for name in ("data", "index") if name in columns}
        first = next(iter(columns.values())).value
        labels = {label for row, label in enumerate(first) if row in rows and type(first) is dict}
        gone, found = [], len(rows.intersection(range(len(first))))
        for column in columns.values():
            cells = Document(source, iter([text[slice(*column.span)]]), at=column.span[0])
            if isinstance(column.value, dict):
                gone += (cell for cell in cells.members() if cell.value[0] in labels)
            else:
                gone += (cell for row, cell in enumerate(cells.items()) if row in rows)
    is_whole = _without([text], sink, description, sorted(map(_span, gone))) == len(gone)
    return found if is_whole else 0


def _span(item: Item) -> tuple[int, int]:
    assert item.span
    return item.span


def _codec(description: Description) -> str:
    return "utf-8" if description.encoding in (None, "ascii") else str(description.encoding)


def _pieces(source: Source, description: Description) -> Iterator[str]:
    # A byte that does not decode is one character, as it is in Windows-1252, and comes back.
    decoder = codecs.getincrementaldecoder(_codec(description))("surrogateescape")
    skip = len(description.bom)
    for block in source.blocks():
        yield decoder.decode(block[skip:])
        skip = max(skip - len(block), 0)
    yield decoder.decode(b"", True)


def _without(
    pieces: Iterable[str], sink: IO[bytes], description: Description, spans: Sequence[Sequence[int]]
) -> int:
    """An item goes with the comma after it or, if it is the last, with the one before."""
    encoder = codecs.getincrementalencoder(_codec(description))("surrogateescape")
    window, found = _Window(pieces), 0
    held = ""  # The commas and spaces at the end of what is copied.

    def copy(stop: float) -> None:
        nonlocal held
        for part in window.until(stop):
            if body := part.rstrip(_SPACE + ","):
                sink.write(encoder.encode(held + body))
                held = ""
            held += part[len(body) :]

    sink.write(description.bom)
    for start, stop in spans:
        copy(start)
        found += _is_item("".join(window.until(stop)))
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
    """Whether this is exactly one value or one member, as it is if we count as the reader did."""
    for brackets in ("[]", "{}"):
        try:
            return len(json.loads(brackets[0] + text + brackets[1])) == 1 and text == text.strip()
        except ValueError:
            pass
    return False
