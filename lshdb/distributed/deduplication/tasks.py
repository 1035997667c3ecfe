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
from xxhash import xxh3_128

from lshdb.distributed.components import ID_BITS, Part, concatenate_rows, objects
from lshdb.errors import StateError
from lshdb.files import File, Listener, RowBatch, tables
from lshdb.files.batches import ColumnRows
from lshdb.files.formats import memory
from lshdb.files.formats.memory.added_columns import with_columns
from lshdb.files.opening import Table
from lshdb.files.output import subset
from lshdb.internal.prefix_join import SetCollection
from lshdb.jobs.dedup import doubts
from lshdb.jobs.dedup.decontamination import Passage, PassageFinder
from lshdb.jobs.dedup.drops import MARKS, DropReason
from lshdb.jobs.dedup.near_duplicates import DedupRules, count_spared, find_copies
from lshdb.jobs.dedup.reading import shared_fields
from lshdb.jobs.dedup.reading.batches import CellReader, ComparedBatch
from lshdb.jobs.dedup.reading.cells import stored_text
from lshdb.jobs.dedup.reading.shared_fields import SeenFields
from lshdb.jobs.dedup.row_locations import row_ids
from lshdb.jobs.dedup.shingles import ShingledRows, ShingleStore, encode_rows, shingle_rows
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


class PartReading(NamedTuple):
    """How a dataset's blocks are read: as the sequel to its `head`, so that all parts agree.

    `columns`, if given, are the only ones to shingle; see `shared_fields.only`.
    """

    head: File
    reader: CellReader
    rules: DedupRules
    columns: dict[str, str] | None = None


class PartFindings(NamedTuple):
    """What the driver learns from the reading of a part."""

    digest: bytes  # of the compared cells, in their order
    fields: SeenFields
    left_out: dict[str, None]  # the names of the fields that were not compared
    warnings: list[tuple[str, str]]
    passage_drops: Counter[int]  # for each passage's row, how many rows it drops


class GroupFindings(NamedTuple):
    """What a group tells of its drops beside the drops themselves.

    `sets` has for each of a sample of the `inexact` drops the kept row's set and then its own.
    """

    inexact: int
    sets: list[Hashes]
    most_copies: int  # inexact ones, of one kept row
    differing: int  # drops that differ from the kept row in a field that was left out
    spared: int


class _RowExtras(NamedTuple):
    """What travels with each row's set, as the `extras` of a `Part`."""

    sequences: Ragged
    texts: NDArray[Any]
    numbers: NDArray[np.int64]
    ids: NDArray[Any]
    keep_values: NDArray[Any]
    left_out_digests: Hashes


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


