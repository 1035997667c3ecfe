"""Tables to sets, by the layout that the sniffer chose."""

from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace

from lshdb.files.batches import SetBatch
from lshdb.files.description import File
from lshdb.files.groups import Groups, key_bytes
from lshdb.files.listener import Listener
from lshdb.files.opening import Table, tables
from lshdb.files.options import Options
from lshdb.files.sets import gathered
from lshdb.files.sets.rows import RowSets
from lshdb.files.sniff.meaning import Choice


def read(files: Sequence[File], options: Options, listener: Listener) -> Iterator[SetBatch]:
    """The sets of every table in turn, and then those that several may have added to."""
    # These give a file's sets all at once, so one file of many can be skipped whole.
    is_whole = options.format in ("files", "columns") or options.columns
    skips = len(files) > 1 and bool(is_whole or any(file.is_document for file in files))
    with closing(Sets(listener)) as sets:
        for table in tables(files, options, listener, skips):
            with listener.skipping(table.file) if skips else nullcontext():
                yield from (prefixed(batch, options.key_prefix) for batch in sets.of(table))
        yield from (prefixed(batch, options.key_prefix) for batch in sets.rest())


class Sets:
    """The sets of one table after another. Those that several tables may add to come last."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._links = Groups()
        self._partitions = gathered.Partitions()
        self._whole_rows: str | None = None

    def of(self, table: Table) -> Iterator[SetBatch]:
        """The sets that are this table's alone. Its description gains their layout."""
        options = table.options
        if self._whole_rows and not options.whole_rows:
            options = replace(options, whole_rows=self._whole_rows)
        layout = Choice(
            table.file, table.description, table.sample, options, self._listener
        ).layout()
        table.description = replace(table.description, layout=layout)
        if layout.kind == "rows":
            if layout.takes_all and layout.text:  # Records that follow must be comparable to these.
                self._whole_rows = "text"
            yield from RowSets(table, layout, self._listener).batches()
        elif layout.kind == "columns":
            yield from gathered.columns(table, layout)
            self._partitions.add(table.file, layout)
        else:
            gathered.link(table, layout, self._links, self._listener)

    def rest(self) -> Iterator[SetBatch]:
        """Pairs, edges and the columns of partitions. Call it once."""
        yield from gathered.batches(self._links)
        yield from self._partitions.batches()

    def close(self) -> None:
        """Remove any temporary file."""
        self._links.close()


def prefixed(batch: SetBatch, prefix: str) -> SetBatch:
    """The batch with `prefix` before each key. What is no key stays so, and will be refused."""
    if not prefix:
        return batch

    def longer(key: object) -> object:
        if isinstance(key, bytes):
            return key_bytes(prefix) + key
        return (
            prefix + key_bytes(key).decode(errors="surrogatepass")
            if type(key) in (str, int)
            else key
        )

    return batch._replace(
        keys=list(map(longer, batch.keys)), name=batch.name and prefix + batch.name
    )
