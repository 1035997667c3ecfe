"""The report of `dedup`."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.files.output import Output
from lshdb.jobs.report import highlights, page
from lshdb.jobs.report.page import CardRecord, HistogramBar
from lshdb.jobs.report.records import (
    SLACK,
    ReportGroup,
    ReportPair,
    bar,
    bin_numbers,
    cell_texts,
    groups_section,
    score_label,
    whole_text,
)


def write_dedup_report(
    output: Output,
    *,
    source: str,
    counts: Mapping[str, int],
    settings: Mapping[str, str],
    threshold: float,
    scores: ArrayLike,
    groups: Sequence[ReportGroup],
    pairs: Sequence[ReportPair],
    passages: Sequence[ReportPair] = (),
    notes: Sequence[str] = (),
) -> None:
    """Writes the page by which a person checks what `dedup` dropped.

    It opens with `source` as its title, the `counts`, the `settings`, and the `notes` as warnings.
    `scores` has the score of every dropped copy, for a histogram. `pairs` are the least similar
    of those, and `groups` the largest groups of copies. In `passages`, the left of each pair is a
    passage of the test set, and the right a row that contains it.
    """
    values = np.asarray(scores, float)
    parts = [page.summary(counts, settings, notes)]
    if len(values):
        about = "How alike each dropped row is to the row that was kept in its place."
        parts += [page.heading("Scores", about), page.histogram(_drop_bars(values, threshold))]
    elif not passages:
        about = f"No row has a score of {threshold:g} or more with another."
        parts.append(page.heading("No duplicates", about))
    if pairs:
        about = (
            "The closest calls come first, with their differences marked. If these are not "
            "duplicates, raise the threshold."
        )
        parts.append(page.heading("Least similar drops", about))
        parts += map(_drop_card, sorted(pairs, key=lambda pair: pair.score))
    parts += groups_section(groups, "One row of each was kept.", "Kept")
    if passages:
        about = "Some of the rows that were dropped for a passage, which is marked in them."
        parts += [page.heading("Contained passages", about), *map(_passage_card, passages)]
    with output.open() as stream:
        stream.write(page.document(f"Duplicates in {source}", parts))


def _drop_bars(scores: NDArray[np.float64], threshold: float) -> list[HistogramBar]:
    """Returns about twenty bars at most from the threshold to 1, and one apart for exactly 1."""
    bins = next(count for count in (200, 100, 50, 20) if (1 - threshold) * count < 20 + SLACK)
    inexact = bin_numbers(scores[scores < 1], bins)
    sizes = np.bincount(inexact, minlength=bins).tolist()
    first = int(inexact.min(initial=int(bin_numbers(min(threshold, 0.95), bins))))
    bars = [bar(sizes[number], number, bins) for number in range(first, bins)]
    return [*bars, HistogramBar(len(scores) - len(inexact), "1", "exactly 1", "apart")]


def _drop_card(pair: ReportPair) -> str:
    """Returns the HTML of a kept row beside a dropped one, with their differences marked."""
    kept, dropped = cell_texts(pair.left), cell_texts(pair.right)
    if len(kept) == len(dropped) == 1:  # The older file may call its text something else.
        kept = dict(zip(dropped, kept.values(), strict=True))
    kept_spans, dropped_spans = {}, {}
    for name in kept | dropped:
        texts = kept.get(name, ""), dropped.get(name, "")
        kept_spans[name], dropped_spans[name] = highlights.differences(*texts)
    left = CardRecord("Kept", pair.left.where, kept_spans, "left")
    right = CardRecord("Dropped", pair.right.where, dropped_spans, "right")
    return page.card(score_label(pair.score), [left, right])


def _passage_card(pair: ReportPair) -> str:
    """Returns the HTML of a test passage beside the dropped row, in which it is marked."""
    wanted, text = whole_text(pair.left), whole_text(pair.right)
    left = CardRecord("Passage", pair.left.where, {"": highlights.beginning(wanted)})
    right = CardRecord("Dropped", pair.right.where, {"": highlights.passage(wanted, text)}, "right")
    return page.card(score_label(pair.score), [left, right])
