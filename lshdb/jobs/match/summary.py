"""Words what a match compared and what it found, for its notes and its report."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lshdb.files.listener import counted
from lshdb.jobs.match.compared_fields import FieldPair
from lshdb.jobs.match.decisions.assignment import Assignment
from lshdb.jobs.match.record_table import RecordTable
from lshdb.jobs.match.scores.pairs import ScoredPairs
from lshdb.keywords import option


def describe_weights(table: RecordTable, weights: Mapping[str, float]) -> str:
    """Says which fields counted, as in `compared name, city (weight 0.40); not id`."""
    used = (
        f"{name} (weight {weight:.2f})" if weight < 0.995 else name
        for name, weight in weights.items()
    )
    compared = f"compared {', '.join(used) or 'nothing'}"
    others = ", ".join(name for name in table.names if name not in weights)
    return f"{compared}; not {others}" if others else compared


def report_settings(
    tables: Sequence[RecordTable],
    weights: Sequence[Mapping[str, float]],
    basis: str,
    block: Sequence[FieldPair],
) -> dict[str, str]:
    """Returns the settings that the report lists, by their labels."""
    settings = {
        table.label: describe_weights(table, used)
        for table, used in zip(tables, weights, strict=True)
    }
    settings["Kept"] = basis or "every best hit"
    if block:
        names = (left if left == right else f"{left}={right}" for left, right in block)
        settings["Must be equal"] = ", ".join(names)
    return settings


def totals(tables: Sequence[RecordTable], pairs: ScoredPairs, alone: int) -> dict[str, int]:
    """Returns the totals for the report and the summary, by label. `alone` counts the unpaired."""
    count = tables[0].count
    if len(tables) == 1:
        groups = len(np.unique(pairs.left))
        return {"Records": count, "Groups": groups, "Grouped": count - alone, "Alone": alone}
    sizes = {"Left records": count, "Right records": tables[1].count}
    return sizes | {"Paired": count - alone, "Unmatched": alone}


def closing_notes(
    counts: Mapping[str, int], assignment: Assignment, threshold: float | None
) -> Iterator[str]:
    """Yields the job's last notes: on ties, and on how many records were paired and why.

    `counts` is from `totals`, and `threshold` is None if the match decided for itself.
    """
    advice = f"; {option('report')} shows samples, and {option('threshold')} sets a least score"
    advice = advice if threshold is None else ""
    if "Groups" in counts:
        done = f"{counts['Grouped']:,} of {counted(counts['Records'], 'record')}"
        done += f" are in {counted(counts['Groups'], 'group')}"
        yield f"{done}, {assignment.basis}{advice}" if assignment.basis else done
        return
    verdicts = assignment.judge(assignment.pairs.best(1))
    if ties := int(verdicts.is_tie.sum()):
        yield (
            f"{counted(ties, 'tie')}, where another right record is as good as the one given; "
            f"{option('details', True)} shows which"
        )
    done = f"paired {counts['Paired']:,} of {counted(counts['Left records'], 'record')}"
    if assignment.basis:
        yield f"{done}, {assignment.basis}{advice}"
    else:
        likely = int(verdicts.is_likely.sum())
        yield (
            f"{done}; a best hit need not be a match: about {likely:,} "
            f"{'seems' if likely == 1 else 'seem'} to have a partner, and {option('unmatched')} "
            f"or {option('one_to_one', True)} keeps only the likely pairs"
        )
