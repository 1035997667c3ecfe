"""Parquet and Arrow files less some rows, with their schema, metadata and compression."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from lshdb.files.formats.arrow import parquet
from lshdb.files.formats.arrow.reading import take
from lshdb.files.formats.arrow.row_labels import int64_array
from lshdb.files.formats.arrow.stored import StoredTable
from lshdb.files.formats.arrow.writing import row_groups

_FRAMES = re.compile(rb"\0\0\0(?:(?P<lz4>\x04\x22\x4d\x18)|(?P<zstd>\x28\xb5\x2f\xfd))")


class TableEdits(NamedTuple):
    """How a copy differs from its table."""

    dropped: Any  # the positions of the rows to leave out, which ascend from 0
    added: Mapping[str, Any]  # NumPy arrays to append as columns, by name
    stores_row_labels: bool  # pandas' index gets a column even if it only counts from 0


def obstacle(source: IO[bytes], own_format: str, format: str) -> str | None:
    """Returns what in a file of `own_format` would not survive being written in `format`, or None.

    The format is tried on the schema, which must come back as it was.
    """
    import pyarrow as pa

    if own_format == format == "parquet":
        return parquet.obstacle(source)
    table = StoredTable(source, own_format)
    for name, loss in table.caveats.items():
        return f"its column {name!r} {loss}"
    has_dictionary = any("dictionary<" in str(kind) for kind in table.schema.types)
    if has_dictionary and format == "arrow" != table.format:
        return "an Arrow file cannot change a column's dictionary from batch to batch"
    trial = io.BytesIO()
    try:
        _new_writer(table, trial, table.schema, format).close()
        schema = StoredTable(trial, format).schema
    except (pa.ArrowException, OSError, TypeError) as error:
        return f"pyarrow cannot write its schema or its footer ({error})"
    for before, after in zip(table.schema, schema, strict=True):
        if before.type != after.type:
            return f"pyarrow would write its column {before.name!r} as {after.type}"
    return None


def rewrite(
    source: IO[bytes], own_format: str, sink: IO[bytes], format: str, edits: TableEdits
) -> tuple[int, int]:
    """Writes a file of `own_format` to `sink` in `format`, with the `edits`.

    Returns how many rows were read, and how many written.
    """
    import pyarrow as pa

    table = StoredTable(source, own_format)
    index = table.index(even_default=edits.stores_row_labels)
    schema = index.stored_in(table.schema) if index else table.schema
    added = {name: pa.array(values) for name, values in edits.added.items()}
    for name, column in added.items():
        schema = schema.append(pa.field(name, column.type))
    read = written = 0

    def edited(batches: Iterable[Any]) -> Iterator[Any]:
        """Yields the next batches in the new schema, without their dropped rows."""
        nonlocal read, written
        for batch in batches:
            more = [index.column(read, len(batch))] if index else []
            more += [column.slice(read, len(batch)) for column in added.values()]
            whole = pa.record_batch([*batch.columns, *more], schema=schema) if more else batch
            kept = _kept_rows(whole, edits.dropped, read)
            read += len(batch)
            written += len(kept)
            yield kept

    with _new_writer(table, sink, schema, format) as writer:
        if format == "parquet":
            # Row groups keep their bounds. An Arrow file's batches are too small to be such.
            is_grouped = table.format == "parquet"
            groups = (batches for batches, _ in table.groups()) if is_grouped else [table.batches()]
            for batches in groups:
                for group in row_groups(filter(len, edited(batches))):
                    writer.write_table(group)
        else:
            for batches, metadata in table.groups():
                for batch in edited(batches):
                    if len(batch) or metadata:
                        writer.write_batch(_compacted(batch), custom_metadata=metadata)
    return read, written


def _new_writer(table: StoredTable, sink: IO[bytes], schema: Any, format: str) -> Any:
    """Returns a writer of the named format, with such settings of `table` as apply to it."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if format == "parquet":
        is_alike = table.format == "parquet"
        return (
            parquet.new_writer(sink, schema, table.reader)
            if is_alike
            else pq.ParquetWriter(sink, schema)
        )
    codec = None if table.format == "parquet" else _ipc_codec(table.stream)
    options = pa.ipc.IpcWriteOptions(compression=codec, emit_dictionary_deltas=True)
    if format == "arrows":
        return pa.ipc.new_stream(sink, schema, options=options)
    footer = getattr(table.reader, "metadata", None) if table.format == "arrow" else None
    keywords = {"metadata": footer} if footer else {}  # Older releases of pyarrow lack it.
    return pa.ipc.new_file(sink, schema, options=options, **keywords)


def _ipc_codec(stream: IO[bytes]) -> str | None:
    """Returns the compression of an Arrow file or stream, which pyarrow does not tell."""
    stream.seek(0)
    # A compressed buffer is its length and then a frame.
    frames = (found for found in _FRAMES.finditer(stream.read(1 << 20)) if found.end() % 8 == 4)
    return next((frame.lastgroup for frame in frames), None)


def _kept_rows(batch: Any, dropped: Any, first: int) -> Any:
    """Returns a record batch, whose first row is at `first`, without the rows at `dropped`."""
    start, stop = np.searchsorted(dropped, [first, first + len(batch)])
    if start == stop:
        return batch
    kept = np.delete(np.arange(len(batch), dtype=np.int64), dropped[start:stop] - first)
    return take(batch, int64_array(kept))


def _compacted(batch: Any) -> Any:
    """Returns a batch whose strings are copied out of buffers that hold dropped strings too.

    That concerns views, which are Polars' strings: their buffers are written whole.
    """
    import pyarrow as pa

    columns = [
        column if plain == column.type else column.cast(plain).cast(column.type)
        for column, plain in zip(
            batch.columns, map(_without_views, batch.schema.types), strict=True
        )
    ]
    return pa.record_batch(columns, schema=batch.schema)


def _without_views(kind: Any) -> Any:
    """Returns an Arrow type with ordinary strings and bytes for views, in lists and structs too."""
    import pyarrow as pa

    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        item = kind.value_field.with_type(_without_views(kind.value_type))
        return pa.list_(item) if pa.types.is_list(kind) else pa.large_list(item)
    return kind
