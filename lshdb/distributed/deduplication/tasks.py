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
from numpy.typing import NDArray

from lshdb.distributed.components import ID_BITS, Part, concatenate_rows, objects
from lshdb.files import File, Listener, RowBatch, tables
from lshdb.files.batches import ColumnRows
from lshdb.files.formats import memory
from lshdb.files.opening import Table
from lshdb.files.output import subset
from lshdb.jobs.dedup import near_duplicates
from lshdb.jobs.dedup.decontamination import Passage, PassageFinder
from lshdb.jobs.dedup.drops import DropReason
from lshdb.jobs.dedup.near_duplicates import DedupRules
from lshdb.jobs.dedup.reading import CellReader, ComparedBatch
from lshdb.jobs.dedup.row_locations import row_ids
from lshdb.jobs.dedup.shingles import ShingledRows, ShingleStore, encode_columns, shingle_rows
from lshdb.kernels.layout import Hashes
from lshdb.kernels.sources import Ragged

HEAD_ROWS = 2000  # the first batch of a table in memory, by which its fields are chosen
_SAMPLE_ROWS = 200  # of those, the ones that give the fields their roles
_SAMPLED_PAIRS = 200  # of all groups, in which to look for boilerplate


class DroppedRow(NamedTuple):
    """A dropped row and its cause, `other`, which is a kept row or a passage's row.

    Rows are numbered from 0 in their own dataset. The ids are the rows' own, if they have any.
    """

    row: int
    id: Any
    reason: DropReason
    other: int
    other_id: Any
    score: float


class PartFindings(NamedTuple):
    """What the driver learns from the reading of a part."""

    is_content: dict[str, bool]  # how the part judged the fields; see `CellReader`
    warnings: list[tuple[str, str]]
    passage_drops: Counter[int]  # for each passage's row, how many rows it drops


class InexactDrops(NamedTuple):
    """How many of a group's drops are no exact copies, and a sample of them.

    `sets` has for each sampled drop the kept row's set and then the dropped row's.
    """

    pairs: int
    sets: list[Hashes]


class _RowExtras(NamedTuple):
    """What travels with each row's set, as the `extras` of a `Part`."""

    sequences: Ragged
    numbers: NDArray[np.int64]
    ids: NDArray[Any]
    keep_values: NDArray[Any]


class _WarningCollector(Listener):
    """Collects warnings for the driver, since a warning on a node would reach nobody."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[tuple[str, str]] = []

    def warn(self, file: str, message: str) -> None:
        """Keeps the warning in `warnings`, and shows nothing."""
        self.warnings.append((file, message))


def _row_batches(label: str, blocks: Sequence[Any]) -> Iterator[RowBatch]:
    """Yields the rows of the blocks, a batch at a time. `label` names them in errors."""
    for block in blocks:
        _, batches = memory.read(label, block, Listener())
        yield from batches


def _head_table(head: File, reader: CellReader) -> Table:
    """Returns the table that a dataset's first rows make, with the roles of its fields."""
    return next(tables([head], reader.options, Listener()))


def read_head(label: str, reader: CellReader, *blocks: Any) -> tuple[File, CellReader]:
    """Returns a sample of a dataset's first rows, and the reader once it has seen those rows.

    `blocks` are the dataset's first. With these two, every part chooses the fields as one process
    would that read the dataset from its start.
    """
    batches, count = [], 0
    for batch in _row_batches(label, blocks):
        length = min(len(batch), HEAD_ROWS - count)
        batches.append((batch, length))
        count += length
        if count == HEAD_ROWS:
            break

    def column(name: Any, most: int) -> list[Any]:
        """Returns the first `most` values of a field, over all the head's batches."""
        parts = (batch.head(name, min(length, most)) for batch, length in batches)
        return list(islice(chain.from_iterable(parts), most))

    names = list(dict.fromkeys(chain.from_iterable(batch.names for batch, _ in batches)))
    sample = ColumnRows(names, partial(column, most=_SAMPLE_ROWS), range(min(count, _SAMPLE_ROWS)))
    head = File("", "data", None, label, data=sample.rows())
    first = ColumnRows(names, partial(column, most=count), range(count))
    list(reader.table_batches(_head_table(head, reader), [first], _WarningCollector()))
    return head, reader


def read_part(
    number: int,
    first_row: int,
    rules: DedupRules,
    passages: Sequence[Passage],
    head: File,
    reader: CellReader,
    is_content: dict[str, bool],
    *blocks: Any,
) -> tuple[Part, list[DroppedRow], PartFindings]:
    """Reads, screens and shingles the blocks of part `number`, whose rows start at `first_row`.

    Returns the rows' sets, the rows that contain one of the `passages`, and what the driver must
    know. The blocks are read as the sequel to `head`, so that all parts take the fields alike.
    `is_content` overrules the reader's judgement of fields.
    """
    reader.is_content.update(is_content)
    table, listener = _head_table(head, reader), _WarningCollector()
    row_batches = chain(table.batches(), _row_batches(head.label, blocks))
    batches = islice(reader.table_batches(table, row_batches, listener), 1, None)  # less the head
    shingled: list[ShingledRows] = []
    ids: list[Any] = []
    keep_values: list[Any] = []
    drops: list[DroppedRow] = []
    with ExitStack() as stack:
        test_set = _passage_finder(passages, rules.threshold, stack)
        for batch in batches:
            start, missing = len(ids), [None] * len(batch.rows)
            ids += row_ids(batch.table, batch.rows) or missing
            keep_values += batch.keep_values(rules.keep) or missing
            found = list(test_set.found_in(batch.texts())) if test_set else []
            for position, passage_row, score in found:
                row, id = first_row + start + position, ids[start + position]
                drops.append(DroppedRow(row, id, DropReason.PASSAGE, passage_row, None, score))
            shingled.append(_shingle(batch, [position for position, _, _ in found], rules))
    sets, sequences = map(concatenate_rows, zip(*shingled, strict=True))
    numbers = np.arange(first_row, first_row + len(ids))
    extras = _RowExtras(sequences, numbers, objects(ids), objects(keep_values))
    passage_drops = Counter(drop.other for drop in drops)
    findings = PartFindings(reader.is_content, listener.warnings, passage_drops)
    return Part.numbered(number, sets, *extras), drops, findings


