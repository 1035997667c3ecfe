"""`lshdb.distributed.dedup`: from the arguments to the tasks."""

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
from lshdb.distributed.deduplication.tasks import Findings, Rules
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import Listener, Options
from lshdb.files.listener import counted
from lshdb.files.output import Outputs, write_table
from lshdb.jobs.dedup import given, passages
from lshdb.jobs.dedup.cleaning import BOILERPLATE
from lshdb.jobs.dedup.drops import PASSAGE, REASONS
from lshdb.jobs.dedup.keeping import Keep
from lshdb.jobs.dedup.ledger import Ledger, Place
from lshdb.jobs.dedup.reading import Reading

if TYPE_CHECKING:
    from ray.data import Dataset

_PART_BYTES = 1 << 30  # of blocks, for one task
_ROW_BYTES = 500  # what a row weighs beside its cells: its band keys
_KEPT_SAMPLE = 4000  # rows, some of which then tell the runs that are common
_MOST_PARTS = 2048  # of one dataset; Ray tracks an object for every two parts


class _Span(NamedTuple):
    """Consecutive blocks, which one task reads. `first` is the number of their first row."""

    first: int
    blocks: list[Future]


class _Source(NamedTuple):
    """A dataset that has been computed. `head` are the blocks with its first rows."""

    label: str
    rows: int
    head: list[Future]
    spans: list[_Span]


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
    """The dataset less the rows that `lshdb.dedup` would drop, with its order, columns and types.

    The arguments are those of `lshdb.dedup`, but `against` is a dataset too. The rows stay on the
    nodes. Only the test set `containing` is read here, and the table `dropped` written here.
    """
    threshold, rule, listener = given.threshold(threshold), Keep.parse(keep), Listener()
    reading = Reading(Options(), given.names("on", on), rule.field)
    if not isinstance(loose, bool):
        raise InvalidTypeError(f"loose must be True or False, not {loose!r:.60}")
    _require_datasets(dataset, against)
    cluster.session()
    with Outputs(given.paths_of(containing)) as outputs:
        table, tests = outputs.table(dropped), Ledger()
        rules = Rules(threshold, loose, rule, _passages(containing, containing_on, tests, listener))
        old = None if against is None else _source("the old dataset", _computed(against))
        dataset = _computed(dataset)
        new = _source("the dataset", dataset)
        drops = _drops(old, new, rules, reading, tests, listener) if new.rows else []
        kept = [
            scatter(tasks.cut, len(span.blocks), span.first, gone, *span.blocks)
            for span, gone in zip(new.spans, drops, strict=True)
        ]
        if table:
            write_table(table, *_why(drops, tests))
        if kept:
            dataset = cluster.plainly(ray.data.from_arrow_refs, list(chain(*kept)))
    if new.rows and not dataset.count():
        listener.warn("no row is left", "is the dataset part of `against`?")
    return dataset


def _require_datasets(dataset: object, against: object) -> None:
    import ray.data  # slow, so not with the package

    for name, one in ("dataset", dataset), ("against", dataset if against is None else against):
        if not isinstance(one, ray.data.Dataset):
            raise InvalidTypeError(
                f"{name} must be a Ray Data dataset, not {type(one).__name__}; "
                "lshdb.dedup takes files, frames and lists"
            )
    if against is dataset:
        raise InvalidValueError("against is the dataset itself, so every row would be dropped")


def _passages(source: Any, on: object, tests: Ledger, listener: Listener) -> list[tuple[int, str]]:
    names = given.names("containing_on", on)
    if source is None:
        if names:
            raise InvalidValueError("containing_on goes with containing")
        return []
    if isinstance(source, ray.data.Dataset):
        source = _computed(source).take_all()
    return passages.read_passages(source, names, Options(), tests, listener)


def _computed(dataset: "Dataset") -> "Dataset":
    """Left to itself, Ray orders the blocks as they finish, and `first` would be a lottery."""
    options = dataset.context.execution_options
    before, options.preserve_order = options.preserve_order, True
    try:
        computed: Dataset = dataset.materialize()
    finally:
        options.preserve_order = before
    return computed


