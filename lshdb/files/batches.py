"""Rows and sets as they travel from a file to a job: many at a time, column by column."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, groupby, repeat
from typing import Any, NamedTuple

from lshdb.files import fields
from lshdb.files.listener import InputError

ABSENT: Any = object()
"""In place of a field that a row lacks, where that differs from a null."""


class RowBatch:
    """Consecutive good rows of one table.

    A row runs from its entry in `lines` to that in `ends`, both counted from 1. Tables that have
    no lines number their rows instead. In a JSON document, `spans` has each row's range of
    characters, counted after the byte-order mark.
    """

    def __init__(
        self,
        lines: Sequence[int],
        ends: Sequence[int] | None = None,
        spans: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        self.lines = lines
        self.ends = lines if ends is None else ends
        self.spans = spans
        self.first = 0  # how many of the table's rows came before
        self.constants: Mapping[str, Any] = {}  # fields that the file's path gives to every row
        self._columns: dict[Any, list[Any]] = {}

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def names(self) -> tuple[Any, ...]:
        """Every field that some row has."""
        return tuple(dict.fromkeys(chain(self._names(), self.constants)))

    def values(self, name: Any, absent: Any = None) -> list[Any]:
        """A field or a dotted path as the file has it, with `absent` for rows that lack it."""
        if name in self.constants:
            return [self.constants[name]] * len(self)
        if name in self.names:
            return self._values(name, absent)
        root, _, path = name.partition(".") if isinstance(name, str) else (None, "", "")
        if path and root in self.names:
            found = (fields.reach(value, path) for value in self.column(root))
            return [absent if value is None else value for value in found]
        return [absent] * len(self)

    def column(self, name: Any) -> list[Any]:
        """A field as plain Python values, with None for what is missing. Do not change it."""
        if name not in self._columns:
            self._columns[name] = self._column(name)
        return self._columns[name]

    def head(self, name: Any, count: int) -> list[Any]:
        """The first values of a `column`, without converting the others."""
        is_long = len(self) > count and name not in self.constants
        return (self._shortened(count) if is_long else self).column(name)[:count]

    def either(self, names: Sequence[Any]) -> list[Any]:
        """A column of the first of `names` that each row has, however the row spells it."""
        column = self.column(names[0])
        if None in column:
            for wanted in filter(None, map(fields.plain, names)):
                for name in self.names:
                    if name != names[0] and fields.plain(name) == wanted:
                        both = zip(column, self.column(name), strict=True)
                        column = [other if own is None else own for own, other in both]
        return column

    def keys(self, name: Any) -> list[Any]:
        """A field as keys: 1.0 is 1, and a UUID or a date is its usual spelling."""
        column = self.either([name])
        return column if fields.has_only(column, str, int) else list(map(fields.key, column))

    def texts(self, name: Any) -> list[str]:
        """A field as text, which is empty where it is missing."""
        column = self.column(name)
        return column if fields.has_only(column, str) else list(map(fields.text, column))

    def rows(self) -> list[dict[Any, Any]]:
        """Each row, with every field."""
        cells = zip(*map(self.column, self.names), strict=True) if self.names else [()] * len(self)
        return [dict(zip(self.names, row, strict=True)) for row in cells]

    def _column(self, name: Any) -> list[Any]:
        return fields.pythonic(self.values(name))

    def _shortened(self, count: int) -> "RowBatch":
        return self

    def _names(self) -> Iterable[Any]:
        raise NotImplementedError

    def _values(self, name: Any, absent: Any) -> list[Any]:
        raise NotImplementedError


class Objects(RowBatch):
    """Rows that are dicts, whose fields may differ."""

    def __init__(self, objects: Sequence[dict[Any, Any]], *place: Any) -> None:
        super().__init__(*place)
        self._objects = objects

    def _names(self) -> Iterable[Any]:
        first = self._objects[0]
        alike = len(set().union(*self._objects)) == len(first)
        return first if alike else chain.from_iterable(self._objects)

    def _values(self, name: Any, absent: Any) -> list[Any]:
        return list(map(dict.get, self._objects, repeat(name), repeat(absent)))


class Columns(RowBatch):
    """Rows whose columns `convert` makes, when one is first asked for."""

    def __init__(
        self, names: Iterable[Any], convert: Callable[[Any], list[Any]], *place: Any
    ) -> None:
        super().__init__(*place)
        self._own_names = names
        self._convert = convert

    def _names(self) -> Iterable[Any]:
        return self._own_names

    def _values(self, name: Any, absent: Any) -> list[Any]:
        return self._convert(name)


def runs(
    rows: Iterable[tuple[Any, ...] | InputError], bad: Callable[[InputError], None]
) -> Iterator[list[list[Any]]]:
    """Each run of good rows, as columns. `bad` gets the errors between them, in their turn."""
    mixed: Iterable[Any] = rows
    for is_bad, group in groupby(mixed, lambda row: isinstance(row, InputError)):
        if is_bad:
            for error in group:
                bad(error)
        else:
            yield [list(column) for column in zip(*group, strict=True)]


class Record(NamedTuple):
    """One set, given by `elements` or by `text`, and the place it came from."""

    key: Any
    elements: Any
    text: str | None
    meta: Any
    file: str
    line: int


class SetBatch(NamedTuple):
    """Consecutive sets of one file, as it had them: whoever stores them validates them.

    It has either `elements` or `texts`, an item for each key. Only what `export` wrote has both,
    with None for the text of a set that has none.
    """

    file: str
    lines: Sequence[int]  # where each set begins, from 1; 0 if it has no one line
    keys: list[Any]
    elements: list[Any] | None
    texts: list[Any] | None
    metas: list[Any] | None
    name: str = ""  # if the keys are invented, what each begins with

    def part(self, start: int, stop: int | None = None) -> "SetBatch":
        """The sets from `start` up to `stop`."""
        cut: Any = (None if column is None else column[start:stop] for column in self[1:6])
        return self._replace(**dict(zip(self._fields[1:6], cut, strict=True)))

    def records(self) -> Iterator[Record]:
        """The sets one by one. Where there are both, the elements stand for the text."""
        none = [None] * len(self.keys)
        sets = (self.elements, none) if self.elements else (none, self.texts or none)
        return map(Record, self.keys, *sets, self.metas or none, repeat(self.file), self.lines)
