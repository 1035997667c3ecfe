"""Data in memory with more columns, in the kind of table or list that was given."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

from numpy.typing import NDArray

from lshdb.errors import InvalidValueError
from lshdb.files.sniff import shape


def with_columns(data: Any, columns: Mapping[str, NDArray[Any]]) -> Any:
    """Returns a copy of `data` with these columns at its end, and all else as it was.

    A row that has no fields, such as a string, becomes a dict with its `text` or `elements`.
    Raises `InvalidValueError` if a name is taken.
    """
    packages = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if "pandas" in packages:
        frame = (
            data.to_frame("text" if data.name is None else data.name) if data.ndim == 1 else data
        )
        _check_free(frame.columns, columns)
        return frame.assign(**columns)
    if "polars" in packages:
        frame = data.to_frame(data.name or "text") if hasattr(data, "to_frame") else data
        _check_free(frame.collect_schema(), columns)
        return frame.with_columns(
            [import_module("polars").Series(*item) for item in columns.items()]
        )
    if hasattr(data, "column_names"):  # an Arrow table or batch, or a Hugging Face data set
        _check_free(data.column_names, columns)
        for name, values in columns.items():
            if "pyarrow" in packages:
                data = data.append_column(name, import_module("pyarrow").array(values))
            else:
                data = data.add_column(name, values.tolist())
        return data
    listed = {name: values.tolist() for name, values in columns.items()}
    if isinstance(data, Mapping) and shape.of_mapping(data) == "columns":
        _check_free(data, columns)
        if isinstance(first := next(iter(data.values())), Mapping):
            listed = {name: dict(zip(first, cells, strict=True)) for name, cells in listed.items()}
        return {**data, **listed}
    more = (dict(zip(listed, row, strict=True)) for row in zip(*listed.values(), strict=True))
    if isinstance(data, Mapping):
        return dict(zip(data, map(_with_fields, data.values(), more), strict=True))
    rows = data.to_pylist() if "pyarrow" in packages else data
    return [_with_fields(row, fields) for row, fields in zip(rows, more, strict=True)]


def _with_fields(row: Any, more: dict[str, Any]) -> dict[Any, Any]:
    """Returns one row as a dict, with more fields."""
    if hasattr(row, "_asdict"):
        row = row._asdict()
    elif not isinstance(row, Mapping):
        row = {"text" if row is None or isinstance(row, str) else "elements": row}
    _check_free(row, more)
    return {**row, **more}


def _check_free(names: Iterable[Any], added: Mapping[str, Any]) -> None:
    """Raises `InvalidValueError` if one of the added columns has one of these names."""
    for name in names:
        if name in added:
            raise InvalidValueError(f"the data already has a field {name!r}; remove or rename it")
