"""What both reports are given, and how both show scores and groups."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.files.listener import counted
from lshdb.files.output import as_text
from lshdb.jobs.report import highlights, page
from lshdb.jobs.report.page import CardRecord, HistogramBar

SLACK = 1e-6  # 0.85 must not fall into the bar below it, even from a 32-bit float.


class ReportRow(NamedTuple):
    """A record to show: its location, such as `a.csv, line 7`, and its compared fields."""

    where: str
    cells: Mapping[str, Any]


class ReportPair(NamedTuple):
    """Two records and their score. For `dedup`, `right` was dropped because of `left`."""

    left: ReportRow
    right: ReportRow
    score: float


class ReportGroup(NamedTuple):
    """A group of similar records: how many it has, and the first few of them."""

    size: int
    rows: Sequence[ReportRow]
    scores: Sequence[float] = ()  # of each later row with the first; only `dedup` shows them


def bin_numbers(scores: ArrayLike, bins: int) -> NDArray[np.int64]:
    """Returns each score's bin, among `bins` equal ones from 0 to 1. The last includes 1."""
    numbers = np.floor((np.asarray(scores) + SLACK) * bins)
    return np.asarray(np.clip(numbers, 0, bins - 1), np.int64)


def bar(size: int, number: int, bins: int) -> HistogramBar:
    """Returns the bar for `size` scores in bin `number` of `bins`. Every other bar has a tick."""
    low, high = number / bins, (number + 1) / bins
    return HistogramBar(size, f"{low:g}" if number % 2 == 0 else "", f"{low:g} to {high:g}")


def groups_section(groups: Sequence[ReportGroup], about: str, first_role: str) -> Iterator[str]:
    """Yields a heading that says `about`, and a card for each group, the largest first.

    A card shows the group's first row, labelled `first_role`, and folds the others away.
    """

    def shown(row: ReportRow, role: str = "") -> CardRecord:
        """Returns the row with each cell cut to its beginning."""
        cells = {name: highlights.beginning(text, 200) for name, text in cell_texts(row).items()}
        return CardRecord(role, row.where, cells)

    if groups:
        yield page.heading("Largest groups", about)
    for size, (first, *others), _ in sorted(groups, key=lambda group: -group.size):
        fold_label = counted(size - 1, "other row")
        if len(others) != size - 1:
            fold_label = f"{len(others)} of the {fold_label}"
        figure = f"{page.short_count(size)}×"
        yield page.card(figure, [shown(first, first_role)], list(map(shown, others)), fold_label)


def cell_texts(row: ReportRow) -> dict[str, str]:
    """Returns each of the row's cells as text, by the name of its field."""
    return {str(name): as_text(value) for name, value in row.cells.items()}


def whole_text(row: ReportRow) -> str:
    """Returns the row's cells as one text, with a line break between them."""
    return "\n".join(cell_texts(row).values())


def score_label(score: float) -> str:
    """Spells a score with three decimals, rounded down so that only equal records show 1."""
    if score >= 1:
        return "1"
    thousandths = min(math.floor((score + SLACK) * 1000), 999)
    return f"{thousandths / 1000:.3f}"