def _passage_finder(
    passages: Sequence[Passage], threshold: float, stack: ExitStack
) -> PassageFinder | None:
    """Returns a finder in a temporary folder that `stack` removes, or None without passages."""
    if not passages:
        return None
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lshdb-")))
    return PassageFinder(passages, threshold, folder, stack)


def _shingle(batch: ComparedBatch, dropped: list[int], rules: DedupRules) -> ShingledRows:
    """Returns the batch's shingles, with none for the rows at the positions `dropped`.

    An empty row is kept in the place of no other.
    """
    columns = {name: list(cells) for name, cells in batch.columns.items()}
    for cells in columns.values():
        for position in dropped:
            cells[position] = ""
    return shingle_rows(encode_columns(columns), batch.needs_main, rules.loose)


def dedup_group(
    rules: DedupRules, old_parts: int, *pieces: Part
) -> list[list[DroppedRow] | InexactDrops]:
    """Drops the near-duplicates in a group of rows, which has a piece from every part.

    Returns a list of drops for each part, and last the group's `InexactDrops`. The first
    `old_parts` parts are older data, and lose no row.
    """
    extras = [_RowExtras(*piece.extras) for piece in pieces]
    shingles = ShingleStore()
    shingles.extend(
        ShingledRows(piece.sets, extra.sequences)
        for piece, extra in zip(pieces, extras, strict=True)
    )
    numbers = np.concatenate([extra.numbers for extra in extras])
    ids = np.concatenate([extra.ids for extra in extras])
    keep_values = np.concatenate([extra.keep_values for extra in extras])
    part_numbers = np.concatenate([piece.places for piece in pieces]) >> np.uint64(ID_BITS)
    old_count = sum(len(piece.places) for piece in pieces[:old_parts])

    none_dropped = np.zeros(len(shingles), bool)
    similar = near_duplicates.find_similar(shingles, rules, old_count, none_dropped)
    preferred = rules.keep.order(similar.new, keep_values[similar.new])
    drops: list[list[DroppedRow]] = [[] for _ in pieces]
    inexact = []
    for row, kept, score in near_duplicates.choose_drops(similar, preferred, rules):
        reason = DropReason.OLD_ROW if kept < old_count else DropReason.DUPLICATE
        drop = DroppedRow(numbers.item(row), ids[row], reason, numbers.item(kept), ids[kept], score)
        drops[part_numbers[row]].append(drop)
        if score < 1:
            inexact.append((kept, row))
    sample = inexact[:: 1 + len(inexact) * len(pieces) // _SAMPLED_PAIRS]
    sampled_sets = [shingles.sets[row].copy() for row in chain(*sample)]
    return [*drops, InexactDrops(len(inexact), sampled_sets)]


def sample_kept(step: int, part: Part, drops: list[DroppedRow]) -> list[Hashes]:
    """Returns the sets of the part's kept rows whose number is a multiple of `step`."""
    numbers = _RowExtras(*part.extras).numbers
    wanted = (numbers % step == 0) & ~np.isin(numbers, [drop.row for drop in drops])
    return [part.sets.row(position).copy() for position in np.flatnonzero(wanted).tolist()]


def count_boilerplate(threshold: float, *samples: InexactDrops | list[Hashes]) -> int:
    """Estimates how many of all the drops rest on text that many rows have.

    `samples` are every group's `InexactDrops`, and what `sample_kept` gave for every part.
    """
    inexact = [sample for sample in samples if isinstance(sample, InexactDrops)]
    paired = [hashes for sample in inexact for hashes in sample.sets]
    kept = [hashes for sample in samples if isinstance(sample, list) for hashes in sample]
    if not (paired and kept):
        return 0
    shingles = ShingleStore()
    shingles.extend([ShingledRows(Ragged.of(paired + kept), Ragged.of([]))])
    pairs = np.arange(len(paired)).reshape(-1, 2)
    is_paired = np.arange(len(shingles)) < len(paired)
    alike = near_duplicates.count_boilerplate(shingles, pairs, is_paired, threshold)
    return alike * sum(sample.pairs for sample in inexact) // len(pairs)


def merge_drops(*drops: list[DroppedRow]) -> list[DroppedRow]:
    """Returns the lists of one part's drops as one, by ascending row."""
    return sorted(chain(*drops), key=lambda drop: drop.row)


def drop_rows(first_row: int, drops: list[DroppedRow], *blocks: Any) -> list[Any]:
    """Returns the blocks of a part, whose rows start at `first_row`, less its dropped rows."""
    kept = np.ones(sum(map(len, blocks)), bool)
    kept[[drop.row - first_row for drop in drops]] = False
    masks = np.split(kept, np.cumsum([len(block) for block in blocks[:-1]], dtype=int))
    return [
        block if mask.all() else subset(block, np.flatnonzero(mask))
        for block, mask in zip(blocks, masks, strict=True)
    ]
