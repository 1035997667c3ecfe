"""What `dedup` does with an index: screening rows, adding the kept, and finding its duplicates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import compress, count
from typing import TYPE_CHECKING, Any

from lshdb.files import Listener, fields
from lshdb.files.listener import counted
from lshdb.internal.prefix_join import JoinProgress
from lshdb.jobs.dedup.lcs import lcs_similarity
from lshdb.jobs.dedup.near_duplicates import DedupRules, copy_score
from lshdb.jobs.dedup.reading import ComparedBatch
from lshdb.jobs.dedup.shingles import MAIN, WORDS
from lshdb.kernels.layout import Flags
from lshdb.kernels.values import Value
from lshdb.threads import WORKERS

if TYPE_CHECKING:  # Most runs need no index, and start sooner without its code.
    from lshdb.internal.queries import Method
    from lshdb.internal.self_join import KeyPair
    from lshdb.snapshot import Snapshot
    from lshdb.transaction import Transaction

_CELL_SEPARATOR = "\x1f"  # between the cells of a stored row; a tokenizer takes it for a space
_CANDIDATES = 20  # the best by the index's own measure, for each row
_SHORT_TEXT = 20  # words, among which a symbol that the index leaves out may be what matters


class OldIndex:
    """An index of older rows, in which new rows are looked up. `label` names it in messages.

    Each row is one search, so the cost does not grow with the index.
    """

    def __init__(
        self, label: str, snapshot: Snapshot, rules: DedupRules, listener: Listener
    ) -> None:
        self.label = label
        self._snapshot = snapshot
        self._rules = rules
        self._listener = listener

    def found_in(self, batch: ComparedBatch) -> Iterator[tuple[int, Value, float]]:
        """Yields each row that copies a stored set: its position, the set's key and the score."""
        options: Any = {"metric": "jaccard", "threshold": self._rules.threshold, "threads": WORKERS}
        if (sets := _as_element_lists(batch)) is not None:
            for position, hits in enumerate(self._snapshot.search_many(sets, 1, **options)):
                if hits:
                    yield position, hits[0].key, hits[0].score
            return
        texts = _as_stored_texts(batch)
        candidates = self._snapshot.search_many(None, _CANDIDATES, texts=texts, **options)
        for position, hits in enumerate(candidates):
            for hit in hits:
                if score := self._confirmed_score(texts[position], hit.key, hit.score, batch):
                    yield position, hit.key, score
                    break

    def text(self, key: Value) -> str | None:
        """Returns the text that is stored under a key, or None if the index keeps none."""
        return self._snapshot.text(key)

    def _confirmed_score(
        self, text: str, key: Value, index_score: float, batch: ComparedBatch
    ) -> float:
        """Returns the score of a row's `text` with the one stored under `key`, or 0 if no copy.

        The index's tokenizer may know neither order nor symbols, so the texts are compared as two
        rows are. Where no text is stored it warns, and returns the `index_score`.
        """
        if (stored := self.text(key)) is None:
            self._listener.warn(
                self.label,
                "has no texts to confirm drops with, so its own tokenizer decides, and may drop "
                "rows that differ in symbols or in order; load it again from its files",
            )
            return index_score
        if stored == text:
            return 1.0
        rules = self._rules
        ours, theirs = text.split(_CELL_SEPARATOR), stored.split(_CELL_SEPARATOR)
        if len(ours) != len(theirs):
            # What `load` stored has no cells to pair, so a record must be there whole.
            if len(ours) > 1 and not (batch.needs_main or rules.loose):
                rules = rules._replace(threshold=1)
            return copy_score({MAIN: [text, stored]}, rules)
        pairs = zip(ours, theirs, strict=True)
        return copy_score({str(column): pair for column, pair in enumerate(pairs)}, rules)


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
            element_lists.append([cell] if cell else [])
    return element_lists


def _as_stored_texts(batch: ComparedBatch) -> list[str]:
    """Returns each row as the text that an index stores for it: empty if it lacks its main text."""
    texts = batch.texts(_CELL_SEPARATOR)
    if batch.needs_main and len(batch.cells) > 1:
        mains = batch.columns[MAIN]
        return [text if str(main).strip() else "" for text, main in zip(texts, mains, strict=True)]
    return texts


def own_duplicates(
    label: str, snapshot: Snapshot, threshold: float, method: Method, listener: Listener
) -> list[KeyPair]:
    """Returns the key of each set to drop from an index, the key kept in its place, and the score.

    It is `Index.duplicates`, but for one check. If `load` chose the tokenizer, texts that are short
    or were split into single words must also reach the threshold with order and symbols counted.
    `label` names the index in messages.
    """
    from lshdb.internal import notes, self_join
    from lshdb.internal.stored_sets import stored_sets

    with stored_sets(snapshot) as stored:
        tokenizer = stored.config.tokenizer
    is_guessed = notes.is_tokenizer_guessed(snapshot)
    is_unordered = (tokenizer.unit, tokenizer.size) == ("word", 1)

    @lru_cache(maxsize=256)
    def words(id: int) -> list[str] | None:
        """Returns the words and symbols of a set's text, or None if the index keeps no text."""
        with stored_sets(snapshot) as stored:
            text = stored.text(id)
        return None if text is None else WORDS.tokens(text)

    def confirm(kept: int, other: int) -> bool:
        """Returns whether the set with the id `other` may be dropped as a copy of `kept`."""
        ours, theirs = words(kept), words(other)
        if ours is None or theirs is None:
            if is_unordered:
                listener.warn(
                    label,
                    "compares single words and has no texts to confirm drops with, so texts that "
                    "differ in order or in symbols may be dropped; run dedup on the files instead",
                )
            return True
        is_doubtful = is_guessed and (is_unordered or min(len(ours), len(theirs)) < _SHORT_TEXT)
        return not is_doubtful or lcs_similarity(ours, theirs) >= threshold

    found = self_join.duplicates(
        snapshot,
        threshold,
        method=method,
        progress=join_progress(listener),
        confirm=confirm if is_guessed or is_unordered else None,
    )
    return list(found)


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
