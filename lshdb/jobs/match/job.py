"""`lshdb.match`: reads the tables, scores and pairs their records, and writes the results."""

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
from lshdb.jobs.match import assignment
from lshdb.jobs.match.assignment import Assignment
from lshdb.jobs.match.compared_fields import FieldPair, choose_columns, field_pairs
from lshdb.jobs.match.pairs import ScoredPairs
from lshdb.jobs.match.record_table import RecordTable
from lshdb.jobs.match.scoring import ComparedColumns, Scorer
from lshdb.keywords import option, suggests_keywords
from lshdb.limits import checked_float, checked_int

FieldNames = str | Sequence[str] | Mapping[str, str] | None

_GROUPING_THRESHOLD = 0.5  # the default when there is one table


@suggests_keywords
def match(
    left: Any,
    right: Any = None,
    output: str | os.PathLike[str] | None = None,
    *,
    k: int = 1,
    one_to_one: bool = False,
    threshold: float | None = None,
    on: FieldNames = None,
    block: FieldNames = None,
    unmatched: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    skip_bad: bool = False,
    progress: OnProgress = None,
    format: str | None = None,
    table: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    max_line: int | None = None,
    key_field: str | None = None,
    elements_field: str | Sequence[str] | None = None,
    text_field: str | Sequence[str] | None = None,
    meta_field: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    separator: str | None = None,
    number_rows: bool = False,
    key_prefix: str = "",
) -> Any:
    """Pairs each record of `left` with the `k` records of `right` that are most like it.

    Without `right`, it groups the records of `left` that describe the same thing.

    Args:
        left, right: Each a path, a pandas, Polars or Arrow table, or a list of strings or of
            dicts. Their columns need not agree.
        output: A file to write the result to, in the format that its name gives.
        k: The most partners for each left record.
        one_to_one: Put no record in two pairs.
        threshold: The least score of a pair, from 0 to 1. A best hit need not be a match, but by
            default each is kept. With `one_to_one` or `unmatched` the default is estimated from
            the scores, and for one table it is 0.5.
        on: The fields to compare, each as `FIELD` or `LEFT=RIGHT`, or a mapping from left names
            to right. By default, all but row numbers.
        block: The fields in which the records of a pair must be equal, given as for `on`.
        unmatched: A file to write the left records that have no pair to.
        report: An HTML file to write sample pairs at each score to.
        skip_bad: Leave out what cannot be read, with a warning, instead of raising.
        progress: A function to call with a `Progress` as the job advances, and for each note.
        format: How the files are laid out, such as "lines" for a record on each line.
        table: The sheet or database table to read, as `NAME` or `LEFT=RIGHT`.
        delimiter: The character between cells, or "tab" or "space".
        header: The line of the header, from 1, or 0 if there is none.
        encoding: The files' text encoding. Like the four above, it is detected by default.
        max_line: The longest line to accept, in MiB; 512 by default.
        key_field, elements_field, text_field, column: Refused; name the fields with `on`.
        meta_field, separator, number_rows, key_prefix: Accepted, so that one dict of reading
            options serves every job, but they do not change what is compared.

    Returns:
        A table of `left`'s kind, or else a list of dicts, with `left_NAME` and `right_NAME` for
        every field and a `score` from 0 to 1. For one table each row also has a `group` number,
        with that group's head on the left and another member on the right. With `output`, it
        returns the number of rows written instead.
    """
    k = checked_int("k", k, 1)
    if not isinstance(one_to_one, bool):
        raise InvalidTypeError(f"one_to_one must be True or False, not {one_to_one!r:.60}")
    k_option, one_to_one_option = option("k"), option("one_to_one", True)
    if right is None and (k > 1 or one_to_one):
        raise InvalidValueError(
            f"{k_option} and {one_to_one_option} are for two tables; one table is grouped"
        )
    if one_to_one and k > 1:
        raise InvalidValueError(f"pass {k_option} or {one_to_one_option}, not both")
    if threshold is not None:
        threshold = checked_float("threshold", threshold, 1)
    elif right is not None and not one_to_one and unmatched is None:
        threshold = 0.0
    on_fields, block_fields = field_pairs("on", on), field_pairs("block", block)
    options = Options.of(
        format=format,
        table=table,
        delimiter=delimiter,
        header=header,
        encoding=encoding,
        max_line=max_line,
        key_field=key_field,
        elements_field=elements_field,
        text_field=text_field,
        meta_field=meta_field,
        column=column,
        separator=separator,
        number_rows=number_rows,
        key_prefix=key_prefix,
    )
    options = replace(options, prose="lines")
    if options.named_fields:
        raise InvalidValueError(f"match takes the fields to compare as {option('on')}...")
    listener = Listener(skip_bad, progress)
    sources = {"left": left} if right is None else {"left": left, "right": right}
    files = {side: find_files(source, options, listener) for side, source in sources.items()}
    labels = {side: _label(side, source) for side, source in sources.items()}
    paths = [[file.path for file in found if file.data is None] for found in files.values()]
    if sum("-" in found for found in paths) > 1:
        raise InvalidValueError("only one table can come from standard input")
    named = [source for source in sources.values() if isinstance(source, str | os.PathLike)]

    with Outputs([*named, *paths[0], *paths[-1]]) as outputs:
        pairs_output, unmatched_output = outputs.table(output), outputs.table(unmatched)
        report_output = outputs.file(report)
        named_fields = on_fields + block_fields
        tables = [
            RecordTable(labels[side], found, _options_for_side(options, named_fields, at), listener)
            for at, (side, found) in enumerate(files.items())
        ]
        sides = choose_columns(tables, on_fields, block_fields, listener)
        assigned, weights = _assign(sides, outputs.scratch(), k, one_to_one, threshold, listener)
        for records, used in zip(tables, weights, strict=True):
            listener.say(f"{records.label}: {_describe_weights(records, used)}")
        listener.stage("writing")
        alone = _unpaired(tables, assigned.pairs)
        counts = _counts(tables, assigned.pairs, len(alone))
        answer = _result(pairs_output, left, right, tables, assigned.pairs)
        if unmatched_output:
            write_table(
                unmatched_output, tables[0].names, zip(*tables[0].columns_at(alone), strict=True)
            )
        if report_output:
            from lshdb.jobs.match.report import write_report

            settings = _report_settings(tables, weights, assigned.threshold, block_fields)
            compared = [list(used) for used in weights]
            write_report(report_output, tables, compared, assigned, counts, settings)
    listener.finish()
    listener.say(_summary(counts, assigned.threshold, threshold is None))
    return answer


