"""Reads tables in memory. A frame is known by its type's module, so no library is imported."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any

from lshdb.files import fields
from lshdb.files.batches import ColumnRows, ObjectRows, RowBatch, runs
from lshdb.files.description import Description
from lshdb.files.formats.arrow import reading as arrow
from lshdb.files.formats.base import FoundTable
from lshdb.files.formats.jsons.reading import as_row, unfolded
from lshdb.files.listener import InputError, Listener
from lshdb.files.sniff import shape

_BATCH_ROWS = 2000


def table(label: str, data: Any, listener: Listener) -> FoundTable:
    """Returns the table in a frame, an iterable, or a dict of rows or of columns."""
    if isinstance(data, Mapping):
        data = unfolded(dict(data), shape.of_mapping(data))
    names, batches = read(label, data, listener)
    return FoundTable(Description("memory", names=tuple(names)), batches)


def read(label: str, data: Any, listener: Listener) -> tuple[list[Any], Iterator[RowBatch]]:
    """Returns the names of the data's columns, if it has any, and its rows, numbered from 1."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if "pandas" in libraries and hasattr(data, "iloc"):
        return _pandas(data)
    if "polars" in libraries:
        return _polars(data)
    if "pyarrow" in libraries:
        return _arrow(label, data)
    return [], _items(label, data, listener)


def _lone_name(name: Any, values: Iterable[Any]) -> str:
    """Returns the field name for a column given alone: its own, or else `elements` or `text`."""
    has_lists = list in map(type, fields.pythonic(list(values)))
    if name not in (None, ""):
        return str(name)
    return "elements" if has_lists else "text"


def _sliced(names: list[str], count: int, take: Any) -> tuple[list[Any], Iterator[RowBatch]]:
    """Returns `names`, and batches of `count` rows whose cells `take(start, stop, name)` lists."""
    spans = ((at, min(at + _BATCH_ROWS, count)) for at in range(0, count, _BATCH_ROWS))
    return names, (
        ColumnRows(names, partial(take, start, stop), range(start + 1, stop + 1))
        for start, stop in spans
    )


def _pandas(frame: Any) -> tuple[list[Any], Iterator[RowBatch]]:
    """Returns the column names and the rows of a pandas frame or series."""
    if frame.ndim == 1:
        frame = frame.to_frame(_lone_name(frame.name, frame.iloc[:100]))
    # An index is data if it has a name, or holds something other than row numbers.
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    index = [
        level.to_series()
        for level in levels
        if (level.name is not None or level.dtype.kind not in "iu")
        and level.name not in frame.columns
    ]
    header = ["__index_level_0__" if level.name is None else level.name for level in index]
    names = fields.distinct(map(str, [*header, *frame.columns]))
    own = (frame.iloc[:, at] for at in range(frame.shape[1]))
    columns = dict(zip(names, [*index, *own], strict=True))

    def take(start: int, stop: int, name: str) -> list[Any]:
        """Lists part of a column as Python values, with None for its gaps."""
        part = columns[name].iloc[start:stop]
        if part.dtype == "float32":  # by its digits, or 0.1 would be 0.10000000149
            return list(map(float, part.to_numpy().astype(str)))
        return list(part.astype(object).where(part.notna(), None).tolist())

    return _sliced(names, len(frame), take)


def _polars(frame: Any) -> tuple[list[Any], Iterator[RowBatch]]:
    """Returns the column names and the rows of a Polars frame, lazy frame or series."""
    if type(frame).__name__ == "LazyFrame":
        frame = frame.collect()
    if not hasattr(frame, "columns"):
        frame = frame.to_frame(_lone_name(frame.name, frame.head(100).to_list()))
    names = fields.distinct(frame.columns)
    columns = dict(zip(names, frame.get_columns(), strict=True))

    def take(start: int, stop: int, name: str) -> list[Any]:
        """Lists part of a column as Python values."""
        part = columns[name][start:stop]
        if str(part.dtype) == "Float32":  # by its digits, as for pandas
            part = part.cast(str).cast(float)
        return list(part.to_list())

    return _sliced(names, len(frame), take)


def _arrow(label: str, table: Any) -> tuple[list[Any], Iterator[RowBatch]]:
    """Returns the column names and the rows of an Arrow table, batch, reader or array."""
    if not hasattr(table, "schema"):
        import pyarrow

        table = pyarrow.table({_lone_name(None, table[:100].to_pylist()): table})
    if hasattr(table, "to_batches"):
        parts = table.to_batches()
    else:
        parts = [table] if hasattr(table, "num_rows") else table
    return fields.distinct(table.schema.names), arrow.batches(label, parts)


def _items(label: str, data: Iterable[Any], listener: Listener) -> Iterator[RowBatch]:
    """Yields the rows of an iterable of strings, dicts or lists, and reports any other item."""

    def checked(first: int, items: list[Any]) -> Iterator[tuple[Any, ...] | InputError]:
        """Yields (row, number) or an error for each item, numbering from `first`."""
        for number, item in enumerate(fields.pythonic(items), first):
            row = dict(item) if isinstance(item, Mapping) else as_row(item)
            if row is None and item is not None:
                cause = f"expected a str, a dict or a list, not {type(item).__name__}"
                yield InputError(label, number, cause)
            else:
                yield {"text": None} if row is None else row, number

    first, source = 1, iter(data)
    while items := list(islice(source, _BATCH_ROWS)):
        numbers = range(first, first + len(items))
        if fields.has_only(items, str):
            yield ColumnRows(("text",), {"text": items}.__getitem__, numbers)
        elif fields.has_only(items, dict):
            yield ObjectRows(items, numbers)
        else:
            yield from (ObjectRows(*run) for run in runs(checked(first, items), listener.bad))
        first += len(items)
