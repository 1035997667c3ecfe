"""What `dedup` does with an older index: screening rows, and adding those that are kept."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from itertools import compress, count
from typing import TYPE_CHECKING, Any, NamedTuple

from lshdb.files import Listener, fields
from lshdb.files.listener import counted
from lshdb.internal.prefix_join import JoinProgress
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.near_duplicates import DedupRules, find_copies
from lshdb.jobs.dedup.reading.batches import ComparedBatch
from lshdb.jobs.dedup.reading.cells import (
    CELL_SEPARATOR,
    LEAF_SEPARATOR,
    MAIN,
    cell_text,
    stored_cell,
    stored_text,
)
from lshdb.jobs.dedup.shingles import EncodedRows, ShingleStore, encode_rows, shingle_batches
from lshdb.kernels.layout import Flags
from lshdb.kernels.values import Value
from lshdb.threads import WORKERS

if TYPE_CHECKING:  # Most runs need no index, and start sooner without its code.
    from lshdb.snapshot import Snapshot
    from lshdb.transaction import Transaction

_CANDIDATES = 20  # the best by the index's own measure, for each row
_NO_SEPARATORS = str.maketrans(CELL_SEPARATOR + LEAF_SEPARATOR, "\n\n")


class IndexedVerdict(NamedTuple):
    """As a `Verdict`, for the row at a `position` in its batch and the set that has a `key`."""

    position: int
    key: Value
    score: float
    is_copy: bool


class _Pairing(Enum):
    """How a row is compared with a stored text, which may not have the row's cells."""

    CELLS = auto()  # cell by cell, since `add` stored it from such a row
    MAIN_TEXT = auto()  # by the row's text alone, which is all that the index has
    WHOLE = auto()  # as one text


class OldIndex:
    """An index of older rows, in which new rows are looked up. `label` names it in messages.

    Each row is one search, so the cost does not grow with the index. The texts that it finds then
    serve as old rows do.
    """

    def __init__(
        self, label: str, snapshot: Snapshot, rules: DedupRules, listener: Listener
    ) -> None:
        self.label = label
        self._snapshot = snapshot
        self._rules = rules._replace(keep=KeepRule("first"))
        self._listener = listener
        self._options: Any = {"metric": "jaccard", "threshold": rules.threshold, "threads": WORKERS}

    def found_in(self, batch: ComparedBatch) -> Iterator[IndexedVerdict]:
        """Yields the verdicts on the rows that are like a stored set. A row may get several."""
        if (sets := _as_element_lists(batch)) is not None:
            for position, hits in enumerate(self._snapshot.search_many(sets, 1, **self._options)):
                if hits:
                    yield IndexedVerdict(position, hits[0].key, hits[0].score, True)
            return
        rows = _as_stored_texts(batch)
        has_more_than_text = batch.needs_main and len(batch.cells) > 1 and not self._rules.loose
        mains = list(map(cell_text, batch.columns[MAIN])) if has_more_than_text else []
        old_texts = defaultdict[_Pairing, dict[Value, str]](dict)
        positions = defaultdict[_Pairing, set[int]](set)
        for position, key, score in [*self._hits(rows), *self._hits(mains)]:
            if (stored := self.text(key)) is None:
                self._listener.warn(
                    self.label,
                    "has no texts to confirm drops with, so its own tokenizer decides, and may "
                    "drop rows that differ in symbols or in order; load it again from its files",
                )
                yield IndexedVerdict(position, key, score, True)
            else:
                pairing = _pairing(rows[position], stored, has_more_than_text)
                old_texts[pairing][key] = stored
                positions[pairing].add(position)
        for pairing, old in old_texts.items():
            texts = mains if pairing is _Pairing.MAIN_TEXT else rows
            new = {position: texts[position] for position in sorted(positions[pairing])}
            yield from self._verdicts(old, new, pairing, batch)

    def text(self, key: Value) -> str | None:
        """Returns the text that is stored under a key, or None if the index keeps none."""
        return self._snapshot.text(key)

    def _hits(self, texts: list[str]) -> Iterator[tuple[int, Value, float]]:
        """Yields for each text the sets that are most like it: its position, a key and a score."""
        found = self._snapshot.search_many(None, _CANDIDATES, texts=texts, **self._options)
        for position, hits in enumerate(found):
            yield from ((position, hit.key, hit.score) for hit in hits)

    def _verdicts(
        self, old: dict[Value, str], new: dict[int, str], pairing: _Pairing, batch: ComparedBatch
    ) -> Iterator[IndexedVerdict]:
        """Compares the texts of new rows, by position, with stored ones, as files would be."""
        rules, texts = self._rules, [*old.values(), *new.values()]
        if pairing is not _Pairing.CELLS:
            texts = [text.translate(_NO_SEPARATORS) for text in texts]
        if pairing is _Pairing.MAIN_TEXT:
            message = f"has only texts, so rows were compared with it by {batch.main!r} alone"
            self._listener.warn(self.label, message)
        # What `load` stored has no cells to pair, so a record must be there whole.
        is_record = len(batch.cells) > 1 and not (batch.needs_main or rules.loose)
        if pairing is _Pairing.WHOLE and is_record:
            rules = rules._replace(threshold=1)
        shingles = ShingleStore()
        shingles.extend(shingle_batches([encode_stored_texts(texts, rules)]))
        keys, positions = list(old), list(new)
        for row, other, score, is_copy in find_copies(shingles, rules, len(keys)):
            if other < len(keys):
                yield IndexedVerdict(positions[row - len(keys)], keys[other], score, is_copy)


