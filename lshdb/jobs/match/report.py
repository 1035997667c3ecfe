"""Writes the HTML report of a match."""

from collections.abc import Mapping, Sequence

import numpy as np

from lshdb.files.output import Output
from lshdb.jobs.match.decisions.assignment import Assignment
from lshdb.jobs.match.record_table import RecordTable
from lshdb.jobs.report import ReportGroup, ReportPair, ReportRow, write_match_report
from lshdb.jobs.report.match_page import ReportVerdict

_GROUPS = 10  # The largest so many are shown,
_MEMBERS = 4  # each with its head and so many other members.


def write_report(
    output: Output,
    tables: Sequence[RecordTable],
    compared: Sequence[Sequence[str]],
    assignment: Assignment,
    threshold: float | None,
    counts: Mapping[str, int],
    settings: Mapping[str, str],
) -> None:
    """Writes a page of sample pairs at each score and, for one table, its largest groups.

    `compared` has, for each table, the fields to show. `threshold` is None if the match decided
    for itself. `counts` and `settings` are listed by their labels.
    """
    columns = [
        {name: table.cells(name) for name in names}
        for table, names in zip(tables, compared, strict=True)
    ]

    def row(side: int, at: int) -> ReportRow:
        cells = {name: column[at] for name, column in columns[side].items()}
        return ReportRow(tables[side].place(at), cells)

    def pair_at(at: int) -> ReportPair:
        left, right, score = (values[at].item() for values in assignment.review)
        return ReportPair(row(0, left), row(-1, right), score)

    def verdict_at(at: int) -> ReportVerdict:
        verdicts = assignment.judge(assignment.review.take(slice(at, at + 1)))
        is_kept = (
            verdicts.is_likely[0] if threshold is None else assignment.review.score[at] >= threshold
        )
        other = int(verdicts.runner_up[0])
        runner_up = row(-1, other) if other >= 0 else None
        return ReportVerdict(
            str(verdicts.verdict[0]), bool(is_kept), runner_up, float(verdicts.runner_up_score[0])
        )

    groups, pairs = [], assignment.pairs
    if len(tables) == 1:
        heads, firsts, sizes = np.unique(pairs.left, return_index=True, return_counts=True)
        for at in np.argsort(-sizes, kind="stable")[:_GROUPS]:
            members = [heads[at], *pairs.right[firsts[at] :][: min(sizes[at], _MEMBERS)]]
            groups.append(
                ReportGroup(int(sizes[at]) + 1, [row(0, int(member)) for member in members])
            )
    write_match_report(
        output,
        source=" and ".join(table.label for table in tables),
        counts=counts,
        settings=settings,
        threshold=threshold or 0,
        scores=assignment.review.score,
        pair_at=pair_at,
        verdict_at=verdict_at,
        groups=groups,
    )
