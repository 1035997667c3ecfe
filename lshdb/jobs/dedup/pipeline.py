"""One run of `dedup` on files or on data in memory. `run` calls each stage in turn."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lshdb.files import File, InputError, Listener, Options, find_files, tables
from lshdb.files.listener import SilentListener, counted
from lshdb.files.output import FilteredCopy, Output, Outputs, write_table
from lshdb.files.output.inputs import Inputs
from lshdb.jobs.dedup import arguments, decontamination, doubts, indexes
from lshdb.jobs.dedup.arguments import DedupInputs
from lshdb.jobs.dedup.decontamination import PassageFinder
from lshdb.jobs.dedup.drops import MARKS, DropLog, DropReason, is_for_a_row
from lshdb.jobs.dedup.indexes import OldIndex
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.near_duplicates import DedupRules, Verdict, find_copies
from lshdb.jobs.dedup.reading import shared_fields
from lshdb.jobs.dedup.reading.aligned import AlignedFiles, FileLengths
from lshdb.jobs.dedup.reading.batches import CellReader, ComparedBatch
from lshdb.jobs.dedup.reading.shared_fields import SeenFields
from lshdb.jobs.dedup.shingles import ShingledRows, ShingleStore, encode_rows, shingle_batches
from lshdb.kernels.layout import Flags


class DedupTargets(NamedTuple):
    """What a run writes: the paths of its three files, and whether it adds to the old index.

    With `mark`, the output has every row, and two more columns.
    """

    output: str | os.PathLike[str] | None
    dropped: str | os.PathLike[str] | None
    report: str | os.PathLike[str] | None
    add: bool
    mark: bool


class _Side:
    """The files of the source or of the older data, and the fields that were seen in them.

    `fields` has an entry for each batch. The batches of one old table share theirs, and so do all
    those of the source.
    """

    def __init__(self, files: list[File], is_old: bool) -> None:
        self.files = files
        self.fields: list[SeenFields] = []
        self._is_old = is_old

    def noting(self, batches: Iterable[ComparedBatch]) -> Iterator[ComparedBatch]:
        """Passes the batches on, and notes their fields."""
        for batch in batches:
            is_first = not self.fields or (self._is_old and batch.rows.first == 0)
            self.fields.append(SeenFields(batch.table.label) if is_first else self.fields[-1])
            self.fields[-1].add(batch)
            yield batch


def run(
    inputs: DedupInputs,
    on: Sequence[str],
    options: Options,
    rules: DedupRules,
    targets: DedupTargets,
    listener: Listener,
) -> tuple[Flags, DropLog]:
    """Deduplicates the inputs by the fields `on`, and writes all the targets or none.

    Returns whether each row of the source is kept, and the log of the drops.
    """
    reader, drops = CellReader(options, on, rules.keep.field, rules.loose), DropLog()
    with ExitStack() as stack:
        # 1. Claim all that will be written, so that a bad path fails before the work.
        # The index is entered first and so commits last. Were it first to commit, a failure would
        # leave rows in it that are in no output, and that the next run drops as old.
        dbs = [arguments.open_index(one, stack, writable=targets.add) for one in inputs.indexes]
        tx = stack.enter_context(dbs[0].transaction()) if targets.add else None
        outputs = stack.enter_context(Outputs(inputs.all_paths))
        files, copy = _source_files(inputs, targets, outputs, options, listener)
        kept_table = None if inputs.paths else outputs.table(targets.output)
        dropped_table, page = outputs.table(targets.dropped), outputs.file(targets.report)
        aligned = AlignedFiles(files, reader, copy) if inputs.aligned else None

        # 2. Prepare what the rows are screened against: the old indexes and the test set.
        old_indexes = [
            OldIndex(arguments.index_path(one), stack.enter_context(db.snapshot()), rules, listener)
            for one, db in zip(inputs.indexes, dbs, strict=True)
        ]
        test_set = None
        if inputs.test_set is not None:
            passages, drops.passages = decontamination.read_passages(
                inputs.test_set, inputs.passage_fields, options, listener
            )
            test_set = PassageFinder(passages, rules.threshold, outputs.scratch(), stack)

        # 3. Read and shingle the old rows, which take the first row numbers.
        old = _Side(_old_files(inputs.older, outputs, options, listener), is_old=True)
        if old.files:
            listener.reading("reading the old rows", old.files)
        shingles = ShingleStore()
        batches = _locate(old.noting(reader.batches(old.files, listener)), drops)
        shingles.extend(_shingle(batches, rules))
        drops.old_count, old_empty = len(shingles), shingles.empty_count

        # 4. Read, screen and shingle the source, a batch at a time.
        listener.reading("reading", files)
        new, lengths = _Side(files, is_old=False), FileLengths()
        if aligned:
            batches = aligned.batches(listener)
        else:
            batches = lengths.noting(_note_rows(reader.batches(files, listener), copy))
        batches = _screen(new.noting(batches), test_set, old_indexes, drops)
        shingles.extend(_shingle(_locate(batches, drops, rules.keep), rules))

        # 5. Drop the near-duplicates among the rows that are left.
        _drop_by_shared_fields(old, new, reader, rules, drops, listener)
        for verdict in _verdicts(shingles, rules, drops, listener):
            drops.add_verdict(verdict)
        kept = ~drops.is_dropped()[drops.old_count :]

        # 6. Tell the user what they should check.
        notes = doubts.notes(len(drops.spared()), drops.count_differing(), reader.left_out)
        if empty := shingles.empty_count - old_empty:
            notes.append(f"kept {counted(empty, 'row')} with no text to compare")
        for note in notes:
            listener.say(note)
        misaligned = [] if targets.mark else lengths.warnings(kept)
        for subject, warning in [*_warnings(shingles, rules, drops), *misaligned]:
            notes.append(f"{subject}: {warning}")
            listener.warn(subject, warning)
        del shingles  # Its temporary files go before the output needs the room.

        # 7. Write. The report and the index read the files again, since no row was held.
        if copy and targets.mark:
            copy.write_with(drops.marks())
        elif copy:
            copy.write(aligned.dropped_rows(~kept) if aligned else np.flatnonzero(~kept))
        if kept_table:
            marks = drops.marks() if targets.mark else {}
            _write_rows(kept_table, files, kept, marks, options, listener)
        if dropped_table:
            write_table(dropped_table, *drops.table(in_memory=not inputs.paths), listener=listener)
        if page:
            from lshdb.jobs.dedup import review  # Most runs need no report, and start sooner.

            sources = inputs.paths or [files[0].label]
            heading = review.ReportHeading(sources, list(reader.fields), notes)
            if aligned:
                batches = AlignedFiles(files, reader, None).batches(SilentListener())
            else:
                batches = reader.batches([*old.files, *files], SilentListener())
            review.write_report(page, heading, rules, drops, batches, test_set, old_indexes)
        if tx is not None:
            listener.stage("adding")
            batches = reader.batches(files, SilentListener())
            indexes.add_kept_rows(tx, batches, kept, old_indexes[0].label, listener)
    return kept, drops


def _source_files(
    inputs: DedupInputs,
    targets: DedupTargets,
    outputs: Outputs,
    options: Options,
    listener: Listener,
) -> tuple[list[File], FilteredCopy | None]:
    """Returns the source's files, in a form that can be read twice, and their filtered copy.

    There is a copy, not yet written, only if the source is paths and an `output` is wanted.
    """
    if not inputs.paths:
        return find_files(inputs.source, options, listener), None
    if targets.output is None:
        return Inputs(outputs, inputs.paths, options, listener).files, None
    adding = MARKS if targets.mark else ()
    copy = FilteredCopy(outputs, targets.output, inputs.paths, options, listener, adding=adding)
    return copy.files, copy


def _old_files(older: Any, outputs: Outputs, options: Options, listener: Listener) -> list[File]:
    """Returns the files of the older data, if there is any, in a form that can be read twice."""
    if older is None:
        return []
    paths = arguments.paths_of(older)
    if any(path == "-" or Path(path).is_fifo() for path in paths):
        return Inputs(outputs, paths, options, listener).files
    return find_files(older, options, listener)


def _note_rows(
    batches: Iterable[ComparedBatch], copy: FilteredCopy | None
) -> Iterator[ComparedBatch]:
    """Passes the batches on, and tells the filtered copy, if there is one, where their rows lie."""
    for batch in batches:
        if copy:
            copy.note_rows(batch.table, batch.rows)
        yield batch


def _locate(
    batches: Iterable[ComparedBatch], drops: DropLog, keep: KeepRule | None = None
) -> Iterator[ComparedBatch]:
    """Passes the batches on, and records where each row came from, and its value for `keep`."""
    for batch in batches:
        drops.rows.add(batch.table, batch.rows, batch.keep_values(keep) if keep else None)
        drops.left_out_digests.append(batch.left_out_digests())
        yield batch


def _screen(
    batches: Iterable[ComparedBatch],
    test_set: PassageFinder | None,
    old_indexes: Sequence[OldIndex],
    drops: DropLog,
) -> Iterator[ComparedBatch]:
    """Passes the batches on, and logs as dropped each row that has a test passage or is indexed.

    These drops come before all others, so that such a row is never kept in the place of another.
    """
    first_row = drops.old_count
    for batch in batches:
        dropped = set[int]()
        if test_set is not None:
            for position, passage_row, score in test_set.found_in(batch.texts()):
                dropped.add(position)
                drops.add(first_row + position, DropReason.PASSAGE, passage_row, score)
        for index in old_indexes:
            for position, key, score, is_copy in index.found_in(batch):
                if position not in dropped:
                    drops.add_indexed(first_row + position, index.label, key, score, is_copy)
                if is_copy:
                    dropped.add(position)
        first_row += len(batch.rows)
        yield batch


def _shingle(batches: Iterable[ComparedBatch], rules: DedupRules) -> Iterator[ShingledRows]:
    """Yields the shingles of each batch."""
    return shingle_batches(
        encode_rows(batch.columns, batch.needs_main, rules.loose) for batch in batches
    )


def _verdicts(
    shingles: ShingleStore, rules: DedupRules, drops: DropLog, listener: Listener
) -> Iterator[Verdict]:
    """Yields the verdicts on the new rows that are not dropped yet."""
    progress = indexes.join_progress(listener)
    is_dropped = drops.is_dropped()
    return find_copies(shingles, rules, drops.old_count, is_dropped, drops.rows.values, progress)


def _drop_by_shared_fields(
    old: _Side,
    new: _Side,
    reader: CellReader,
    rules: DedupRules,
    drops: DropLog,
    listener: Listener,
) -> None:
    """Logs as dropped the rows that copy an old row whose table has not the source's fields.

    That is known only once all is read, so both are then read again, with the fields they share.
    """
    ways = [
        shared_fields.shared_columns(source, seen, listener)
        for seen in old.fields
        for source in new.fields[:1]
    ]
    for shared in {tuple(way.items()): way for way in ways if way}.values():
        listener.stage("reading the shared fields")
        # For each batch, the columns to take. A batch of another old table gives empty rows.
        wanted = [shared if way == shared else {} for way in ways]
        wanted += [{column: column for column in shared}] * len(new.fields)
        batches = reader.batches([*old.files, *new.files], SilentListener())
        encoded = (
            encode_rows(shared_fields.only(batch, columns), new.fields[0].has_text, rules.loose)
            for batch, columns in zip(batches, wanted, strict=False)
        )
        shingles = ShingleStore()
        shingles.extend(shingle_batches(encoded))
        if len(shingles) != len(drops.rows):
            raise InputError(old.files[0].label, 0, "gave other rows when it was read again")
        for verdict in _verdicts(shingles, rules, drops, listener):
            if verdict.other < drops.old_count:
                drops.add_verdict(verdict)


def _warnings(shingles: ShingleStore, rules: DedupRules, drops: DropLog) -> list[tuple[str, str]]:
    """Returns a subject and a warning for each sign that rows were dropped wrongly."""
    entries, counts = drops.entries(), drops.counts()
    causes = Counter(entries["other"][entries["reason"] == DropReason.PASSAGE].tolist())
    found = decontamination.common_passage_warnings(causes, counts["read"], drops.passages)

    inexact = entries[is_for_a_row(entries) & (entries["score"] < 1)]
    pairs = np.stack([inexact["other"], inexact["row"]], axis=1)
    is_dropped = drops.is_dropped()
    boilerplate = doubts.count_boilerplate(shingles.sets, pairs, is_dropped, rules.threshold)
    _, copies = np.unique(inexact["other"], return_counts=True)
    found += doubts.warnings(boilerplate, int(copies.max(initial=0)), rules, "report")

    if counts["dropped"] and not counts["kept"]:
        found.append(("no row is left", "was this data cleaned, or added to the index, before?"))
    return found


def _write_rows(
    output: Output,
    files: Sequence[File],
    kept: Flags,
    marks: dict[str, Any],
    options: Options,
    listener: Listener,
) -> None:
    """Writes data in memory as a new table: the kept rows, or with `marks` all, and those columns.

    It has every field that any row has.
    """
    batches = [
        batch for table in tables(files, options, SilentListener()) for batch in table.batches()
    ]
    names = list(dict.fromkeys(chain.from_iterable(batch.names for batch in batches)))
    columns = ([batch.originals(name, listener) for name in names] for batch in batches)
    rows = chain.from_iterable(zip(*some, strict=True) for some in columns)
    if marks:
        added = zip(*(column.tolist() for column in marks.values()), strict=True)
        wanted: Iterable[Any] = (row + more for row, more in zip(rows, added, strict=True))
    else:
        wanted = compress(rows, kept)
    write_table(output, [*map(str, names), *marks], wanted, verbatim=True, listener=listener)
