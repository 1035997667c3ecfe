"""Writing a load's sets into an index, and counting what is committed.

The calling thread reads, checks and writes. Other threads hash and pack what it has checked, and
commit.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product, repeat
from typing import Any, Literal

from lshdb import kernels, tokenizer
from lshdb.config import Config
from lshdb.errors import InvalidTypeError, InvalidValueError, StateError
from lshdb.files import InputError
from lshdb.files.batches import SetBatch
from lshdb.index import Index
from lshdb.internal import writing
from lshdb.internal.writing import BulkWriter, CheckedSet, PackedSets
from lshdb.jobs.load.seen_keys import SeenKeys
from lshdb.keywords import option
from lshdb.threads import in_background, map_in_threads
from lshdb.tokenizer import Tokenizer

COMMIT_BYTES = 400 << 20  # of memory that a transaction may fill before it commits
_ROWS = 4096  # checked at a time
_PORTIONS_AHEAD = 32  # the most that are checked during the commit before theirs
_REFUSALS = (InvalidTypeError, InvalidValueError)


class _RowFeed:
    """The rows of a stream of batches, handed out in the amounts that are asked for."""

    def __init__(self, batches: Iterable[SetBatch]) -> None:
        self._batches = (batch for batch in batches if batch.keys)
        self._batch: SetBatch | None = None
        self._taken = 0

    def peek(self) -> SetBatch | None:
        """Returns the batch that the next row is in, without taking it, or None at the end."""
        if self._batch is None or self._taken >= len(self._batch.keys):
            # Freed first, so that the next batch can take its memory while that is in cache.
            self._batch = None
            self._batch, self._taken = next(self._batches, None), 0
        return self._batch

    def take(self, most: int) -> SetBatch | None:
        """Returns up to `most` next rows, all from one batch, or None at the end."""
        if (batch := self.peek()) is None:
            return None
        part = slice(self._taken, self._taken + most)
        self._taken += most
        return batch._replace(
            lines=batch.lines[part],
            keys=batch.keys[part],
            elements=batch.elements and batch.elements[part],
            texts=batch.texts and batch.texts[part],
            metas=batch.metas and batch.metas[part],
        )


@dataclass
class _Portion:
    """The checked rows that one thread packs at a time.

    `checked` are the sets to put. `additions` are the elements to add afterwards to the sets of
    repeated keys.
    """

    tokenizer: Tokenizer  # that prepared its texts
    checked: list[CheckedSet] = field(default_factory=list)
    additions: list[tuple[Any, Any]] = field(default_factory=list)
    rows: int = 0
    weight: int = 0
    reached: tuple[int, str] = 0, ""  # the load's sets up to its last row, and that row's place

    def pack(self, writer: BulkWriter) -> tuple[list[PackedSets], list[tuple[Any, Any]]]:
        """Returns the sets ready to store, and the additions. Any thread may call it."""
        return writer.pack(self.checked), self.additions


class BatchLoader:
    """Writes batches of sets into an index, and counts those that are committed.

    It commits at least every `batch` rows. `repeats` is as for `load`. `bad` is called with the
    error of each refused row, and may raise it.
    """

    def __init__(self, bad: Callable[[InputError], None], repeats: str, batch: int) -> None:
        self.sets = self.commits = self.repeated = 0
        self.unkept_texts = 0  # that came with elements which are not their shingles
        self.last = ""  # where the last committed set came from
        self._bad, self._repeats, self._batch = bad, repeats, batch
        self._seen = SeenKeys()
        self._weight = self._new_sets = 0
        self._reached = 0, ""
        self._checked_ahead: list[_Portion] = []

    def write(self, db: Index, batches: Iterable[SetBatch]) -> None:
        """Stores all the sets, in as many transactions as `batch` and `COMMIT_BYTES` require."""
        rows, was_empty = _RowFeed(batches), len(db) == 0
        while self._checked_ahead or rows.peek() is not None:
            self._weight = 0
            with db.transaction() as tx:
                config, before = tx.config, len(tx)
                writer = BulkWriter(tx)
                pack = partial(_Portion.pack, writer=writer)
                for packed, additions in map_in_threads(pack, self._portions(config, rows)):
                    writer.store(packed)
                    for key, elements in additions:
                        tx.add(key, elements)
                    self._weight += sum(sets.weight() for sets in packed)
                self._new_sets += len(tx) - before
                # The runs of a large first load are all merged at its end.
                is_large_first_load = was_empty and self._weight > COMMIT_BYTES // 4
                # On this thread, since its many calls to LMDB each need the GIL.
                writer.flush(merge=not is_large_first_load)
                with in_background(partial(self._commit, writer)) as is_committed:
                    self._read_ahead(config, rows, is_committed)

    def _commit(self, writer: BulkWriter) -> None:
        """Commits, and only then counts the transaction's sets as stored."""
        writer.commit()
        self.commits += 1
        self.sets, self.last = self._reached

    def finish(self, db: Index) -> None:
        """Merges or compacts the index to its fastest, if the load wrote at least half of it."""
        if not self.commits or 2 * self.sets < len(db):
            return
        in_place = writing.merges_in_place(db)
        if self.commits > 1 and (not in_place or self._new_sets < 0.9 * self.sets):
            db.compact()  # which also gives back the space of the sets that were replaced
        elif in_place:
            writing.merge_runs(db)

    def _portions(self, config: Config, rows: _RowFeed) -> Iterator[_Portion]:
        """Yields the portions of one transaction, first those that were checked ahead."""
        room = self._batch
        while self._weight < COMMIT_BYTES:
            portion = (
                self._checked_ahead.pop(0)
                if self._checked_ahead
                else self._next_portion(config, rows, room)
            )
            if not portion.rows:
                break
            if portion.tokenizer != config.tokenizer:
                raise StateError("the index was given another tokenizer during the load")
            room, self._reached = room - portion.rows, portion.reached
            yield portion

    def _read_ahead(self, config: Config, rows: _RowFeed, is_committed: Callable[[], bool]) -> None:
        """Checks the next commit's rows while the disk is busy with the last."""
        while not is_committed() and len(self._checked_ahead) < _PORTIONS_AHEAD:
            room = self._batch - sum(portion.rows for portion in self._checked_ahead)
            if not (portion := self._next_portion(config, rows, room)).rows:
                break
            self._checked_ahead.append(portion)

    def _next_portion(self, config: Config, rows: _RowFeed, room: int) -> _Portion:
        """Reads and checks up to `room` rows. At the end of the input the portion has none."""
        portion = _Portion(config.tokenizer)
        while not writing.fills_batch(portion.weight) and portion.rows < room:
            if not (batch := rows.take(min(room - portion.rows, _ROWS))):
                break
            self._check(config, batch, portion)
            place = f"{batch.file}, line {batch.lines[-1]}" if batch.lines[-1] else batch.file
            portion.rows += len(batch.keys)
            portion.reached = len(self._seen), place
        return portion

    def _check(self, config: Config, batch: SetBatch, portion: _Portion) -> None:
        """Adds the batch's good sets to the portion, and reports the bad ones in order."""
        checked, faults = self._checked_rows(config, batch)
        portion.weight += writing.weight(checked.values())
        good = list(checked) if faults else range(len(checked))
        for position in self._seen.add([batch.keys[row] for row in good] if faults else batch.keys):
            row = good[position]
            if self._repeats == "stop":
                faults[row] = _repeated_key_message(batch.keys[row])
            else:
                self.repeated += 1
            if self._repeats == "merge":
                given = batch.elements[row] if batch.elements else None
                _, source, _ = checked[row]
                elements = kernels.shingles(source) if given is None else given
                portion.additions.append((batch.keys[row], elements))
            if self._repeats != "last":
                del checked[row]
        portion.checked += checked.values()
        for row in sorted(faults):
            self._bad(InputError(batch.file, batch.lines[row], faults[row]))

    def _checked_rows(
        self, config: Config, batch: SetBatch
    ) -> tuple[dict[int, CheckedSet], dict[int, str]]:
        """Returns the batch's good sets, and the reasons for refusing the others, each by row."""
        if not (batch.elements and batch.texts):
            with suppress(*_REFUSALS):
                columns = batch.keys, batch.elements, batch.texts, batch.metas
                return dict(enumerate(writing.checked_columns(config, *columns))), {}
        given = (column or repeat(None) for column in (batch.elements, batch.texts, batch.metas))
        checked, faults = {}, {}
        for row, (key, elements, text, meta) in enumerate(zip(batch.keys, *given, strict=False)):
            try:
                checked[row] = self._checked_row(config, key, elements, text, meta)
            except _REFUSALS as error:
                faults[row] = str(error)
        return checked, faults

    def _checked_row(
        self, config: Config, key: Any, elements: Any, text: Any, meta: Any
    ) -> CheckedSet:
        """Checks and encodes one row, which may have both elements and a text.

        Then the elements count, and the text is kept only if they are its shingles.
        """
        if elements is None or text is None:
            return writing.checked_set(config, key, elements, text, meta)
        plain = writing.checked_set(config, key, elements, None, meta)
        if isinstance(text, str):
            key_record, element_source, meta_record = plain
            text_source = tokenizer.text_source(config.tokenizer, text)
            if _same_elements(text_source, element_source):
                return key_record, text_source, meta_record
        self.unkept_texts += 1
        return plain


