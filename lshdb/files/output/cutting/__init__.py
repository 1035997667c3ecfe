"""One table less some rows, in its own format: a file here for each.

None of them decides where a row is. They cut at the places that the readers gave, and count.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from lshdb.files.batches import RowBatch
from lshdb.files.description import Description
from lshdb.files.source import Source

_BY_LINE = ("jsonl", "csv", "baskets", "libsvm", "lines")


class Places:
    """Where the rows of one table are: a first and a last line, or a range of characters."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self.count = 0
        self._parts: list[tuple[Sequence[int], Sequence[int]]] = []

    def add(self, batch: RowBatch) -> None:
        """Note the table's next rows. A range stays one, so most batches take no room."""
        firsts, lasts = zip(*batch.spans, strict=True) if batch.spans else (batch.lines, batch.ends)
        self._parts.append((_compact(firsts), _compact(lasts)))
        self.count += len(batch)

    def of(self, rows: Any) -> tuple[Any, Any]:
        """The firsts and lasts of `rows`, which ascend from 0."""
        found, start = np.empty((2, len(rows)), np.int64), 0
        for part in self._parts:
            low, high = np.searchsorted(rows, [start, start + len(part[0])])
            if low < high:
                found[:, low:high] = np.asarray(part)[:, rows[low:high] - start]
            start += len(part[0])
        return found[0], found[1]

    @property
    def last(self) -> int:
        """Where the last row ends."""
        return int(self._parts[-1][1][-1])

    @property
    def is_whole_file(self) -> bool:
        """Whether the file is its one row."""
        return self.description.format in ("text", "html") or self.description.shape == "whole"


def _compact(numbers: Any) -> Any:
    return numbers if isinstance(numbers, range) else np.array(numbers, np.int64)


def obstacle(source: Source, description: Description) -> str | None:
    """Why the table cannot be written back faithfully, if it cannot."""
    if description.format == "bow":
        return "a bag of words has no line for a document"
    if description.format == "parquet":
        from lshdb.files.output.cutting import arrow

        return arrow.parquet_obstacle(source.seekable())
    if description.format == "xlsx":
        from lshdb.files.output.cutting import workbook

        return workbook.obstacle(source.seekable(), str(description.table))
    if description.format == "sqlite":
        from lshdb.files.output.cutting import database

        return database.obstacle(source.file.path, str(description.table))
    return None


def cut(source: Source, sink: IO[bytes], places: Places, rows: Any, scratch: Path) -> None:
    """Copy the table without `rows`, from 0, and check by counting that just those are gone."""
    description = places.description
    firsts, lasts = places.of(rows)
    unit, wanted = "rows", len(rows)
    if description.format in _BY_LINE:
        from lshdb.files.output.cutting import lines

        encoding = description.encoding or "ascii"
        read, written = lines.cut(source.blocks(), sink, firsts, lasts, encoding, description.bom)
        unit, wanted = "lines", int((lasts - firsts + 1).sum())
        gone = read - written if read >= places.last else -1
    elif description.format == "json":
        from lshdb.files.output.cutting import jsons

        if description.shape in ("columns", "index", "split"):
            gone = jsons.cut_columns(source, sink, description, set(rows.tolist()))
        else:
            gone = jsons.cut(source, sink, description, np.column_stack([firsts, lasts]).tolist())
    elif description.format == "xlsx":
        from lshdb.files.output.cutting import workbook

        gone = workbook.cut(source.seekable(), sink, str(description.table), firsts.tolist())
    elif description.format == "sqlite":
        from lshdb.files.output.cutting import database

        table = str(description.table)
        gone = database.cut(source.file.path, sink, table, firsts.tolist(), scratch)
    else:
        from lshdb.files.output.cutting import arrow

        cut_rows = arrow.cut_parquet if description.format == "parquet" else arrow.cut_arrow
        read, written = cut_rows(source.seekable(), sink, rows)
        gone = read - written if read == places.count else -1
    if gone != wanted:
        raise source.error(
            f"its {unit} were not where they had been read, so nothing is written. If it did not "
            "change meanwhile, pass --encoding, or name an output in another format"
        )
