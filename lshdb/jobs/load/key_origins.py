"""Keeps the keys that a load invents from overwriting those of another source.

Invented keys begin with a file's name, which many files share. The index remembers the path that
each name stood for. Where that settles nothing, as for a stream or a file that has moved, the sets
are compared with the stored ones. Another source gets a longer name.
"""

import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import msgpack
from xxhash import xxh3_64_hexdigest

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files import File, InputSet, Listener, SetBatch
from lshdb.index import Index
from lshdb.internal.notes import read_note, write_note
from lshdb.internal.stored_sets import StoredSets, stored_sets
from lshdb.internal.writing import one_query
from lshdb.keywords import option

_NOTE = "origins"
_COMPARED = 1000  # sets, to tell an edited file from a new one at its path
_DIGESTED = 10  # sets whose digest names a source, when its folders do not


class Origin(NamedTuple):
    """The file that some sets came from, and its member if it is an archive.

    A stream and data in memory have no path.
    """

    path: bytes = b""
    member: bytes = b""
    stamp: str = ""  # size and time of change

    @classmethod
    def of(cls, file: File) -> "Origin":
        """Returns the origin of an input file, as that is now."""
        if file.size is None:
            return cls()
        path = Path(file.path).resolve()
        member = os.fsencode(file.member or "")
        return cls(os.fsencode(path), member, f"{file.size} {path.stat().st_mtime_ns}")

    def is_at(self, other: "Origin") -> bool:
        """Returns whether both are the same file or member, changed since or not."""
        return bool(self.path) and (self.path, self.member) == (other.path, other.member)

    def exists(self) -> bool:
        """Returns whether anything is still at the path."""
        return bool(self.path) and os.path.lexists(self.path)


class _Claim(Enum):
    """What is known of a source's right to a name."""

    CERTAIN = auto()  # the name is free, or this source had it before
    LIKELY = auto()  # so far its sets would replace only equal ones
    TAKEN = auto()  # the name is another source's