def _options_for_side(options: Options, named: Sequence[FieldPair], side: int) -> Options:
    """Returns the options for reading the left table (side 0) or the right (side 1).

    The `named` fields are passed on to the sniffer, since a row that has them is surely the header.
    """
    table = next((pair.on_side(side) for pair in field_pairs("table", options.table)), None)
    return replace(options, table=table, text_fields=tuple(pair.on_side(side) for pair in named))


def _label(side: str, source: Any) -> str:
    """Returns what messages call a table: its path, or else "the left table" or the like."""
    if not isinstance(source, str | os.PathLike):
        return f"the {side} table"
    return "standard input" if source == "-" else os.fsdecode(source)


def _assign(
    sides: Sequence[ComparedColumns],
    scratch: Path,
    k: int,
    one_to_one: bool,
    threshold: float | None,
    listener: Listener,
) -> tuple[Assignment, list[dict[str, float]]]:
    """Scores and pairs the records, with a temporary index in the folder `scratch`.

    Returns the pairs and, for each table, the weight of every field that counted.
    """
    listener.stage("indexing")
    scorer = Scorer(sides)
    with scorer.searching(scratch):
        if len(sides) == 2:
            scorer.learn()
        listener.stage("matching", scorer.left_count, "records")
        if len(sides) == 1:
            threshold = _GROUPING_THRESHOLD if threshold is None else threshold
            assigned = assignment.groups(scorer, threshold, listener.advance)
        elif one_to_one:
            assigned = assignment.one_partner_each(scorer, threshold, listener.advance)
        else:
            assigned = assignment.best_partners(scorer, k, threshold, listener.advance)
    return assigned, [
        {name: weight for name, weight in zip(side.names, weights.tolist(), strict=True) if weight}
        for side, weights in zip(sides, scorer.column_weights, strict=True)
    ]


