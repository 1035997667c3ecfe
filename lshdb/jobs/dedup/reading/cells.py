"""A value as the cell that is compared: a text, a set of elements, or something nested."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from xxhash import xxh3_128_hexdigest

from lshdb.files import fields

MAIN = ""  # the name under which a table's main field is compared, whatever its own
# These stand between the cells of a row, and between the leaves of a cell, in a text that is
# stored. A tokenizer takes them for spaces.
CELL_SEPARATOR, LEAF_SEPARATOR = "\x1f", "\x1e"

MEDIA_SUFFIXES = "jpe?g|png|gif|webp|bmp|tiff?|svg|wav|mp3|flac|ogg|opus|m4a|mp4|webm|mov|avi|mkv"
_IDENTIFIER = re.compile(r"(?=[!-~]*?(?:[/\\_@\d]|\w\.\w))[!-~]+|\w+://\S+")
_PATH = re.compile(
    rf"(?=.{{,260}}\Z)(?=.*[/\\]).+\.(?:{MEDIA_SUFFIXES}|pdf|docx?|xlsx?|txt|csv|json|zip)", re.I
)
_CONTROL = re.compile("[\0-\x08\ufffd]")
_MOST_ITEMS = 26  # of a list that is compared item by item. A longer list of texts is one text
_SPEAKER, _SPOKEN = ("role", "from", "speaker"), ("content", "value", "text")
_BOOKKEEPING = {"id", "tool_call_id", "tool_use_id", "call_id", "timestamp", "created_at"}
_PAYLOAD = {"arguments", "args", "input", "parameters", "response", "result", "output"}


class Leaf(NamedTuple):
    """A text within a nested value. `path` leads to it, and `name` is the field that holds it.

    What is said in a chat has no `name`.
    """

    path: str
    name: str
    text: str


class NestedCell(tuple[Leaf, ...]):
    """The leaves of a nested value. Each is compared as a cell, with the one at the same path."""

    __slots__ = ()


ComparedCell: TypeAlias = str | list[str] | NestedCell  # A list has the elements of a set.
CellsByField: TypeAlias = Mapping[str, Sequence[ComparedCell]]


def compared_cell(value: Any, is_text: bool) -> str | NestedCell:
    """Returns any value as a cell. In a field that `is_text`, a list of strings is one text."""
    if not isinstance(value, list | dict):
        return _scalar_text(value)
    if is_text and isinstance(value, list) and fields.has_only(value, str):
        return fields.text(value)
    return NestedCell(leaf for leaf in _leaves(value, "", "", False) if leaf.text.strip())


def is_identifier(text: str) -> bool:
    """Returns whether a text is a URL, a path, a code or a number, which is equal or is not."""
    return (_IDENTIFIER.fullmatch(text) or _PATH.fullmatch(text)) is not None


def cell_text(cell: ComparedCell) -> str:
    """Returns a cell's words: its elements with spaces between them, or its leaves a line each."""
    if isinstance(cell, NestedCell):
        return "\n".join(leaf.text for leaf in cell)
    return cell if isinstance(cell, str) else " ".join(cell)


def row_text(cells: Iterable[ComparedCell], separator: str = "\n") -> str:
    """Joins a row's compared cells into one text."""
    return separator.join(map(cell_text, cells))


def stored_text(cells: Iterable[ComparedCell]) -> str:
    """Returns a row as an index stores it, with its cells and their named leaves kept apart."""

    def stored(cell: ComparedCell) -> str:
        if not isinstance(cell, NestedCell):
            return cell_text(cell)
        return LEAF_SEPARATOR.join(f"{name}={text}" if name else text for _, name, text in cell)

    return CELL_SEPARATOR.join(map(stored, cells))


def stored_cell(text: str) -> str | NestedCell:
    """Returns a text that an index stores as one cell, with a leaf for each part that it has."""
    if CELL_SEPARATOR not in text and LEAF_SEPARATOR not in text:
        return text
    return NestedCell(
        Leaf(f".{column}.{number}" if column or number else "", "", part)
        for column, cell in enumerate(text.split(CELL_SEPARATOR))
        for number, part in enumerate(cell.split(LEAF_SEPARATOR))
    )


def _scalar_text(value: Any) -> str:
    """Returns a value as text. Bytes that are no text, such as an image's, give their digest."""
    if isinstance(value, bytes) and _CONTROL.search(value[:1024].decode(errors="replace")[:256]):
        return f"bytes/{xxh3_128_hexdigest(value)}"
    return fields.text(value)


def _leaves(value: Any, path: str, name: str, in_message: bool) -> Iterator[Leaf]:
    """Yields the leaves of the value at `path`, which lies in the field `name`.

    `in_message` leaves out the ids and times that a chat's messages and calls are given.
    """
    if not isinstance(value, str | list | dict):
        [value] = fields.pythonic([value])
    if isinstance(value, dict):
        for key in sorted(value, key=str):
            inner = value[key]
            if in_message and key == "arguments" and isinstance(inner, str):
                inner = fields.parsed_object(inner)
            if not (in_message and key in _BOOKKEEPING):
                is_still_message = in_message and key not in _PAYLOAD
                yield from _leaves(inner, f"{path}.{key}", str(key), is_still_message)
    elif not isinstance(value, list):
        yield Leaf(path, name, _scalar_text(value))
    elif fields.is_chat(value):
        for turn, message in enumerate(value):
            yield from _message_leaves(message, f"{path}.{turn}")
    elif len(value) > _MOST_ITEMS and fields.has_only(value, int, float):
        yield Leaf(path, name, ",".join(map(fields.text, value)))
    elif (
        len(value) > _MOST_ITEMS
        and fields.has_only(value, str)
        and not all(map(is_identifier, value))
    ):
        yield Leaf(path, name, fields.text(value))
    else:
        for number, item in enumerate(value):
            yield from _leaves(item, f"{path}.{number}", name, in_message)


def _message_leaves(message: dict[Any, Any], path: str) -> Iterator[Leaf]:
    """Yields what a chat's message says and then all else in it, under a path with its speaker."""
    rest = dict(message)
    speaker, spoken = (
        next((rest.pop(key) for key in keys if rest.get(key) is not None), "")
        for keys in (_SPEAKER, _SPOKEN)
    )
    path = f"{path}.{speaker}"
    # Anthropic's layout has calls among what is said. A tool's result is data, ids and all.
    yield from _leaves(spoken, path, "", in_message=isinstance(spoken, list) and speaker != "tool")
    if rest:
        yield from _leaves(rest, path, "", in_message=True)
