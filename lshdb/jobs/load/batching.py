"""Writing a load's sets into an index, and counting what is committed.

This thread reads, checks and writes. The others hash and pack what it has checked, and commit.
"""

import gc
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product, repeat
from typing import Any

from lshdb import items, kernels, tokenizer
from lshdb.config import Config
from lshdb.errors import InvalidTypeError, InvalidValueError, StateError
from lshdb.files import InputError
from lshdb.files.batches import SetBatch
from lshdb.index import Index
from lshdb.jobs.load.seen_keys import Seen
from lshdb.store.engine.scheme import Scheme
from lshdb.store.tables import packing
from lshdb.store.tables.packing import CheckedSet, PackedSets
from lshdb.store.tables.sets import GUESSED_TOKENIZER
from lshdb.store.tables.writer import Writer
from lshdb.threads import ahead, beside
from lshdb.tokenizer import Tokenizer
from lshdb.transaction import Transaction

COMMIT_BYTES = 400 << 20  # of memory
_ROWS = 4096  # checked at a time
_EARLY_PORTIONS = 32
_REFUSALS = (InvalidTypeError, InvalidValueError)


class _Rows:
    """Batches, cut to the lengths that are asked for."""

    def __init__(self, batches: Iterable[SetBatch]) -> None:
        self._batches = (batch for batch in batches if batch.keys)
        self._batch: SetBatch | None = None
        self._taken = 0

    def peek(self) -> SetBatch | None:
        if self._batch is None or self._taken >= len(self._batch.keys):
            self._batch = None  # first, so that the next can take its memory while that is in cache
            self._batch, self._taken = next(self._batches, None), 0
        return self._batch

    def take(self, most: int) -> SetBatch | None:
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
    """Sets to put, and then elements to add to the sets of repeated keys."""

    tokenizer: Tokenizer  # that prepared its texts
    drafts: list[CheckedSet] = field(default_factory=list)
    additions: list[tuple[Any, Any]] = field(default_factory=list)
    rows: int = 0
    weight: int = 0
    reached: tuple[int, str] = 0, ""  # the load's sets up to its last row, and that row's place

    def pack(self, scheme: Scheme) -> tuple[list[PackedSets], list[tuple[Any, Any]]]:
        return [packing.pack(scheme, self.drafts)] if self.drafts else [], self.additions


