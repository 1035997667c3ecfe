"""Chooses the fields of the tables that are compared, and blocks records by others."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import InputError, Listener
from lshdb.jobs.counters import counts_rows
from lshdb.jobs.match.record_table import RecordTable
from lshdb.jobs.match.scores.scoring import ComparedColumns
from lshdb.jobs.match.scores.vectors import IntArray
from lshdb.keywords import option

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(ids?|uuid|guid|key|pk|index|idx)|id[\W_].*|unnamed.*|#|n[or]\.?"
    r"|(row|line|record|rec)[\W_]?(id|n[or]|num|number)?)|.*[a-z](Id|ID)|id[A-Z].*"
)
_NUMBERED = re.compile(r"\D*(\d+)\D*")
_MARKS = re.compile(r"[\W_]")


class FieldPair(NamedTuple):
    """A field of the left table, and its counterpart in the right."""

    left: str
    right: str

    def on_side(self, side: int) -> str:
        """Returns the field of the left table for side 0, and of the right for side 1."""
        return self.right if side else self.left


def field_pairs(argument: str, given: Any) -> list[FieldPair]:
    """Parses `given`: a `NAME` or `LEFT=RIGHT`, a list of those, a mapping, or None.

    A mapping leads from left names to right ones. `argument` names the option in errors.
    """
    if given is None:
        return []
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        specs = given if isinstance(given, list | tuple) else [given]
        parts = (spec.split("=", 1) if isinstance(spec, str) else [spec] for spec in specs)
        pairs = [(names[0], names[-1]) for names in parts]
    if not all(isinstance(name, str) for pair in pairs for name in pair):
        raise InvalidTypeError(f"{argument} must be a name or several, not {given!r:.60}")
    if not all(name for pair in pairs for name in pair):
        raise InvalidValueError(f"{argument} takes NAME or LEFT=RIGHT, not an empty name")
    return [FieldPair(*pair) for pair in pairs]


def _resolved(given: Sequence[FieldPair], tables: Sequence[RecordTable]) -> list[FieldPair]:
    """Returns the pairs with each name as its table spells it. Raises if a field is absent."""
    found = [FieldPair(tables[0].field(left), tables[-1].field(right)) for left, right in given]
    if len(tables) == 1 and any(left != right for left, right in found):
        raise InvalidValueError("LEFT=RIGHT names the fields of two tables, and there is one")
    return found


def choose_columns(
    tables: Sequence[RecordTable],
    on: Sequence[FieldPair],
    block: Sequence[FieldPair],
    listener: Listener,
) -> list[ComparedColumns]:
    """Returns the columns to compare and the records' blocks, for each of one or two tables.

    `on` names the columns. Without it, all informative columns are compared, and those of like
    names correspond. Records share a block if they agree in all the fields of `block`.
    """
    on, block = _resolved(on, tables), _resolved(block, tables)
    columns = [
        {pair.on_side(side): table.normalized(pair.on_side(side)) for pair in on}
        or _informative_columns(table, [pair.on_side(side) for pair in block])
        for side, table in enumerate(tables)
    ]
    theirs = {_plain_name(name): name for name in columns[-1]}
    alike = [
        FieldPair(name, theirs[_plain_name(name)])
        for name in columns[0]
        if _plain_name(name) in theirs
    ]
    result = []
    for side, blocks in enumerate(_block_numbers(tables, block, listener)):
        names = list(columns[side])
        label_of = {pair.on_side(side): label for label, pair in enumerate(on or alike, 1)}
        labels = [label_of.get(name, 0) for name in names]
        is_id = [not on and bool(_ID_NAME.fullmatch(name)) for name in names]
        if all(is_id):  # Something must be compared.
            is_id = [False] * len(names)
        result.append(ComparedColumns(names, list(columns[side].values()), labels, is_id, blocks))
    return result


def _plain_name(name: str) -> str:
    """Returns a field's name without case, spaces or punctuation, to match it across tables."""
    return _MARKS.sub("", name).casefold() or name


def _informative_columns(table: RecordTable, blocked: Sequence[str]) -> dict[str, list[str]]:
    """Returns the normalized cells of each column worth comparing, by its name.

    Empty columns are left out. So are row numbers and the `blocked` columns, unless too little
    would remain. Raises `InputError` if the table has rows but no values.
    """
    data = [
        name
        for name in table.names
        if name not in table.row_labels and not _numbers_rows(name, table.texts(name))
    ]
    varying = [name for name in data if name not in blocked]
    for names in (varying, data, table.names):
        filled = {name: cells for name in names if any(cells := table.normalized(name))}
        has_only_ids = names is varying and blocked and all(map(_ID_NAME.fullmatch, filled))
        if filled and not has_only_ids:
            return filled
    if table.count:
        raise InputError(table.label, 0, "it has nothing to compare: all its cells are empty")
    return {"": []}


def _numbers_rows(name: str, cells: list[str]) -> bool:
    """Returns whether a column only numbers the rows.

    If its name is that of an id, a series from `1001` or `L-7` counts too. Under another name,
    those could be years or flat numbers.
    """
    if not _ID_NAME.fullmatch(name):
        return len(cells) > 2 and counts_rows(cells)
    if cells and not cells[0].isdecimal():
        cells = [found[1] if found else "" for found in map(_NUMBERED.fullmatch, cells)]
    return counts_rows(cells, any_start=True)


def _block_numbers(
    tables: Sequence[RecordTable], block: Sequence[FieldPair], listener: Listener
) -> list[IntArray]:
    """Returns each table's block numbers, equal for records that agree in all of `block`.

    Spaces are ignored. Warns of records that lack a value in one of those fields.
    """
    if not block:
        return [np.zeros(table.count, np.int64) for table in tables]
    numbers: dict[tuple[str, ...], int] = {}
    result = []
    for side, table in enumerate(tables):
        columns = [
            [cell.replace(" ", "") for cell in table.normalized(pair.on_side(side))]
            for pair in block
        ]
        rows = list(zip(*columns, strict=True))
        result.append(np.array([numbers.setdefault(row, len(numbers)) for row in rows], np.int64))
        if gaps := sum("" in row for row in rows):
            listener.warn(
                table.label,
                f"records with a gap in a {option('block')} field match only others with "
                f"that gap: {gaps:,}",
            )
    return result
