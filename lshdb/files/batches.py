"""Rows and sets as they travel from a file to a job: many at a time, column by column."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, groupby, repeat
from typing import TYPE_CHECKING, Any, NamedTuple

from lshdb.files import fields
from lshdb.files.listener import InputError, Listener

if TYPE_CHECKING:  # It needs NumPy, which `lshdb --help` does not wait for.
    from lshdb.arrays import ListColumn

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
        self._heads: dict[int, RowBatch] = {}  # by their length

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def names(self) -> tuple[Any, ...]:
        """The name of every field that some row has, in order of first appearance."""
        return tuple(self._fields)

    @cached_property
    def _fields(self) -> dict[Any, None]:
        """The `names`, in a form that is quick to search however many there are."""
        return dict.fromkeys(chain(self._names(), self.constants))

    def values(self, name: Any, absent: Any = None) -> list[Any]:
        """Returns a field, or a dotted path, of each row just as the file has it.

        `absent` stands in for the rows that lack it.
        """
        if name in self.constants:
            return [self.constants[name]] * len(self)
        if name in self._fields:
            return self._values(name, absent)
        root, _, path = name.partition(".") if isinstance(name, str) else (None, "", "")
        if path and root in self._fields:
            found = (fields.reach(value, path) for value in self.column(root))
            return [absent if value is None else value for value in found]
        return [absent] * len(self)

    def column(self, name: Any) -> list[Any]:
        """Returns a field of each row as plain Python values, with None for what is missing.

        The list is cached, so the caller must not change it.
        """
        if name not in self._columns:
            self._columns[name] = self._column(name)
        return self._columns[name]

    def list_column(self, name: Any) -> "ListColumn | None":
        """Returns a field of lists of elements as buffers, or None if the rows do not hold it so.

        Its rows are those of the `column`, but that a missing one is empty.
        """
        is_own = name in self._fields and name not in self.constants
        return self._list_column(name) if is_own else None

    def originals(self, name: Any, listener: Listener) -> list[Any]:
        """Returns a field of each row as it should be written into another table.

        That is the `column`, unless the format simplifies cells in order to compare them, as a
        workbook spells its numbers. `listener` is warned of what the values cannot express.
        """
        is_own = name in self._fields and name not in self.constants
        return self._originals(name, listener) if is_own else self.column(name)

    def head(self, name: Any, count: int) -> list[Any]:
        """Returns the first `count` values of a `column`, without converting the others."""
        if len(self) <= count or name in self.constants:
            return self.column(name)[:count]
        if count not in self._heads and (short := self._shortened(count)) is not self:
            self._heads[count] = short
        return self._heads.get(count, self).column(name)[:count]

    def either(self, names: Sequence[Any]) -> list[Any]:
        """Returns, for each row, the value of the first of `names` that the row has.

        Names match whatever their case, spaces and underscores.
        """
        column = self.column(names[0])
        if None in column:
            for wanted in filter(None, map(fields.plain, names)):
                for name in self.names:
                    if name != names[0] and fields.plain(name) == wanted:
                        both = zip(column, self.column(name), strict=True)
                        column = [other if own is None else own for own, other in both]
        return column

    def keys(self, name: Any) -> list[Any]:
        """Returns a field's values as keys: 1.0 is 1, and a UUID or a date its usual spelling."""
        column = self.either([name])
        return column if fields.has_only(column, str, int) else list(map(fields.key, column))

    def texts(self, name: Any) -> list[str]:
        """Returns a field's values as strings, which are empty where it is missing."""
        column = self.column(name)
        return column if fields.has_only(column, str) else list(map(fields.text, column))

    def rows(self) -> list[dict[Any, Any]]:
        """Returns each row as a dict that has every field of the batch."""
        cells = zip(*map(self.column, self.names), strict=True) if self.names else [()] * len(self)
        return [dict(zip(self.names, row, strict=True)) for row in cells]

    def _column(self, name: Any) -> list[Any]:
        """Computes what `column` caches."""
        return fields.pythonic(self.values(name))

    def _list_column(self, name: Any) -> "ListColumn | None":
        """Returns the `list_column` of one of the rows' own fields."""
        return None

    def _originals(self, name: Any, listener: Listener) -> list[Any]:
        """Returns the `originals` of one of the rows' own fields."""
        return self.column(name)

    def _shortened(self, count: int) -> "RowBatch":
        """Returns a batch of just the first `count` rows, if that spares converting the rest."""
        return self

    def _names(self) -> Iterable[Any]:
        """Returns the names of the rows' own fields, which may repeat. Subclasses provide it."""
        raise NotImplementedError

    def _values(self, name: Any, absent: Any) -> list[Any]:
        """Returns one of the rows' own fields, with `absent` for gaps. Subclasses provide it."""
        raise NotImplementedError


class ObjectRows(RowBatch):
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


class ColumnRows(RowBatch):
    """Rows that are held by column. `convert(name)` lists a column when it is asked for."""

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
    """Yields each run of consecutive good rows, transposed into columns.

    The errors between the runs are passed to `bad`, in the order of the input.
    """
    mixed: Iterable[Any] = rows
    for is_bad, group in groupby(mixed, lambda row: isinstance(row, InputError)):
        if is_bad:
            for error in group:
                bad(error)
        else:
            yield [list(column) for column in zip(*group, strict=True)]


class InputSet(NamedTuple):
    """One set, given by `elements` or by `text`, and the place it came from."""

    key: Any
    elements: Any
    text: str | None
    meta: Any
    file: str
    line: int


class SetBatch(NamedTuple):
    """Consecutive sets of one file, unchecked: whoever stores them validates them.

    It has either `elements` or `texts`, an item for each key. Only what `export` wrote has both,
    with None for the text of a set that has none.
    """

    file: str
    lines: Sequence[int]  # where each set begins, from 1; 0 if it has no one line
    keys: list[Any]
    elements: Sequence[Any] | None  # which may be a `ListColumn`
    texts: list[Any] | None
    metas: list[Any] | None
    name: str = ""  # if the keys are invented, what each begins with

    def part(self, start: int, stop: int | None = None) -> "SetBatch":
        """Returns a batch of the sets from `start` up to, but not including, `stop`."""

        def cut(column: Any) -> Any:
            return None if column is None else column[start:stop]

        return self._replace(
            lines=cut(self.lines),
            keys=cut(self.keys),
            elements=cut(self.elements),
            texts=cut(self.texts),
            metas=cut(self.metas),
        )

    def records(self) -> Iterator[InputSet]:
        """Returns the sets one by one. A batch that has both gives its elements and no texts."""
        none = [None] * len(self.keys)
        sets = (self.elements, none) if self.elements else (none, self.texts or none)
        return map(InputSet, self.keys, *sets, self.metas or none, repeat(self.file), self.lines)
