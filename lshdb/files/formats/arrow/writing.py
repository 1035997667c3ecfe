"""A new table as Parquet or Arrow, through pyarrow."""

import datetime
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, Any

from lshdb.files import fields
from lshdb.files.formats.base import NewTable
from lshdb.files.streams.cells import as_text, plain

_GROUP_BYTES = 64 << 20


def write(stream: IO[bytes], table: NewTable, format: str) -> None:
    """Writes a table in the named format. Its rows wait on disk until all types are known."""
    import pyarrow as pa
    import pyarrow.parquet

    with tempfile.TemporaryFile(dir=table.scratch) as waiting:
        found: list[set[Any]] = [set() for _ in table.names]
        not_texts: set[str] = set()  # the columns that have anything but strings
        count = 0
        for batch in table.batches:
            columns = list(zip(*batch, strict=True))
            for name, types, column in zip(table.names, found, columns, strict=True):
                types.add(array(column).type)
                if not fields.has_only(column, str, type(None)):
                    not_texts.add(name)
                    if any(map(_has_nanoseconds, islice(fields.levels(column), 1, None))):
                        table.warn(name, "has times within it, which lose their nanoseconds")
            pickle.dump(columns, waiting)
            count += 1

        def reloaded() -> Iterator[list[Sequence[Any]]]:
            """Returns the batches that wait on disk, each as a list of columns."""
            waiting.seek(0)
            return (pickle.load(waiting) for _ in range(count))

        schema = pa.schema(
            (name, _common_type(types - {pa.null()}, (columns[at] for columns in reloaded())))
            for at, (name, types) in enumerate(zip(table.names, found, strict=True))
        )
        for field in schema:
            if field.name in not_texts and field.type == pa.string():
                table.warn(
                    field.name, "has values that no one type holds, so all are written as text"
                )
        if format == "parquet":
            writer = pyarrow.parquet.ParquetWriter(stream, schema)
        elif format == "arrows":
            writer = pa.ipc.new_stream(stream, schema)
        else:
            writer = pa.ipc.new_file(stream, schema)
        with writer:
            typed = (
                pa.record_batch(list(map(_as_type, columns, schema.types)), schema=schema)
                for columns in reloaded()
            )
            for group in row_groups(typed):
                writer.write_table(group)


def array(values: Sequence[Any]) -> Any:
    """Returns an Arrow array of the values' own type, or of their texts if no type fits all."""
    import pyarrow as pa

    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) > 1 and all(issubclass(kind, datetime.date) for kind in kinds):
        moments = [value for value in values if isinstance(value, datetime.datetime)]
        if not any(moment.tzinfo for moment in moments):
            return _as_type(values, pa.timestamp("us"))
    if len(kinds) <= 1 or kinds == {int, float}:
        for wanted in (None, pa.uint64()) if kinds == {int} else (None,):
            try:
                typed = pa.array(values, wanted)
                if _has_nanoseconds(values):  # pyarrow infers microseconds.
                    is_span = pa.types.is_duration(typed.type)
                    finer = pa.duration("ns") if is_span else pa.timestamp("ns", typed.type.tz)
                    typed = pa.array(values, finer)
            except (pa.ArrowException, ValueError, TypeError, OverflowError):
                continue
            if "struct<>" not in str(typed.type):  # Parquet has no such type.
                return typed
    return _as_type(values, pa.string())


def _has_nanoseconds(values: Sequence[Any]) -> bool:
    """Tells whether any of pandas' times or durations among the values has nanoseconds."""
    if not any(kind.__module__.startswith("pandas") for kind in set(map(type, values))):
        return False
    return any(getattr(v, "nanosecond", 0) or getattr(v, "nanoseconds", 0) for v in values)


def _as_type(values: Sequence[Any], wanted: Any) -> Any:
    """Returns an Arrow array of the type `wanted`. For strings, any value is spelt as text."""
    import pyarrow as pa

    if pa.types.is_timestamp(wanted):  # A sheet's times of midnight are read as dates.
        midnight = datetime.time()
        values = [
            datetime.datetime.combine(value, midnight) if type(value) is datetime.date else value
            for value in values
        ]
    if wanted != pa.string():
        return pa.array(values, wanted)
    if set(map(type, values)) <= {str, type(None)}:
        try:
            return pa.array(values, wanted)
        except UnicodeError:
            pass
    texts = (None if plain(value) is None else as_text(value) for value in values)
    return pa.array([text and text.encode(errors="backslashreplace") for text in texts], wanted)


def _common_type(types: set[Any], pieces: Iterable[Sequence[Any]]) -> Any:
    """Returns the type that holds every piece of a column, given the pieces' own `types`.

    That is the string type if no other will do.
    """
    import pyarrow as pa

    if len(types) <= 1:
        return types.pop() if types else pa.string()
    if pa.string() in types:
        return pa.string()
    if types == {pa.date32(), pa.timestamp("us")}:
        return pa.timestamp("us")
    try:
        schemas = [pa.schema([("", kind)]) for kind in sorted(types, key=str)]
        common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        for piece in pieces:
            pa.array(piece, common)
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        return pa.string()
    return common


def row_groups(batches: Iterable[Any]) -> Iterator[Any]:
    """Joins record batches into tables of a size that suits a row group."""
    import pyarrow as pa

    group, size = [], 0
    for batch in batches:
        group.append(batch)
        size += batch.nbytes
        if size >= _GROUP_BYTES:
            yield pa.Table.from_batches(group)
            group, size = [], 0
    if group:
        yield pa.Table.from_batches(group)
