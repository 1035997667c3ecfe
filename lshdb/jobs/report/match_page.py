"""The report of `match`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.files.listener import counted
from lshdb.files.output import Output
from lshdb.jobs.report import highlights, page
from lshdb.jobs.report.highlights import TextSpan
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
_WORD_WITH_NUMBER = re.compile(r"([^\W_]*\d[^\W_]*|\b(?:[IVX]+|i{2,3}|iv)\b)")
_PIECE = re.compile(r"\d+|[^\W\d_]+")
_VERDICTS = {"match": "Match", "unsure": "Unsure", "no": "No match"}


class ReportVerdict(NamedTuple):
    """What a match made of a pair, and the record that came next, if any, with its score."""

    verdict: str  # "match", "unsure" or "no"
    is_kept: bool
    runner_up: ReportRow | None
    runner_up_score: float


def write_match_report(
    output: Output,
    *,
    source: str,
    counts: Mapping[str, int],
    settings: Mapping[str, str],
    threshold: float,
    scores: ArrayLike,
    pair_at: Callable[[int], ReportPair],
    verdict_at: Callable[[int], ReportVerdict] | None = None,
    groups: Sequence[ReportGroup] = (),
    notes: Sequence[str] = (),
) -> None:
    """Writes the page by which a person chooses the threshold of a `match`.

    It opens with `source` as its title, the `counts`, the `settings`, and the `notes` as warnings.
    It then has a histogram of the `scores`, those under the threshold too, sample pairs from each
    tenth of their range, and the largest `groups`. `pair_at` returns the pair at a position in
    `scores`, and `verdict_at` the verdict on it. They are called for the samples only.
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
        about = (
            "Spread evenly over each range. The words that both records have are marked in blue, "
            "and the parts of codes that differ in red."
        )

        def card_at(position: int) -> str:
            return _match_card(
                pair_at(position), verdict_at(position) if verdict_at else None, threshold
            )

        parts += [page.heading("Sample pairs", about), *_sample_sections(values, card_at)]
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


def _sample_sections(scores: NDArray[np.float64], card_at: Callable[[int], str]) -> Iterator[str]:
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
            yield card_at(position)


def _match_card(pair: ReportPair, verdict: ReportVerdict | None, threshold: float) -> str:
    """Returns the HTML of two records side by side, and of the runner-up beside them."""

    def shown(row: ReportRow, other: ReportRow, role: str) -> CardRecord:
        """Returns the row's cells that are not empty, marked by what `other` has."""
        known, texts = whole_text(other), cell_texts(row)
        cells = {
            name: _with_codes_marked(highlights.shared(text, known), known)
            for name, text in texts.items()
            if text
        }
        return CardRecord(role, row.where, cells)

    roles = [_VERDICTS[verdict.verdict]] if verdict else []
    if pair.score < threshold:
        roles.append("Under the threshold")
    elif verdict and not verdict.is_kept:
        roles.append("Left out")
    records = [shown(pair.left, pair.right, ""), shown(pair.right, pair.left, " · ".join(roles))]
    if verdict and verdict.runner_up:
        role = f"Runner-up, {score_label(verdict.runner_up_score)}"
        records.append(shown(verdict.runner_up, pair.left, role))
    return page.card(score_label(pair.score), records)


def _with_codes_marked(spans: Sequence[TextSpan], other: str) -> list[TextSpan]:
    """Returns the spans with each unmarked code cut into its runs of digits and of letters.

    A run that `other` has is marked as shared. One that it lacks is marked as differing, provided
    that `other` has codes to differ from.
    """
    pieces = _PIECE.findall(other.casefold())
    known = {*pieces, *map(str.__add__, pieces, pieces[1:])}  # `LL/A` also spells `LLA`
    has_codes = _WORD_WITH_NUMBER.search(other)
    result = []
    for span in spans:
        if span.kind != "plain" or not has_codes:
            result.append(span)
            continue
        for at, part in enumerate(_WORD_WITH_NUMBER.split(span.text)):
            if at % 2 == 0:  # The odd parts are the codes.
                result.append(TextSpan("plain", part))
                continue
            for piece in _PIECE.findall(part):
                result.append(
                    TextSpan("marked" if piece.casefold() in known else "differing", piece)
                )
    return result
