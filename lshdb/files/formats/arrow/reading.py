"""Reads Parquet, Arrow IPC and Feather through pyarrow, converting only the columns in use."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lshdb.files.batches import RowBatch
from lshdb.files.description import Description
from lshdb.files.fields import distinct
from lshdb.files.formats.base import FoundTable
from lshdb.files.listener import InputError, Listener
from lshdb.files.source import BLOCK, Source

if TYPE_CHECKING:
    from lshdb.arrays import ListColumn

LIBRARY = "pyarrow: pip install 'lshdb[parquet]'"
_MOST_ROWS = 10_000
# The extension types whose values mean, as Python objects, what they meant in Arrow.
_PLAIN_EXTENSIONS = ("arrow.uuid", "arrow.json", "arrow.bool8", "pandas.interval", "datasets.")


def read(source: Source, format: str) -> FoundTable:
    """Returns a file's table, whose rows are numbered in place of lines."""
    kind = "Parquet" if format == "parquet" else "Arrow"
    try:
        import pyarrow
    except ImportError:
        raise source.error(f"{kind} needs {LIBRARY}") from None
    from lshdb.files.formats.arrow.stored import StoredTable

    failures = (pyarrow.ArrowException, OSError, ValueError, OverflowError)
    stream = source.seekable()
    try:
        table = StoredTable(stream, format)
        index = table.index()
    except failures as error:
        raise source.error(f"is not readable {kind}: {error}") from None

    def parts() -> Iterator[Any]:
        """Yields the record batches, reporting progress and turning failures into `InputError`."""
        done = rows = 0
        try:
            for part in table.batches():
                yield (
                    part.append_column(index.field, index.column(rows, len(part)))
                    if index
                    else part
                )
                rows += len(part)
                if source.is_plain_file:  # Any other was counted as it was copied.
                    source.listener.advance(max(stream.tell() - done, 0))
                    done = max(stream.tell(), done)
        except failures as error:
            raise source.error(f"is not readable {kind}: {error}") from None

    labels = (index.field,) if index else ()
    names = tuple(distinct([*table.schema.names, *labels]))
    description = Description(format, names=names, row_labels=labels)
    return FoundTable(description, batches(source.file.label, parts(), lambda: table.caveats))


def batches(
    label: str, parts: Iterable[Any], caveats: Callable[[], Mapping[str, str]] = dict
) -> Iterator[RowBatch]:
    """Yields the rows of Arrow record batches, recut to about the size of any other batch.

    `caveats` returns what any columns lost by being read as Arrow.
    """
    first = 1
    for part in parts:
        fitting = 2 * BLOCK * len(part) // max(part.get_total_buffer_size(), 1)
        step = min(max(fitting, 256), _MOST_ROWS)
        for at in range(0, len(part), step):
            cut = part.slice(at, step)
            yield _ArrowRows(label, cut, caveats, range(first, first + len(cut)))
            first += len(cut)


