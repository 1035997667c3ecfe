"""Parses a cell that lists elements, as people, Python, NumPy, R and PostgreSQL write them."""

import ast
import json
import re
import warnings
from contextlib import suppress
from typing import Any

from lshdb.files.description import SPACES
from lshdb.files.sniff.separator import is_bracketed

_EMPTY_LISTS = ("set()", "frozenset()", "character(0)")
_CALL = re.compile(r"(?s)(?:c|array|frozenset)\((.*?)(?:,\s*dtype=[^()]*)?\)")
_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_STRING_OR_NUMPY_SCALAR = re.compile(
    rf"(?s)({_STRING})|\b(?:np|numpy)\.\w+\(((?:{_STRING}|[^()])*)\)"
)
_ITEM = re.compile(rf"(?s){_STRING}|[^\s,]+")
_SPACED_STRINGS = re.compile(
    rf"(?s)\s*(?:(?:{_STRING})\s+)+(?:\.\.\.\s+(?:(?:{_STRING})\s+)*)?(?:{_STRING})\s*"
)
_PLAIN_ITEM = re.compile(r'(?s)\s*("(?:[^"\\]|\\.)*"|[^,]*)\s*(?:,|\Z)')


def elements(cell: str, separator: str | None, is_explicit: bool) -> list[Any]:
    """Returns the elements that a cell lists.

    A printed list such as `['a', 'b']` or `c(1, 2)` is parsed, and any other cell is split at
    `separator`. With `is_explicit`, which says that the user chose the separator, every cell is
    split. Raises `ValueError` if the list was abridged with `...` when it was printed.
    """
    if not is_explicit and cell in _EMPTY_LISTS:
        return []
    if not is_explicit and is_bracketed(cell) and (found := _parse_printed(cell)) is not None:
        return found
    parts = [cell] if separator is None else cell.split(None if separator == SPACES else separator)
    return [element for part in parts if (element := part.strip().strip("'\""))]


def _parse_printed(cell: str) -> list[Any] | None:
    """Returns the items of a bracketed cell, or None if it is only text in parentheses."""
    if call := _CALL.fullmatch(cell):
        cell = call[1] if is_bracketed(call[1]) else f"[{call[1]}]"
    elif cell[0] == "(" and not re.fullmatch(r"(?s)\((['\"\d-].*|np\..*)?\)", cell):
        return None  # words in parentheses, not a tuple
    if "np." in cell or "numpy." in cell:
        cell = _STRING_OR_NUMPY_SCALAR.sub(
            lambda match: match[1] or match[2], cell
        )  # np.int64(3): 3
    inner = cell[1:-1]
    if _SPACED_STRINGS.fullmatch(inner):  # Python would join these strings of NumPy's into one.
        return [_unquoted(item) for item in _unabridged(_ITEM.findall(inner))]
    if isinstance(value := _parse_literal(cell), list | set | tuple):
        return _unabridged(list(value))
    if cell[0] == "(":
        return None
    if cell[0] == "[" and not re.search("[|;,]", inner):
        return _unabridged(inner.split())
    if mark := next((mark for mark in "|;" if mark in inner and "," not in inner), None):
        return elements(inner, mark, is_explicit=True)
    return [item for part in _PLAIN_ITEM.findall(inner) if (item := _unquoted(part.strip()))]


def _unabridged(items: list[Any]) -> list[Any]:
    """Returns `items`, or raises `ValueError` if a `...` among them shows that some were cut."""
    if len(items) > 2 and any(item is ... or item == "..." for item in items[1:-1]):
        raise ValueError("the list was abridged with ... when it was saved; save it as Parquet")
    return items


def _unquoted(item: str) -> Any:
    """Returns the string that a quoted item spells, or else the item as it is."""
    value = _parse_literal(item) if item[:1] in ("'", '"') else None
    return value if isinstance(value, str) else item


def _parse_literal(text: str) -> Any:
    """Returns the value of a JSON or Python literal, or None if `text` is neither."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    failures = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError)
    with suppress(*failures), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.literal_eval(text)
    return None
