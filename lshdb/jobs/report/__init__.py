"""The HTML reports of `dedup` and `match`: one file each, for a person to judge the result by.

highlights  which parts of a text are shown, and which of them are marked
page        the HTML, and the only place where users' text enters it
style       the style sheet
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.files.listener import counted
from lshdb.files.output import Output, as_text
from lshdb.jobs.report import highlights, page
from lshdb.jobs.report.page import CardRecord, HistogramBar

_SAMPLES = 4  # pairs shown for each tenth of the scores.
_SLACK = 1e-6  # 0.85 must not fall into the bar below it, even from a 32-bit float.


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
    parts += _groups_section(groups, "One row of each was kept.", "Kept")
    if passages:
        about = "Some of the rows that were dropped for a passage, which is marked in them."
        parts += [page.heading("Contained passages", about), *map(_passage_card, passages)]
    with output.open() as stream:
        stream.write(page.document(f"Duplicates in {source}", parts))


def write_match_report(
    output: Output,
    *,
    source: str,
    counts: Mapping[str, int],
    settings: Mapping[str, str],
    threshold: float,
    scores: ArrayLike,
    pair_at: Callable[[int], ReportPair],
    groups: Sequence[ReportGroup] = (),
    notes: Sequence[str] = (),
) -> None:
    """Writes the page by which a person chooses the threshold of a `match`.

    It opens with `source` as its title, the `counts`, the `settings`, and the `notes` as warnings.
    It then has a histogram of the `scores`, those under the threshold too, sample pairs from each
    tenth of their range, and the largest `groups`. `pair_at` returns the pair at a position in
    `scores`, and is called for the samples only.
    """
    values = np.asarray(scores, float)
    parts = [page.summary(counts, settings, notes)]
    if len(values):
        about = (
            "A best hit need not be a match: a record with no partner still has a nearest one. "
            "Read down the samples, and set the threshold where the pairs stop being right. "
            "A bar leads to its samples."
        )
        chart = page.histogram(_match_bars(values, threshold), threshold or None)
        parts += [page.heading("Scores", about), chart]
        about = "Spread evenly over each range. The words that both records have are marked."
        parts += [
            page.heading("Sample pairs", about),
            *_sample_sections(values, threshold, pair_at),
        ]
    else:
        parts.append(page.heading("No pairs", "No record has anything in common with another."))
    parts += _groups_section(groups, "The records of a group were taken for the same thing.", "")
    with output.open() as stream:
        stream.write(page.document(f"Matches: {source}", parts))


def _bin_numbers(scores: ArrayLike, bins: int) -> NDArray[np.int64]:
    """Returns each score's bin, among `bins` equal ones from 0 to 1. The last includes 1."""
    numbers = np.floor((np.asarray(scores) + _SLACK) * bins)
    return np.asarray(np.clip(numbers, 0, bins - 1), np.int64)


def _bar(size: int, number: int, bins: int) -> HistogramBar:
    """Returns the bar for `size` scores in bin `number` of `bins`. Every other bar has a tick."""
    low, high = number / bins, (number + 1) / bins
    return HistogramBar(size, f"{low:g}" if number % 2 == 0 else "", f"{low:g} to {high:g}")


def _drop_bars(scores: NDArray[np.float64], threshold: float) -> list[HistogramBar]:
    """Returns about twenty bars at most from the threshold to 1, and one apart for exactly 1."""
    bins = next(count for count in (200, 100, 50, 20) if (1 - threshold) * count < 20 + _SLACK)
    inexact = _bin_numbers(scores[scores < 1], bins)
    sizes = np.bincount(inexact, minlength=bins).tolist()
    first = int(inexact.min(initial=int(_bin_numbers(min(threshold, 0.95), bins))))
    bars = [_bar(sizes[number], number, bins) for number in range(first, bins)]
    return [*bars, HistogramBar(len(scores) - len(inexact), "1", "exactly 1", "apart")]


def _match_bars(scores: NDArray[np.float64], threshold: float) -> list[HistogramBar]:
    """Returns twenty bars from 0 to 1 that link to their samples, faint under the threshold."""
    bins, bars = 20, []
    for number, size in enumerate(np.bincount(_bin_numbers(scores, bins), minlength=bins).tolist()):
        style = "under" if (number + 1) / bins <= threshold else ""
        bars.append(_bar(size, number, bins)._replace(style=style, anchor=f"from-{number // 2}"))
    return bars


