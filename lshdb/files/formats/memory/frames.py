"""Answers in memory, in the kind of table that was given. Only that kind's library is imported."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any

from lshdb.arrays import is_sparse
from lshdb.errors import InvalidTypeError
from lshdb.files.fields import check_distinct
from lshdb.files.formats.arrow import writing
from lshdb.files.formats.arrow.reading import take
from lshdb.files.sniff import shape
from lshdb.files.streams.cells import as_text

_LIBRARIES = ("pandas", "polars", "pyarrow")


def subset(data: Any, positions: Iterable[int]) -> Any:
    """Returns the rows of `data` at `positions`, from 0, with their types and pandas' index."""
    chosen = _listed(positions)
    library = _library(data)
    if is_sparse(data):
        return data.tocsr()[chosen]
    if library == "pandas" or type(data).__module__ == "numpy":
        return data.take(chosen, axis=0) if chosen else data[:0].copy()
    if library == "polars":
        if hasattr(data, "collect"):
            return subset(data.collect(), chosen).lazy()
        return data[import_module("polars").Series(chosen, dtype=int)]
    if library == "pyarrow":
        return take(data, chosen)
    if isinstance(data, Mapping):
        return _entries(data, chosen)
    if hasattr(data, "select") and hasattr(data, "features"):  # A Hugging Face data set.
        return data.select(chosen)
    if not isinstance(data, Collection):
        raise InvalidTypeError(f"cannot take rows from a {type(data).__name__}; pass a list")
    rows = list(map(list(data).__getitem__, chosen))
    return tuple(rows) if isinstance(data, tuple) else rows


def _entries(data: Mapping[Any, Any], chosen: list[int]) -> dict[Any, Any]:
    """Returns the chosen rows of a dict: its entries, unless the readers take it for columns."""
    if shape.of_mapping(data) != "columns":
        return dict(subset(data.items(), chosen))
    if isinstance(first := next(iter(data.values())), Mapping):
        labels = subset(first.keys(), chosen)
        return {name: {label: column[label] for label in labels} for name, column in data.items()}
    return {name: subset(column, chosen) for name, column in data.items()}


def table_like(data: Any, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> Any:
    """Returns a new table of the library that `data` comes from, or else a list of dicts."""
    check_distinct(names)
    library = _library(data)
    if library is None:
        return [dict(zip(names, row, strict=True)) for row in rows]
    columns = list(zip(*rows, strict=True)) or [() for _ in names]
    pairs = zip(names, columns, strict=True)
    return _table(library, {name: _column(library, list(values)) for name, values in pairs})


def side_by_side(
    left: Any,
    right: Any,
    left_positions: Iterable[int | None],
    right_positions: Iterable[int | None],
    more: Mapping[str, Iterable[Any]],
) -> Any:
    """Returns rows of two frames as `left_NAME` and `right_NAME` columns, and `more` columns.

    A position of None gives gaps. Returns None unless both are frames of one library.
    """
    library = _library(left)
    is_frame = all(hasattr(type(data), "columns") for data in (left, right))
    if library is None or library != _library(right) or not is_frame:
        return None
    columns = [
        (f"{side}_{name}", column)
        for side, data, positions in (
            ("left", left, left_positions),
            ("right", right, right_positions),
        )
        for name, column in _columns_at(library, data, _listed(positions))
    ]
    columns += [(name, _column(library, _listed(values))) for name, values in more.items()]
    check_distinct([name for name, _ in columns])
    return _table(library, dict(columns))


def _columns_at(library: str, data: Any, chosen: list[int | None]) -> Iterator[tuple[Any, Any]]:
    """Yields each column's name and its cells at the `chosen` positions, where None is a gap."""
    if library == "pyarrow":
        yield from zip(data.schema.names, take(data, chosen).columns, strict=True)
    elif library == "polars":
        positions = import_module("polars").Series(chosen, dtype=int)
        for column in data.lazy().collect():
            yield column.name, column.gather(positions)
    else:
        has_gaps, labels = None in chosen, [-1 if at is None else at for at in chosen]
        # As for the readers, an index is data unless it is unnamed integers or repeats a column.
        levels = map(data.index.get_level_values, range(data.index.nlevels))
        index = [
            (f"__index_level_{at}__" if level.name is None else level.name, level.to_series())
            for at, level in enumerate(levels)
            if (level.name is not None or level.dtype.kind not in "iu") and level.name not in data
        ]
        for name, column in (*index, *data.items()):
            column = column.reset_index(drop=True)
            if has_gaps and column.dtype.kind in "iub":  # Or the gaps would make floats of them.
                column = column.convert_dtypes()
            yield name, column.reindex(labels).reset_index(drop=True)


def _library(data: Any) -> str | None:
    """Returns the library of `data`'s type: "pandas", "polars", "pyarrow" or None."""
    packages = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


def _listed(values: Any) -> list[Any]:
    """Returns an array or any other iterable as a list of Python values."""
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _column(library: str, values: list[Any]) -> Any:
    """Returns the values as a column of the library, of a type that holds them all."""
    if library == "pyarrow":
        return writing.array(values)
    module = import_module(library)
    kinds = set(map(type, values))
    if library == "pandas":
        return module.Series(module.array(values) if kinds == {int, type(None)} else values)
    try:
        return module.Series(values, dtype=float if kinds >= {int, float} else None)
    except (TypeError, ValueError, OverflowError):
        return module.Series([None if value is None else as_text(value) for value in values])


def _table(library: str, columns: dict[str, Any]) -> Any:
    """Returns a table of the library, made of columns of that library."""
    module = import_module(library)
    return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
