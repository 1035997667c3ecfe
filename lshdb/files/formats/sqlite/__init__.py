"""SQLite databases. They are read and filtered, but no new table is written as one."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO

from lshdb.files.description import Description, FormatTraits
from lshdb.files.formats.base import BinaryFormat, DroppedRows, FoundTable
from lshdb.files.sniff import container
from lshdb.files.source import Source


class SqliteFormat(BinaryFormat):
    """A database of one table or several. A row's line is its rowid."""

    name = "sqlite"
    magic = rb"SQLite format 3\0"
    traits = FormatTraits(has_lists=False)
    certain_suffixes = (".sqlite", ".sqlite3")
    suffixes = output_suffixes = (*certain_suffixes, ".db")
    journal_suffixes = ("-wal", "-shm", "-journal")
    log_suffixes = ("-wal", "-journal")

    def read(self, source: Source) -> Iterator[FoundTable]:
        from lshdb.files.formats.sqlite.reading import Database

        with closing(Database(source)) as database:
            held = database.names(views=source.options.table is not None)
            for table in container.choose_tables(source, held, "table"):
                names, batches = database.read(table)
                description = Description(self.name, table=table, names=tuple(names))
                yield FoundTable(description, batches, table if len(held) > 1 else "")

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        from lshdb.files.formats.sqlite import dropping

        return dropping.obstacle(source.file.path, str(description.table))

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        from lshdb.files.formats.sqlite import dropping

        table, rowids = str(dropped.description.table), dropped.firsts.tolist()
        gone = dropping.drop_rows(source.file.path, sink, table, rowids, dropped.scratch)
        return gone == len(rowids)

    def copy_with_log(self, path: str, sink: IO[bytes], scratch: Path) -> None:
        from lshdb.files.formats.sqlite import dropping

        with dropping.copying(path, sink, scratch):
            pass
