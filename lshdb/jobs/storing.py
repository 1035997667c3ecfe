"""Writing a load's sets into an index, and counting what is committed."""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import InputError, Record
from lshdb.files.batches import SetBatch
from lshdb.index import Index
from lshdb.jobs.seen import Seen, fingerprint
from lshdb.transaction import Transaction

_COMMIT_WEIGHT = 4_000_000


class Storing:
    """Commits at least every `batch` sets. `bad` gets each refused set, and may raise."""

    def __init__(self, bad: Callable[[InputError], None], repeats: str, batch: int) -> None:
        self.sets = self.commits = self.repeated = 0
        self.last = ""  # where the last committed set came from
        self._bad, self._repeats, self._batch = bad, repeats, batch
        self._seen = Seen()

    def write(self, db: Index, batches: Iterable[SetBatch]) -> None:
        records = _records(batches)
        for first in records:
            weight = 0
            with db.transaction() as tx:
                for count, record in enumerate(chain([first], records), 1):
                    self._put(tx, record)
                    weight += len(record.elements) if record.text is None else len(record.text) // 3
                    if count >= self._batch or weight >= _COMMIT_WEIGHT:
                        break
            self.sets, self.commits = len(self._seen), self.commits + 1
            self.last = f"{record.file}, line {record.line}" if record.line else record.file

    def finish(self, db: Index) -> None:
        """Leaves the index at its fastest, if the load made most of it."""
        if self.commits > 1 and 2 * self.sets >= len(db):
            db.compact()

    def _put(self, tx: Transaction, record: Record) -> None:
        key, elements, text, meta, file, line = record
        mark = fingerprint(key)
        is_new = mark not in self._seen
        try:
            if is_new or self._repeats == "last":
                tx.put(key, elements, text=text, meta=meta)
            elif self._repeats == "merge":
                tx.add(key, elements if text is None else tx.config.tokenizer.tokens(text))
            elif self._repeats == "stop":
                shown = json.dumps(key, ensure_ascii=False, default=repr)
                raise InvalidValueError(
                    f"the key {shown:.200} came before; pass --repeats first, "
                    "last or merge, or another --key-field"
                )
        except (InvalidValueError, InvalidTypeError) as error:
            self._bad(InputError(file, line, str(error)))
        else:
            if is_new:
                self._seen.add(mark)
            else:
                self.repeated += 1


def _records(batches: Iterable[SetBatch]) -> Iterator[Record]:
    for batch in batches:
        absent: list[Any] = [None] * len(batch.keys)
        columns = batch.elements or absent, batch.texts or absent, batch.metas or absent
        for line, key, elements, text, meta in zip(batch.lines, batch.keys, *columns, strict=True):
            yield Record(key, elements, text, meta, batch.file, line)
