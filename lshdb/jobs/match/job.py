"""`lshdb.match`: from the arguments to the finished table."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import Listener, OnProgress, Options, find_files
from lshdb.files.listener import counted
from lshdb.files.output import Output, Outputs, side_by_side, table_like, write_table
from lshdb.jobs.match import choosing, compared
from lshdb.jobs.match.choosing import Outcome
from lshdb.jobs.match.pairs import Pairs
from lshdb.jobs.match.scoring import Scorer, Side
from lshdb.jobs.match.sides import Records
from lshdb.limits import real, whole

PathName = str | os.PathLike[str]
Fields = str | Sequence[str] | Mapping[str, str] | None

GROUPING = 0.5  # the threshold for one table


def match(
    left: Any,
    right: Any = None,
    output: PathName | None = None,
    *,
    k: int = 1,
    one_to_one: bool = False,
    threshold: float | None = None,
    on: Fields = None,
    block: Fields = None,
    unmatched: PathName | None = None,
    report: PathName | None = None,
    skip_bad: bool = False,
    progress: OnProgress = None,
    **reading: Any,
) -> Any:
    """Pairs each record of `left` with the `k` of `right` that are most like it.

    Each is a path, a pandas, Polars or Arrow table, or a list of strings or of dicts. Returns a
    table of `left`'s kind, or a list of dicts, with `left_NAME` and `right_NAME` for every field
    and a `score` from 0 to 1. With `output` it writes that there, and returns the number of rows.

    A best hit need not be a match. `threshold` leaves out the pairs that score less; `one_to_one`
    and `unmatched`, which lists the records without a pair, choose one if none is given. With
    `one_to_one` no record is in two pairs. `on` names the fields to compare, and `block` those
    that must be equal, each as `FIELD` or `LEFT=RIGHT`. `report` is an HTML file of sample pairs.

    Without `right` it groups the records that are the same thing: each row has a `group`, that
    group's head on the left, and another member on the right.
    """
    k = whole("k", k, 1)
    if not isinstance(one_to_one, bool):
        raise InvalidTypeError(f"one_to_one must be True or False, not {one_to_one!r:.60}")
    if right is None and (k > 1 or one_to_one):
        raise InvalidValueError("-k and --one-to-one are for two tables; one table is grouped")
    if one_to_one and k > 1:
        raise InvalidValueError("pass -k or --one-to-one, not both")
    if threshold is not None:
        threshold = real("threshold", threshold, 1)
    elif right is not None and not one_to_one and unmatched is None:
        threshold = 0.0
    fields, equal = compared.links("on", on), compared.links("block", block)
    options = replace(Options.of(**reading), prose="lines")
    if options.named_fields:
        raise InvalidValueError("match takes the fields to compare as on=...")
    listener = Listener(skip_bad, progress)
    sources = {"left": left} if right is None else {"left": left, "right": right}
    files = {side: find_files(source, options, listener) for side, source in sources.items()}
    labels = {side: _label(side, source) for side, source in sources.items()}
    paths = [[file.path for file in found if file.data is None] for found in files.values()]
    if sum("-" in found for found in paths) > 1:
        raise InvalidValueError("only one table can come from standard input")
    named = [source for source in sources.values() if isinstance(source, str | os.PathLike)]

    with Outputs([*named, *paths[0], *paths[-1]]) as outputs:
        out, rest, page = outputs.table(output), outputs.table(unmatched), outputs.file(report)
        tables = [
            Records(labels[side], found, _own(options, fields + equal, at), listener)
            for at, (side, found) in enumerate(files.items())
        ]
        sides = compared.sides(tables, fields, equal, listener)
        outcome, weights = _score(sides, outputs.scratch(), k, one_to_one, threshold, listener)
        for table, used in zip(tables, weights, strict=True):
            listener.say(f"{table.label}: {_compared(table, used)}")
        listener.stage("writing")
        alone = _unpaired(tables, outcome.pairs)
        counts = _counts(tables, outcome.pairs, len(alone))
        answer = _answer(out, left, right, tables, outcome.pairs)
        if rest:
            write_table(rest, tables[0].names, zip(*tables[0].taken(alone), strict=True))
        if page:
            from lshdb.jobs.match.review import write_report

            settings = {t.label: _compared(t, w) for t, w in zip(tables, weights, strict=True)}
            settings["Threshold"] = f"{outcome.threshold:g}"
            if equal:
                settings["Must be equal"] = ", ".join("=".join(dict.fromkeys(n)) for n in equal)
            write_report(page, tables, list(map(list, weights)), outcome, counts, settings)
    listener.finish()
    listener.say(_summary(counts, outcome.threshold, threshold is None))
    return answer


def _own(options: Options, named: Sequence[compared.Link], side: int) -> Options:
    """One side's options. A row that has the fields which the user named is surely the header."""
    table = next((link[side] for link in compared.links("table", options.table)), None)
    return replace(options, table=table, text_fields=tuple(link[side] for link in named))