def read_head(
    label: str, reader: CellReader, rules: DedupRules, *blocks: Any
) -> tuple[PartReading, CellReader]:
    """Returns how to read a dataset, and the reader once it has seen that dataset's first rows.

    `blocks` are the dataset's first. By these, every part chooses the fields as one process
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
    return PartReading(head, reader, rules), reader


def with_only(reading: PartReading, columns: dict[str, str]) -> PartReading:
    """Returns the same reading, for just these columns."""
    return reading._replace(columns=columns)


def _compared_batches(
    reading: PartReading, blocks: Sequence[Any], listener: Listener
) -> Iterator[ComparedBatch]:
    """Yields the rows of the blocks with their compared cells, a batch at a time."""
    table = _head_table(reading.head, reading.reader)
    row_batches = chain(table.batches(), _row_batches(reading.head.label, blocks))
    return islice(reading.reader.table_batches(table, row_batches, listener), 1, None)


def _digest_bytes(batch: ComparedBatch) -> bytes:
    """Returns all of a batch's compared cells, as the bytes from which a part's digest is made."""
    texts = map(stored_text, zip(*batch.cells.values(), strict=True))
    return "\0".join(texts).encode(errors="surrogatepass")


def read_part(
    number: int, first_row: int, reading: PartReading, passages: Sequence[Passage], *blocks: Any
) -> tuple[Part, list[DroppedRow], PartFindings]:
    """Reads, screens and shingles the blocks of part `number`, whose rows start at `first_row`.

    Returns the rows' sets, the rows that contain one of the `passages`, and what the driver must
    know.
    """
    rules, listener = reading.rules, _WarningCollector()
    digest, seen = xxh3_128(), SeenFields(reading.head.label)
    shingled: list[ShingledRows] = []
    ids: list[Any] = []
    keep_values: list[Any] = []
    left_out: list[Hashes] = []
    drops: list[DroppedRow] = []
    with ExitStack() as stack:
        test_set = _passage_finder(passages, rules.threshold, stack)
        for batch in _compared_batches(reading, blocks, listener):
            start, missing = len(ids), [None] * len(batch.rows)
            digest.update(_digest_bytes(batch))
            seen.add(batch)
            ids += row_ids(batch.table, batch.rows) or missing
            keep_values += batch.keep_values(rules.keep) or missing
            left_out.append(batch.left_out_digests())
            for position, passage_row, score in (
                test_set.found_in(batch.texts()) if test_set else ()
            ):
                row, id = first_row + start + position, ids[start + position]
                drops.append(DroppedRow(row, id, DropReason.PASSAGE, passage_row, None, score))
            columns, needs_main = batch.columns, batch.needs_main
            wanted = shared_fields.only(batch, reading.columns) if reading.columns else columns
            shingled.append(shingle_rows(encode_rows(wanted, needs_main, rules.loose)))
    sets = concatenate_rows([rows.sets for rows in shingled])
    sequences = concatenate_rows([rows.sequences for rows in shingled])
    texts = objects(chain.from_iterable(rows.texts for rows in shingled))
    numbers = np.arange(first_row, first_row + len(ids))
    extras = _RowExtras(
        sequences, texts, numbers, objects(ids), objects(keep_values), np.concatenate(left_out)
    )
    passage_drops = Counter(drop.other for drop in drops)
    findings = PartFindings(
        digest.digest(), seen, reading.reader.left_out, listener.warnings, passage_drops
    )
    return Part.numbered(number, sets, *extras), drops, findings


def without_dropped(number: int, part: Part, drops: list[DroppedRow]) -> Part:
    """Returns part `number` less the rows that are dropped, which are kept in no other's place."""
    is_dropped = np.isin(_RowExtras(*part.extras).numbers, [drop.row for drop in drops])
    rest = part.take(np.flatnonzero(~is_dropped).astype(np.uint32))
    return Part.numbered(number, rest.sets, *rest.extras)


def _passage_finder(
    passages: Sequence[Passage], threshold: float, stack: ExitStack
) -> PassageFinder | None:
    """Returns a finder in a temporary folder that `stack` removes, or None without passages."""
    if not passages:
        return None
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lshdb-")))
    return PassageFinder(passages, threshold, folder, stack)


