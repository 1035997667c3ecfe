"""The log of what was dropped and why, and the counts and the table that are made from it."""

from array import array
from collections.abc import Collection, Iterator
from enum import IntEnum
from typing import Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from lshdb.jobs.dedup.near_duplicates import Verdict
from lshdb.jobs.dedup.row_locations import RowLocation, RowLocations
from lshdb.kernels.layout import U64, Flags, Hashes

DropEntries: TypeAlias = NDArray[np.void]  # an array of `_ENTRY`

_ENTRY = np.dtype([("row", np.int64), ("reason", np.int64), ("other", np.int64), ("score", float)])
MARKS = "dedup_group", "dedup_kept"  # the columns that `mark` adds
_TABLE_STEP = 1 << 16  # drops whose locations are held at a time


class DropReason(IntEnum):
    """Why a row was dropped."""

    DUPLICATE = 0  # It copies a kept row of the source.
    OLD_ROW = 1  # It copies a row of the older data.
    INDEXED = 2  # It copies a set of an older index.
    PASSAGE = 3  # It contains a passage of the test set.


# What the table of drops calls them.
REASON_LABELS: dict[int, str] = {
    DropReason.DUPLICATE: "duplicate",
    DropReason.OLD_ROW: "against",
    DropReason.INDEXED: "against",
    DropReason.PASSAGE: "containing",
}


class DedupCounts(TypedDict):
    """How many rows of the source were read, kept and dropped, and dropped for each reason."""

    read: int
    kept: int
    dropped: int
    duplicate: int
    against: int
    containing: int


class _Entries:
    """Rows, each with a reason, an other and a score, held compactly as they are logged."""

    def __init__(self) -> None:
        self._numbers = array("q")
        self._scores = array("d")

    def append(self, row: int, reason: DropReason, other: int, score: float) -> None:
        """Adds an entry."""
        self._numbers.extend((row, reason, other))
        self._scores.append(score)

    def columns(self) -> NDArray[np.int64]:
        """Returns three arrays: the rows, the reasons and the others, in the order logged."""
        return np.array(self._numbers, np.int64).reshape(-1, 3).T

    def by_row(self) -> DropEntries:
        """Returns the entries by ascending row."""
        entries = np.empty(len(self._scores), _ENTRY)
        entries["row"], entries["reason"], entries["other"] = self.columns()
        entries["score"] = self._scores
        return entries[np.argsort(entries["row"], kind="stable")]


