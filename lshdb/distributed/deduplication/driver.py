"""`lshdb.distributed.dedup`: from the arguments to the tasks."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, groupby, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import ray

from lshdb.distributed import cluster
from lshdb.distributed.cluster import Future, scatter, task, value
from lshdb.distributed.components import regroup
from lshdb.distributed.deduplication import tasks
from lshdb.distributed.deduplication.tasks import PartFindings
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import Listener, OnProgress, Options
from lshdb.files.output import Outputs, write_table
from lshdb.jobs.dedup import arguments, decontamination, doubts
from lshdb.jobs.dedup.decontamination import Passage
from lshdb.jobs.dedup.drops import REASON_LABELS, DropReason, location_fields, table_columns
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.near_duplicates import DedupRules
from lshdb.jobs.dedup.reading.batches import CellReader
from lshdb.jobs.dedup.reading.shared_fields import SeenFields, shared_columns
from lshdb.jobs.dedup.row_locations import RowLocation, RowLocations
from lshdb.keywords import suggests_keywords

if TYPE_CHECKING:
    from ray.data import Dataset

_PART_BYTES = 1 << 30  # of blocks, for one task
_ROW_BYTES = 500  # what a row weighs beside its cells: its band keys
_KEPT_SAMPLE = 4000  # rows, some of which then tell the shingles that are common
_MOST_PARTS = 2048  # of one dataset; Ray tracks an object for every two parts


class _BlockRange(NamedTuple):
    """Consecutive blocks, which one task reads as a part, and the number of their first row."""

    first_row: int
    blocks: list[Future]


class _SplitDataset(NamedTuple):
    """A computed dataset, cut into ranges of blocks. `head` are the blocks with its first rows."""

    label: str
    row_count: int
    head: list[Future]
    ranges: list[_BlockRange]


class _DatasetToRead(NamedTuple):
    """A dataset, how its blocks are read, and the passages that its rows are screened for."""

    dataset: _SplitDataset
    reading: Future
    passages: Sequence[Passage] = ()

    def only(self, columns: dict[str, str]) -> "_DatasetToRead":
        """Returns the dataset as it is read for just these columns, and screened for nothing."""
        return _DatasetToRead(self.dataset, task(tasks.with_only, self.reading, columns))


class _ReadPart(NamedTuple):
    """What `tasks.read_part` returned. Only the findings have come to the driver."""

    sets: Future
    passage_drops: Future
    findings: PartFindings


@suggests_keywords
def dedup(
    dataset: "Dataset",
    *,
    threshold: float = 0.8,
    on: str | Sequence[str] | None = None,
    loose: bool = False,
    strict: bool = False,
    keep: str = "first",
    against: "Dataset | None" = None,
    containing: Any = None,
    containing_on: str | Sequence[str] | None = None,
    mark: bool = False,
    dropped: str | os.PathLike[str] | None = None,
    progress: OnProgress = None,
) -> "Dataset":
    """Returns the dataset less the rows that `lshdb.dedup` would drop.

    It keeps its order, columns and types. The rows stay on the nodes: only the test set is read in
    this process, and the table of drops written here.

    Args:
        dataset: A Ray Data dataset.
        threshold: The least Jaccard similarity of shingles, above 0, at which a row is a copy.
        on: The fields to compare. By default all are, but for ids and what says where or when
            a text was fetched or how it was scored.
        loose: Whether it is enough that the row as a whole reaches the threshold. Otherwise each
            compared field must, and a row with content of its own stays.
        strict: Whether every row stays that has words of its own, be it only one that was edited.
        keep: Which copy survives: `first`, `last`, `longest`, `max:FIELD` or `min:FIELD`.
        against: A dataset of older rows, which all count as kept.
        containing: A test set, as a dataset or as `lshdb.dedup` takes it. A row that contains one
            of its passages is dropped.
        containing_on: The fields of the test set that hold the passages.
        mark: Whether to drop nothing, and to give each row the fields `dedup_kept` and
            `dedup_group`: the position of the row that is kept in its place, or else its own.
        dropped: Where to write a table of what was dropped, and why.
        progress: A function that is called with a `Progress` for each note on the result.
    """
    rules = arguments.checked_rules(threshold, loose, strict, keep)
    reader = CellReader(Options(), arguments.field_names("on", on), rules.keep.field, rules.loose)
    mark, listener = arguments.checked_flag("mark", mark), Listener(progress=progress)
    _require_datasets(dataset, against)
    cluster.session()
    with Outputs(arguments.paths_of(containing)) as outputs:
        table = outputs.table(dropped)
        passages, test_rows = _read_test_set(containing, containing_on, listener)
        old = None if against is None else _split("the old dataset", _computed(against))
        dataset = _computed(dataset)
        new = _split("the dataset", dataset)
        drops: list[Future] = []
        kept_blocks = []
        if new.row_count:
            datasets = _to_read(old, new, reader, rules, passages)
            drops, digests = _find_drops(datasets, rules, test_rows, listener)
            for (first_row, blocks), own, digest in zip(new.ranges, drops, digests, strict=True):
                settings = first_row, datasets[-1].reading, digest, own, mark
                kept_blocks += scatter(tasks.drop_rows, len(blocks), *settings, *blocks)
        if table:
            write_table(table, *_drops_table(drops, test_rows), listener=listener)
        if kept_blocks:
            dataset = cluster.unwrapping_errors(ray.data.from_arrow_refs, kept_blocks)
    if new.row_count and not dataset.count():
        listener.warn("no row is left", "is the dataset part of `against`?")
    return dataset


def _require_datasets(dataset: object, against: object) -> None:
    """Raises unless `dataset` is a Ray Data dataset, and `against` is another one or None."""
    import ray.data  # slow, so not with the package

    for name, one in ("dataset", dataset), ("against", dataset if against is None else against):
        if not isinstance(one, ray.data.Dataset):
            raise InvalidTypeError(
                f"{name} must be a Ray Data dataset, not {type(one).__name__}; "
                "lshdb.dedup takes files, frames and lists"
            )
    if against is dataset:
        raise InvalidValueError("against is the dataset itself, so every row would be dropped")


def _read_test_set(
    containing: Any, containing_on: object, listener: Listener
) -> tuple[list[Passage], RowLocations]:
    """Returns the passages of the test set and the locations of its rows; none if there is none."""
    names = arguments.checked_passage_fields(containing_on, containing)
    if containing is None:
        return [], RowLocations()
    if isinstance(containing, ray.data.Dataset):
        containing = _computed(containing).take_all()
    return decontamination.read_passages(containing, names, Options(), listener)


def _computed(dataset: "Dataset") -> "Dataset":
    """Returns the dataset materialised, with its blocks in their order.

    Left to itself, Ray orders the blocks as they finish, and `keep="first"` would be a lottery.
    """
    options = dataset.context.execution_options
    before, options.preserve_order = options.preserve_order, True
    try:
        computed: Dataset = dataset.materialize()
    finally:
        options.preserve_order = before
    return computed


def _split(label: str, dataset: "Dataset") -> _SplitDataset:
    """Cuts a computed dataset into a range of blocks for each CPU, or more if those are too large.

    The ranges weigh about the same, and empty blocks are left out. `label` names it in messages.
    """
    blocks, row_counts, weights = [], list[int](), list[int]()
    for bundle in dataset.iter_internal_ref_bundles():
        for block, about in zip(bundle.block_refs, bundle.metadata, strict=True):
            if about.num_rows:
                blocks.append(block)
                row_counts.append(about.num_rows)
                weights.append((about.size_bytes or 0) + _ROW_BYTES * about.num_rows)
    first_rows, total_weight = [0, *accumulate(row_counts)], sum(weights)
    part_count = min(max(cluster.cpus(), math.ceil(total_weight / _PART_BYTES)), _MOST_PARTS)
    # A block goes to the part in which its middle falls.
    part_of_block = [
        (start + stop) * part_count // (2 * total_weight)
        for start, stop in pairwise([0, *accumulate(weights)])
    ]
    ranges = []
    for _, members in groupby(range(len(blocks)), part_of_block.__getitem__):
        numbers = list(members)
        ranges.append(_BlockRange(first_rows[numbers[0]], [blocks[number] for number in numbers]))
    head = [block for number, block in enumerate(blocks) if first_rows[number] < tasks.HEAD_ROWS]
    return _SplitDataset(label, sum(row_counts), head, ranges)


def _to_read(
    old: _SplitDataset | None,
    new: _SplitDataset,
    reader: CellReader,
    rules: DedupRules,
    passages: Sequence[Passage],
) -> list[_DatasetToRead]:
    """Returns the old dataset, if it has rows, and the new one, with their fields chosen in turn.

    Old rows are neither ranked nor screened.
    """
    datasets = []
    if old and old.row_count:
        unranked = rules._replace(keep=KeepRule("first"))
        reading, reader = scatter(tasks.read_head, 2, old.label, reader, unranked, *old.head)
        datasets.append(_DatasetToRead(old, reading))
    reading, _ = scatter(tasks.read_head, 2, new.label, reader, rules, *new.head)
    return [*datasets, _DatasetToRead(new, reading, passages)]


def _find_drops(
    datasets: list[_DatasetToRead], rules: DedupRules, test_rows: RowLocations, listener: Listener
) -> tuple[list[Future], list[bytes]]:
    """Runs the stages of `dedup` as tasks, and tells the listener what the nodes found.

    Returns for each range of new rows its drops, and the digest of the rows that were read.
    `test_rows` locates the passages.
    """
    # 1. Read, screen and shingle each part.
    parts, new = _read_parts(datasets), datasets[-1]
    old_parts = len(parts) - len(new.dataset.ranges)
    causes = sum((part.findings.passage_drops for part in parts), Counter[int]())
    for subject, warning in chain(
        *(part.findings.warnings for part in parts),
        decontamination.common_passage_warnings(causes, new.dataset.row_count, test_rows),
    ):
        listener.warn(subject, warning)
    drops = [part.passage_drops if part.findings.passage_drops else None for part in parts]
    groups: list[Future] = []

    # 2. Drop the copies of old rows that have other fields, and then all the other copies.
    if old_parts and (
        shared := shared_columns(_fields(parts[old_parts:]), _fields(parts[:old_parts]), listener)
    ):
        narrowed = [datasets[0].only(shared), new.only({column: column for column in shared})]
        drops, groups = _drop_copies(_read_parts(narrowed), drops, rules, old_parts, True)
    drops, more_groups = _drop_copies(parts, drops, rules, old_parts, False)
    groups += more_groups

    # 3. Say what was spared, and warn of doubtful drops.
    total = value(task(tasks.total_findings, *groups))
    left_out = dict.fromkeys(name for part in parts for name in part.findings.left_out)
    for note in doubts.notes(total.spared, total.differing, left_out):
        listener.say(note)
    step = 1 + sum(each.dataset.row_count for each in datasets) // _KEPT_SAMPLE
    samples = [
        task(tasks.sample_kept, step, part.sets, own_drops)
        for part, own_drops in zip(parts, drops, strict=True)
    ]
    boilerplate = value(task(tasks.count_boilerplate, rules.threshold, *groups, *samples))
    for subject, warning in doubts.warnings(boilerplate, total.most_copies, rules, "dropped"):
        listener.warn(subject, warning)
    return drops[old_parts:], [part.findings.digest for part in parts[old_parts:]]


def _read_parts(datasets: list[_DatasetToRead]) -> list[_ReadPart]:
    """Runs `tasks.read_part` on every range of blocks."""
    started: list[list[Future]] = []
    for dataset, reading, passages in datasets:
        shared_passages = ray.put(passages)
        for first_row, blocks in dataset.ranges:
            settings = len(started), first_row, reading, shared_passages
            started.append(scatter(tasks.read_part, 3, *settings, *blocks))
    return [_ReadPart(sets, drops, value(findings)) for sets, drops, findings in started]


def _fields(parts: list[_ReadPart]) -> SeenFields:
    """Returns the fields that were compared in any of a dataset's parts."""
    seen = SeenFields(parts[0].findings.fields.label)
    for part in parts:
        seen.update(part.findings.fields)
    return seen