def dedup_group(
    rules: DedupRules, old_parts: int, only_for_old: bool, *pieces: Part
) -> list[list[DroppedRow] | GroupFindings]:
    """Drops the near-duplicates in a group of rows, which has a piece from every part.

    Returns a list of drops for each part, and last the group's findings. The first `old_parts`
    parts are older data, and lose no row. With `only_for_old`, only their copies are dropped.
    """
    extras = [_RowExtras(*piece.extras) for piece in pieces]
    shingles = ShingleStore()
    shingles.extend(
        ShingledRows(piece.sets, extra.sequences, extra.texts.tolist())
        for piece, extra in zip(pieces, extras, strict=True)
    )
    numbers = np.concatenate([extra.numbers for extra in extras])
    ids = np.concatenate([extra.ids for extra in extras])
    keep_values = np.concatenate([extra.keep_values for extra in extras])
    left_out = np.concatenate([extra.left_out_digests for extra in extras])
    part_numbers = np.concatenate([piece.places for piece in pieces]) >> np.uint64(ID_BITS)
    old_count = sum(len(piece.places) for piece in pieces[:old_parts])

    verdicts = [
        verdict
        for verdict in find_copies(shingles, rules, old_count, keep_values=keep_values.take)
        if verdict.other < old_count or not only_for_old
    ]
    drops: list[list[DroppedRow]] = [[] for _ in pieces]
    inexact, differing = [], 0
    for row, kept, score, _ in (verdict for verdict in verdicts if verdict.is_copy):
        reason = DropReason.OLD_ROW if kept < old_count else DropReason.DUPLICATE
        drop = DroppedRow(numbers.item(row), ids[row], reason, numbers.item(kept), ids[kept], score)
        drops[part_numbers[row]].append(drop)
        differing += left_out.item(row) != left_out.item(kept)
        if score < 1:
            inexact.append((kept, row))
    sample = inexact[:: 1 + len(inexact) * len(pieces) // _SAMPLED_PAIRS]
    sampled_sets = [shingles.sets[row].copy() for row in chain(*sample)]
    most_copies = max(Counter(kept for kept, _ in inexact).values(), default=0)
    spared = count_spared(verdicts)
    return [*drops, GroupFindings(len(inexact), sampled_sets, most_copies, differing, spared)]


def total_findings(*groups: GroupFindings) -> GroupFindings:
    """Returns the counts of all the groups as one's, without any sets."""
    return GroupFindings(
        sum(group.inexact for group in groups),
        [],
        max(group.most_copies for group in groups),
        sum(group.differing for group in groups),
        sum(group.spared for group in groups),
    )


def sample_kept(step: int, part: Part, drops: list[DroppedRow]) -> list[Hashes]:
    """Returns the sets of the part's kept rows whose number is a multiple of `step`."""
    numbers = _RowExtras(*part.extras).numbers
    wanted = (numbers % step == 0) & ~np.isin(numbers, [drop.row for drop in drops])
    return [part.sets.row(position).copy() for position in np.flatnonzero(wanted).tolist()]


def count_boilerplate(threshold: float, *samples: GroupFindings | list[Hashes]) -> int:
    """Estimates how many of all the drops rest on text that many rows have.

    `samples` are every group's `GroupFindings`, and what `sample_kept` gave for every part.
    """
    inexact = [sample for sample in samples if isinstance(sample, GroupFindings)]
    paired = [hashes for sample in inexact for hashes in sample.sets]
    kept = [hashes for sample in samples if isinstance(sample, list) for hashes in sample]
    if not (paired and kept):
        return 0
    sets, sampled = SetCollection(), Ragged.of(paired + kept)
    sets.extend(sampled.values, sampled.sizes())
    pairs = np.arange(len(paired)).reshape(-1, 2)
    is_paired = np.arange(len(sets)) < len(paired)
    alike = doubts.count_boilerplate(sets, pairs, is_paired, threshold)
    return alike * sum(sample.inexact for sample in inexact) // len(pairs)


def merge_drops(*drops: list[DroppedRow]) -> list[DroppedRow]:
    """Returns the lists of one part's drops as one, by ascending row."""
    return sorted(chain(*drops), key=lambda drop: drop.row)


def drop_rows(
    first_row: int,
    reading: PartReading,
    digest: bytes,
    drops: list[DroppedRow],
    mark: bool,
    *blocks: Any,
) -> list[Any]:
    """Returns the blocks of a part, whose rows start at `first_row`, less its dropped rows.

    With `mark` they keep all rows, and get the columns `MARKS`. Raises `StateError` unless the
    blocks still have this `digest`: Ray rebuilds a lost block by running its task again.
    """
    found = xxh3_128()
    for batch in _compared_batches(reading, blocks, _WarningCollector()):
        found.update(_digest_bytes(batch))
    if found.digest() != digest:
        raise StateError(
            "the dataset's rows changed while dedup ran: Ray rebuilt a lost block, and a step that "
            "makes it is not deterministic; write the dataset to files, and read those"
        )
    groups = np.arange(first_row, first_row + sum(map(len, blocks)))
    kept = np.ones(len(groups), bool)
    for drop in drops:
        kept[drop.row - first_row] = False
        if drop.reason == DropReason.DUPLICATE:
            groups[drop.row - first_row] = drop.other
    cuts = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
    pieces = zip(blocks, np.split(groups, cuts), np.split(kept, cuts), strict=True)
    if mark:
        return [
            with_columns(block, dict(zip(MARKS, marks, strict=True))) for block, *marks in pieces
        ]
    return [
        block if mask.all() else subset(block, np.flatnonzero(mask)) for block, _, mask in pieces
    ]