class KeyOrigins:
    """Chooses the names that one load's invented keys begin with, and records their sources."""

    def __init__(self, db: Index, files: Sequence[File], prefix: str, listener: Listener) -> None:
        self._db = db
        self._prefix = prefix
        self._listener = listener
        self._files = {file.dataset: file for file in reversed(files)}
        self._files |= {file.label: file for file in files}
        self._reserved = {prefix + file.name for file in files}
        self._is_empty = len(db) == 0
        self._stored = self._read()
        self._claimed: dict[str, Origin] = {}

    def named(self, batches: Iterable[SetBatch]) -> Iterator[SetBatch]:
        """Yields the batches, renamed where their keys would overwrite another source's sets."""
        given, name, is_proven = "", "", True
        for batch in batches:
            if not batch.name:
                yield batch
                continue
            if batch.name != given:
                given, (name, is_proven) = batch.name, self._choose(batch)
            elif (
                not is_proven and (position := self._first_clash(_renamed(batch, name))) is not None
            ):
                # It began as the stored source did, and has now parted from it.
                yield _renamed(batch.part(0, position), name)
                batch = batch.part(position)
                name, is_proven = self._choose(batch)
            yield _renamed(batch, name)

    def save(self) -> None:
        """Records in the index which source each name that this load used stands for."""
        if self._claimed:
            origins = {
                name: origin
                for name, origin in (self._read() | self._claimed).items()
                if origin.path
            }
            note = zlib.compress(msgpack.packb(origins)) if origins else None
            write_note(self._db, _NOTE, note)

    def _read(self) -> dict[str, Origin]:
        """Returns the origin of each name, as earlier loads recorded it in the index."""
        note = read_note(self._db, _NOTE)
        found = msgpack.unpackb(zlib.decompress(note)) if note else {}
        return {name: Origin(*origin) for name, origin in found.items()}

    def _choose(self, batch: SetBatch) -> tuple[str, bool]:
        """Returns a name for the source that begins with `batch`, and whether it is surely its own.

        It warns if that is not the name which the batch came with.
        """
        file = self._files[batch.file]
        origin = Origin.of(file)
        for name in self._names_to_try(batch, file):
            if name != batch.name and (name in self._reserved or name in self._claimed):
                continue
            if (claim := self._claim_to(_renamed(batch, name), name, origin)) is not _Claim.TAKEN:
                break
        if name != batch.name:
            self._listener.warn(
                batch.file,
                f"the index has {batch.name!r} from another source, so these keys begin with "
                f"{name!r} ({option('key_prefix')} chooses)",
            )
        self._claimed[name] = origin
        return name, claim is _Claim.CERTAIN

    def _names_to_try(self, batch: SetBatch, file: File) -> Iterator[str]:
        """Yields ever longer names for a source, without end.

        Its own comes first, then that with the folders above it, then with a digest of its first
        sets.
        """
        yield batch.name
        stem = batch.name.removeprefix(self._prefix)
        if file.size is not None:
            parts = Path(file.path).resolve().parts[1:]
            # The last parts of the path are in the name already, unless that is a member's.
            inside = file.relative.count("/") if file.member is None else 0
            if not file.member:
                inside += 1
            above = parts[: len(parts) - inside]
            for depth in range(1, min(len(above), 2) + 1):
                folders = os.fsencode("/".join(above[-depth:])).decode(errors="backslashreplace")
                yield f"{self._prefix}{folders}/{stem}"
        with stored_sets(self._db) as sets:
            firsts = [_hashes(sets, record) or b"" for record in islice(batch.records(), _DIGESTED)]
        digest = xxh3_64_hexdigest(b"".join(firsts))[:6]
        yield f"{batch.name}~{digest}"
        yield from (f"{batch.name}~{digest}-{number}" for number in count(2))

    def _claim_to(self, batch: SetBatch, name: str, origin: Origin) -> _Claim:
        """Returns whether the source that begins with `batch` may use this name."""
        if self._is_empty:
            return _Claim.CERTAIN
        owner = self._stored.get(name, Origin())
        if owner.is_at(origin):
            is_numbered = batch.lines[0] > 0 and len(batch.keys) > 1
            is_new = is_numbered and owner != origin and not self._shares_rows(batch)
            return _Claim.TAKEN if is_new else _Claim.CERTAIN
        if owner.exists() and origin.path:
            return _Claim.TAKEN
        return _Claim.LIKELY if self._first_clash(batch) is None else _Claim.TAKEN

    def _first_clash(self, batch: SetBatch) -> int | None:
        """Returns the position of the first set that would replace a different one, or None."""
        with stored_sets(self._db) as sets:
            for position, record in enumerate(batch.records()):
                if (id := _stored_id(sets, record)) is None:
                    continue
                if record.text is not None and (text := sets.text(id)) is not None:
                    if text != record.text:
                        return position
                elif _hashes(sets, record) not in (None, sets.hashes(id).tobytes()):
                    return position
        return None

    def _shares_rows(self, batch: SetBatch) -> bool:
        """Returns whether half the first rows are stored under the batch's keys, in any order."""
        records = list(islice(batch.records(), _COMPARED))
        with stored_sets(self._db) as sets:
            ids = [id for record in records if (id := _stored_id(sets, record)) is not None]
            stored = {sets.hashes(id).tobytes() for id in ids}
            given = {_hashes(sets, record) for record in records}
        return 2 * len(stored & given) >= min(len(stored), len(given))


def _renamed(batch: SetBatch, name: str) -> SetBatch:
    """Returns the batch with its invented keys beginning with `name`."""
    if name == batch.name:
        return batch
    return batch._replace(keys=[name + key[len(batch.name) :] for key in batch.keys])


def _stored_id(sets: StoredSets, record: InputSet) -> int | None:
    """Returns the id of the set that has the record's key, or None if there is none."""
    try:
        return sets.find(record.key)
    except InvalidValueError:  # It will be refused when it is stored.
        return None


def _hashes(sets: StoredSets, record: InputSet) -> bytes | None:
    """Returns the sorted hashes of the record's set as bytes, or None if it is invalid."""
    try:
        return one_query(sets.config, record.elements, record.text).tobytes()
    except (InvalidTypeError, InvalidValueError):
        return None