def _drop_copies(
    parts: list[_ReadPart],
    drops: list[Future],
    rules: DedupRules,
    old_parts: int,
    only_for_old: bool,
) -> tuple[list[Future], list[Future]]:
    """Brings similar rows together, and drops within each group; see `tasks.dedup_group`.

    Returns each part's `drops` so far, which are None if it has none, with the new ones; and each
    group's findings.
    """
    remaining = [
        part.sets
        if own_drops is None
        else task(tasks.without_dropped, number, part.sets, own_drops)
        for number, (part, own_drops) in enumerate(zip(parts, drops, strict=True))
    ]
    by_group = [
        scatter(tasks.dedup_group, len(parts) + 1, rules, old_parts, only_for_old, *pieces)
        for pieces in regroup(remaining, rules.threshold, exact=False)
    ]
    *by_part, findings = zip(*by_group, strict=True)
    merged = [
        task(tasks.merge_drops, [] if own is None else own, *new)
        for own, new in zip(drops, by_part, strict=True)
    ]
    return merged, list(findings)


def _drops_table(
    drops: list[Future], test_rows: RowLocations
) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
    """Returns the column names and the rows of the table that says what was dropped and why.

    This process holds the drops of one part at a time. `test_rows` locates the passages.
    """
    cause_fields = location_fields({"row", "id", *test_rows.fields})

    def rows() -> Iterator[tuple[Any, ...]]:
        for part_drops in map(value, drops):
            passage_rows = [drop.other for drop in part_drops if drop.reason == DropReason.PASSAGE]
            passages = iter(test_rows.locate(passage_rows))
            for drop in part_drops:
                if drop.reason == DropReason.PASSAGE:
                    cause = next(passages)
                else:
                    cause = RowLocation(row=drop.other, id=drop.other_id)
                cells = (getattr(cause, name) for name in cause_fields)
                yield drop.row, drop.id, *cells, drop.score, REASON_LABELS[drop.reason]

    return table_columns(["row", "id"], cause_fields), rows()