def _repeated_key_message(key: object) -> str:
    shown = json.dumps(key, ensure_ascii=False, default=repr)
    return (
        f"the key {shown:.200} came before. {option('number_rows', True)} keeps every row; "
        f"{option('repeats', 'merge')} unites their sets, and {option('repeats', 'first')} or last "
        "drops the others"
    )


def _same_elements(text_source: bytes, element_source: bytes) -> bool:
    """Returns whether an encoded text and an encoded collection make the same set."""
    one, other = kernels.hash_sources([text_source, element_source]).rows()
    return one.tobytes() == other.tobytes()


def tokenizer_of(text: str, elements: Any) -> Tokenizer | None:
    """Returns the plainest tokenizer that cuts the text into these elements, or None."""
    if not isinstance(text, str) or not elements:
        return None
    if not all(isinstance(element, str) for element in elements):
        return None
    given = kernels.element_source(elements)
    sizes: dict[Literal["word", "char"], int] = {
        "word": max(element.count(" ") for element in elements) + 1,
        "char": max(map(len, elements)),
    }
    for fold, symbols, (unit, size) in product((False, True), (False, True), sizes.items()):
        if 0 < size <= 256:
            candidate = Tokenizer(unit, size, keep_symbols=symbols, fold_accents=fold)
            if _same_elements(tokenizer.text_source(candidate, text), given):
                return candidate
    return None
