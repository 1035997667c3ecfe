"""Remembers where a reader found each row, so that a copy never has to decide that again."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshdb.files.batches import RowBatch
from lshdb.files.description import Description
from lshdb.files.formats import registry
from lshdb.files.formats.base import AddedColumns, DroppedRows


class RowPlaces:
    """Where the rows of one table are: a first and a last line, or a range of characters."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self.count = 0
        self._width = len(description.headings)
        self._batches: list[tuple[Sequence[int], Sequence[int]]] = []

    def add(self, batch: RowBatch) -> None:
        """Notes the places of the table's next rows."""
        firsts, lasts = zip(*batch.spans, strict=True) if batch.spans else (batch.lines, batch.ends)
        self._batches.append((_compact(firsts), _compact(lasts)))
        self.count += len(batch)
        if not self.description.typed:  # Without a header, a long row adds fields.
            self._width = len(batch.names) - len(batch.constants)

    def locate(self, rows: Any, scratch: Path, stores_row_labels: bool) -> DroppedRows:
        """Returns what a format needs to drop `rows`, an ascending array of positions from 0."""
        firsts, lasts = np.empty((2, len(rows)), np.int64)
        start = end = 0
        for batch_firsts, batch_lasts in self._batches:
            low, high = np.searchsorted(rows, [start, start + len(batch_firsts)])
            if low < high:
                firsts[low:high] = np.asarray(batch_firsts)[rows[low:high] - start]
                lasts[low:high] = np.asarray(batch_lasts)[rows[low:high] - start]
            start += len(batch_firsts)
            end = int(batch_lasts[-1])
        return DroppedRows(
            self.description, rows, firsts, lasts, self.count, end, scratch, stores_row_labels
        )

    def extend(self, columns: Mapping[str, Any], stores_row_labels: bool) -> AddedColumns:
        """Returns what a format needs to append `columns`, which have a value for each row."""
        rows = self.locate(np.arange(self.count), Path(), stores_row_labels)
        return AddedColumns(
            self.description, columns, rows.firsts, rows.lasts, self._width, stores_row_labels
        )

    @property
    def is_whole_file(self) -> bool:
        """Whether the whole file is a single row."""
        return registry.named(self.description.format).is_single_row(self.description)


def _compact(numbers: Any) -> Any:
    """Returns the numbers as an array. A range stays one, so that most batches take no room."""
    return numbers if isinstance(numbers, range) else np.array(numbers, np.int64)
