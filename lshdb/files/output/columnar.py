"""Parquet and Arrow files, through pyarrow."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from lshdb.files.output.cells import as_text, plain
from lshdb.files.output.compressing import split_name
from lshdb.files.output.drafts import Output

_PARQUET = (".parquet", ".pq")
SUFFIXES = (*_PARQUET, ".arrow", ".arrows", ".feather", ".ipc")
_GROUP_BYTES = 64 << 20


def write(
    output: Output, stream: IO[bytes], names: Sequence[str], batches: Iterable[Sequence[Any]]
) -> None:
    """Write rows of Python values. They wait on disk until every column's type is known."""
    import pyarrow as pa
    import pyarrow.parquet

    with tempfile.TemporaryFile(dir=output.draft.parent) as waiting:
        found: list[set[Any]] = [set() for _ in names]
        count = 0
        for batch in batches:
            columns = list(zip(*batch, strict=True))
            for types, column in zip(found, columns, strict=True):
                types.add(array(column).type)
            pickle.dump(columns, waiting)
            count += 1

        def again() -> Iterator[list[Sequence[Any]]]:
            waiting.seek(0)
            return (pickle.load(waiting) for _ in range(count))

        schema = pa.schema(
            (name, _common(types - {pa.null()}, (columns[at] for columns in again())))
            for at, (name, types) in enumerate(zip(names, found, strict=True))
        )
        if (ending := split_name(output.name)[0]) in _PARQUET:
            writer = pyarrow.parquet.ParquetWriter(stream, schema)
        else:
            writer = (pa.ipc.new_stream if ending == ".arrows" else pa.ipc.new_file)(stream, schema)
        with writer:
            typed = (
                pa.record_batch(list(map(_as_type, columns, schema.types)), schema=schema)
                for columns in again()
            )
            for table in gathered(typed):
                writer.write_table(table)


def array(values: Sequence[Any]) -> Any:
    """An Arrow array of the values' own type, or of their texts if no type holds them all."""
    import pyarrow as pa

    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) <= 1 or kinds == {int, float}:
        for wanted in (None, pa.uint64()) if kinds == {int} else (None,):
            try:
                typed = pa.array(values, wanted)
            except (pa.ArrowException, ValueError, TypeError, OverflowError):
                continue
            if "struct<>" not in str(typed.type):  # Parquet has no such type.
                return typed
    return _as_type(values, pa.string())


def _as_type(values: Sequence[Any], wanted: Any) -> Any:
    import pyarrow as pa

    if wanted != pa.string():
        return pa.array(values, wanted)
    if set(map(type, values)) <= {str, type(None)}:
        try:
            return pa.array(values, wanted)
        except UnicodeError:
            pass
    texts = (None if plain(value) is None else as_text(value) for value in values)
    return pa.array([text and text.encode(errors="backslashreplace") for text in texts], wanted)


def _common(types: set[Any], pieces: Iterable[Sequence[Any]]) -> Any:
    """The type that holds every piece of a column, whose own types are `types`."""
    import pyarrow as pa

    if len(types) <= 1:
        return types.pop() if types else pa.string()
    if pa.string() in types:
        return pa.string()
    try:
        schemas = [pa.schema([("", kind)]) for kind in sorted(types, key=str)]
        common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        for piece in pieces:
            pa.array(piece, common)
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        return pa.string()
    return common


def gathered(batches: Iterable[Any]) -> Iterator[Any]:
    """Tables of a size that suits a row group."""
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
