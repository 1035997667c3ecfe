"""The report of `dedup`."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.files.listener import counted
from lshdb.files.output import Output
from lshdb.jobs.report import highlights, page
from lshdb.jobs.report.page import CardRecord, HistogramBar
from lshdb.jobs.report.records import (
    SLACK,
    ReportGroup,
    ReportPair,
    ReportRow,
    bar,
    bin_numbers,
    cell_texts,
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
    spared: Sequence[ReportPair] = (),
    notes: Sequence[str] = (),
) -> None:
    """Writes the page by which a person checks what `dedup` dropped.

    It opens with `source` as its title, the `counts`, the `settings`, and the `notes` as warnings.
    `scores` has the score of every dropped copy, for a histogram. `pairs` are samples of those from
    every band, and `groups` the largest groups of copies, each with its kept row first. `spared`
    are similar rows that both stay. In `passages`, the left of each pair is a passage of the test
    set, and the right a row that contains it.
    """
    values = np.asarray(scores, float)
    sections = {
        "Drops": pairs,
        "Largest groups": groups,
        "Similar rows that were kept": spared,
        "Contained passages": passages,
    }
    parts = [page.summary(counts, settings, notes), page.contents(filter(sections.get, sections))]
    if len(values):
        about = "How alike each dropped row is to the row that was kept in its place. "
        about += "A bar leads to its samples."
        parts += [page.heading("Scores", about), page.histogram(_drop_bars(values, threshold))]
    elif not passages:
        about = "No row is a copy of another."
        parts.append(page.heading("No duplicates", about))
    if pairs:
        about = (
            "Samples from every band, the closest calls first. "
            "If these are not duplicates, raise the threshold."
        )
        parts += [page.heading("Drops", about), *_band_sections(pairs, values, threshold)]
    if groups:
        about = "One row of each was kept. Below it are some of the others, and how they differ."
        parts.append(page.heading("Largest groups", about))
        parts += map(_group_card, sorted(groups, key=lambda group: -group.size))
    if spared:
        about = (
            "These pairs reach the threshold, but both rows stay, since what differs is content "
            "and no mere edit. The samples are spread over their scores, the most similar first."
        )
        parts.append(page.heading("Similar rows that were kept", about))
        ordered = sorted(spared, key=lambda pair: -pair.score)
        parts += (_pair_card(pair, "Also kept") for pair in ordered)
    if passages:
        about = "Some of the rows that were dropped for a passage, which is marked in them."
        parts += [page.heading("Contained passages", about), *map(_passage_card, passages)]
    with output.open() as stream:
        stream.write(page.document(f"Duplicates in {source}", parts))


def score_bands(scores: ArrayLike, threshold: float) -> NDArray[np.int64]:
    """Returns each score's band, of some five from the threshold up and one for exactly 1."""
    values, count = np.asarray(scores, float), _band_count(threshold)
    return np.where(values < 1, bin_numbers(values, count), count)


def _band_count(threshold: float) -> int:
    """Returns how many bands there would be from 0 to 1. Each is five bars of the histogram."""
    return next(count for count in (40, 20, 10, 4) if (1 - threshold) * 5 * count < 25 + SLACK)


def _drop_bars(scores: NDArray[np.float64], threshold: float) -> list[HistogramBar]:
    """Returns some twenty bars from the threshold to 1, and one apart for exactly 1."""
    bands = _band_count(threshold)
    bins = 5 * bands
    inexact = bin_numbers(scores[scores < 1], bins)
    sizes = np.bincount(inexact, minlength=bins).tolist()
    first = int(inexact.min(initial=int(bin_numbers(min(threshold, 0.95), bins))))
    bars = [
        bar(sizes[number], number, bins)._replace(anchor=f"band-{number // 5}")
        for number in range(first, bins)
    ]
    exact = len(scores) - len(inexact)
    return [*bars, HistogramBar(exact, "1", "exactly 1", "apart", f"band-{bands}")]


def _band_sections(
    pairs: Sequence[ReportPair], scores: NDArray[np.float64], threshold: float
) -> Iterator[str]:
    """Yields for each band of scores that has samples a subheading and those, the lowest first."""
    count = _band_count(threshold)
    sizes = np.bincount(score_bands(scores, threshold), minlength=count + 1).tolist()
    ordered = sorted(pairs, key=lambda pair: pair.score)
    for band, members in groupby(ordered, lambda pair: int(score_bands(pair.score, threshold))):
        samples = list(members)
        low = max(band / count, threshold)
        title = f"{low:g} to {(band + 1) / count:g}" if band < count else "Exactly 1"
        remark = f"{len(samples)} of {counted(sizes[band], 'drop')}"
        yield page.subheading(title, remark, f"band-{band}")
        yield from (_pair_card(pair, "Dropped") for pair in samples)


def _differences(kept: ReportRow, other: ReportRow, role: str) -> tuple[CardRecord, CardRecord]:
    """Returns a kept row and another, which has this role, with their differences marked."""
    ours, theirs = cell_texts(kept), cell_texts(other)
    if len(ours) == len(theirs) == 1:  # The older file may call its text something else.
        ours = dict(zip(theirs, ours.values(), strict=True))
    our_spans, their_spans = {}, {}
    for name in ours | theirs:
        texts = ours.get(name, ""), theirs.get(name, "")
        our_spans[name], their_spans[name] = highlights.differences(*texts)
    left = CardRecord("Kept", kept.where, our_spans, "left")
    return left, CardRecord(role, other.where, their_spans, "right")


def _pair_card(pair: ReportPair, role: str) -> str:
    """Returns the HTML of a kept row beside another, with their differences marked."""
    return page.card(score_label(pair.score), _differences(pair.left, pair.right, role))


def _group_card(group: ReportGroup) -> str:
    """Returns the HTML of a group's kept row, and below it of others with what they differ in."""
    first, *others = group.rows
    cells = {name: highlights.beginning(text, 200) for name, text in cell_texts(first).items()}
    kept = page.card(f"{page.short_count(group.size)}×", [CardRecord("Kept", first.where, cells)])
    dropped = counted(group.size - 1, "dropped row")
    remarks = [f"{len(others)} of {dropped}:" if len(group.rows) < group.size else f"{dropped}:"]
    cards = []
    for other, score in zip(others, group.scores, strict=True):
        if cell_texts(other) == cell_texts(first):
            remarks.append(f"An exact copy: {other.where}")
        else:
            cards.append(_pair_card(ReportPair(first, other, score), "Dropped"))
    return page.group(kept, remarks, cards)


def _passage_card(pair: ReportPair) -> str:
    """Returns the HTML of a test passage beside the dropped row, in which it is marked."""
    wanted, text = whole_text(pair.left), whole_text(pair.right)
    left = CardRecord("Passage", pair.left.where, {"": highlights.beginning(wanted)})
    right = CardRecord("Dropped", pair.right.where, {"": highlights.passage(wanted, text)}, "right")
    return page.card(score_label(pair.score), [left, right])