def _label(side: str, source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        return f"the {side} table"
    return "standard input" if source == "-" else os.fsdecode(source)


def _score(
    sides: Sequence[Side],
    scratch: Path,
    k: int,
    one_to_one: bool,
    threshold: float | None,
    listener: Listener,
) -> tuple[Outcome, list[dict[str, float]]]:
    """Also returns, for each table, the weight of each field that counted."""
    listener.stage("indexing")
    scorer = Scorer(sides)
    with scorer.searching(scratch):
        if len(sides) == 2:
            scorer.learn()
        listener.stage("matching", scorer.counts[0], "records")
        if len(sides) == 1:
            threshold = GROUPING if threshold is None else threshold
            outcome = choosing.groups(scorer, threshold, listener.advance)
        elif one_to_one:
            outcome = choosing.one_partner_each(scorer, threshold, listener.advance)
        else:
            outcome = choosing.best_partners(scorer, k, threshold, listener.advance)
    return outcome, [
        {name: weight for name, weight in zip(side.names, weights.tolist(), strict=True) if weight}
        for side, weights in zip(sides, scorer.of_columns, strict=True)
    ]


def _answer(
    output: Output | None, left: Any, right: Any, tables: Sequence[Records], pairs: Pairs
) -> Any:
    ours, theirs = pairs.left.tolist(), pairs.right.tolist()
    more = {"score": pairs.score.tolist()}
    if right is None:
        more["group"] = (pairs.ranks() == 0).cumsum().tolist()
    names = [f"left_{name}" for name in tables[0].names]
    names += [*(f"right_{name}" for name in tables[-1].names), *more]
    columns = *tables[0].taken(ours), *tables[-1].taken(theirs), *more.values()
    rows: Iterator[Sequence[Any]] = zip(*columns, strict=True)
    if output:
        return write_table(output, names, rows)
    frame = side_by_side(left, left if right is None else right, ours, theirs, more)
    return table_like(left, names, rows) if frame is None else frame


def _unpaired(tables: Sequence[Records], pairs: Pairs) -> list[int]:
    alone = np.ones(tables[0].count, bool)
    alone[pairs.left] = False
    if len(tables) == 1:
        alone[pairs.right] = False
    return list(np.flatnonzero(alone).tolist())


def _compared(table: Records, weights: Mapping[str, float]) -> str:
    """`compared name, city (weight 0.4); not id`."""
    used = (name + f" (weight {w:.2f})" * (w < 0.995) for name, w in weights.items())
    others = ", ".join(name for name in table.names if name not in weights)
    return f"compared {', '.join(used) or 'nothing'}" + f"; not {others}" * bool(others)


def _counts(tables: Sequence[Records], pairs: Pairs, alone: int) -> dict[str, int]:
    count = tables[0].count
    if len(tables) == 1:
        groups = len(np.unique(pairs.left))
        return {"Records": count, "Groups": groups, "Grouped": count - alone, "Alone": alone}
    sizes = {"Left records": count, "Right records": tables[1].count}
    return sizes | {"Paired": count - alone, "Unmatched": alone}


def _summary(counts: Mapping[str, int], threshold: float, is_default: bool) -> str:
    if "Groups" in counts:
        done = f"{counts['Grouped']:,} of {counted(counts['Records'], 'record')}"
        done += f" are in {counted(counts['Groups'], 'group')}"
    else:
        done = f"paired {counts['Paired']:,} of {counted(counts['Left records'], 'record')}"
    if not threshold:
        return f"{done}; a best hit need not be a match: --report helps to choose a --threshold"
    advice = "; --report helps to choose another --threshold" * is_default
    return f"{done}, at a score of {threshold:g} or more{advice}"
