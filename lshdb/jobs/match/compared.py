"""Which fields of two tables are compared, and which must be equal."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import InputError, Listener
from lshdb.jobs.counters import counts_rows
from lshdb.jobs.match.scoring import Side
from lshdb.jobs.match.sides import Records
from lshdb.jobs.match.vectors import Numbers

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(ids?|uuid|guid|key|pk|index|idx)|id[\W_].*|unnamed.*|#|n[or]\.?"
    r"|(row|line|record|rec)[\W_]?(id|n[or]|num|number)?)|.*[a-z](Id|ID)|id[A-Z].*"
)
_NUMBERED = re.compile(r"\D*(\d+)\D*")
_MARKS = re.compile(r"[\W_]")


class Link(NamedTuple):
    """A field of the left table, and its counterpart in the right."""

    left: str
    right: str


def links(argument: str, given: Any) -> list[Link]:
    """Reads a `NAME` or `LEFT=RIGHT`, a list of those, or a mapping from left names to right."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        specs = [] if given is None else given if isinstance(given, list | tuple) else [given]
        parts = (spec.split("=", 1) if isinstance(spec, str) else [spec] for spec in specs)
        pairs = [(names[0], names[-1]) for names in parts]
    if not all(isinstance(name, str) for pair in pairs for name in pair):
        raise InvalidTypeError(f"{argument} must be a name or several, not {given!r:.60}")
    if not all(name for pair in pairs for name in pair):
        raise InvalidValueError(f"{argument} takes NAME or LEFT=RIGHT, not an empty name")
    return [Link(*pair) for pair in pairs]


def _resolved(given: Sequence[Link], tables: Sequence[Records]) -> list[Link]:
    """By the names that the tables give the fields."""
    found = [Link(tables[0].field(left), tables[-1].field(right)) for left, right in given]
    if len(tables) == 1 and any(left != right for left, right in found):
        raise InvalidValueError("LEFT=RIGHT names the fields of two tables, and there is one")
    return found


def sides(
    tables: Sequence[Records], on: Sequence[Link], block: Sequence[Link], listener: Listener
) -> list[Side]:
    """What to score of one table or two. Without `on`, fields of like names correspond."""
    on, block = _resolved(on, tables), _resolved(block, tables)
    columns = [
        {link[at]: table.spelt(link[at]) for link in on}
        or _telling(table, [link[at] for link in block])
        for at, table in enumerate(tables)
    ]
    theirs = {_plain(name): name for name in columns[-1]}
    alike = [Link(name, theirs[_plain(name)]) for name in columns[0] if _plain(name) in theirs]
    result = []
    for at, blocks in enumerate(_blocks(tables, block, listener)):
        names, labels = list(columns[at]), {link[at]: n for n, link in enumerate(on or alike, 1)}
        ids = [not on and bool(_ID_NAME.fullmatch(name)) for name in names]
        ids = ids if not all(ids) else [False] * len(ids)
        numbers = [labels.get(name, 0) for name in names]
        result.append(Side(names, list(columns[at].values()), numbers, ids, blocks))
    return result


def _plain(name: str) -> str:
    return _MARKS.sub("", name).casefold() or name


def _telling(table: Records, blocked: Sequence[str]) -> dict[str, list[str]]:
    """The columns with values, less row numbers and those of `block`, unless that leaves none."""
    data = [name for name in table.names if not _numbers_rows(name, table.texts(name))]
    varying = [name for name in data if name not in blocked]
    for names in (varying, data, table.names):
        filled = {name: cells for name in names if any(cells := table.spelt(name))}
        if filled and not (names is varying and blocked and all(map(_ID_NAME.fullmatch, filled))):
            return filled
    if table.count:
        raise InputError(table.label, 0, "it has nothing to compare: all its cells are empty")
    return {"": []}


def _numbers_rows(name: str, cells: list[str]) -> bool:
    """Under the name of an id, `1001` and `L-7` count too; elsewhere they are a year or a flat."""
    if not _ID_NAME.fullmatch(name):
        return len(cells) > 2 and counts_rows(cells)
    if cells and not cells[0].isdecimal():
        cells = [found[1] if found else "" for found in map(_NUMBERED.fullmatch, cells)]
    return counts_rows(cells, any_start=True)


def _blocks(tables: Sequence[Records], block: Sequence[Link], listener: Listener) -> list[Numbers]:
    """For each table, a number a record, which is equal where all of `block`'s fields are."""
    if not block:
        return [np.zeros(table.count, np.int64) for table in tables]
    numbers, result = dict[tuple[str, ...], int](), []
    for at, table in enumerate(tables):
        columns = [[cell.replace(" ", "") for cell in table.spelt(link[at])] for link in block]
        rows = list(zip(*columns, strict=True))
        result.append(np.array([numbers.setdefault(row, len(numbers)) for row in rows], np.int64))
        if gaps := sum("" in row for row in rows):
            listener.warn(
                table.label,
                f"records with a gap in a --block field match only others with that gap: {gaps:,}",
            )
    return result
