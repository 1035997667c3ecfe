"""`lshdb.match`: reads the tables, scores and pairs their records, and writes the results."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import Listener, OnProgress, Options, find_files
from lshdb.files.output import Output, Outputs, side_by_side, table_like, write_table
from lshdb.jobs.match import summary
from lshdb.jobs.match.compared_fields import FieldPair, choose_columns, field_pairs
from lshdb.jobs.match.decisions import grouping, partners
from lshdb.jobs.match.decisions.assignment import Assignment
from lshdb.jobs.match.placeholders import without_placeholders
from lshdb.jobs.match.record_table import RecordTable
from lshdb.jobs.match.scores.pairs import ScoredPairs
from lshdb.jobs.match.scores.scoring import Scorer
from lshdb.keywords import option, suggests_keywords
from lshdb.limits import checked_float, checked_int

FieldNames = str | Sequence[str] | Mapping[str, str] | None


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
    details: bool = False,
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
            default each is kept. With `one_to_one` or `unmatched`, and for one table, the default
            is to decide from the data which pairs are the same thing.
        on: The fields to compare, each as `FIELD` or `LEFT=RIGHT`, or a mapping from left names
            to right. By default, all but row numbers.
        block: The fields in which the records of a pair must be equal, given as for `on`.
        unmatched: A file to write the left records that have no pair to.
        report: An HTML file to write sample pairs at each score to.
        details: Add to each row a `verdict` ("match", "unsure" or "no"), the `runner_up_score`,
            and an `agreement_NAME` from 0 to 1 for each compared field of the left table.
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
    for name, flag in (("one_to_one", one_to_one), ("details", details)):
        if not isinstance(flag, bool):
            raise InvalidTypeError(f"{name} must be True or False, not {flag!r:.60}")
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
        are_written = bool(pairs_output or unmatched_output)
        tables = [
            RecordTable(
                labels[side],
                found,
                _options_for_side(options, named_fields, at),
                listener,
                are_written,
            )
            for at, (side, found) in enumerate(files.items())
        ]
        sides = choose_columns(tables, on_fields, block_fields, listener)
        listener.stage("indexing")
        scorer = Scorer(without_placeholders(sides, [table.label for table in tables], listener))
        assigned = _assign(scorer, outputs.scratch(), k, one_to_one, threshold, listener)
        weights = scorer.weights_by_name()
        for records, used in zip(tables, weights, strict=True):
            listener.say(f"{records.label}: {summary.describe_weights(records, used)}")
        listener.stage("writing")
        alone = _unpaired(tables, assigned.pairs)
        counts = summary.totals(tables, assigned.pairs, len(alone))
        notes = list(summary.closing_notes(counts, assigned, threshold)) if progress else []
        more = _added_columns(scorer, assigned, details)
        answer = _result(pairs_output, left, right, tables, assigned.pairs, more, listener)
        if unmatched_output:
            rows = zip(*tables[0].columns_at(alone, as_in_file=True), strict=True)
            write_table(unmatched_output, tables[0].names, rows, listener=listener)
        if report_output:
            from lshdb.jobs.match.report import write_report

            settings = summary.report_settings(tables, weights, assigned.basis, block_fields)
            compared = [list(used) for used in weights]
            write_report(report_output, tables, compared, assigned, threshold, counts, settings)
    listener.finish()
    for note in notes:
        listener.say(note)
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
    scorer: Scorer,
    scratch: Path,
    k: int,
    one_to_one: bool,
    threshold: float | None,
    listener: Listener,
) -> Assignment:
    """Pairs or groups the records, with a temporary index in the folder `scratch`."""
    with scorer.searching(scratch):
        if not scorer.is_one_table:
            scorer.learn()
        listener.stage("matching", scorer.left_count, "records")
        if scorer.is_one_table:
            return grouping.groups(scorer, threshold, listener.advance)
        if one_to_one:
            return partners.one_partner_each(scorer, threshold, listener.advance)
        return partners.best_partners(scorer, k, threshold, listener.advance)


def _added_columns(scorer: Scorer, assigned: Assignment, details: bool) -> dict[str, list[Any]]:
    """Returns the columns that follow the records' own in the result, by their names."""
    pairs = assigned.pairs
    columns = {"score": pairs.score.tolist()}
    if scorer.is_one_table:
        columns["group"] = (pairs.ranks() == 0).cumsum().tolist()
    if details:
        verdicts = assigned.judge(pairs)
        columns["verdict"] = verdicts.verdict.tolist()
        columns["runner_up_score"] = verdicts.runner_up_score.tolist()
        for name, shares in scorer.agreements(pairs).items():
            columns[f"agreement_{name}"] = [
                None if math.isnan(share) else share for share in shares.round(2).tolist()
            ]
    return columns


def _result(
    output: Output | None,
    left: Any,
    right: Any,
    tables: Sequence[RecordTable],
    pairs: ScoredPairs,
    more: Mapping[str, list[Any]],
    listener: Listener,
) -> Any:
    """Returns the pairs' records side by side and `more` columns, as a table of `left`'s kind.

    With `output` it writes them there instead, and returns the number of rows.
    """
    ours, theirs = pairs.left.tolist(), pairs.right.tolist()
    names = [f"left_{name}" for name in tables[0].names]
    names += [*(f"right_{name}" for name in tables[-1].names), *more]
    columns = (
        *tables[0].columns_at(ours, as_in_file=output is not None),
        *tables[-1].columns_at(theirs, as_in_file=output is not None),
        *more.values(),
    )
    rows: Iterator[Sequence[Any]] = zip(*columns, strict=True)
    if output:
        return write_table(output, names, rows, listener=listener)
    frame = side_by_side(left, left if right is None else right, ours, theirs, more)
    return table_like(left, names, rows) if frame is None else frame


def _unpaired(tables: Sequence[RecordTable], pairs: ScoredPairs) -> list[int]:
    """Returns the row numbers of the left records that are in no pair."""
    alone = np.ones(tables[0].count, bool)
    alone[pairs.left] = False
    if len(tables) == 1:
        alone[pairs.right] = False
    return list(np.flatnonzero(alone).tolist())