class Storing:
    """Commits at least every `batch` sets. `bad` gets each refused set, and may raise."""

    def __init__(self, bad: Callable[[InputError], None], repeats: str, batch: int) -> None:
        self.sets = self.commits = self.repeated = 0
        self.unkept_texts = 0  # that came with elements which are not their shingles
        self.last = ""  # where the last committed set came from
        self._bad, self._repeats, self._batch = bad, repeats, batch
        self._seen = Seen()
        self._weight = self._new_sets = 0
        self._reached = 0, ""
        self._early: list[_Portion] = []

    def write(self, db: Index, batches: Iterable[SetBatch]) -> None:
        rows, is_first = _Rows(batches), len(db) == 0
        while self._early or rows.peek() is not None:
            self._weight = 0
            with _uncollected(), db.transaction() as tx:
                config, before = tx.config, len(tx)
                pack = partial(_Portion.pack, scheme=tx._scheme)
                for packed, additions in ahead(pack, self._portions(config, rows)):
                    tx._store(packed)
                    for key, elements in additions:
                        tx.add(key, elements)
                    self._weight += sum(sets.weight() for sets in packed)
                self._new_sets += len(tx) - before
                with tx._view() as writer:
                    writer.merges = not (is_first and self._weight > COMMIT_BYTES // 4)
                tx._write(Writer.flush)  # here, as its many calls to LMDB each need the GIL
                with beside(partial(self._commit, tx)) as is_committed:
                    self._read_ahead(config, rows, is_committed)

    def _commit(self, tx: Transaction) -> None:
        tx._commit()
        self.commits, (self.sets, self.last) = self.commits + 1, self._reached

    def finish(self, db: Index) -> None:
        """Leaves the index at its fastest, if the load made most of it."""
        if not self.commits or 2 * self.sets < len(db):
            return
        with db._view() as view:
            scheme, runs = view.scheme, view.state.runs
        if self.commits > 1 and (scheme.version == 1 or self._new_sets < 0.9 * self.sets):
            db.compact()  # which also gives back the space of the sets that were replaced
        elif scheme.version > 1:
            for table in scheme.tables:
                more = len(runs[table]) > 1
                while more:
                    with db._transaction() as tx:
                        more = tx._write(Writer.merge_step, table)

    def _portions(self, config: Config, rows: _Rows) -> Iterator[_Portion]:
        """Those of one commit."""
        room = self._batch
        while self._weight < COMMIT_BYTES:
            portion = self._early.pop(0) if self._early else self._portion(config, rows, room)
            if not portion.rows:
                break
            if portion.tokenizer != config.tokenizer:
                raise StateError("the index was given another tokenizer during the load")
            room, self._reached = room - portion.rows, portion.reached
            yield portion

    def _read_ahead(self, config: Config, rows: _Rows, is_committed: Callable[[], bool]) -> None:
        """Checks the next commit's rows while the disk is busy with the last."""
        while not is_committed() and len(self._early) < _EARLY_PORTIONS:
            room = self._batch - sum(portion.rows for portion in self._early)
            if not (portion := self._portion(config, rows, room)).rows:
                break
            self._early.append(portion)

    def _portion(self, config: Config, rows: _Rows, room: int) -> _Portion:
        portion = _Portion(config.tokenizer)
        while portion.weight < packing.BATCH_BYTES and portion.rows < room:
            if not (batch := rows.take(min(room - portion.rows, _ROWS))):
                break
            self._check(config, batch, portion)
            place = f"{batch.file}, line {batch.lines[-1]}" if batch.lines[-1] else batch.file
            portion.rows += len(batch.keys)
            portion.reached = len(self._seen), place
        return portion

    def _check(self, config: Config, batch: SetBatch, portion: _Portion) -> None:
        """Adds the batch's good sets to the portion, and reports the bad ones in order."""
        drafts, faults = self._drafts(config, batch)
        portion.weight += packing.weight(drafts.values())
        good = list(drafts) if faults else range(len(drafts))
        for position in self._seen.add([batch.keys[row] for row in good] if faults else batch.keys):
            row = good[position]
            if self._repeats == "stop":
                faults[row] = _repeated(batch.keys[row])
            else:
                self.repeated += 1
            if self._repeats == "merge":
                given = batch.elements[row] if batch.elements else None
                elements = kernels.shingles(drafts[row][1]) if given is None else given
                portion.additions.append((batch.keys[row], elements))
            if self._repeats != "last":
                del drafts[row]
        portion.drafts += drafts.values()
        for row in sorted(faults):
            self._bad(InputError(batch.file, batch.lines[row], faults[row]))

    def _drafts(
        self, config: Config, batch: SetBatch
    ) -> tuple[dict[int, CheckedSet], dict[int, str]]:
        """By row, each set's draft, or else why it is refused."""
        if not (batch.elements and batch.texts):
            with suppress(*_REFUSALS):
                columns = batch.keys, batch.elements, batch.texts, batch.metas
                return dict(enumerate(items.checked_columns(config, *columns))), {}
        given = (column or repeat(None) for column in (batch.elements, batch.texts, batch.metas))
        drafts, faults = {}, {}
        for row, (key, elements, text, meta) in enumerate(zip(batch.keys, *given, strict=False)):
            try:
                drafts[row] = self._draft(config, key, elements, text, meta)
            except _REFUSALS as error:
                faults[row] = str(error)
        return drafts, faults

    def _draft(self, config: Config, key: Any, elements: Any, text: Any, meta: Any) -> CheckedSet:
        """A set that may come with both. The elements count; the text stays if it gives them."""
        if elements is None or text is None:
            return items.checked_set(config, key, elements, text, meta)
        plain = items.checked_set(config, key, elements, None, meta)
        if isinstance(text, str) and _gives(
            source := tokenizer.source(config.tokenizer, text), plain[1]
        ):
            return plain[0], source, plain[2]
        self.unkept_texts += 1
        return plain


@contextmanager
def _uncollected() -> Iterator[None]:
    """Rows make no cycles, yet looking for some among them would take a sixth of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _repeated(key: object) -> str:
    shown = json.dumps(key, ensure_ascii=False, default=repr)
    return (
        f"the key {shown:.200} came before. --number-rows keeps every row; --repeats merge unites "
        "their sets, and --repeats first or last drops the others"
    )


def _gives(text_source: bytes, element_source: bytes) -> bool:
    one, other = kernels.hash_sources([text_source, element_source]).rows()
    return one.tobytes() == other.tobytes()


def tokenizer_of(text: str, elements: Any) -> Tokenizer | None:
    """The plainest tokenizer that cuts the text into these elements, if one does."""
    if not isinstance(text, str) or not elements or not all(isinstance(e, str) for e in elements):
        return None
    given = kernels.element_source(elements)
    sizes = max(e.count(" ") for e in elements) + 1, max(map(len, elements))
    for fold, symbols, by_word in product((False, True), (False, True), (True, False)):
        if 0 < (size := sizes[not by_word]) <= 256:
            unit: Any = "word" if by_word else "char"
            candidate = Tokenizer(unit, size, keep_symbols=symbols, fold_accents=fold)
            if _gives(tokenizer.source(candidate, text), given):
                return candidate
    return None


def read_note(db: Index, name: str) -> bytes | None:
    with db._view() as view:
        return view.note(name)


def write_note(db: Index, name: str, note: bytes | None) -> None:
    """Leaves bytes in the index for a later job; None removes them. They outlast every rewrite."""
    if read_note(db, name) != note:
        with db._transaction() as tx:
            tx._write(Writer.put_note, name, note)


def mark_guessed(db: Index, guessed: bool) -> None:
    """Records whether the load chose the tokenizer. `reindex` to another one clears it."""
    write_note(db, GUESSED_TOKENIZER, b"" if guessed else None)