def _result(
    output: Output | None, left: Any, right: Any, tables: Sequence[RecordTable], pairs: ScoredPairs
) -> Any:
    """Returns the pairs' records side by side, as a table of `left`'s kind.

    With `output` it writes them there instead, and returns the number of rows.
    """
    ours, theirs = pairs.left.tolist(), pairs.right.tolist()
    more = {"score": pairs.score.tolist()}
    if right is None:
        more["group"] = (pairs.ranks() == 0).cumsum().tolist()
    names = [f"left_{name}" for name in tables[0].names]
    names += [*(f"right_{name}" for name in tables[-1].names), *more]
    columns = *tables[0].columns_at(ours), *tables[-1].columns_at(theirs), *more.values()
    rows: Iterator[Sequence[Any]] = zip(*columns, strict=True)
    if output:
        return write_table(output, names, rows)
    frame = side_by_side(left, left if right is None else right, ours, theirs, more)
    return table_like(left, names, rows) if frame is None else frame


def _unpaired(tables: Sequence[RecordTable], pairs: ScoredPairs) -> list[int]:
    """Returns the row numbers of the left records that are in no pair."""
    alone = np.ones(tables[0].count, bool)
    alone[pairs.left] = False
    if len(tables) == 1:
        alone[pairs.right] = False
    return list(np.flatnonzero(alone).tolist())


def _describe_weights(table: RecordTable, weights: Mapping[str, float]) -> str:
    """Says which fields counted, as in `compared name, city (weight 0.40); not id`."""
    used = (
        f"{name} (weight {weight:.2f})" if weight < 0.995 else name
        for name, weight in weights.items()
    )
    compared = f"compared {', '.join(used) or 'nothing'}"
    others = ", ".join(name for name in table.names if name not in weights)
    return f"{compared}; not {others}" if others else compared


def _report_settings(
    tables: Sequence[RecordTable],
    weights: Sequence[Mapping[str, float]],
    threshold: float,
    block: Sequence[FieldPair],
) -> dict[str, str]:
    """Returns the settings that the report lists, by their labels."""
    settings = {
        table.label: _describe_weights(table, used)
        for table, used in zip(tables, weights, strict=True)
    }
    settings["Threshold"] = f"{threshold:g}"
    if block:
        names = (left if left == right else f"{left}={right}" for left, right in block)
        settings["Must be equal"] = ", ".join(names)
    return settings


def _counts(tables: Sequence[RecordTable], pairs: ScoredPairs, alone: int) -> dict[str, int]:
    """Returns the totals for the report and the summary, by label. `alone` counts the unpaired."""
    count = tables[0].count
    if len(tables) == 1:
        groups = len(np.unique(pairs.left))
        return {"Records": count, "Groups": groups, "Grouped": count - alone, "Alone": alone}
    sizes = {"Left records": count, "Right records": tables[1].count}
    return sizes | {"Paired": count - alone, "Unmatched": alone}


def _summary(counts: Mapping[str, int], threshold: float, is_default: bool) -> str:
    """Returns the job's closing note: how many records were paired, and at what threshold."""
    if "Groups" in counts:
        done = f"{counts['Grouped']:,} of {counted(counts['Records'], 'record')}"
        done += f" are in {counted(counts['Groups'], 'group')}"
    else:
        done = f"paired {counts['Paired']:,} of {counted(counts['Left records'], 'record')}"
    advice = f"{option('report')} helps to choose"
    if not threshold:
        return f"{done}; a best hit need not be a match: {advice} a {option('threshold')}"
    done += f", at a score of {threshold:g} or more"
    return f"{done}; {advice} another {option('threshold')}" if is_default else done