class DropLog:
    """The drops of one run, with the locations of all that they refer to.

    `rows` numbers the `old_count` old rows first, and then those of the source. A drop's `other`
    is its cause: a number among the `rows`, the `indexed` sets or the `passages`, by its reason.
    It also has the rows that were spared, which reach the threshold with another and yet stay.
    """

    def __init__(self) -> None:
        self.rows = RowLocations()
        self.old_count = 0
        self.passages = RowLocations()
        self.indexed: list[RowLocation] = []
        self.left_out_digests: list[Hashes] = []  # of the rows, a batch at a time
        self._drops, self._spared = _Entries(), _Entries()

    def add(self, row: int, reason: DropReason, other: int, score: float) -> None:
        """Logs that `row` is dropped because of `other`, with which it has this score."""
        self._drops.append(row, reason, other, score)

    def add_verdict(self, verdict: Verdict) -> None:
        """Logs that a row is dropped for another that was read, old or new, or was spared."""
        reason = DropReason.OLD_ROW if verdict.other < self.old_count else DropReason.DUPLICATE
        entries = self._drops if verdict.is_copy else self._spared
        entries.append(verdict.row, reason, verdict.other, verdict.score)

    def add_indexed(self, row: int, index: str, key: object, score: float, is_copy: bool) -> None:
        """Logs that `row` is dropped for the set that an index has under `key`, or was spared."""
        entries = self._drops if is_copy else self._spared
        entries.append(row, DropReason.INDEXED, len(self.indexed), score)
        self.indexed.append(RowLocation(file=index, id=key))

    def entries(self) -> DropEntries:
        """Returns the drops by ascending row, with the fields row, reason, other and score."""
        return self._drops.by_row()

    def spared(self) -> DropEntries:
        """Returns like `entries` the rows that stay beside a similar one, and which that is."""
        entries, is_dropped = self._spared.by_row(), self.is_dropped()
        others = np.where(is_for_a_row(entries), entries["other"], entries["row"])
        entries = entries[~is_dropped[entries["row"]] & ~is_dropped[others]]
        _, firsts = np.unique(entries["row"], return_index=True)
        spared: DropEntries = entries.take(firsts)
        return spared

    def is_dropped(self) -> Flags:
        """Returns for each row, old and new, whether it has been dropped so far."""
        rows, _, _ = self._drops.columns()
        flags = np.zeros(len(self.rows), bool)
        flags[rows] = True
        return flags

    def marks(self) -> dict[str, NDArray[Any]]:
        """Returns the columns `MARKS` for the source's rows: their groups, and which are kept.

        A group is the position of the source's row that is kept in a row's place, or else its own.
        """
        rows, reasons, others = self._drops.columns()
        groups = np.arange(len(self.rows))
        is_duplicate = reasons == DropReason.DUPLICATE
        groups[rows[is_duplicate]] = others[is_duplicate]
        columns = groups[self.old_count :] - self.old_count, ~self.is_dropped()[self.old_count :]
        return dict(zip(MARKS, columns, strict=True))

    def count_differing(self) -> int:
        """Returns how many rows differ from the one kept for them in a field that was left out."""
        entries = self.entries()
        entries = entries[is_for_a_row(entries)]
        digests = np.concatenate([np.empty(0, U64), *self.left_out_digests])
        return int(np.count_nonzero(digests[entries["row"]] != digests[entries["other"]]))

    def counts(self) -> DedupCounts:
        """Returns how many of the source's rows were read, kept and dropped, and why."""
        _, reasons, _ = self._drops.columns()
        by_reason = np.bincount(reasons, minlength=len(DropReason)).tolist()
        read = len(self.rows) - self.old_count
        return DedupCounts(
            read=read,
            kept=read - len(reasons),
            dropped=len(reasons),
            duplicate=by_reason[DropReason.DUPLICATE],
            against=by_reason[DropReason.OLD_ROW] + by_reason[DropReason.INDEXED],
            containing=by_reason[DropReason.PASSAGE],
        )

    def cause_locations(self, drops: DropEntries) -> list[RowLocation]:
        """Returns where the cause of each of these drops is: a row, a set or a passage."""
        reasons, others = drops["reason"], drops["other"]
        rows = iter(self.rows.locate(others[is_for_a_row(drops)]))
        indexed = others[reasons == DropReason.INDEXED].tolist()
        by_reason: dict[int, Iterator[RowLocation]] = {
            DropReason.DUPLICATE: rows,
            DropReason.OLD_ROW: rows,
            DropReason.INDEXED: (self.indexed[number] for number in indexed),
            DropReason.PASSAGE: iter(self.passages.locate(others[reasons == DropReason.PASSAGE])),
        }
        return [next(by_reason[reason]) for reason in reasons.tolist()]

    def table(self, *, in_memory: bool) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
        """Returns the column names and the rows of the table that says what was dropped and why.

        A source `in_memory` has its rows named by position, and any other by file and line.
        """
        own_fields = ["row", "id"] if in_memory else ["file", "line", "id"]
        used = {*own_fields, *self.rows.fields, *self.passages.fields}
        if DropReason.INDEXED in self._drops.columns()[1]:
            used.add("file")
        cause_fields = location_fields(used)

        def rows() -> Iterator[tuple[Any, ...]]:
            entries = self.entries()
            for start in range(0, len(entries), _TABLE_STEP):
                part = entries[start : start + _TABLE_STEP]
                locations, causes = self.rows.locate(part["row"]), self.cause_locations(part)
                for location, cause, drop in zip(locations, causes, part.tolist(), strict=True):
                    _, reason, _, score = drop
                    cells = [getattr(location, name) for name in own_fields]
                    cells += [getattr(cause, name) for name in cause_fields]
                    yield *cells, score, REASON_LABELS[reason]

        return table_columns(own_fields, cause_fields), rows()


def is_for_a_row(drops: DropEntries) -> Flags:
    """Returns whether each drop's cause is a row that was read, old or new."""
    return np.isin(drops["reason"], [DropReason.DUPLICATE, DropReason.OLD_ROW])


def location_fields(used: Collection[str]) -> list[str]:
    """Returns the `used` fields of `RowLocation`, in the order in which a table has them."""
    return [name for name in RowLocation._fields if name in used]


def table_columns(own_fields: list[str], cause_fields: list[str]) -> list[str]:
    """Names the columns of a table of drops, from the fields that locate a row and its cause."""
    return [*own_fields, *(f"kept_{name}" for name in cause_fields), "score", "reason"]
