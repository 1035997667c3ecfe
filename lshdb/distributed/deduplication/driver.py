"""`lshdb.distributed.dedup`: from the arguments to the tasks."""

import math
import os
from collections import ChainMap, Counter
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
from lshdb.files import Listener, Options
from lshdb.files.output import Outputs, write_table
from lshdb.jobs.dedup import arguments, decontamination
from lshdb.jobs.dedup.decontamination import Passage
from lshdb.jobs.dedup.drops import REASON_LABELS, DropReason, location_fields, table_columns
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.near_duplicates import DedupRules, boilerplate_warning
from lshdb.jobs.dedup.reading import CellReader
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
    """A dataset, the rules that its rows are read by, and the passages they are screened for."""

    dataset: _SplitDataset
    rules: DedupRules
    passages: Sequence[Passage]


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
    keep: str = "first",
    against: "Dataset | None" = None,
    containing: Any = None,
    containing_on: str | Sequence[str] | None = None,
    dropped: str | os.PathLike[str] | None = None,
) -> "Dataset":
    """Returns the dataset less the rows that `lshdb.dedup` would drop.

    It keeps its order, columns and types. The rows stay on the nodes: only the test set is read in
    this process, and the table of drops written here.

    Args:
        dataset: A Ray Data dataset.
        threshold: The least Jaccard similarity of shingles, above 0, at which a row is a copy.
        on: The fields to compare. By default they are chosen from their names and values.
        loose: Whether it is enough that the row as a whole reaches the threshold. Otherwise each
            compared field must.
        keep: Which copy survives: `first`, `last`, `longest`, `max:FIELD` or `min:FIELD`.
        against: A dataset of older rows, which all count as kept.
        containing: A test set, as a dataset or as `lshdb.dedup` takes it. A row that contains one
            of its passages is dropped.
        containing_on: The fields of the test set that hold the passages.
        dropped: Where to write a table of what was dropped, and why.
    """
    threshold, keep_rule = arguments.checked_threshold(threshold), KeepRule.parse(keep)
    reader = CellReader(Options(), arguments.field_names("on", on), keep_rule.field)
    rules = DedupRules(threshold, arguments.checked_flag("loose", loose), keep_rule)
    listener = Listener()
    _require_datasets(dataset, against)
    cluster.session()
    with Outputs(arguments.paths_of(containing)) as outputs:
        table = outputs.table(dropped)
        passages, test_rows = _read_test_set(containing, containing_on, listener)
        old = None if against is None else _split("the old dataset", _computed(against))
        dataset = _computed(dataset)
        new = _split("the dataset", dataset)
        drops, kept_blocks = [], []
        if new.row_count:
            to_read = _DatasetToRead(new, rules, passages)
            drops = _find_drops(old, to_read, reader, test_rows, listener)
        for (first_row, blocks), own_drops in zip(new.ranges, drops, strict=True):
            kept_blocks += scatter(tasks.drop_rows, len(blocks), first_row, own_drops, *blocks)
        if table:
            write_table(table, *_drops_table(drops, test_rows))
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


def _find_drops(
    old: _SplitDataset | None,
    new: _DatasetToRead,
    reader: CellReader,
    test_rows: RowLocations,
    listener: Listener,
) -> list[Future]:
    """Runs the stages of `dedup` as tasks, and returns a list of drops for each range of new rows.

    It also warns of what the nodes found. `test_rows` locates the passages for that.
    """
    # 1. Read, screen and shingle each part. Old rows are neither ranked nor screened.
    rules, datasets = new.rules, [new]
    if old and old.row_count:
        datasets.insert(0, _DatasetToRead(old, rules._replace(keep=KeepRule("first")), ()))
    parts = _read_parts(datasets, reader)
    old_parts = len(parts) - len(new.dataset.ranges)
    causes = sum((part.findings.passage_drops for part in parts), Counter[int]())
    for subject, warning in chain(
        *(part.findings.warnings for part in parts),
        decontamination.common_passage_warnings(causes, new.dataset.row_count, test_rows),
    ):
        listener.warn(subject, warning)

    # 2. Bring similar rows together, drop within each group, and send the drops to their parts.
    groups = regroup([part.sets for part in parts], rules.threshold, exact=False)
    by_group = [
        scatter(tasks.dedup_group, len(parts) + 1, rules, old_parts, *pieces) for pieces in groups
    ]
    *by_part, inexact = zip(*by_group, strict=True)
    drops = [
        task(tasks.merge_drops, part.passage_drops, *duplicates)
        for part, duplicates in zip(parts, by_part, strict=True)
    ]

    # 3. Warn if the drops rest on boilerplate.
    step = 1 + sum(each.dataset.row_count for each in datasets) // _KEPT_SAMPLE
    samples = [
        task(tasks.sample_kept, step, part.sets, own_drops)
        for part, own_drops in zip(parts, drops, strict=True)
    ]
    if count := value(task(tasks.count_boilerplate, rules.threshold, *inexact, *samples)):
        listener.warn(*boilerplate_warning(count, check_with="dropped"))
    return drops[old_parts:]


def _read_parts(datasets: list[_DatasetToRead], reader: CellReader) -> list[_ReadPart]:
    """Runs `tasks.read_part` on every range of blocks, as if they were read one after another.

    A field that is empty in the head is judged by its first values. If ranges judge it differently,
    the earliest is right, and the others are read again.
    """
    jobs, primed_reader = [], reader
    for dataset, rules, passages in datasets:
        head, primed_reader = scatter(
            tasks.read_head, 2, dataset.label, primed_reader, *dataset.head
        )
        shared_passages = ray.put(passages)
        jobs += [(blocks, rules, shared_passages, head) for blocks in dataset.ranges]

    def start(number: int, is_content: dict[str, bool]) -> list[Future]:
        """Starts the task that reads part `number`, with these judgements of fields fixed."""
        (first_row, blocks), rules, passages, head = jobs[number]
        settings = rules, passages, head, primed_reader, is_content
        return scatter(tasks.read_part, 3, number, first_row, *settings, *blocks)

    started = [start(number, {}) for number in range(len(jobs))]
    judgements = [value(findings).is_content for _, _, findings in started]
    agreed = dict(ChainMap(*judgements))
    for number, own in enumerate(judgements):
        if not own.items() <= agreed.items():
            started[number] = start(number, agreed)
    return [_ReadPart(sets, drops, value(findings)) for sets, drops, findings in started]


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
