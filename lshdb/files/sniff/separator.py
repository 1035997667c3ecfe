"""Detects the separator between the elements in a cell, as in `red|green|blue`."""

import re
from collections.abc import Iterable
from typing import Any

from lshdb.files.description import SPACES

MARKS = "|;,"  # A comma is the likeliest to be inside an element, and a bar the least.
_ENTITY = re.compile(r"&#?\w+;")
_PRINTED = re.compile(r"""(?s)\[([\s'"\d-].*|np\..*)?\]|(\(|c\()['"].*\)|\{'[^:]*\}|set\(\)""")
_NAME = re.compile(r"[^\W\d]{2,}( [^\W\d]{2,}){1,2}")  # if it has capitals, as `New York` has
_BARRED = re.compile(r"\w\|\w")
_BRACKETS = ("[]", "{}", "()")


def is_bracketed(cell: str) -> bool:
    """Returns whether a cell may be a printed list, such as `[1, 2]` or `c("a", "b")`."""
    return cell[:1] + cell[-1:] in _BRACKETS or cell.startswith(("c(", "array(", "frozenset("))


def are_lists(cells: list[Any]) -> bool:
    """Returns whether a column's cells plainly list elements, whatever the column's name.

    They do if all are printed lists, or a quarter have words joined by `|`.
    """
    full = [cell for cell in cells if cell]
    if not full or all(map(_PRINTED.fullmatch, full)):
        return bool(full)
    return 4 * sum(_BARRED.search(cell) is not None for cell in full) >= len(full)


def detect(cells: Iterable[Any]) -> str | None:
    """Returns the separator that the cells use, or None if each seems to be one element."""
    plain = [cell for cell in cells if isinstance(cell, str) and not is_bracketed(cell)]
    whole = "\n".join(plain)
    if not any(mark in whole for mark in MARKS + SPACES):
        return None
    plain = [_ENTITY.sub("", cell) for cell in plain] if "&" in whole else plain
    counts = {mark: sum(mark in cell for cell in plain) for mark in MARKS}
    most = max(counts.values())
    wordy = sum(cell.count(" ") >= 2 for cell in plain)
    if most == 0 or wordy > 10 * most:
        spaced = [cell for cell in plain if " " in cell]
        names = sum(_NAME.fullmatch(cell) is not None and cell.istitle() for cell in spaced)
        return SPACES if 2 * names < len(spaced) else None
    # A preferred mark must not owe its place to one odd cell.
    enough = max(2, most / 10)
    return next(mark for mark, count in counts.items() if count == most or count >= enough)


def doubted(cells: list[Any], separator: str) -> int | None:
    """Returns the position of a cell that contradicts `separator`, or None if none does.

    The separator was guessed from earlier cells. These contradict it if they use a preferred one.
    """
    found = detect(cells)
    if found is None or found in (separator, SPACES):
        return None
    strings = [cell for cell in cells if isinstance(cell, str) and not is_bracketed(cell)]
    marked = [cell for cell in strings if found in cell]
    if separator != SPACES and (len(marked) < 2 or any(separator in cell for cell in marked)):
        return None
    is_rival = separator == SPACES or MARKS.index(found) < MARKS.index(separator)
    return cells.index(marked[0]) if is_rival else None
