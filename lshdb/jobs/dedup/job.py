"""`lshdb.dedup` and its result."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lshdb.errors import InvalidValueError
from lshdb.files import Listener, OnProgress, Options
from lshdb.files.formats.memory.added_columns import with_columns
from lshdb.files.listener import counted
from lshdb.files.output import subset, table_like
from lshdb.jobs.dedup import arguments, pipeline
from lshdb.jobs.dedup.drops import DedupCounts
from lshdb.jobs.dedup.near_duplicates import DedupRules
from lshdb.keywords import option, suggests_keywords


class DedupResult:
    """What `dedup` kept and dropped.

    Attributes:
        kept: The surviving rows, as the kind of table or list that was given. For files it is the
            `output` path, and for an index a list of keys. With `mark` it has every row.
        dropped: A table with each dropped row, the row kept in its place, their score and the
            reason. It is a frame if a frame was given, and otherwise a list of dicts.
        counts: How many rows were `read`, `kept` and `dropped`, and how many went for each reason:
            `duplicate`, `against` and `containing`.
    """

    def __init__(self, kept: Any, dropped: Callable[[], Any], counts: DedupCounts) -> None:
        self.kept = kept
        self.counts = counts
        self._dropped = dropped

    @cached_property
    def dropped(self) -> Any:
        """The table of the dropped rows, which is built when it is first asked for."""
        return self._dropped()

    def __repr__(self) -> str:
        return f"<lshdb.dedup: {_summary(self.counts)}>"


Cleaned = DedupResult  # Earlier releases gave it this name, which their pickles hold.


@suggests_keywords
def dedup(
    source: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    threshold: float = 0.8,
    on: str | Sequence[str] | None = None,
    loose: bool = False,
    strict: bool = False,
    keep: str = "first",
    against: Any = None,
    add: bool = False,
    containing: Any = None,
    containing_on: str | Sequence[str] | None = None,
    aligned: bool = False,
    mark: bool = False,
    dropped: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    skip_bad: bool = False,
    progress: OnProgress = None,
    format: str | None = None,
    key_field: str | None = None,
    elements_field: str | Sequence[str] | None = None,
    text_field: str | Sequence[str] | None = None,
    meta_field: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    table: str | None = None,
    delimiter: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    max_line: int | None = None,
    number_rows: bool = False,
    key_prefix: str = "",
) -> DedupResult:
    """Drops each row that is a near-duplicate of a kept row, and returns what stayed and went.

    Rows are compared by the Jaccard similarity of their shingles of three words. A similar row
    still stays if it has content of its own, as one that fills in a template does. The files
    `output`, `dropped` and `report` all appear, or on any failure none does.

    Args:
        source: A path or several; a pandas, Polars or Arrow table; a list of strings or of dicts;
            or an index, which is only read and takes no rule but `threshold`, `loose` and `strict`.
        output: Where to write the source less the dropped rows.
        threshold: The least similarity, above 0, at which a row is a copy.
        on: The fields to compare. By default all are, but for ids and what says where or when
            a text was fetched or how it was scored.
        loose: Whether it is enough that the row as a whole reaches the threshold. Otherwise each
            compared field must, and a row with content of its own stays.
        strict: Whether every row stays that has words of its own, be it only one that was edited.
        keep: Which copy survives: `first`, `last`, `longest`, `max:FIELD` or `min:FIELD`.
        against: Older data or an index, or several, whose rows all count as kept.
        add: Whether to store the survivors in the one index of `against`.
        containing: A test set. A row that contains one of its passages is dropped.
        containing_on: The fields of the test set that hold the passages.
        aligned: Whether the rows of the source's files belong together, so that they are compared
            as one and go from all the files or none.
        mark: Whether to drop nothing, and to give each row the fields `dedup_kept` and
            `dedup_group`: the position of the row that is kept in its place, or else its own.
        dropped: Where to write a table of what was dropped, and why.
        report: Where to write an HTML page to check the drops by.
        skip_bad: Whether to leave out, with a warning, the lines and files that cannot be read.
        progress: A function that is called with a `Progress` as the job advances.

    The rest say how to read `source` and `against`, as for `load`. What is unset is detected.

        format: How the file is laid out, such as `rows`, `lines` or `files`.
        key_field: The field with each row's id, which is not compared.
        elements_field: The fields that hold lists of elements, compared unless `on` is given.
        text_field: The fields that hold text, compared unless `on` is given.
        meta_field: The fields that `load` would store as metadata.
        column: The columns to read, with `format="columns"`.
        table: The table of a database, or the sheet of a workbook.
        delimiter: The character between fields, or `tab` or `space`.
        separator: The character between the elements within a cell.
        header: The number of the line with the fields' names, or 0 if there is none.
        encoding: The files' text encoding.
        max_line: The longest line to accept, in MiB.
        number_rows: Whether rows are known by their numbers, even if they have ids.
        key_prefix: What `add` puts before each key.
    """
    rules = arguments.checked_rules(threshold, loose, strict, keep)
    options = Options.of(
        format=format,
        key_field=key_field,
        elements_field=elements_field,
        text_field=text_field,
        meta_field=meta_field,
        column=column,
        table=table,
        delimiter=delimiter,
        separator=separator,
        header=header,
        encoding=encoding,
        max_line=max_line,
        number_rows=number_rows,
        key_prefix=key_prefix,
    )
    fields = arguments.field_names("on", on)
    listener = Listener(skip_bad, progress)
    if arguments.is_index(source):
        others = output, on, against, containing, containing_on, dropped, report
        if any(other is not None for other in others) or add or aligned or mark or keep != "first":
            raise InvalidValueError(
                "an index takes only a threshold, and loose or strict; for the rest, pass its files"
            )
        return _dedup_index(source, rules, listener)

    inputs = arguments.checked_inputs(source, against, containing, containing_on, add, aligned)
    if arguments.checked_flag("mark", mark) and inputs.paths and output is None:
        raise InvalidValueError(f"{option('mark', True)} needs an output to write the marks to")
    if aligned and (mark or skip_bad):
        other = option("mark" if mark else "skip_bad", True)
        raise InvalidValueError(f"{option('aligned', True)} does not go with {other}")
    targets = pipeline.DedupTargets(output, dropped, report, add, mark)
    options = replace(options, prose="lines")
    kept, drops = pipeline.run(inputs, fields, options, rules, targets, listener)
    counts = drops.counts()
    listener.finish()
    listener.say(_summary(counts) + ("; all are written, with marks" if mark else ""))

    if inputs.paths:
        return DedupResult(output, lambda: table_like(None, *drops.table(in_memory=False)), counts)
    data = inputs.source
    survivors = with_columns(data, drops.marks()) if mark else subset(data, np.flatnonzero(kept))
    return DedupResult(survivors, lambda: table_like(data, *drops.table(in_memory=True)), counts)


def _dedup_index(source: Any, rules: DedupRules, listener: Listener) -> DedupResult:
    """Returns the keys to keep and to drop of an index, open or named by its path."""
    from lshdb.jobs.dedup.own_duplicates import own_duplicates

    with ExitStack() as stack:
        db = arguments.open_index(source, stack, writable=False)
        snapshot = stack.enter_context(db.snapshot())
        label = arguments.index_path(source)
        duplicates = own_duplicates(label, snapshot, rules, "auto", listener)
        gone = {key for key, _, _ in duplicates}
        kept = [key for key in snapshot if key not in gone]
    counts = DedupCounts(
        read=len(kept) + len(gone),
        kept=len(kept),
        dropped=len(gone),
        duplicate=len(gone),
        against=0,
        containing=0,
    )
    rows = [(*pair, "duplicate") for pair in duplicates]
    table = partial(table_like, None, ("id", "kept_id", "score", "reason"), rows)
    return DedupResult(kept, table, counts)


def _summary(counts: DedupCounts) -> str:
    """Returns a line such as `kept 90 of 100 rows, dropped 10 (4 already in the old data)`."""
    causes = []
    if counts["against"]:
        causes.append(f"{counts['against']:,} already in the old data")
    if counts["containing"]:
        causes.append(f"{counts['containing']:,} with a passage of the test set")
    read = counted(counts["read"], "row")
    summary = f"kept {counts['kept']:,} of {read}, dropped {counts['dropped']:,}"
    return f"{summary} ({', '.join(causes)})" if causes else summary