def _source(label: str, dataset: "Dataset") -> _Source:
    """Cuts the blocks into a span for each CPU, or more if those would be too large."""
    blocks, counts, weights = [], list[int](), list[int]()
    for bundle in dataset.iter_internal_ref_bundles():
        for block, about in zip(bundle.block_refs, bundle.metadata, strict=True):
            if about.num_rows:
                blocks.append(block)
                counts.append(about.num_rows)
                weights.append((about.size_bytes or 0) + _ROW_BYTES * about.num_rows)
    firsts, before = [0, *accumulate(counts)], [0, *accumulate(weights)]
    count = min(max(cluster.cpus(), -(-before[-1] // _PART_BYTES)), _MOST_PARTS)
    shares = [(start + stop) * count // (2 * before[-1]) for start, stop in pairwise(before)]
    runs = [list(run) for _, run in groupby(range(len(blocks)), shares.__getitem__)]
    spans = [_Span(firsts[run[0]], [blocks[n] for n in run]) for run in runs]
    head = [block for n, block in enumerate(blocks) if firsts[n] < tasks.HEAD_ROWS]
    return _Source(label, firsts[-1], head, spans)


def _drops(
    old: _Source | None,
    new: _Source,
    rules: Rules,
    reading: Reading,
    tests: Ledger,
    listener: Listener,
) -> list[Future]:
    """For each span of the new rows, its drops."""
    # Old rows are neither ranked nor screened.
    sources = [(old, rules._replace(keep=Keep("first"), passages=()))] if old and old.rows else []
    parts, screened, findings = zip(*_read([*sources, (new, rules)], reading), strict=True)
    for label, message in chain.from_iterable(found.warnings for found in findings):
        listener.warn(label, message)
    causes = sum((found.causes for found in findings), Counter[int]())
    for place, doubt in passages.doubts(causes, new.rows, tests):
        listener.warn(place, doubt)

    count, old_parts = len(parts), len(parts) - len(new.spans)
    bare, groups = rules._replace(passages=()), regroup(list(parts), rules.threshold, exact=False)
    decided = [scatter(tasks.decide, count + 1, bare, old_parts, *pieces) for pieces in groups]
    *by_part, near = zip(*decided, strict=True)
    drops = [task(tasks.collect, own, *more) for own, more in zip(screened, by_part, strict=True)]

    step = 1 + (new.rows + (old.rows if old else 0)) // _KEPT_SAMPLE
    samples = [task(tasks.kept_sample, step, *both) for both in zip(parts, drops, strict=True)]
    if alike := value(task(tasks.boilerplate, rules.threshold, *near, *samples)):
        listener.warn(f"about {counted(alike, 'drop')}", BOILERPLATE)
    return drops[old_parts:]


def _read(
    sources: list[tuple[_Source, Rules]], reading: Reading
) -> list[tuple[Future, Future, Findings]]:
    """`tasks.read` for every span, as if they were read one after another.

    A field that is empty in the head is judged by its first values. If spans judge it differently,
    the earliest is right, and the others are read again.
    """
    jobs, primed = [], reading
    for source, rules in sources:
        head, primed = scatter(tasks.look, 2, source.label, primed, *source.head)
        shared = ray.put(rules)
        jobs += [(span, shared, head) for span in source.spans]

    def start(number: int, says_more: dict[str, bool]) -> list[Future]:
        span, rules, head = jobs[number]
        arguments = number, span.first, rules, head, primed, says_more
        return scatter(tasks.read, 3, *arguments, *span.blocks)

    started = [start(number, {}) for number in range(len(jobs))]
    choices = [value(findings).says_more for _, _, findings in started]
    agreed = dict(ChainMap(*choices))
    for number, own in enumerate(choices):
        if not own.items() <= agreed.items():
            started[number] = start(number, agreed)
    return [(part, drops, value(findings)) for part, drops, findings in started]


def _why(drops: list[Future], tests: Ledger) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
    """The names and rows of the table of drops. This process holds one span's at a time."""
    theirs = [name for name in Place._fields if name in {"row", "id", *tests.columns}]

    def rows() -> Iterator[tuple[Any, ...]]:
        for some in map(value, drops):
            found = iter(tests.places([drop.other for drop in some if drop.reason == PASSAGE]))
            for row, id, reason, other, other_id, score in some:
                place = next(found) if reason == PASSAGE else Place(None, None, other, other_id)
                yield row, id, *(getattr(place, name) for name in theirs), score, REASONS[reason]

    return ["row", "id", *(f"kept_{name}" for name in theirs), "score", "reason"], rows()
