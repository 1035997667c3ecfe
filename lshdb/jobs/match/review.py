"""What the report of a match shows."""

from collections.abc import Mapping, Sequence

import numpy as np

from lshdb.files.output import Output
from lshdb.jobs.match.choosing import Outcome
from lshdb.jobs.match.sides import Records
from lshdb.jobs.report import Group, Pair, Row, write_match_report

_GROUPS, _MEMBERS = 10, 4


def write_report(
    output: Output,
    tables: Sequence[Records],
    compared: Sequence[Sequence[str]],
    outcome: Outcome,
    counts: Mapping[str, int],
    settings: Mapping[str, str],
) -> None:
    """Shows each table's `compared` fields."""
    columns = [
        {name: table.cells(name) for name in names}
        for table, names in zip(tables, compared, strict=True)
    ]

    def row(side: int, at: int) -> Row:
        cells = {name: column[at] for name, column in columns[side].items()}
        return Row(tables[side].place(at), cells)

    def pair_at(at: int) -> Pair:
        left, right, score = (values[at].item() for values in outcome.review)
        return Pair(row(0, left), row(-1, right), score)

    groups, pairs = [], outcome.pairs
    if len(tables) == 1:
        heads, firsts, sizes = np.unique(pairs.left, return_index=True, return_counts=True)
        for at in np.argsort(-sizes, kind="stable")[:_GROUPS]:
            members = [heads[at], *pairs.right[firsts[at] :][: min(sizes[at], _MEMBERS)]]
            groups.append(Group(int(sizes[at]) + 1, [row(0, int(member)) for member in members]))
    write_match_report(
        output,
        source=" and ".join(table.label for table in tables),
        counts=counts,
        settings=settings,
        threshold=outcome.threshold,
        scores=outcome.review.score,
        pair_at=pair_at,
        groups=groups,
    )
