"""Parquet, through pyarrow if it is installed."""

import os
from collections.abc import Iterator

from lshdb.files.fields import Row
from lshdb.files.source import Source

_BATCH_ROWS = 1024


def rows(source: Source) -> Iterator[Row]:
    """The file's rows, numbered from 1 in place of lines."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise source.error("Parquet needs pyarrow: pip install 'lshdb[parquet]'") from None
    if not source.stream.seekable():
        raise source.error("Parquet cannot be read from a pipe; pass the file's path")
    size = os.fstat(source.stream.fileno()).st_size
    number = 0
    try:
        file = pyarrow.parquet.ParquetFile(source.stream, buffer_size=1 << 20)
        for batch in file.iter_batches(_BATCH_ROWS):
            yield from enumerate(batch.to_pylist(), number + 1)
            number += len(batch)
            source.listener.advance(size * len(batch) // max(file.metadata.num_rows, 1))
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise source.error(f"is not readable Parquet: {error}") from None