def _sample_sections(
    scores: NDArray[np.float64], threshold: float, pair_at: Callable[[int], ReportPair]
) -> Iterator[str]:
    """Yields a subheading and evenly spread pairs for each tenth of the scores, best first."""
    order = np.argsort(-scores, kind="stable")
    tenths, above = _bin_numbers(scores[order], 10), 0
    for tenth in reversed(range(10)):
        positions = order[tenths == tenth]
        if not len(positions):
            continue
        above += len(positions)
        remark = (
            f"{counted(len(positions), 'pair')}. A threshold of {tenth / 10:g} keeps "
            f"{above:,} of {len(scores):,} ({above / len(scores):.0%})."
        )
        yield page.subheading(f"{tenth / 10:g} to {(tenth + 1) / 10:g}", remark, f"from-{tenth}")
        spread = (np.arange(_SAMPLES) + 0.5) * len(positions) // _SAMPLES
        for position in positions[np.unique(spread.astype(int))].tolist():
            yield _match_card(pair_at(position), threshold)


def _drop_card(pair: ReportPair) -> str:
    """Returns the HTML of a kept row beside a dropped one, with their differences marked."""
    kept, dropped = _cell_texts(pair.left), _cell_texts(pair.right)
    if len(kept) == len(dropped) == 1:  # The older file may call its text something else.
        kept = dict(zip(dropped, kept.values(), strict=True))
    kept_spans, dropped_spans = {}, {}
    for name in kept | dropped:
        texts = kept.get(name, ""), dropped.get(name, "")
        kept_spans[name], dropped_spans[name] = highlights.differences(*texts)
    left = CardRecord("Kept", pair.left.where, kept_spans, "left")
    right = CardRecord("Dropped", pair.right.where, dropped_spans, "right")
    return page.card(_score_label(pair.score), [left, right])


def _passage_card(pair: ReportPair) -> str:
    """Returns the HTML of a test passage beside the dropped row, in which it is marked."""
    wanted, text = _whole_text(pair.left), _whole_text(pair.right)
    left = CardRecord("Passage", pair.left.where, {"": highlights.beginning(wanted)})
    right = CardRecord("Dropped", pair.right.where, {"": highlights.passage(wanted, text)}, "right")
    return page.card(_score_label(pair.score), [left, right])


def _match_card(pair: ReportPair, threshold: float) -> str:
    """Returns the HTML of two records side by side, with the words marked that both have."""

    def shown(row: ReportRow, other: ReportRow, role: str) -> CardRecord:
        """Returns the row's cells that are not empty, with the words marked that `other` has."""
        known, texts = _whole_text(other), _cell_texts(row)
        cells = {name: highlights.shared(text, known) for name, text in texts.items() if text}
        return CardRecord(role, row.where, cells)

    verdict = "Under the threshold" if pair.score < threshold else ""
    records = [shown(pair.left, pair.right, ""), shown(pair.right, pair.left, verdict)]
    return page.card(_score_label(pair.score), records)


def _groups_section(groups: Sequence[ReportGroup], about: str, first_role: str) -> Iterator[str]:
    """Yields a heading that says `about`, and a card for each group, the largest first.

    A card shows the group's first row, labelled `first_role`, and folds the others away.
    """

    def shown(row: ReportRow, role: str = "") -> CardRecord:
        """Returns the row with each cell cut to its beginning."""
        cells = {name: highlights.beginning(text, 200) for name, text in _cell_texts(row).items()}
        return CardRecord(role, row.where, cells)

    if groups:
        yield page.heading("Largest groups", about)
    for size, (first, *others) in sorted(groups, key=lambda group: -group.size):
        fold_label = counted(size - 1, "other row")
        if len(others) != size - 1:
            fold_label = f"{len(others)} of the {fold_label}"
        figure = f"{page.short_count(size)}×"
        yield page.card(figure, [shown(first, first_role)], list(map(shown, others)), fold_label)


def _cell_texts(row: ReportRow) -> dict[str, str]:
    """Returns each of the row's cells as text, by the name of its field."""
    return {str(name): as_text(value) for name, value in row.cells.items()}


def _whole_text(row: ReportRow) -> str:
    """Returns the row's cells as one text, with a line break between them."""
    return "\n".join(_cell_texts(row).values())


def _score_label(score: float) -> str:
    """Spells a score with three decimals, rounded down so that only equal records show 1."""
    if score >= 1:
        return "1"
    thousandths = min(math.floor((score + _SLACK) * 1000), 999)
    return f"{thousandths / 1000:.3f}"
