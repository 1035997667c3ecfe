"""Reads tables in memory. A frame is known by its type's module, so no library is imported."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.util import find_spec
from itertools import chain, islice
from typing import Any

import numpy as np

from lshdb import arrays
from lshdb.arrays import ListColumn
from lshdb.files import fields
from lshdb.files.batches import ColumnRows, ObjectRows, RowBatch, runs
from lshdb.files.description import Description
from lshdb.files.formats.arrow import reading as arrow
from lshdb.files.formats.arrow.lists import list_column
from lshdb.files.formats.base import FoundTable
from lshdb.files.formats.jsons.reading import as_row, unfolded
from lshdb.files.listener import InputError, Listener
from lshdb.files.sniff import shape

_BATCH_ROWS = 2000
_BATCH_CELLS = 1 << 20  # of a matrix
_POLARS_INTEGERS = [f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)]
_POLARS_ELEMENTS = ("String", "Binary", "Categorical", "Enum", *_POLARS_INTEGERS)


def table(label: str, data: Any, listener: Listener) -> FoundTable:
    """Returns the table in a frame, a matrix, an iterable, or a dict of rows or of columns."""
    if isinstance(data, Mapping) and not arrays.is_sparse(data):  # A DOK matrix is a dict.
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
    if arrays.is_sparse(data) or arrays.is_binary_matrix(data):
        return ["elements"], _matrix_rows(label, data)
    return [], _iterated(label, data, listener)


def indicator_rows(frame: Any) -> Iterator[dict[str, Any]]:
    """Yields each row of a table of 0 and 1 as a dict, with its non-zero columns as `elements`.

    The labels of pandas' index are the keys, unless they only number the rows.
    """
    index = getattr(frame, "index", None)
    has_keys = index is not None and index.nlevels == 1 and _is_data(index)
    sets = arrays.nonzero_columns(frame)
    if index is not None and has_keys:
        pairs = zip(index.tolist(), sets, strict=True)
        return ({"key": key, "elements": elements} for key, elements in pairs)
    return ({"elements": elements} for elements in sets)


class _FrameRows(RowBatch):
    """The rows of a frame from position `start` up to `stop`.

    `take(start, stop, name)` lists a column's cells. `to_arrow`, with the same arguments, returns
    them as an Arrow array if they are lists that are held so, and otherwise None.
    """

    def __init__(
        self,
        names: list[str],
        start: int,
        stop: int,
        take: Callable[[int, int, str], list[Any]],
        to_arrow: Callable[[int, int, str], Any],
    ) -> None:
        super().__init__(range(start + 1, stop + 1))
        self._own_names, self._start, self._stop = names, start, stop
        self._take, self._to_arrow = take, to_arrow

    def _names(self) -> Iterable[Any]:
        return self._own_names

    def _values(self, name: Any, absent: Any) -> list[Any]:
        return self._take(self._start, self._stop, name)

    def _list_column(self, name: Any) -> ListColumn | None:
        array = self._to_arrow(self._start, self._stop, name)
        return None if array is None else list_column(array)


class _MatrixRows(RowBatch):
    """Rows of a matrix, whose one field `elements` has the numbers of their non-zero columns."""

    def __init__(self, sets: ListColumn, first_line: int) -> None:
        super().__init__(range(first_line, first_line + len(sets)))
        self._sets = sets

    def _names(self) -> Iterable[Any]:
        return ("elements",)

    def _values(self, name: Any, absent: Any) -> list[Any]:
        return list(self._sets)

    def _list_column(self, name: Any) -> ListColumn:
        return self._sets

    def _shortened(self, count: int) -> RowBatch:
        return _MatrixRows(self._sets[:count], self.lines[0])


def _matrix_rows(label: str, matrix: Any) -> Iterator[RowBatch]:
    """Yields the rows of a sparse matrix, or of a dense one of 0 and 1."""
    if arrays.is_sparse(matrix):
        if matrix.ndim != 2:
            raise InputError(label, 0, f"has the shape {matrix.shape}, and not a row for each set")
        matrix = matrix.tocsr()
        if (unknown := np.flatnonzero(~np.isfinite(matrix.data))).size:
            row = int(np.searchsorted(matrix.indptr, unknown[0], side="right"))
            raise InputError(label, row, "holds NaN or infinity, which is neither in a set nor out")
        cells = matrix.nnz
    else:
        matrix = np.asarray(matrix)
        cells = matrix.size
    count = matrix.shape[0]
    step = min(max(_BATCH_CELLS * count // max(cells, 1), 1), _BATCH_ROWS)
    for at in range(0, count, step):
        yield _MatrixRows(arrays.nonzero_columns(matrix[at : at + step]), at + 1)


def _lone_name(name: Any, values: Iterable[Any]) -> str:
    """Returns the field name for a column given alone: its own, or else `elements` or `text`."""
    has_lists = list in map(type, fields.pythonic(list(values)))
    if name not in (None, ""):
        return str(name)
    return "elements" if has_lists else "text"


def _sliced(
    names: list[str], count: int, take: Any, to_arrow: Any
) -> tuple[list[Any], Iterator[RowBatch]]:
    """Returns `names`, and a frame's `count` rows in batches. `_FrameRows` explains the rest."""
    spans = ((at, min(at + _BATCH_ROWS, count)) for at in range(0, count, _BATCH_ROWS))
    return names, (_FrameRows(names, start, stop, take, to_arrow) for start, stop in spans)


