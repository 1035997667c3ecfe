"""The elements that one cell lists, as people, Python, NumPy, R and PostgreSQL write them."""

import ast
import json
import re
import warnings
from contextlib import suppress
from typing import Any

from lshdb.files.description import SPACES
from lshdb.files.sniff.separator import is_bracketed

_EMPTY = ("set()", "frozenset()", "character(0)")
_CALL = re.compile(r"(?s)(?:c|array|frozenset)\((.*?)(?:,\s*dtype=[^()]*)?\)")
_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_SCALAR = re.compile(rf"(?s)({_STRING})|\b(?:np|numpy)\.\w+\(((?:{_STRING}|[^()])*)\)")
_ITEM = re.compile(rf"(?s){_STRING}|[^\s,]+")
_SPACED_STRINGS = re.compile(
    rf"(?s)\s*(?:(?:{_STRING})\s+)+(?:\.\.\.\s+(?:(?:{_STRING})\s+)*)?(?:{_STRING})\s*"
)
_PLAIN_ITEM = re.compile(r'(?s)\s*("(?:[^"\\]|\\.)*"|[^,]*)\s*(?:,|\Z)')


def elements(cell: str, separator: str | None, is_given: bool) -> list[Any]:
    """A cell cut at `separator`; or, unless the user gave that, read as the list that it prints.

    Raises `ValueError` if the list was abridged when it was printed.
    """
    if not is_given and cell in _EMPTY:
        return []
    if not is_given and is_bracketed(cell) and (found := _printed(cell)) is not None:
        return found
    parts = [cell] if separator is None else cell.split(None if separator == SPACES else separator)
    return [element for part in parts if (element := part.strip().strip("'\""))]


def _printed(cell: str) -> list[Any] | None:
    if call := _CALL.fullmatch(cell):
        cell = call[1] if is_bracketed(call[1]) else f"[{call[1]}]"
    elif cell[0] == "(" and not re.fullmatch(r"(?s)\((['\"\d-].*|np\..*)?\)", cell):
        return None  # words in parentheses, not a tuple
    if "np." in cell or "numpy." in cell:
        cell = _SCALAR.sub(lambda match: match[1] or match[2], cell)
    inner = cell[1:-1]
    if _SPACED_STRINGS.fullmatch(inner):  # Python would join these strings of NumPy's into one.
        return [_unquoted(item) for item in _whole(_ITEM.findall(inner))]
    if isinstance(value := _literal(cell), list | set | tuple):
        return _whole(list(value))
    if cell[0] == "(":
        return None
    if cell[0] == "[" and not re.search("[|;,]", inner):
        return _whole(inner.split())
    if mark := next((mark for mark in "|;" if mark in inner and "," not in inner), None):
        return elements(inner, mark, True)
    return [item for part in _PLAIN_ITEM.findall(inner) if (item := _unquoted(part.strip()))]


def _whole(items: list[Any]) -> list[Any]:
    if len(items) > 2 and any(item is ... or item == "..." for item in items[1:-1]):
        raise ValueError("the list was abridged with ... when it was saved; save it as Parquet")
    return items


def _unquoted(item: str) -> Any:
    value = _literal(item) if item[:1] in ("'", '"') else None
    return value if isinstance(value, str) else item


def _literal(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    failures = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError)
    with suppress(*failures), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.literal_eval(text)
    return None
