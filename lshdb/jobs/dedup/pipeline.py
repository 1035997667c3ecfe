"""One run of `dedup` on files or on data in memory. `run` calls each stage in turn."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from lshdb.files import File, Listener, Options, find_files, tables
from lshdb.files.listener import SilentListener, counted
from lshdb.files.output import FilteredCopy, Output, Outputs, write_table
from lshdb.files.output.inputs import Inputs
from lshdb.internal.prefix_join import JoinProgress
from lshdb.jobs.dedup import arguments, decontamination, indexes, near_duplicates
from lshdb.jobs.dedup.arguments import DedupInputs
from lshdb.jobs.dedup.decontamination import PassageFinder
from lshdb.jobs.dedup.drops import DropLog, DropReason, is_for_a_row
from lshdb.jobs.dedup.indexes import OldIndex
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.near_duplicates import DedupRules
from lshdb.jobs.dedup.reading import CellReader, ComparedBatch
from lshdb.jobs.dedup.row_locations import RowLocations
from lshdb.jobs.dedup.shingles import ShingledRows, ShingleStore, encode_columns, shingle_rows
from lshdb.kernels.layout import Flags
from lshdb.threads import map_in_threads


class DedupTargets(NamedTuple):
    """What a run writes: the paths of its three files, and whether it adds to the old index."""

    output: str | os.PathLike[str] | None
    dropped: str | os.PathLike[str] | None
    report: str | os.PathLike[str] | None
    add: bool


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
    reader, drops = CellReader(options, on, rules.keep.field), DropLog()
    with ExitStack() as stack:
        # 1. Claim all that will be written, so that a bad path fails before the work.
        # The index is entered first and so commits last. Were it first to commit, a failure would
        # leave rows in it that are in no output, and that the next run drops as old.
        dbs = [arguments.open_index(one, stack, writable=targets.add) for one in inputs.indexes]
        tx = stack.enter_context(dbs[0].transaction()) if targets.add else None
        outputs = stack.enter_context(Outputs(inputs.all_paths))
        files, copy = _source_files(inputs, targets.output, outputs, options, listener)
        kept_table = None if inputs.paths else outputs.table(targets.output)
        dropped_table, page = outputs.table(targets.dropped), outputs.file(targets.report)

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
        old_files = [] if inputs.older is None else find_files(inputs.older, options, listener)
        if old_files:
            listener.reading("reading the old rows", old_files)
        shingles = ShingleStore()
        batches = _locate_old(reader.batches(old_files, listener), drops.rows)
        shingles.extend(_shingle(batches, rules))
        drops.old_count, old_empty = len(shingles), shingles.empty_count

        # 4. Read, screen and shingle the source, a batch at a time.
        listener.reading("reading", files)
        batches = reader.batches(files, listener)
        batches = _screen(batches, test_set, old_indexes, drops)
        batches = _locate_new(batches, drops.rows, rules.keep, copy)
        shingles.extend(_shingle(batches, rules))

        # 5. Drop the near-duplicates among the rows that are left.
        _drop_near_duplicates(shingles, rules, drops, indexes.join_progress(listener))
        kept = ~drops.is_dropped()[drops.old_count :]

        # 6. Tell the user what they should check.
        notes = []
        if empty := shingles.empty_count - old_empty:
            notes.append(f"kept {counted(empty, 'row')} with no text to compare")
            listener.say(notes[-1])
        for subject, warning in _warnings(shingles, rules, drops):
            notes.append(f"{subject}: {warning}")
            listener.warn(subject, warning)
        del shingles  # Its temporary file goes before the output needs the room.

        # 7. Write. The report and the index read the files again, since no text was held.
        if copy:
            copy.write(np.flatnonzero(~kept))
        if kept_table:
            _write_kept_rows(kept_table, files, kept, options)
        if dropped_table:
            write_table(dropped_table, *drops.table(in_memory=not inputs.paths))
        if page:
            from lshdb.jobs.dedup import review  # Most runs need no report, and start sooner.

            heading = review.ReportHeading(inputs.paths or [files[0].label], reader.fields, notes)
            batches = reader.batches([*old_files, *files], SilentListener())
            review.write_report(page, heading, rules, drops, batches, test_set, old_indexes)
        if tx is not None:
            listener.stage("adding")
            batches = reader.batches(files, SilentListener())
            indexes.add_kept_rows(tx, batches, kept, old_indexes[0].label, listener)
    return kept, drops


def _source_files(
    inputs: DedupInputs,
    output: str | os.PathLike[str] | None,
    outputs: Outputs,
    options: Options,
    listener: Listener,
) -> tuple[list[File], FilteredCopy | None]:
    """Returns the source's files, in a form that can be read twice, and their filtered copy.

    There is a copy, not yet written, only if the source is paths and an `output` is wanted.
    """
    if not inputs.paths:
        return find_files(inputs.source, options, listener), None
    if output is None:
        return Inputs(outputs, inputs.paths, options, listener).files, None
    copy = FilteredCopy(outputs, output, inputs.paths, options, listener)
    return copy.files, copy


def _locate_old(
    batches: Iterable[ComparedBatch], locations: RowLocations
) -> Iterator[ComparedBatch]:
    """Passes batches of old rows on, and records where each row came from."""
    for batch in batches:
        locations.add(batch.table, batch.rows)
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
            for position, key, score in index.found_in(batch):
                if position not in dropped:
                    dropped.add(position)
                    drops.add_indexed(first_row + position, index.label, key, score)
        first_row += len(batch.rows)
        yield batch


def _locate_new(
    batches: Iterable[ComparedBatch],
    locations: RowLocations,
    keep: KeepRule,
    copy: FilteredCopy | None,
) -> Iterator[ComparedBatch]:
    """Passes the source's batches on, and records each row's location and value for `keep`.

    The filtered copy, if there is one, learns where in its files the rows lie.
    """
    for batch in batches:
        if copy:
            copy.note_rows(batch.table, batch.rows)
        locations.add(batch.table, batch.rows, batch.keep_values(keep))
        yield batch


def _shingle(batches: Iterable[ComparedBatch], rules: DedupRules) -> Iterator[ShingledRows]:
    """Yields each batch's shingles, which other threads hash while this one reads on."""

    def hash_batch(task: tuple[dict[str, list[bytes]], bool]) -> ShingledRows:
        encoded, needs_main = task
        return shingle_rows(encoded, needs_main, rules.loose)

    tasks = ((encode_columns(batch.columns), batch.needs_main) for batch in batches)
    return map_in_threads(hash_batch, tasks)


