"""Keeps the keys that a load invents from overwriting those of another source.

Invented keys begin with a file's name, which many files share. The index remembers the path that
each name stood for. Where that settles nothing, as for a stream or a file that has moved, the sets
are compared with the stored ones. Another source gets a longer name.
"""

import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import msgpack
from xxhash import xxh3_64_hexdigest

from lshdb import items
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import File, Listener, Record, SetBatch
from lshdb.index import Index
from lshdb.jobs.load.batching import read_note, write_note
from lshdb.store.tables.codecs import pack_key
from lshdb.store.tables.view import View

_NOTE = "origins"
_COMPARED = 1000  # sets, to tell an edited file from a new one at its path
_DIGESTED = 10


class Origin(NamedTuple):
    """Where sets came from. A stream and data in memory have no path."""

    path: bytes = b""
    member: bytes = b""
    stamp: str = ""  # size and time of change

    @classmethod
    def of(cls, file: File) -> "Origin":
        if file.size is None:
            return cls()
        path = Path(file.path).resolve()
        member = os.fsencode(file.member or "")
        return cls(os.fsencode(path), member, f"{file.size} {path.stat().st_mtime_ns}")

    def is_at(self, other: "Origin") -> bool:
        return bool(self.path) and self[:2] == other[:2]

    def exists(self) -> bool:
        return bool(self.path) and os.path.lexists(self.path)


class Origins:
    """Renames the sets of one load where it must. `save` records whose names are whose."""

    def __init__(self, db: Index, files: Sequence[File], prefix: str, listener: Listener) -> None:
        self._db = db
        self._prefix = prefix
        self._listener = listener
        self._files = {file.dataset: file for file in reversed(files)} | {f.label: f for f in files}
        self._reserved = {prefix + file.name for file in files}
        self._is_empty = len(db) == 0
        self._stored = self._read()
        self._claimed: dict[str, Origin] = {}

    def named(self, batches: Iterable[SetBatch]) -> Iterator[SetBatch]:
        """The batches, under names that overwrite no other source's sets."""
        given, name, is_proven = "", "", True
        for batch in batches:
            if not batch.name:
                yield batch
                continue
            if batch.name != given:
                given, (name, is_proven) = batch.name, self._choose(batch)
            elif not is_proven and (at := self._first_clash(_renamed(batch, name))) is not None:
                # It began as the stored source did, and has now parted from it.
                yield _renamed(batch.part(0, at), name)
                batch = batch.part(at)
                name, is_proven = self._choose(batch)
            yield _renamed(batch, name)

    def save(self) -> None:
        """Record the names that this load has used."""
        if self._claimed:
            origins = {n: o for n, o in (self._read() | self._claimed).items() if o.path}
            note = zlib.compress(msgpack.packb(origins)) if origins else None
            write_note(self._db, _NOTE, note)

    def _read(self) -> dict[str, Origin]:
        note = read_note(self._db, _NOTE)
        found = msgpack.unpackb(zlib.decompress(note)) if note else {}
        return {name: Origin(*origin) for name, origin in found.items()}

    def _choose(self, batch: SetBatch) -> tuple[str, bool]:
        """A name for the source that begins with `batch`, and whether it is surely its own."""
        file = self._files[batch.file]
        origin = Origin.of(file)
        for name in self._candidates(batch, file):
            if name != batch.name and (name in self._reserved or name in self._claimed):
                continue
            if (is_proven := self._is_own(_renamed(batch, name), name, origin)) is not None:
                break
        if name != batch.name:
            self._listener.warn(
                batch.file,
                f"the index has {batch.name!r} from another source, so these keys begin with "
                f"{name!r} (--key-prefix chooses)",
            )
        self._claimed[name] = origin
        return name, bool(is_proven)

    def _candidates(self, batch: SetBatch, file: File) -> Iterator[str]:
        """The name; then with the folders above it; then with a digest of the first sets."""
        yield batch.name
        stem = batch.name.removeprefix(self._prefix)
        if file.size is not None:
            parts = Path(file.path).resolve().parts[1:]
            inside = (file.relative if file.member is None else "").count("/") + (not file.member)
            above = parts[: len(parts) - inside]
            for depth in range(1, min(len(above), 2) + 1):
                folders = os.fsencode("/".join(above[-depth:])).decode(errors="backslashreplace")
                yield f"{self._prefix}{folders}/{stem}"
        with self._db._view() as view:
            firsts = [_hashes(view, record) or b"" for record in islice(batch.records(), _DIGESTED)]
        digest = xxh3_64_hexdigest(b"".join(firsts))[:6]
        yield f"{batch.name}~{digest}"
        yield from (f"{batch.name}~{digest}-{number}" for number in count(2))

    def _is_own(self, batch: SetBatch, name: str, origin: Origin) -> bool | None:
        """True if the name is free or this source's, False if it seems so, None if another's."""
        if self._is_empty:
            return True
        owner = self._stored.get(name, Origin())
        if owner.is_at(origin):
            is_numbered = batch.lines[0] > 0 and len(batch.keys) > 1
            is_new = is_numbered and owner != origin and not self._shares_rows(batch)
            return None if is_new else True
        if owner.exists() and origin.path:
            return None
        return None if self._first_clash(batch) is not None else False

    def _first_clash(self, batch: SetBatch) -> int | None:
        """The position of the first set that would replace a different one."""
        with self._db._view() as view:
            for at, record in enumerate(batch.records()):
                if (id := _id(view, record)) is None:
                    continue
                if record.text is not None and (text := view.text(id)) is not None:
                    if text != record.text:
                        return at
                elif _hashes(view, record) not in (None, view.hashes(id).tobytes()):
                    return at
        return None

    def _shares_rows(self, batch: SetBatch) -> bool:
        """Whether half the first rows are stored under this name, wherever they have moved to."""
        records = list(islice(batch.records(), _COMPARED))
        with self._db._view() as view:
            ids = [id for record in records if (id := _id(view, record)) is not None]
            stored = {view.hashes(id).tobytes() for id in ids}
            given = {_hashes(view, record) for record in records}
        return 2 * len(stored & given) >= min(len(stored), len(given))


def _renamed(batch: SetBatch, name: str) -> SetBatch:
    if name == batch.name:
        return batch
    return batch._replace(keys=[name + key[len(batch.name) :] for key in batch.keys])


def _id(view: View, record: Record) -> int | None:
    try:
        return view.find(pack_key(record.key))
    except InvalidValueError:  # It will be refused when it is stored.
        return None


def _hashes(view: View, record: Record) -> bytes | None:
    try:
        return items.one_query(view.scheme.config, record.elements, record.text).tobytes()
    except (InvalidTypeError, InvalidValueError):
        return None
