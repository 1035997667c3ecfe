"""What the nodes do for `dedup`. A block is an Arrow table or a pandas frame."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lshdb.distributed.components import ID_BITS, Part, end_to_end, objects
from lshdb.files import File, Listener, RowBatch, tables
from lshdb.files.batches import Columns
from lshdb.files.formats import memory
from lshdb.files.opening import Table
from lshdb.files.output import subset
from lshdb.jobs.dedup.compared import RowSets, row_sets, sources_of
from lshdb.jobs.dedup.copies import Rows, alike_in_boilerplate, copies
from lshdb.jobs.dedup.drops import DUPLICATE, OLD_ROW, PASSAGE
from lshdb.jobs.dedup.keeping import Keep
from lshdb.jobs.dedup.passages import Passages
from lshdb.jobs.dedup.reading import Batch, Reading
from lshdb.kernels.layout import Hashes
from lshdb.kernels.sources import Ids, Ragged
from lshdb.search.prefixes import silent

HEAD_ROWS = 2000  # the first batch of a table in memory, by which its fields are chosen
_SAMPLE_ROWS = 200  # of those, the ones that give the fields their roles
_PAIRS = 200  # of all groups, in which to look for boilerplate


class Rules(NamedTuple):
    """The arguments of one run."""

    threshold: float
    loose: bool
    keep: Keep
    passages: Sequence[tuple[int, str]]


class Drop(NamedTuple):
    """Rows are numbered from 0 in their own dataset. `other` is the row or passage that stays."""

    row: int
    id: Any
    reason: int
    other: int
    other_id: Any
    score: float


class Findings(NamedTuple):
    """What the driver learns from the reading of a part."""

    says_more: dict[str, bool]
    warnings: list[tuple[str, str]]
    causes: Counter[int]  # for each passage, the rows that it drops


class NearCopies(NamedTuple):
    """How many drops in a group are no exact copies; and of some, the two sets in turn."""

    pairs: int
    sets: list[Hashes]


class _Remembering(Listener):
    """A warning on a node would reach nobody."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[tuple[str, str]] = []

    def warn(self, file: str, message: str) -> None:
        self.warnings.append((file, message))


def _row_batches(label: str, blocks: Sequence[Any]) -> Iterator[RowBatch]:
    return chain.from_iterable(memory.read(label, block, Listener())[1] for block in blocks)


def _table(head: File, reading: Reading) -> Table:
    return next(tables([head], reading.options, Listener()))


def look(label: str, reading: Reading, *blocks: Any) -> tuple[File, Reading]:
    """From a dataset's first blocks: its first rows, and the reading once it has seen them."""
    batches, count = [], 0
    for batch in _row_batches(label, blocks):
        batches.append((batch, min(len(batch), HEAD_ROWS - count)))
        if (count := count + batches[-1][1]) == HEAD_ROWS:
            break

    def column(name: Any, most: int) -> list[Any]:
        parts = (batch.head(name, min(length, most)) for batch, length in batches)
        return list(islice(chain.from_iterable(parts), most))

    names = list(dict.fromkeys(chain.from_iterable(batch.names for batch, _ in batches)))
    sample = Columns(names, partial(column, most=_SAMPLE_ROWS), range(min(count, _SAMPLE_ROWS)))
    head = File("", "data", None, label, data=sample.rows())
    first = Columns(names, partial(column, most=count), range(count))
    list(reading.of_table(_table(head, reading), [first], _Remembering()))
    return head, reading


def read(
    number: int,
    first: int,
    rules: Rules,
    head: File,
    reading: Reading,
    says_more: dict[str, bool],
    *blocks: Any,
) -> tuple[Part, list[Drop], Findings]:
    """The blocks' sets, and the rows among them that contain a passage. `first` is the first row.

    They are read as the sequel to the head, so that all parts take the fields alike.
    """
    reading.comparison.says_more.update(says_more)
    table, listener = _table(head, reading), _Remembering()
    row_batches = chain(table.batches(), _row_batches(head.label, blocks))
    found, ids, ranks, drops = list[RowSets](), list[Any](), list[Any](), list[Drop]()
    with ExitStack() as stack:
        passages = _passages(rules, stack)
        for batch in islice(reading.of_table(table, row_batches, listener), 1, None):
            start, missing = len(ids), [None] * len(batch.rows)
            ids += batch.ids() or missing
            ranks += batch.ranks(rules.keep) or missing
            contained = list(passages.found_in(batch.texts())) if passages else []
            drops += (
                Drop(first + start + at, ids[start + at], PASSAGE, passage, None, score)
                for at, passage, score in contained
            )
            found.append(_sets(batch, [at for at, _, _ in contained], rules.loose))
    sets, sequences = map(end_to_end, zip(*found, strict=True))
    rows = np.arange(first, first + len(ids))
    part = Part.numbered(number, sets, sequences, rows, objects(ids), objects(ranks))
    causes = Counter(drop.other for drop in drops)
    return part, drops, Findings(reading.comparison.says_more, listener.warnings, causes)


