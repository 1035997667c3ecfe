"""Choosing the fields to compare, and reading tables as batches of those cells."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import filterfalse
from typing import Any, NamedTuple

from lshdb.files import File, InputError, Listener, Options, RowBatch, fields, tables
from lshdb.files.opening import Table
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.shingles import MAIN, ComparedCell, row_text
from lshdb.keywords import option

_SAMPLE = 100  # rows by which a field is judged to be prose
_PROSE_LENGTH = 100  # characters a cell, on average

# The names of fields that are never compared, that are compared beside a text, and that are not.
_ID_NAME = re.compile(r"_*(id|key|uuid|guid|uid|idx|(row|doc|document|record)[ _-]?id)_*", re.I)
_CONTENT_NAME = re.compile(
    r"title|subject|headline|heading|question|answer|prompt|summary|^(query|input|output|response|name)$",
    re.I,
)
_PROVENANCE_NAME = re.compile(
    r"(^|[\W_])(url|uri|link|path|file(name)?|source|licen[cs]e|meta(data)?|date|time(stamp)?|at)s?$",
    re.I,
)
# Two words with a space between them, or two letters of a script that has no spaces.
_SEVERAL_WORDS = re.compile(
    r"[^\W\d_]{2}\W*\s+\W*[^\W\d_]{2}|[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]{2}"
)


class ComparedBatch(NamedTuple):
    """Some `rows` of a `table`, with a column of `cells` for each field that is compared.

    `main` names the field that is compared with the main one of other tables, whatever they call
    it: thus one file's `body` meets another's `text`.
    """

    table: Table
    rows: RowBatch
    cells: dict[str, Sequence[ComparedCell]]
    main: str | None

    @property
    def columns(self) -> dict[str, Sequence[ComparedCell]]:
        """The cells, with the main field under the name `MAIN`, as they are shingled."""
        return {MAIN if name == self.main else name: cells for name, cells in self.cells.items()}

    @property
    def needs_main(self) -> bool:
        """Whether the main field is the table's one text, so that a row without it is empty."""
        return self.table.description.roles.text == (self.main,)

    def texts(self, separator: str = "\n") -> list[str]:
        """Returns each row's compared cells as one text, with `separator` between them."""
        return [row_text(cells, separator) for cells in zip(*self.cells.values(), strict=True)]

    def keep_values(self, keep: KeepRule) -> Sequence[Any] | None:
        """Returns the value by which `keep` orders each row, or None if it needs none."""
        if keep.field is not None:
            return self.rows.column(self.table.field(keep.field))
        return list(map(len, self.texts(""))) if keep.needs_values else None


