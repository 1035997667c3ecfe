"""Choosing the drops that the HTML report shows, and fetching their texts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshdb.files.output import Output
from lshdb.jobs.dedup.decontamination import PassageFinder
from lshdb.jobs.dedup.drops import DedupCounts, DropEntries, DropLog, DropReason, is_for_a_row
from lshdb.jobs.dedup.indexes import OldIndex
from lshdb.jobs.dedup.near_duplicates import DedupRules
from lshdb.jobs.dedup.reading.batches import ComparedBatch
from lshdb.jobs.dedup.reading.cells import NestedCell, cell_text, row_text
from lshdb.jobs.dedup.row_locations import RowLocation
from lshdb.jobs.report import ReportGroup, ReportPair, ReportRow, write_dedup_report
from lshdb.jobs.report.dedup_page import score_bands

# How many of each the report shows.
_SOURCES = 3
_PAIRS_PER_BAND = 6
_SPARED = 12
_PASSAGES = 10
_GROUPS = 10
_COPIES_PER_GROUP = 3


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
    """Writes the report of sample drops, the largest groups, spared rows and some passages.

    The texts come from `batches`, a second reading of the old rows and the new, and from the test
    set and the indexes that the rows were screened against.
    """
    entries = drops.entries()
    has_passage = entries["reason"] == DropReason.PASSAGE
    copies = entries[~has_passage]
    bands = score_bands(copies["score"], rules.threshold)
    by_band = (_spread(copies[bands == band], _PAIRS_PER_BAND) for band in np.unique(bands))
    samples = np.concatenate([copies[:0], *by_band])
    all_spared = drops.spared()
    spared = _spread(all_spared, _SPARED)
    contaminated = _lowest_scores(entries[has_passage], _PASSAGES)
    groups = _largest_groups(entries[is_for_a_row(entries)])

    pairs = np.concatenate([samples, spared, contaminated])
    shown = {*pairs["row"].tolist(), *pairs["other"][is_for_a_row(pairs)].tolist()}
    shown.update(row for _, members, _ in groups for row in members)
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
        counts=_labelled(drops.counts(), len(all_spared)),
        settings={
            "Threshold": f"{rules.threshold:g}",
            "Compared": ", ".join(heading.fields),
            "Rules": "loose" if rules.loose else "strict" if rules.strict else "default",
            "Keep": str(rules.keep),
        },
        threshold=rules.threshold,
        notes=heading.notes,
        scores=copies["score"],
        groups=[
            ReportGroup(size, [rows[row] for row in members], scores)
            for size, members, scores in groups
        ],
        pairs=list(map(pair, samples.tolist(), drops.cause_locations(samples))),
        spared=list(map(pair, spared.tolist(), drops.cause_locations(spared))),
        passages=list(map(pair, contaminated.tolist(), drops.cause_locations(contaminated))),
    )


def _lowest_scores(drops: DropEntries, count: int) -> DropEntries:
    """Returns the `count` drops with the lowest scores, the lowest first."""
    return drops[np.argsort(drops["score"], kind="stable")[:count]]


def _spread(drops: DropEntries, count: int) -> DropEntries:
    """Returns up to `count` of the drops, evenly spaced from the lowest score to the highest."""
    places = np.linspace(0, len(drops) - 1, min(count, len(drops))).astype(int)
    return _lowest_scores(drops, len(drops)).take(places)


def _largest_groups(drops: DropEntries) -> list[tuple[int, list[int], list[float]]]:
    """Returns of each large group its size, its kept row and some copies, and their scores."""
    kept_rows, copy_counts = np.unique(drops["other"], return_counts=True)
    groups = []
    for group in np.argsort(-copy_counts, kind="stable")[:_GROUPS]:
        kept = int(kept_rows[group])
        copies = _spread(drops[drops["other"] == kept], _COPIES_PER_GROUP)
        members = [kept, *copies["row"].tolist()]
        groups.append((1 + int(copy_counts[group]), members, copies["score"].tolist()))
    return groups


def _labelled(counts: DedupCounts, spared: int) -> dict[str, int]:
    """Returns the counts by the labels of their tiles, without the reasons that dropped nothing."""
    tiles = {"Rows read": counts["read"], "Kept": counts["kept"], "Dropped": counts["dropped"]}
    reasons = {"In the old data": counts["against"], "With a passage": counts["containing"]}
    reasons["Similar, but kept"] = spared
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
            found.append(dict(_named_texts(batch, position)))
        first_row += len(batch.rows)
    return found


def _named_texts(batch: ComparedBatch, position: int) -> Iterator[tuple[str, str]]:
    """Yields the name and the text of each of a row's cells, with nested ones as their leaves."""
    for name, cells in batch.cells.items():
        if isinstance(cell := cells[position], NestedCell):
            yield from ((name + leaf.path, leaf.text) for leaf in cell)
        else:
            yield name, cell_text(cell)
