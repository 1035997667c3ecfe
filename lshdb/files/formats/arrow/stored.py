"""A Parquet or Arrow file, open for reading, behind one interface."""

from collections.abc import Iterator
from functools import cached_property
from typing import IO, Any

from lshdb.files.formats.arrow import parquet
from lshdb.files.formats.arrow.row_labels import RangeIndex, range_index
from lshdb.threads import read_ahead

_BATCH_ROWS = 2048
_COLUMNS_FOR_THREADS = 8  # For fewer, pyarrow's threads cost more than they save.


class StoredTable:
    """A seekable `stream` in the `format` "parquet", "arrow" or "arrows", and pyarrow's `reader`.

    Its methods raise whatever pyarrow does for a damaged file.
    """

    def __init__(self, stream: IO[bytes], format: str) -> None:
        self.stream = stream
        self.format = format
        self.reader = parquet.open_file(stream) if format == "parquet" else self._open_ipc()
        self.schema = self.reader.schema_arrow if format == "parquet" else self.reader.schema

    def index(self, even_default: bool = False) -> RangeIndex | None:
        """Returns pandas' index if it is stored as a range, unless that only counts from 0.

        A range of another length than the table is stale, and is ignored, as it is by pandas.
        """
        index = range_index(self.schema)
        if index is None or (index.is_default and not even_default):
            return None
        return index if len(index.labels) == self._row_count() else None

    @cached_property
    def caveats(self) -> dict[str, str]:
        """What each column loses by being read as Arrow, by its name. Most have no entry."""
        return parquet.caveats(self.stream, self.reader) if self.format == "parquet" else {}

    def groups(self) -> Iterator[tuple[Iterator[Any], Any]]:
        """Yields each row group of Parquet, or record batch of Arrow, as batches and metadata."""
        if self.format == "parquet":
            for group in range(self.reader.num_row_groups):
                yield self.reader.iter_batches(_BATCH_ROWS, [group]), None
        else:
            for batch, metadata in self._ipc_batches():
                yield iter([batch]), metadata

    def batches(self) -> Iterator[Any]:
        """Yields all the rows, as record batches that are safe to use."""
        if self.format == "parquet":
            _ = self.caveats  # They are read now, since another thread is about to use the stream.
            is_wide = len(self.schema) >= _COLUMNS_FOR_THREADS
            yield from read_ahead(self.reader.iter_batches(_BATCH_ROWS, use_threads=is_wide))
            return
        for batch, _ in self._ipc_batches():
            batch.validate(full=True)  # Arrow trusts the offsets in a file unless told not to.
            yield batch

    def _row_count(self) -> int:
        """Returns how many rows there are. An Arrow file is read through to count them."""
        if self.format == "parquet":
            return int(self.reader.metadata.num_rows)
        return sum(len(batch) for batch, _ in self._ipc_batches())

    def _open_ipc(self) -> Any:
        """Returns a reader of an Arrow file or stream, from its start."""
        import pyarrow.ipc

        self.stream.seek(0)
        opening = pyarrow.ipc.open_file if self.format == "arrow" else pyarrow.ipc.open_stream
        return opening(self.stream)

    def _ipc_batches(self) -> Iterator[tuple[Any, Any]]:
        """Yields each record batch of an Arrow file or stream, with its own metadata."""
        reader = self._open_ipc()
        if self.format == "arrow":
            yield from map(reader.get_batch_with_custom_metadata, range(reader.num_record_batches))
            return
        yield from reader.iter_batches_with_custom_metadata()
        if self.stream.read(4096).strip(b"\0"):  # pyarrow stops at the first end marker.
            raise ValueError("more follows the end of its stream; keep each stream in its own file")