def _drop_near_duplicates(
    shingles: ShingleStore, rules: DedupRules, drops: DropLog, progress: JoinProgress
) -> None:
    """Logs as dropped each new row that copies an old row, or a new one that is kept."""
    similar = near_duplicates.find_similar(
        shingles, rules, drops.old_count, drops.is_dropped(), progress
    )
    values = drops.rows.values(similar.new) if rules.keep.needs_values else []
    preferred = rules.keep.order(similar.new, values)
    for row, kept, score in near_duplicates.choose_drops(similar, preferred, rules, progress):
        reason = DropReason.OLD_ROW if kept < drops.old_count else DropReason.DUPLICATE
        drops.add(row, reason, kept, score)


def _warnings(shingles: ShingleStore, rules: DedupRules, drops: DropLog) -> list[tuple[str, str]]:
    """Returns a subject and a warning for each sign that rows were dropped wrongly."""
    entries, counts = drops.entries(), drops.counts()
    causes = Counter(entries["other"][entries["reason"] == DropReason.PASSAGE].tolist())
    found = decontamination.common_passage_warnings(causes, counts["read"], drops.passages)

    inexact = entries[is_for_a_row(entries) & (entries["score"] < 1)]
    pairs = np.stack([inexact["other"], inexact["row"]], axis=1)
    is_dropped = drops.is_dropped()
    if count := near_duplicates.count_boilerplate(shingles, pairs, is_dropped, rules.threshold):
        found.append(near_duplicates.boilerplate_warning(count, check_with="report"))

    if counts["dropped"] and not counts["kept"]:
        found.append(("no row is left", "was this data cleaned, or added to the index, before?"))
    return found


def _write_kept_rows(output: Output, files: Sequence[File], kept: Flags, options: Options) -> None:
    """Writes the kept rows of data in memory as a new table, with every field that any row has."""
    batches = [
        batch for table in tables(files, options, SilentListener()) for batch in table.batches()
    ]
    names = list(dict.fromkeys(chain.from_iterable(batch.names for batch in batches)))
    rows = chain.from_iterable(zip(*map(batch.column, names), strict=True) for batch in batches)
    write_table(output, list(map(str, names)), compress(rows, kept), verbatim=True)
