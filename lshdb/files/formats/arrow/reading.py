"""Reads Parquet, Arrow IPC and Feather through pyarrow, converting only the columns in use."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from lshdb.files.batches import RowBatch
from lshdb.files.fields import distinct
from lshdb.files.listener import InputError
from lshdb.files.source import BLOCK, Source

LIBRARY = "pyarrow: pip install 'lshdb[parquet]'"
_READ_ROWS = 2048
_MOST_ROWS = 10_000


def read(source: Source, format: str) -> tuple[list[str], Iterator[RowBatch]]:
    """Returns the names of a file's columns, and its rows, which are numbered in place of lines."""
    kind = "Parquet" if format == "parquet" else "Arrow"
    try:
        import pyarrow
    except ImportError:
        raise source.error(f"{kind} needs {LIBRARY}") from None
    failures = (pyarrow.ArrowException, OSError, ValueError, OverflowError)
    stream = source.seekable()

    def guarded(parts: Iterable[Any]) -> Iterator[Any]:
        """Yields the record batches, reporting progress and turning failures into `InputError`."""
        done = 0
        try:
            for part in parts:
                if format != "parquet":  # Arrow trusts the offsets in a file unless told not to.
                    part.validate(full=True)
                yield part
                if source.is_plain_file:  # Any other was counted as it was copied.
                    source.listener.advance(max(stream.tell() - done, 0))
                    done = max(stream.tell(), done)
        except failures as error:
            raise source.error(f"is not readable {kind}: {error}") from None

    try:
        schema, parts = _open(stream, format)
    except failures as error:
        raise source.error(f"is not readable {kind}: {error}") from None
    return distinct(schema.names), batches(source.file.label, guarded(parts))


def _open(stream: Any, format: str) -> tuple[Any, Iterable[Any]]:
    """Returns the schema and the record batches of a stream in one of the three formats."""
    import pyarrow.ipc

    if format == "parquet":
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(stream, buffer_size=BLOCK)
        return file.schema_arrow, file.iter_batches(_READ_ROWS)
    if format == "arrows":
        reader = pyarrow.ipc.open_stream(stream)
        return reader.schema, reader
    reader = pyarrow.ipc.open_file(stream)
    return reader.schema, map(reader.get_batch, range(reader.num_record_batches))


def batches(label: str, parts: Iterable[Any]) -> Iterator[RowBatch]:
    """Yields the rows of Arrow record batches, recut to about the size of any other batch."""
    first = 1
    for part in parts:
        names = distinct(part.schema.names)
        fitting = 2 * BLOCK * len(part) // max(part.get_total_buffer_size(), 1)
        step = min(max(fitting, 256), _MOST_ROWS)
        for at in range(0, len(part), step):
            cut = part.slice(at, step)
            columns = dict(zip(names, cut.columns, strict=True))
            yield _ArrowRows(label, columns, range(first, first + len(cut)))
            first += len(cut)


class _ArrowRows(RowBatch):
    """Rows held as Arrow arrays. A column becomes Python values only when it is asked for."""

    def __init__(self, label: str, arrays: dict[str, Any], lines: Sequence[int]) -> None:
        super().__init__(lines)
        self._label = label
        self._arrays = arrays

    def head(self, name: Any, count: int) -> list[Any]:
        try:
            return super().head(name, count)
        except InputError:  # That matters only if the column is used.
            return [None] * min(count, len(self))

    def _shortened(self, count: int) -> RowBatch:
        arrays = {name: array[:count] for name, array in self._arrays.items()}
        return _ArrowRows(self._label, arrays, self.lines[:count])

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
