"""Choosing the drops that the HTML report shows, and fetching their texts."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshdb.files.output import Output
from lshdb.jobs.dedup.decontamination import PassageFinder
from lshdb.jobs.dedup.drops import DedupCounts, DropEntries, DropLog, DropReason, is_for_a_row
from lshdb.jobs.dedup.indexes import OldIndex
from lshdb.jobs.dedup.near_duplicates import DedupRules
from lshdb.jobs.dedup.reading import ComparedBatch
from lshdb.jobs.dedup.row_locations import RowLocation
from lshdb.jobs.dedup.shingles import row_text
from lshdb.jobs.report import ReportGroup, ReportPair, ReportRow, write_dedup_report

# How many of each the report shows.
_SOURCES = 3
_PAIRS = 30
_PASSAGES = 10
_GROUPS = 10
_COPIES_PER_GROUP = 4


class ReportHeading(NamedTuple):
    """What a report opens with: the sources' names, the compared fields, and the warnings."""

    sources: Sequence[str]
    fields: Sequence[str]
    notes: Sequence[str]


def write_report(
    output: Output,
    heading: ReportHeading,
    rules: DedupRules,
    drops: DropLog,
    batches: Iterable[ComparedBatch],
    test_set: PassageFinder | None,
    old_indexes: Sequence[OldIndex],
) -> None:
    """Writes the report of the least similar drops, the largest groups and some passages.

    The texts come from `batches`, a second reading of the old rows and the new, and from the test
    set and the indexes that the rows were screened against.
    """
    entries = drops.entries()
    has_passage = entries["reason"] == DropReason.PASSAGE
    copies = entries[~has_passage]
    closest_calls = _lowest_scores(copies, _PAIRS)
    contaminated = _lowest_scores(entries[has_passage], _PASSAGES)
    groups = _largest_groups(entries[is_for_a_row(entries)])

    shown = {*closest_calls["row"].tolist(), *contaminated["row"].tolist()}
    shown.update(closest_calls["other"][is_for_a_row(closest_calls)].tolist())
    shown.update(row for _, members in groups for row in members)
    numbers = sorted(shown)
    locations = map(str, drops.rows.locate(numbers))
    rows = dict(zip(numbers, map(ReportRow, locations, _cells(batches, numbers)), strict=True))

    def pair(drop: tuple[int, int, int, float], cause: RowLocation) -> ReportPair:
        """Returns the cause of a drop beside the dropped row."""
        row, reason, other, score = drop
        if reason == DropReason.PASSAGE:
            text = test_set.text(other) if test_set else ""
        elif reason == DropReason.INDEXED:
            index = next(index for index in old_indexes if index.label == cause.file)
            text = index.text(cause.id) or ""
        else:
            return ReportPair(rows[other], rows[row], score)
        # The cause is one text, so the row is shown as one too.
        whole_row = ReportRow(rows[row].where, {"text": row_text(rows[row].cells.values())})
        return ReportPair(ReportRow(str(cause), {"text": text}), whole_row, score)

    source = ", ".join(heading.sources[:_SOURCES])
    write_dedup_report(
        output,
        source=f"{source}…" if len(heading.sources) > _SOURCES else source,
        counts=_labelled(drops.counts()),
        settings={
            "Threshold": f"{rules.threshold:g}",
            "Compared": ", ".join(heading.fields),
            "Keep": str(rules.keep),
        },
        threshold=rules.threshold,
        notes=heading.notes,
        scores=copies["score"],
        groups=[ReportGroup(size, [rows[row] for row in members]) for size, members in groups],
        pairs=list(map(pair, closest_calls.tolist(), drops.cause_locations(closest_calls))),
        passages=list(map(pair, contaminated.tolist(), drops.cause_locations(contaminated))),
    )


def _lowest_scores(drops: DropEntries, count: int) -> DropEntries:
    """Returns the `count` drops with the lowest scores, the lowest first."""
    return drops[np.argsort(drops["score"], kind="stable")[:count]]


def _largest_groups(drops: DropEntries) -> list[tuple[int, list[int]]]:
    """Returns the size and the first rows of the largest groups: a kept row and then its copies."""
    kept_rows, copy_counts = np.unique(drops["other"], return_counts=True)
    groups = []
    for group in np.argsort(-copy_counts, kind="stable")[:_GROUPS]:
        kept = int(kept_rows[group])
        copies = drops["row"][drops["other"] == kept][:_COPIES_PER_GROUP].tolist()
        groups.append((1 + int(copy_counts[group]), [kept, *copies]))
    return groups


def _labelled(counts: DedupCounts) -> dict[str, int]:
    """Returns the counts by the labels of their tiles, without the reasons that dropped nothing."""
    tiles = {"Rows read": counts["read"], "Kept": counts["kept"], "Dropped": counts["dropped"]}
    reasons = {"In the old data": counts["against"], "With a passage": counts["containing"]}
    return tiles | {label: count for label, count in reasons.items() if count}


def _cells(batches: Iterable[ComparedBatch], rows: Sequence[int]) -> list[Mapping[str, Any]]:
    """Returns the compared cells of these rows, whose numbers ascend and count over all batches."""
    found: list[Mapping[str, Any]] = []
    if not rows:
        return found
    first_row = 0
    for batch in batches:
        while len(found) < len(rows) and rows[len(found)] < first_row + len(batch.rows):
            position = rows[len(found)] - first_row
            found.append({name: cells[position] for name, cells in batch.cells.items()})
        first_row += len(batch.rows)
    return found
