"""`lshdb.dedup`: from the arguments to the cleaned rows."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, compress
from typing import Any

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import File, Listener, OnProgress, Options, find_files, tables
from lshdb.files.listener import Unheard, counted
from lshdb.files.output import Copy, Output, Outputs, subset, table_like, write_table
from lshdb.files.output.inputs import Inputs
from lshdb.jobs.dedup import archive, given, indexed
from lshdb.jobs.dedup.archive import Archive
from lshdb.jobs.dedup.cleaning import Cleaning
from lshdb.jobs.dedup.keeping import Keep
from lshdb.jobs.dedup.passages import Passages, read_passages
from lshdb.jobs.dedup.reading import Reading
from lshdb.kernels.layout import Flags

PathName = str | os.PathLike[str]


class Cleaned:
    """What `dedup` returns.

    kept: the surviving rows, in the kind that was given. For files, the `output`; for an index,
        its keys.
    dropped: a table of that kind, or a list of dicts: each dropped row, the row that was kept in
        its place, and their score.
    counts: of the rows `read`, `kept` and `dropped`, and of the drops for each reason.
    """

    def __init__(self, kept: Any, dropped: Callable[[], Any], counts: dict[str, int]) -> None:
        self.kept, self._dropped, self.counts = kept, dropped, counts

    @cached_property
    def dropped(self) -> Any:
        return self._dropped()

    def __repr__(self) -> str:
        return f"<lshdb.dedup: {_summary(self.counts)}>"


def dedup(
    source: Any,
    output: PathName | None = None,
    *,
    threshold: float = 0.8,
    on: str | Sequence[str] | None = None,
    loose: bool = False,
    keep: str = "first",
    against: Any = None,
    add: bool = False,
    containing: Any = None,
    containing_on: str | Sequence[str] | None = None,
    dropped: PathName | None = None,
    report: PathName | None = None,
    skip_bad: bool = False,
    progress: OnProgress = None,
    **reading: Any,
) -> Cleaned:
    """Drops each row whose runs of three words reach a Jaccard `threshold` with a kept row's.

    `source` is a path or several, a pandas, Polars or Arrow table, or a list of strings or of
    dicts. `output` gets it less the dropped rows, `dropped` a table of those, and `report` an HTML
    page: all of them, or on any failure none. An index is only read, and takes no other option.

    `on` names the fields to compare. Each must reach the threshold, or with `loose` only the row
    as a whole. `keep` is `first`, `last`, `longest`, `max:FIELD` or `min:FIELD`. `against` is
    older data, or an index, whose rows all count as kept; `add` then stores the survivors in that
    index. `containing` is a test set: a row that has one of its passages, which are in the fields
    `containing_on`, is dropped.
    """
    threshold = given.threshold(threshold)
    rule, listener = Keep.parse(keep), Listener(skip_bad, progress)
    options = replace(Options.of(**reading), prose="lines")
    rows = Reading(options, given.names("on", on), rule.field)
    if given.is_index(source):
        others = output, on, against, containing, containing_on, dropped, report
        if any(other is not None for other in others) or add or loose or keep != "first":
            raise InvalidValueError("an index takes only a threshold; for the rest, pass its files")
        return _of_index(source, threshold, listener)
    indexes, older = given.split(against)
    for name, flag in (("add", add), ("loose", loose)):
        if not isinstance(flag, bool):
            raise InvalidTypeError(f"{name} must be True or False, not {flag!r:.60}")
    if add and len(indexes) != 1:
        raise InvalidValueError("--add stores the survivors in an index: name one with --against")
    if (asked := given.names("containing_on", containing_on)) and containing is None:
        raise InvalidValueError("--containing-on goes with --containing")
    paths = given.paths_of(source := given.rereadable(source))
    inputs = [
        *paths,
        *given.paths_of(older),
        *given.paths_of(containing),
        *map(given.location, indexes),
    ]
    given.check_apart(paths, inputs)

    with ExitStack() as stack:
        # The index commits last. Were it first, a failure would leave rows that are in no output,
        # and that the next run drops as old.
        opened = [given.open_index(one, add, stack) for one in indexes]
        tx = stack.enter_context(opened[0].transaction()) if add else None
        outputs = stack.enter_context(Outputs(inputs))
        files, copy, out = _claim(source, paths, output, outputs, options, listener)
        table, page = outputs.table(dropped), outputs.file(report)

        run = Cleaning(threshold, rule, loose, listener)
        for one, db in zip(indexes, opened, strict=True):
            view = stack.enter_context(db.snapshot())
            run.archives.append(Archive(given.location(one), view, threshold, listener))
        if containing is not None:
            texts = read_passages(containing, asked, options, run.drops.passages, listener)
            run.passages = Passages(texts, threshold, outputs.scratch(), stack)
        old = [] if older is None else find_files(older, options, listener)
        if old:
            listener.reading("reading the old rows", old)
        run.read_old(rows.batches(old, listener))
        listener.reading("reading", files)
        run.read_new(rows.batches(files, listener), copy.saw if copy else None)
        kept = run.decide()

        counts, why = run.counts(), partial(run.drops.table, not paths)
        if copy:
            copy.write(np.flatnonzero(~kept))
        elif out:
            _write_rows(out, files, kept, options)
        if table:
            write_table(table, *why())
        if page:
            from lshdb.jobs.dedup.review import write_report

            label = ", ".join(paths[:3]) + "…" * (len(paths) > 3) or files[0].label
            settings = {
                "Threshold": f"{threshold:g}",
                "Compared": ", ".join(rows.fields),
                "Keep": keep,
            }
            again = rows.batches([*old, *files], Unheard())
            write_report(page, run, again, source=label, settings=settings, threshold=threshold)
        if tx is not None:
            listener.stage("adding")
            archive.add(tx, rows.batches(files, Unheard()), kept, run.archives[0].label, listener)
    listener.finish()
    listener.say(_summary(counts))
    answer = output if paths else subset(source, np.flatnonzero(kept))
    return Cleaned(answer, lambda: table_like(None if paths else source, *why()), counts)


def _of_index(source: Any, threshold: float, listener: Listener) -> Cleaned:
    with ExitStack() as stack:
        view = stack.enter_context(given.open_index(source, False, stack).snapshot())
        found = indexed.duplicates(given.location(source), view, threshold, "auto", listener)
        gone = {key for key, _, _ in found}
        kept = [key for key in view if key not in gone]
    counts = {"read": len(kept) + len(gone), "kept": len(kept), "dropped": len(gone)}
    rows = [(*pair, "duplicate") for pair in found]
    table = partial(table_like, None, ("id", "kept_id", "score", "reason"), rows)
    return Cleaned(kept, table, counts | {"duplicate": len(gone), "against": 0, "containing": 0})


def _claim(
    source: Any,
    paths: Sequence[str],
    output: PathName | None,
    outputs: Outputs,
    options: Options,
    listener: Listener,
) -> tuple[list[File], Copy | None, Output | None]:
    """The files to read, which can be read again, and what is to write the output."""
    if not paths:
        return find_files(source, options, listener), None, outputs.table(output)
    if output is None:
        return Inputs(outputs, paths, options, listener).files, None, None
    copy = Copy(outputs, output, paths, options, listener)
    return copy.files, copy, None


def _write_rows(output: Output, files: Sequence[File], kept: Flags, options: Options) -> None:
    batches = [batch for table in tables(files, options, Unheard()) for batch in table.batches()]
    names = list(dict.fromkeys(chain.from_iterable(batch.names for batch in batches)))
    rows = chain.from_iterable(zip(*map(batch.column, names), strict=True) for batch in batches)
    write_table(output, list(map(str, names)), compress(rows, kept), verbatim=True)


def _summary(counts: dict[str, int]) -> str:
    causes = {"against": "already in the old data", "containing": "with a passage of the test set"}
    parts = [f"{counts[reason]:,} {cause}" for reason, cause in causes.items() if counts[reason]]
    done = f"kept {counts['kept']:,} of {counted(counts['read'], 'row')}"
    return f"{done}, dropped {counts['dropped']:,}" + f" ({', '.join(parts)})" * bool(parts)
