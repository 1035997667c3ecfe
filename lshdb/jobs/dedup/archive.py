"""An index of older rows: searching it for new ones, and adding those that survive."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import compress, count
from typing import TYPE_CHECKING, Any

from lshdb.files import Listener, fields
from lshdb.files.listener import counted
from lshdb.jobs.dedup.compared import MAIN
from lshdb.jobs.dedup.copies import similarity
from lshdb.jobs.dedup.reading import Batch
from lshdb.kernels.layout import Flags
from lshdb.kernels.values import Value
from lshdb.threads import WORKERS

if TYPE_CHECKING:  # Most runs need no index, and start sooner without its code.
    from lshdb.snapshot import Snapshot
    from lshdb.transaction import Transaction

_CELLS = "\x1f"  # between the cells of a stored row; a tokenizer takes it for a space
_CANDIDATES = 20  # the best by the index's own measure, for each row


class Archive:
    """Each row is one search, so the cost does not grow with the index."""

    def __init__(self, label: str, view: Snapshot, threshold: float, listener: Listener) -> None:
        self.label, self._view, self._threshold, self._listener = label, view, threshold, listener

    def found_in(self, batch: Batch, loose: bool) -> Iterator[tuple[int, Value, float]]:
        """For each row that copies a stored one: its position, that one's key, and the score."""
        options: Any = {"metric": "jaccard", "threshold": self._threshold, "threads": WORKERS}
        if (sets := _sets(batch)) is not None:
            results = self._view.search_many(sets, 1, **options)
            yield from ((at, hits[0].key, hits[0].score) for at, hits in enumerate(results) if hits)
            return
        texts = _texts(batch)
        for position, hits in enumerate(
            self._view.search_many(None, _CANDIDATES, texts=texts, **options)
        ):
            for hit in hits:
                if score := self._confirmed(texts[position], hit.key, hit.score, batch, loose):
                    yield position, hit.key, score
                    break

    def text(self, key: Value) -> str | None:
        return self._view.text(key)

    def _confirmed(self, text: str, key: Value, score: float, batch: Batch, loose: bool) -> float:
        """The index's tokenizer may know neither order nor symbols."""
        if (stored := self.text(key)) is None:
            self._listener.warn(
                self.label,
                "has no texts to confirm drops with, so its own tokenizer decides, and may drop "
                "rows that differ in symbols or in order; load it again from its files",
            )
            return score
        if stored == text:
            return 1.0
        ours, theirs = text.split(_CELLS), stored.split(_CELLS)
        if len(ours) != len(theirs):
            # What `load` stored has no cells to pair, so a record must be there whole.
            is_record = len(ours) > 1 and not (batch.needs_main or loose)
            return similarity({MAIN: [text, stored]}, 1 if is_record else self._threshold, loose)
        pairs = zip(ours, theirs, strict=True)
        return similarity({str(i): pair for i, pair in enumerate(pairs)}, self._threshold, loose)


def add(
    tx: Transaction, batches: Iterable[Batch], kept: Flags, label: str, listener: Listener
) -> None:
    """Stores the kept rows, each under the key that `load` would give it.

    No stored set is ever replaced: a key that is taken gets `#` and the new set's number.
    """
    first = renamed = 0
    for batch in batches:
        renamed += _store(tx, batch, kept[first : (first := first + len(batch.rows))])
    if renamed:
        listener.warn(label, f"{counted(renamed, 'key')} came before, and now end in #NUMBER")
    listener.note(label, f"adding {counted(int(kept.sum()), 'row')}")


def _store(tx: Transaction, batch: Batch, kept: Flags) -> int:
    sets, items, renamed = _sets(batch), dict[Any, Any](), 0
    rows = zip(
        batch.table.keys(batch.rows),
        batch.table.numbers(batch.rows),
        sets or _texts(batch),
        strict=True,
    )
    for key, number, content in compress(rows, kept.tolist()):
        if key in (None, "") or type(key) not in (str, int, bytes):
            key = number
        key = prefix + fields.text(key) if (prefix := batch.table.options.key_prefix) else key
        if key in items or key in tx:
            names = (f"{fields.text(key)}#{n}" for n in count(len(tx) + len(items) + 1))
            key, renamed = next(n for n in names if n not in items and n not in tx), renamed + 1
        items[key] = content
    if sets:
        tx.put_many(items)
    else:
        tx.put_many(texts=items)
    return renamed


def _sets(batch: Batch) -> list[Any] | None:
    """The rows, if they are nothing but lists of elements."""
    column, *others = batch.cells.values()
    if others or list not in map(type, column):
        return None
    return [cell if isinstance(cell, list) else [cell] * bool(cell) for cell in column]


def _texts(batch: Batch) -> list[str]:
    texts = batch.texts(_CELLS)
    if batch.needs_main and len(batch.cells) > 1:
        mains = batch.columns[MAIN]
        return [text if str(main).strip() else "" for text, main in zip(texts, mains, strict=True)]
    return texts
