"""Turns tables into sets, by the layout that the sniffer chose.

rows        a set for each row
grouped     sets that many rows add to: columns, pairs and edges
list_cells  the elements of a cell that holds a list as text
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace

from lshdb.files.batches import SetBatch
from lshdb.files.description import File
from lshdb.files.groups import Groups, key_bytes
from lshdb.files.listener import Listener
from lshdb.files.opening import Table, tables
from lshdb.files.options import Options
from lshdb.files.sets import grouped
from lshdb.files.sets.rows import RowConverter
from lshdb.files.sniff.layouts import LayoutChooser


def read(files: Sequence[File], options: Options, listener: Listener) -> Iterator[SetBatch]:
    """Yields the sets of each table in turn, and last those that can span several tables."""
    # Documents and columns yield a file's sets all at once, so a bad file can be skipped whole.
    is_whole = options.format in ("files", "columns") or options.columns
    can_skip_files = len(files) > 1 and bool(is_whole or any(file.is_document for file in files))
    with closing(SetReader(listener)) as sets:
        for table in tables(files, options, listener, can_skip_files):
            with listener.skipping(table.file) if can_skip_files else nullcontext():
                yield from (prefixed(batch, options.key_prefix) for batch in sets.of(table))
        yield from (prefixed(batch, options.key_prefix) for batch in sets.rest())


class SetReader:
    """Converts a series of tables to sets.

    Call `of` for each table, then `rest` for the sets that can span tables, then `close`.
    """

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._pairs = Groups()
        self._partitions = grouped.PartitionColumns()
        self._whole_rows: str | None = None

    def of(self, table: Table) -> Iterator[SetBatch]:
        """Chooses a table's layout, and yields the sets that lie wholly within the table.

        The layout is recorded in `table.description`. Pairs, edges and partition columns are held
        back for `rest`, since later tables may add to them.
        """
        options = table.options
        if self._whole_rows and not options.whole_rows:
            options = replace(options, whole_rows=self._whole_rows)
        layout = LayoutChooser(
            table.file, table.description, table.sample, options, self._listener
        ).layout()
        table.description = replace(table.description, layout=layout)
        if layout.kind == "rows":
            if layout.takes_all and layout.text:  # Records that follow must be comparable to these.
                self._whole_rows = "text"
            yield from RowConverter(table, layout, self._listener).batches()
        elif layout.kind == "columns":
            yield from grouped.column_sets(table, layout)
            self._partitions.add(table.file, layout)
        else:
            grouped.add_pairs(table, layout, self._pairs, self._listener)

    def rest(self) -> Iterator[SetBatch]:
        """Yields the sets held back: pairs, edges and partition columns. Call it only once."""
        yield from grouped.batches(self._pairs)
        yield from self._partitions.batches()

    def close(self) -> None:
        """Removes the temporary file, if any, to which pairs were spilled."""
        self._pairs.close()


def prefixed(batch: SetBatch, prefix: str) -> SetBatch:
    """Returns the batch with `prefix` before each key.

    A value that is not a valid key is left as it is, so that the index still refuses it.
    """
    if not prefix:
        return batch

    def with_prefix(key: object) -> object:
        if isinstance(key, bytes):
            return key_bytes(prefix) + key
        if type(key) in (str, int):
            return prefix + key_bytes(key).decode(errors="surrogatepass")
        return key

    return batch._replace(
        keys=list(map(with_prefix, batch.keys)), name=batch.name and prefix + batch.name
    )