def _is_data(index: Any) -> bool:
    """Tells whether a level of pandas' index has a name, or holds other than row numbers."""
    return index.name is not None or index.dtype.kind not in "iu"


def _pandas(frame: Any) -> tuple[list[Any], Iterator[RowBatch]]:
    """Returns the column names and the rows of a pandas frame or series."""
    if frame.ndim == 1:
        frame = frame.to_frame(_lone_name(frame.name, frame.iloc[:100]))
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    index = [
        level.to_series() for level in levels if _is_data(level) and level.name not in frame.columns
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

    def to_arrow(start: int, stop: int, name: str) -> Any:
        """Returns part of a column as an Arrow array, if Arrow backs it."""
        is_arrow = hasattr(columns[name].dtype, "pyarrow_dtype")
        return columns[name].array[start:stop].__arrow_array__() if is_arrow else None

    return _sliced(names, len(frame), take, to_arrow)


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

    def to_arrow(start: int, stop: int, name: str) -> Any:
        """Returns part of a column of lists as an Arrow array, if pyarrow can take it."""
        inner = getattr(columns[name].dtype, "inner", None)
        if has_pyarrow and str(inner).partition("(")[0] in _POLARS_ELEMENTS:
            return columns[name][start:stop].to_arrow()
        return None

    has_pyarrow = find_spec("pyarrow") is not None
    return _sliced(names, len(frame), take, to_arrow)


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


def _iterated(label: str, data: Any, listener: Listener) -> Iterator[RowBatch]:
    """Yields the rows of an iterable: its items, or if those are frames, the rows of each.

    A Hugging Face data set in a frame's format yields frames, as does a file read in chunks.
    """
    rest = iter(data)
    head = list(islice(rest, 1))
    if not (head and _is_frame(head[0])):
        yield from _items(label, chain(head, rest), listener)
        return
    # Such a data set has a frame for each row, unless it is asked for batches.
    is_data_set = hasattr(data, "features") and hasattr(data, "iter")
    first = 1
    for frame in data.iter(_BATCH_ROWS) if is_data_set else chain(head, rest):
        if not _is_frame(frame):
            raise InputError(label, first, f"expected another table, not {type(frame).__name__}")
        for batch in read(label, frame, listener)[1]:
            batch.lines = batch.ends = range(first, first + len(batch))
            first += len(batch)
            yield batch


def _is_frame(item: Any) -> bool:
    """Tells whether an item is a pandas, Polars or Arrow table."""
    return arrays.is_table(item) and hasattr(item, "columns")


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
