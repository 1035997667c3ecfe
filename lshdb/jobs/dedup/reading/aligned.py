"""Several files whose rows belong together, such as a text and its translation, as one table."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshdb.errors import InvalidValueError
from lshdb.files import File, InputError, Listener
from lshdb.files.output import FilteredCopy
from lshdb.jobs.dedup.reading.batches import CellReader, ComparedBatch
from lshdb.jobs.dedup.reading.cells import ComparedCell
from lshdb.kernels.layout import Flags
from lshdb.keywords import option


def row_places(batch: ComparedBatch) -> Sequence[int]:
    """Returns the number, from 1, by which each row is paired with those of other files.

    In a file of plain lines it is the row's line, since a blank one is no row but has a partner.
    """
    rows = batch.rows
    return (
        rows.lines if _has_plain_lines(batch) else range(rows.first + 1, rows.first + len(rows) + 1)
    )


def _has_plain_lines(batch: ComparedBatch) -> bool:
    """Returns whether the batch comes from a file with a text or a basket on each line."""
    return batch.table.description.format in ("lines", "baskets")


class _ReadFile(NamedTuple):
    """A file's label, its `rows` among those of all files, and the place of its last row."""

    label: str
    rows: slice
    length: int
    has_lines: bool


class AlignedFiles:
    """One reading of files whose rows belong together. Its rows are those of the first file.

    The filtered copy, if there is one, learns where the rows lie in all of them.
    """

    def __init__(
        self, files: Sequence[File], reader: CellReader, copy: FilteredCopy | None
    ) -> None:
        if len(files) < 2:
            raise InvalidValueError(f"{option('aligned', True)} needs two files or more")
        self._files, self._reader, self._copy = files, reader, copy
        self._places = [array("q") for _ in files]  # for each file, its rows' so far

    def batches(self, listener: Listener) -> Iterator[ComparedBatch]:
        """Yields the first file's batches, with the cells that the others have for those rows.

        A row that is blank in some file comes without any cell, so that it stays in all. Raises
        `InputError` at the end if the files differ in length.
        """
        others = [self._rows(number, listener) for number in range(1, len(self._files))]
        ahead: list[tuple[int, dict[str, ComparedCell]]] = [(0, {})] * len(others)
        for batch in self._noted(0, listener):
            label, length = self._files[0].label, len(batch.rows)
            cells: dict[str, Any] = {f"{label}: {name}": list(x) for name, x in batch.cells.items()}
            for position, place in enumerate(row_places(batch)):
                for number, rows in enumerate(others):
                    while ahead[number][0] < place:
                        ahead[number] = next(rows, (1 << 62, {}))
                if all(found == place for found, _ in ahead):
                    for name, cell in (item for _, row in ahead for item in row.items()):
                        if name not in cells:
                            cells[name] = [""] * length
                        cells[name][position] = cell
                else:
                    for column in cells.values():
                        column[position] = ""
            yield batch._replace(cells=cells, main=None)
        for rows in others:
            for _ in rows:
                pass
        self._check_lengths()

    def dropped_rows(self, is_dropped: Flags) -> NDArray[np.bool_]:
        """Returns a flag for each row of all the files in turn, given those of the first's rows."""
        gone = np.asarray(self._places[0])[is_dropped]
        return np.concatenate([np.isin(places, gone) for places in self._places])

    def _noted(self, number: int, listener: Listener) -> Iterator[ComparedBatch]:
        """Yields one file's batches, and notes their places."""
        for batch in self._reader.batches([self._files[number]], listener):
            if self._copy:
                self._copy.note_rows(batch.table, batch.rows)
            self._places[number].extend(row_places(batch))
            yield batch

    def _rows(self, number: int, listener: Listener) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yields the place of each row of one file, and its cells under names of that file's."""
        for batch in self._noted(number, listener):
            names = [f"{self._files[number].label}: {name}" for name in batch.cells]
            for place, *cells in zip(row_places(batch), *batch.cells.values(), strict=True):
                yield place, dict(zip(names, cells, strict=True))

    def _check_lengths(self) -> None:
        """Raises `InputError` unless every file's last row has the same place."""
        first, *others = (places[-1] if places else 0 for places in self._places)
        for file, length in zip(self._files[1:], others, strict=True):
            if length != first:
                cause = (
                    f"ends with row {length:,}, and {self._files[0].label} with row {first:,}, so "
                    "they are not aligned"
                )
                raise InputError(file.label, 0, cause)


class FileLengths:
    """Notes the lengths of files that are read one by one, to tell if they may be aligned."""

    def __init__(self) -> None:
        self._files: list[_ReadFile] = []

    def noting(self, batches: Iterable[ComparedBatch]) -> Iterator[ComparedBatch]:
        """Passes the batches on, and notes how far each file goes."""
        row_count = 0
        for batch in batches:
            start = self._files.pop().rows.start if batch.rows.first else row_count
            row_count += len(batch.rows)
            length, has_lines = row_places(batch)[-1], _has_plain_lines(batch)
            self._files.append(
                _ReadFile(batch.table.label, slice(start, row_count), length, has_lines)
            )
            yield batch

    def warnings(self, kept: Flags) -> list[tuple[str, str]]:
        """Returns a subject and a warning if files of equal length lose different rows.

        Tables count only if all are equally long, since a data set is often cut into equal parts.
        """
        by_length = defaultdict[int, list[_ReadFile]](list)
        for file in self._files:
            by_length[file.length].append(file)
        for length, (first, *others) in by_length.items():
            may_align = length > 1 and (first.has_lines or len(by_length) == 1)
            if may_align and not all(
                np.array_equal(kept[first.rows], kept[f.rows]) for f in others
            ):
                rows = np.concatenate([kept[file.rows] for file in (first, *others)])
                warning = (
                    "were equally long, and lose different rows; if their rows belong together, "
                    f"pass {option('aligned', True)}"
                )
                if not rows.all():
                    return [(f"{first.label} and {others[0].label}", warning)]
        return []