def _passages(rules: Rules, stack: ExitStack) -> Passages | None:
    if not rules.passages:
        return None
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lshdb-")))
    return Passages(rules.passages, rules.threshold, folder, stack)


def _sets(batch: Batch, gone: list[int], loose: bool) -> RowSets:
    """A row that is gone gets the empty set, so that it is kept in the place of no other."""
    columns = {name: list(cells) for name, cells in batch.columns.items()}
    for cells in columns.values():
        for position in gone:
            cells[position] = ""
    return row_sets(sources_of(columns), batch.needs_main, loose)


def decide(rules: Rules, old_parts: int, *pieces: Part) -> list[list[Drop] | NearCopies]:
    """A group's drops for each part, and its near-copies. The first `old_parts` lose no row."""
    rows = Rows()
    for piece in pieces:
        rows.extend(RowSets(piece.sets, piece.extras[0]))
    numbers, ids, ranks = (np.concatenate([piece.extras[n] for piece in pieces]) for n in (1, 2, 3))
    parts = np.concatenate([piece.places for piece in pieces]) >> np.uint64(ID_BITS)
    old = sum(len(piece.places) for piece in pieces[:old_parts])

    def order(some: Ids) -> Ids:
        return rules.keep.order(some, ranks[some])

    drops, near = [list[Drop]() for _ in pieces], list[tuple[int, int]]()
    for kept, found in copies(rows, rules.threshold, order, old, np.zeros(len(rows), bool), silent):
        cause = OLD_ROW if kept < old else DUPLICATE, numbers.item(kept), ids[kept]
        for score, row, _, _ in found:
            drops[parts[row]].append(Drop(numbers.item(row), ids[row], *cause, score))
            near += [(kept, row)] * (score < 1)
    tried = near[:: 1 + len(near) * len(pieces) // _PAIRS]
    return [*drops, NearCopies(len(near), [rows.sets[row].copy() for row in chain(*tried)])]


def kept_sample(step: int, part: Part, drops: list[Drop]) -> list[Hashes]:
    """The sets of those kept rows whose number is a multiple of the step."""
    numbers = part.extras[1]
    wanted = (numbers % step == 0) & ~np.isin(numbers, [drop.row for drop in drops])
    return [part.sets.row(position).copy() for position in np.flatnonzero(wanted).tolist()]


def boilerplate(threshold: float, *samples: NearCopies | list[Hashes]) -> int:
    """`alike_in_boilerplate` for all the near-copies, judged by some of them and some kept rows."""
    near = [sample for sample in samples if isinstance(sample, NearCopies)]
    paired = [row for sample in near for row in sample.sets]
    sets = paired + [row for sample in samples if isinstance(sample, list) for row in sample]
    if len(paired) in (0, len(sets)):
        return 0
    rows, pairs = Rows(), np.arange(len(paired)).reshape(-1, 2)
    rows.extend(RowSets(Ragged.of(sets), Ragged.of([])))
    alike = alike_in_boilerplate(rows, pairs, np.arange(len(sets)) < len(paired), threshold)
    return alike * sum(sample.pairs for sample in near) // len(pairs)


def collect(*drops: list[Drop]) -> list[Drop]:
    """Those of one part, by row."""
    return sorted(chain(*drops), key=lambda drop: drop.row)


def cut(first: int, drops: list[Drop], *blocks: Any) -> list[Any]:
    """The blocks of a part, less its dropped rows."""
    kept = np.ones(sum(map(len, blocks)), bool)
    kept[[drop.row - first for drop in drops]] = False
    masks = np.split(kept, np.cumsum([len(block) for block in blocks[:-1]], dtype=int))
    return [
        block if mask.all() else subset(block, np.flatnonzero(mask))
        for block, mask in zip(blocks, masks, strict=True)
    ]