def _pairing(row: str, stored: str, has_more_than_text: bool) -> _Pairing:
    """Returns how a row, given as it would be stored, is to be compared with a stored text."""
    if row.count(CELL_SEPARATOR) != stored.count(CELL_SEPARATOR):
        is_bare = has_more_than_text and CELL_SEPARATOR not in stored
        return _Pairing.MAIN_TEXT if is_bare else _Pairing.WHOLE
    has_leaves_alike = (LEAF_SEPARATOR in row) == (LEAF_SEPARATOR in stored)
    return _Pairing.CELLS if has_leaves_alike else _Pairing.WHOLE


def encode_stored_texts(texts: Sequence[str], rules: DedupRules) -> EncodedRows:
    """Returns an index's texts as rows, with the cells apart of those that `add` stored."""
    return encode_rows({MAIN: list(map(stored_cell, texts))}, False, rules.loose)


def add_kept_rows(
    tx: Transaction, batches: Iterable[ComparedBatch], kept: Flags, label: str, listener: Listener
) -> None:
    """Stores the rows flagged in `kept`, each under the key that `load` would give it.

    No stored set is ever replaced: a key that is taken gets `#` and the new set's number. `label`
    names the index in messages.
    """
    first_row = renamed = 0
    for batch in batches:
        renamed += _add_batch(tx, batch, kept[first_row : first_row + len(batch.rows)])
        first_row += len(batch.rows)
    if renamed:
        listener.warn(label, f"{counted(renamed, 'key')} came before, and now end in #NUMBER")
    listener.note(label, f"adding {counted(int(kept.sum()), 'row')}")


def _add_batch(tx: Transaction, batch: ComparedBatch, kept: Flags) -> int:
    """Stores the batch's kept rows, and returns how many needed a new key as theirs was taken."""
    sets, table = _as_element_lists(batch), batch.table
    contents = sets or _as_stored_texts(batch)
    rows = zip(table.keys(batch.rows), table.numbers(batch.rows), contents, strict=True)
    items: dict[Any, Any] = {}
    renamed = 0
    for key, row_number, content in compress(rows, kept.tolist()):
        if key in (None, "") or type(key) not in (str, int, bytes):
            key = row_number
        if table.options.key_prefix:
            key = table.options.key_prefix + fields.text(key)
        if key in items or key in tx:
            numbered = (f"{fields.text(key)}#{n}" for n in count(len(tx) + len(items) + 1))
            key = next(name for name in numbered if name not in items and name not in tx)
            renamed += 1
        items[key] = content
    if sets:
        tx.put_many(items)
    else:
        tx.put_many(texts=items)
    return renamed


def _as_element_lists(batch: ComparedBatch) -> list[Any] | None:
    """Returns each row's elements if the one compared field holds lists, and otherwise None."""
    column, *others = batch.cells.values()
    if others or list not in map(type, column):
        return None
    element_lists = []
    for cell in column:
        if isinstance(cell, list):
            element_lists.append(cell)
        else:
            element_lists.append([cell_text(cell)] if cell else [])
    return element_lists


def _as_stored_texts(batch: ComparedBatch) -> list[str]:
    """Returns each row as the text that an index stores for it: empty if it lacks its main text."""
    texts = list(map(stored_text, zip(*batch.cells.values(), strict=True)))
    if batch.needs_main and len(batch.cells) > 1:
        mains = batch.columns[MAIN]
        return [
            text if cell_text(main).strip() else "" for text, main in zip(texts, mains, strict=True)
        ]
    return texts


def join_progress(listener: Listener) -> JoinProgress:
    """Returns a function that passes a join's stages, and its advance in each, to the listener."""
    current_stage, reported = "", 0

    def pass_on(stage: str, done: int, total: int) -> None:
        nonlocal current_stage, reported
        if stage != current_stage:
            listener.stage(stage, total)
            current_stage, reported = stage, 0
        listener.advance(done - reported)
        reported = done

    return pass_on
