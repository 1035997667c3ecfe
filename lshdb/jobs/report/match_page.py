"""The report of `match`."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.files.listener import counted
from lshdb.files.output import Output
from lshdb.jobs.report import highlights, page
from lshdb.jobs.report.page import CardRecord, HistogramBar
from lshdb.jobs.report.records import (
    ReportGroup,
    ReportPair,
    ReportRow,
    bar,
    bin_numbers,
    cell_texts,
    groups_section,
    score_label,
    whole_text,
)

_SAMPLES = 4  # pairs shown for each tenth of the scores.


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
    parts += groups_section(groups, "The records of a group were taken for the same thing.", "")
    with output.open() as stream:
        stream.write(page.document(f"Matches: {source}", parts))


def _match_bars(scores: NDArray[np.float64], threshold: float) -> list[HistogramBar]:
    """Returns twenty bars from 0 to 1 that link to their samples, faint under the threshold."""
    bins, bars = 20, []
    for number, size in enumerate(np.bincount(bin_numbers(scores, bins), minlength=bins).tolist()):
        style = "under" if (number + 1) / bins <= threshold else ""
        bars.append(bar(size, number, bins)._replace(style=style, anchor=f"from-{number // 2}"))
    return bars


def _sample_sections(
    scores: NDArray[np.float64], threshold: float, pair_at: Callable[[int], ReportPair]
) -> Iterator[str]:
    """Yields a subheading and evenly spread pairs for each tenth of the scores, best first."""
    order = np.argsort(-scores, kind="stable")
    tenths, above = bin_numbers(scores[order], 10), 0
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


def _match_card(pair: ReportPair, threshold: float) -> str:
    """Returns the HTML of two records side by side, with the words marked that both have."""

    def shown(row: ReportRow, other: ReportRow, role: str) -> CardRecord:
        """Returns the row's cells that are not empty, with the words marked that `other` has."""
        known, texts = whole_text(other), cell_texts(row)
        cells = {name: highlights.shared(text, known) for name, text in texts.items() if text}
        return CardRecord(role, row.where, cells)

    verdict = "Under the threshold" if pair.score < threshold else ""
    records = [shown(pair.left, pair.right, ""), shown(pair.right, pair.left, verdict)]
    return page.card(score_label(pair.score), records)