class _ArrowRows(RowBatch):
    """Rows held as Arrow arrays. A column becomes Python values only when it is asked for."""

    def __init__(
        self, label: str, part: Any, caveats: Callable[[], Mapping[str, str]], lines: Sequence[int]
    ) -> None:
        super().__init__(lines)
        self._label = label
        self._part = part
        self._caveats = caveats
        names = distinct(part.schema.names)
        self._arrays = dict(zip(names, part.columns, strict=True))
        self._positions = {name: position for position, name in enumerate(names)}

    def head(self, name: Any, count: int) -> list[Any]:
        try:
            return super().head(name, count)
        except InputError:  # That matters only if the column is used.
            return [None] * min(count, len(self))

    def _shortened(self, count: int) -> RowBatch:
        return _ArrowRows(self._label, self._part[:count], self._caveats, self.lines[:count])

    def _names(self) -> Iterable[Any]:
        return self._arrays

    def _values(self, name: Any, absent: Any) -> list[Any]:
        import pyarrow

        array = self._arrays[name]
        try:
            if pyarrow.types.is_float32(array.type):  # by its digits, or 0.1 is 0.10000000149
                array = array.cast("string").cast("float64")
            has_maps = "map<" in str(array.type)
            return list(array.to_pylist(maps_as_pydicts="lossy") if has_maps else array.to_pylist())
        except (pyarrow.ArrowException, ValueError, OverflowError, KeyError) as error:
            try:  # Python has no type for nanoseconds, or for the year 10000.
                return list(array.cast("string").to_pylist())
            except (pyarrow.ArrowException, ValueError):
                cause = f"the column {name!r} cannot be read: {error}"
                raise InputError(self._label, 0, cause) from None

    def _list_column(self, name: Any) -> "ListColumn | None":
        from lshdb.files.formats.arrow.lists import list_column  # It imports NumPy.

        return list_column(self._arrays[name])

    def _originals(self, name: Any, listener: Listener) -> list[Any]:
        field = self._part.schema.field(self._positions[name])
        values, loss = _exact_values(field, self._arrays[name], self.values(name))
        if loss := self._caveats().get(name, loss):
            listener.warn(self._label, f"the column {name!r} {loss}")
        return values


def _exact_values(field: Any, array: Any, values: list[Any]) -> tuple[list[Any], str | None]:
    """Returns an array's Python `values`, spelt out where they lack something, and what they lose.

    The loss is None, or completes the words "the column NAME".
    """
    kind, metadata = str(field.type), field.metadata or {}
    # An extension type that no library has registered is known only by the field's metadata.
    extension = getattr(field.type, "extension_name", "")
    extension = extension or metadata.get(b"ARROW:extension:name", b"").decode()
    if extension == "pandas.period":
        with suppress(ImportError):
            settings = metadata.get(b"ARROW:extension:metadata")
            unit = json.loads(settings)["freq"] if settings else field.type.freq
            period = import_module("pandas").Period
            return [
                None if value is None else str(period(ordinal=value, freq=unit)) for value in values
            ], None
    if extension and not extension.startswith(_PLAIN_EXTENSIONS):
        return values, f"loses its type, {extension}, and is written as it is stored"
    if kind == "time64[ns]":  # Python's times end at microseconds.
        texts = array.cast("string").to_pylist()
        return texts if any(text and not text.endswith("000") for text in texts) else values, None
    if "time64[ns]" in kind:
        return values, "has times within it, which lose any nanoseconds"
    if kind.startswith(("date", "timestamp", "duration")) and str in map(type, values):
        return values, f"has values of {kind} that Python cannot hold, which are written as text"
    return values, None


def take(data: Any, positions: Any) -> Any:
    """Returns the rows at `positions` of an Arrow table or array, whatever its types.

    A position of None gives nulls.
    """
    import pyarrow as pa

    indices = positions if isinstance(positions, pa.Array) else pa.array(positions, pa.int64())
    try:
        return data.take(indices)
    except pa.ArrowNotImplementedError:  # Views and run-end encoding can only be sliced.
        pass
    if isinstance(data, pa.Table | pa.RecordBatch):
        columns = [take(column, indices) for column in data.columns]
        return type(data).from_arrays(columns, schema=data.schema)
    whole = pa.chunked_array([data]) if isinstance(data, pa.Array) else data
    runs: list[slice | None] = []  # consecutive rows, or None for a null
    for at in indices.to_pylist():
        last = runs[-1] if runs else None
        if at is None:
            runs.append(None)
        elif last is not None and last.stop == at:
            runs[-1] = slice(last.start, at + 1)
        else:
            runs.append(slice(at, at + 1))
    pieces = [pa.nulls(0, data.type)]
    for run in runs:
        pieces += whole[run].chunks if run else [pa.nulls(1, data.type)]
    joined = pa.concat_arrays(pieces)
    return pa.chunked_array([joined]) if whole is data else joined
