"""Parquet and Arrow files less some rows, with their schema, metadata and compression."""

import io
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from lshdb.files.formats.arrow.reading import take
from lshdb.files.formats.arrow.writing import row_groups

_BATCH_ROWS = 4096
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "UNKNOWN": "LZ4"}  # The last is Hadoop's LZ4.
_FRAMES = re.compile(rb"\0\0\0(?:(?P<lz4>\x04\x22\x4d\x18)|(?P<zstd>\x28\xb5\x2f\xfd))")


def parquet_obstacle(source: IO[bytes]) -> str | None:
    """Returns why this file's schema would not survive being written again, or None."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    file, trial = pq.ParquetFile(source), io.BytesIO()
    try:
        pq.ParquetWriter(trial, file.schema_arrow, **_writer_settings(file)).close()
    except (pa.ArrowException, OSError, TypeError) as error:
        return f"pyarrow cannot write its schema or its compression ({error})"
    for old, new in zip(file.schema_arrow, pq.read_schema(trial), strict=True):
        if old.type != new.type:
            return f"pyarrow would write its column {old.name!r} as {new.type}, not {old.type}"
    return None


def drop_parquet_rows(source: IO[bytes], sink: IO[bytes], dropped: Any) -> tuple[int, int]:
    """Copies a Parquet file without the rows at `dropped`, which ascend from 0.

    Returns how many rows were read, and how many written.
    """
    import pyarrow.parquet as pq

    file = pq.ParquetFile(
        source, buffer_size=1 << 20, coerce_int96_timestamp_unit=_int96_unit(source)
    )
    first, footers = 0, list[Any]()
    with pq.ParquetWriter(
        sink, file.schema_arrow, metadata_collector=footers, **_writer_settings(file)
    ) as writer:
        for group in range(file.num_row_groups):
            batches = file.iter_batches(_BATCH_ROWS, [group])
            for table in row_groups(_kept_rows(batches, dropped, first)):
                writer.write_table(table)
            first += file.metadata.row_group(group).num_rows
    return first, footers[0].num_rows


def drop_arrow_rows(source: IO[bytes], sink: IO[bytes], dropped: Any) -> tuple[int, int]:
    """Copies an Arrow file or stream without the rows at `dropped`, which ascend from 0.

    Returns how many rows were read, and how many written.
    """
    import pyarrow as pa

    start = source.read(1 << 20)
    source.seek(0)
    # pyarrow does not tell a file's codec. A compressed buffer is its length and then a frame.
    frames = (found for found in _FRAMES.finditer(start) if found.end() % 8 == 4)
    codec = next((frame.lastgroup for frame in frames), None)
    options = pa.ipc.IpcWriteOptions(compression=codec, emit_dictionary_deltas=True)
    if start.startswith(b"ARROW1"):
        reader, new = pa.ipc.open_file(source), pa.ipc.new_file
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        reader, new = pa.ipc.open_stream(source), pa.ipc.new_stream
        batches = reader
    read = written = 0
    with new(sink, reader.schema, options=options) as writer:
        for batch in batches:
            for kept in _kept_rows([batch], dropped, read):
                writer.write_batch(kept)
                written += len(kept)
            read += len(batch)
    return read, written


def _kept_rows(batches: Any, dropped: Any, first: int) -> Iterator[Any]:
    """Yields record batches without the rows at `dropped`. Their first row is at `first`."""
    import pyarrow as pa

    for batch in batches:
        start, stop = np.searchsorted(dropped, [first, first + len(batch)])
        kept = np.delete(np.arange(len(batch), dtype=np.int64), dropped[start:stop] - first)
        first += len(batch)
        if len(kept):
            # `pa.array` would import pandas, which takes as long as a small job.
            positions = pa.Array.from_buffers(pa.int64(), len(kept), [None, pa.py_buffer(kept)])
            yield take(batch, positions) if start < stop else batch


def _leaf_columns(file: Any) -> list[Any]:
    """Returns the schemas of a Parquet file's physical columns, nested ones too."""
    return [file.schema.column(at) for at in range(len(file.schema))]


def _writer_settings(file: Any) -> dict[str, Any]:
    """Returns the keywords that make `ParquetWriter` write as this file was written."""
    leaves = _leaf_columns(file)
    settings: dict[str, Any] = {
        "use_compliant_nested_type": False,  # Keeps the names that lists give their items.
        "use_deprecated_int96_timestamps": any(leaf.physical_type == "INT96" for leaf in leaves),
    }
    if any(leaf.converted_type == "DECIMAL" and "INT" in leaf.physical_type for leaf in leaves):
        settings["store_decimal_as_integer"] = True
    if file.num_row_groups and leaves:
        chunks = map(file.metadata.row_group(0).column, range(len(leaves)))
        codecs = {
            chunk.path_in_schema: _CODECS.get(chunk.compression, chunk.compression)
            for chunk in chunks
        }
        is_one = len(set(codecs.values())) == 1
        settings["compression"] = next(iter(codecs.values())) if is_one else codecs
    return settings


def _int96_unit(source: IO[bytes]) -> str:
    """Returns the unit in which to read a file's INT96 times: "ns", or "us" if that overflows.

    In nanoseconds, the year 9999 would wrap round.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(source, coerce_int96_timestamp_unit="us")
    for path in (leaf.path for leaf in _leaf_columns(file) if leaf.physical_type == "INT96"):
        for batch in file.iter_batches(columns=[path]):
            times = batch.column(0)
            while not pa.types.is_timestamp(times.type):
                is_struct = pa.types.is_struct(times.type)
                times = times.flatten()[-1] if is_struct else times.values
            microseconds = times.drop_null().cast(pa.int64()).to_numpy()
            if np.abs(microseconds).max(initial=0) >= 2**63 // 1000:
                return "us"
    return "ns"
