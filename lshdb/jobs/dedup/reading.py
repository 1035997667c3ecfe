"""Tables as batches of the cells that are compared."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse
from typing import Any, NamedTuple

from lshdb.files import File, InputError, Listener, Options, RowBatch, fields, tables
from lshdb.files.opening import Table
from lshdb.jobs.dedup.compared import MAIN, Cell, Comparison, text_of
from lshdb.jobs.dedup.keeping import Keep

_SAMPLE = 100  # rows
_LONG = 100  # characters a cell, on average


class Batch(NamedTuple):
    """`cells` has a column for each compared field; `main` names the one that others meet."""

    table: Table
    rows: RowBatch
    cells: dict[str, Sequence[Cell]]
    main: str | None

    @property
    def columns(self) -> dict[str, Sequence[Cell]]:
        """As `compared` takes them."""
        return {MAIN if name == self.main else name: cells for name, cells in self.cells.items()}

    @property
    def needs_main(self) -> bool:
        """Whether the other fields only add to a text."""
        return self.table.description.roles.text == (self.main,)

    def texts(self, joint: str = "\n") -> list[str]:
        return [text_of(cells, joint) for cells in zip(*self.cells.values(), strict=True)]

    def ranks(self, keep: Keep) -> Sequence[Any] | None:
        """The values that `Keep.order` needs, if any."""
        if keep.field is not None:
            return self.rows.column(self.table.field(keep.field))
        return list(map(len, self.texts(""))) if keep.needs_values else None

    def ids(self) -> list[Any] | None:
        key = self.table.description.roles.key
        return None if key is None else self.rows.keys(key)


class Reading:
    """`on` are the fields that the user named, if any. `aside` is one that only ranks the rows."""

    def __init__(self, options: Options, on: Sequence[str], aside: str | None) -> None:
        self.options, self._aside = options, aside
        self._on = on or (*options.text_fields, *options.elements_fields)
        self.comparison = Comparison()
        self.fields: list[str] = []  # those compared so far

    def batches(self, files: Sequence[File], listener: Listener) -> Iterator[Batch]:
        for table in tables(files, self.options, listener, skip_files=True):
            yield from self.of_table(table, table.batches(), listener)

    def of_table(
        self, table: Table, batches: Iterable[RowBatch], listener: Listener
    ) -> Iterator[Batch]:
        named, told = [table.field(name) for name in self._on if table.description.names], None
        for number, rows in enumerate(filter(len, batches)):
            chosen = named or self._choose(table, rows)
            if chosen != told and not named:
                _tell(table, rows, told := chosen, self._aside, listener)
            self.fields += (name for name in map(str, chosen) if name not in self.fields)
            if number == 0:
                texts = [name for name in table.description.roles.text if name in chosen]
                main = self.comparison.main(chosen, texts)
            cells = {str(name): _cells(table, rows, name) for name in chosen}
            yield Batch(table, rows, _apart_from_instructions(rows, cells, main), main)

    def _choose(self, table: Table, rows: RowBatch) -> list[Any]:
        description, label = table.description, table.label
        if description.format in ("libsvm", "bow"):
            raise InputError(
                label, 0, "has values that would not be compared; --on elements accepts that"
            )
        roles = description.roles
        aside = {*roles.counters, roles.meta, self._aside and fields.match(rows.names, self._aside)}
        if self.options.key_field:
            aside.add(roles.key)
        if not (chosen := self.comparison.fields(rows.names, rows.column, roles.text, aside)):
            raise InputError(label, 0, "has no field to compare; name one with --on")
        return chosen


def _tell(table: Table, rows: RowBatch, chosen: list[Any], aside: Any, listener: Listener) -> None:
    roles, label = table.description.roles, table.label
    listener.note(label, f"compared {fields.listed(chosen)}")
    if not roles.text and (prose := _prose(rows, chosen)) is not None:
        listener.note(
            label,
            f"rows that differ in another field are kept; --on {fields.listed([prose])} "
            "compares that text alone, and drops them",
        )
    ranking = aside and fields.match(rows.names, aside)
    expected = {*chosen, *roles.counters, roles.key, roles.meta, ranking}
    if others := [name for name in rows.names if name not in expected]:
        listener.warn(label, f"not compared: {fields.listed(others)}; --on names the fields")


def _prose(rows: RowBatch, chosen: list[Any]) -> Any:
    """The one field among several that has long texts, though its name does not say so."""
    samples = {name: rows.column(name)[:_SAMPLE] for name in chosen}
    long = [
        name
        for name, cells in samples.items()
        if sum(len(cell) for cell in cells if isinstance(cell, str)) >= _LONG * len(cells)
    ]
    return long[0] if len(long) == 1 < len(chosen) else None


def _cells(table: Table, rows: RowBatch, name: Any) -> Sequence[Cell]:
    """A list of tags or items is a set, in which order does not count."""
    if name not in table.description.roles.elements:
        return rows.texts(name)
    return [
        list(map(fields.text, cell)) if isinstance(cell, list) else fields.text(cell)
        for cell in rows.column(name)
    ]


def _apart_from_instructions(
    rows: RowBatch, cells: dict[str, Sequence[Cell]], main: str | None
) -> dict[str, Sequence[Cell]]:
    """Gives a chat's system messages a cell of their own: long ones would outweigh the rest."""
    if main is None or main not in cells or list not in map(type, chats := rows.column(main)):
        return cells
    instructions, said = [""] * len(chats), list(cells[main])
    for row, chat in enumerate(chats):
        if fields.is_chat(chat):
            instructions[row] = fields.text(list(filter(_is_instruction, chat)))
            said[row] = fields.text(list(filterfalse(_is_instruction, chat)))
    return {f"{main} (system)": instructions, **cells, main: said} if any(instructions) else cells


def _is_instruction(message: dict[Any, Any]) -> bool:
    return message.get("role", message.get("from")) in ("system", "developer")