class CellReader:
    """Reads the compared cells for one job, so that a field's name means the same in all tables.

    `on` are the fields that the user named, if any. `keep_field` is one that only ranks the rows.
    """

    def __init__(self, options: Options, on: Sequence[str], keep_field: str | None) -> None:
        self.options = options
        self.fields: list[str] = []  # those compared so far
        self.is_content: dict[str, bool] = {}  # of fields beside a text, once they are judged
        self._on = on or (*options.text_fields, *options.elements_fields)
        self._keep_field = keep_field
        self._default_main: str | None = None

    def batches(self, files: Sequence[File], listener: Listener) -> Iterator[ComparedBatch]:
        """Yields the rows of every table in these files, a batch at a time."""
        for table in tables(files, self.options, listener, skip_files=True):
            yield from self.table_batches(table, table.batches(), listener)

    def table_batches(
        self, table: Table, batches: Iterable[RowBatch], listener: Listener
    ) -> Iterator[ComparedBatch]:
        """Yields these batches of one table with their compared cells, and skips empty ones.

        Unless the user named the fields, they are chosen for each batch, since a field may first
        appear late in a file. The listener is told of each new choice.
        """
        named = [table.field(name) for name in self._on] if table.description.names else []
        announced = None
        for number, rows in enumerate(filter(len, batches)):
            chosen = named or self._choose_fields(table, rows)
            if not named and chosen != announced:
                self._announce(table, rows, chosen, listener)
                announced = chosen
            self.fields += (name for name in map(str, chosen) if name not in self.fields)
            if number == 0:
                main = self._main_field(table, chosen)
            cells = {str(name): _cells(table, rows, name) for name in chosen}
            yield ComparedBatch(table, rows, _split_off_system_messages(rows, cells, main), main)

    def _choose_fields(self, table: Table, rows: RowBatch) -> list[Any]:
        """Returns the table's texts and the fields that add to them; without a text, all fields.

        Ids, row counters, metadata and the keep rule's field are left out. Raises `InputError` if
        nothing is left, or if the format has weights, which a comparison would ignore.
        """
        if table.description.traits.has_weights:
            advice = f"{option('on', 'elements')} accepts that"
            raise InputError(table.label, 0, f"has values that would not be compared; {advice}")
        roles = table.description.roles
        left_out = self._set_aside(table, rows)
        if self.options.key_field:
            left_out.add(roles.key)
        others = [
            name
            for name in rows.names
            if name not in roles.text and name not in left_out and not _ID_NAME.fullmatch(name)
        ]
        if roles.text:
            return [*roles.text, *(name for name in others if self._adds_to_a_text(name, rows))]
        if not others:
            cause = f"has no field to compare; name one with {option('on')}"
            raise InputError(table.label, 0, cause)
        return others

    def _set_aside(self, table: Table, rows: RowBatch) -> set[Any]:
        """Returns the fields that have another job: row counters, metadata and the keep rule's."""
        roles = table.description.roles
        keep_field = fields.match(rows.names, self._keep_field) if self._keep_field else None
        return {*roles.counters, roles.meta, keep_field}

    def _adds_to_a_text(self, name: str, rows: RowBatch) -> bool:
        """Returns whether a field beside a text is content, as a title is and a URL is not.

        Its name decides, or else whether its first values have several words. The answer then
        stands for the whole job. A field that has had no value yet is not content so far.
        """
        if name not in self.is_content:
            if _PROVENANCE_NAME.search(name):
                self.is_content[name] = False
            elif _CONTENT_NAME.search(name):
                self.is_content[name] = True
            elif present := [value for value in rows.column(name) if value not in (None, "")]:
                texts = (value for value in present if isinstance(value, str))
                self.is_content[name] = any(map(_SEVERAL_WORDS.search, texts))
        return self.is_content.get(name, False)

    def _main_field(self, table: Table, chosen: Sequence[str]) -> str | None:
        """Returns the table's main field: its one text, or its one compared field.

        Among several, it is the alphabetically first of the job's first table without one text.
        """
        texts: list[str] = [name for name in table.description.roles.text if name in chosen]
        if len(texts) == 1:
            return texts[0]
        self._default_main = self._default_main or min(chosen)
        return chosen[0] if len(chosen) == 1 else self._default_main

    def _announce(
        self, table: Table, rows: RowBatch, chosen: list[Any], listener: Listener
    ) -> None:
        """Notes which fields were chosen, and warns of those with content that were not."""
        roles, label = table.description.roles, table.label
        listener.note(label, f"compared {fields.listed(chosen)}")
        if not roles.text and (prose := _only_prose_field(rows, chosen)) is not None:
            advice = option("on", _Quoted(fields.listed([prose])))
            listener.note(
                label,
                f"rows that differ in another field are kept; {advice} "
                "compares that text alone, and drops them",
            )
        expected = {*chosen, roles.key, *self._set_aside(table, rows)}
        if others := [name for name in rows.names if name not in expected]:
            advice = f"{option('on')} names the fields"
            listener.warn(label, f"not compared: {fields.listed(others)}; {advice}")


class _Quoted(str):
    """A name that has its quotes already, which serve in a shell and in Python alike."""

    def __repr__(self) -> str:
        return str(self)


def _only_prose_field(rows: RowBatch, chosen: Collection[Any]) -> Any:
    """Returns the field that has long texts if it is the only such among several, or else None."""
    samples = {name: rows.column(name)[:_SAMPLE] for name in chosen}
    long = [
        name
        for name, cells in samples.items()
        if sum(len(cell) for cell in cells if isinstance(cell, str)) >= _PROSE_LENGTH * len(cells)
    ]
    return long[0] if len(long) == 1 and len(chosen) > 1 else None


def _cells(table: Table, rows: RowBatch, name: Any) -> Sequence[ComparedCell]:
    """Returns a field's cells as texts. Lists of tags or items stay lists, to be taken as sets."""
    if name not in table.description.roles.elements:
        return rows.texts(name)
    return [
        list(map(fields.text, cell)) if isinstance(cell, list) else fields.text(cell)
        for cell in rows.column(name)
    ]


def _split_off_system_messages(
    rows: RowBatch, cells: dict[str, Sequence[ComparedCell]], main: str | None
) -> dict[str, Sequence[ComparedCell]]:
    """Returns the cells, with the system messages of chats in the main field as their own column.

    A long system message that many chats share would otherwise outweigh what is said in them.
    """
    if main is None or main not in cells:
        return cells
    chats = rows.column(main)
    if list not in map(type, chats):
        return cells
    system, said = [""] * len(chats), list(cells[main])
    for row, chat in enumerate(chats):
        if fields.is_chat(chat):
            system[row] = fields.text(list(filter(_is_system_message, chat)))
            said[row] = fields.text(list(filterfalse(_is_system_message, chat)))
    return {f"{main} (system)": system, **cells, main: said} if any(system) else cells


def _is_system_message(message: dict[Any, Any]) -> bool:
    """Returns whether a chat's message instructs the model, in OpenAI's or ShareGPT's layout."""
    return message.get("role", message.get("from")) in ("system", "developer")
