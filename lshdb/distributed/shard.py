"""One shard on the disk of its node: which keys it holds, and how it is made, found and opened.

Shard 3 is an ordinary index in PATH/shard-0003, with one more file, SHARD, which says whose shard
it is and on which hosts its siblings were made. Nothing names a Ray node, whose id does not outlive
the cluster: a shard belongs to whichever node has its directory.
"""

import json
import os
import re
import shutil
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import filterfalse
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from xxhash import xxh64_intdigest

import lshdb
from lshdb.errors import (
    CorruptError,
    Error,
    FormatError,
    InvalidValueError,
    NotFoundError,
    StorageError,
)
from lshdb.index import resolved
from lshdb.kernels import values
from lshdb.store.engine.failures import translating
from lshdb.store.engine.generations import sync

Result = TypeVar("Result")

_FORMAT = 1
_MARKER, _DRAFT = "SHARD", "SHARD.new"
_OWN_FILES = re.compile(r"SHARD(\.new)?|CURRENT|NEXT|LOCK|data-[0-9a-f]{12}")
_DISCARDED = ".discarded-shard"


class MissingShardError(StorageError):
    """A shard that the call needs cannot be reached: its node is down or its directory is gone."""


def number_of(key: object, shards: int) -> int:
    """The shard that holds a key. Stored indexes depend on this function."""
    return xxh64_intdigest(values.encode(key, "a key")[0]) % shards


def numbers_of(key_records: Iterable[bytes], shards: int) -> list[int]:
    """`number_of` for keys that are packed already: a record is a kind, and then those bytes."""
    return [xxh64_intdigest(record[1:]) % shards for record in key_records]


@dataclass(frozen=True)
class Manifest:
    """What all the shards of one index share. `hosts` says where each of them was made."""

    id: str
    hosts: tuple[str, ...]


class Sighting(NamedTuple):
    """A shard on a node's disk. `copy` is the same for nodes that share that disk."""

    manifest: Manifest
    number: int
    copy: tuple[int, int]


def portable(path: str | os.PathLike[str]) -> str:
    """The path as it is sent to the nodes: absolute, or beginning with a variable of theirs."""
    resolved(path)
    name = Path(os.fsdecode(path))
    return str(name if str(name).startswith("$") else name.absolute())


def _local(path: str) -> Path | None:
    """The path on this node, or None if the node lacks the variable with which it begins."""
    first, *rest = Path(path).parts
    root = os.environ.get(first[1:]) if first.startswith("$") else first
    return Path(root, *rest) if root else None


def survey(path: str) -> tuple[str, list[Sighting]] | None:
    """This node's host name and its shards; None if the path means nothing here."""
    root = _local(path)
    if root is None:
        return None
    with translating(root):
        if (root / "CURRENT").exists():
            raise FormatError(f"{root} is a single index, not a sharded one; use lshdb.open")
        markers = sorted(root.glob(f"shard-*/{_MARKER}"))
        return socket.gethostname(), [_read(marker) for marker in markers]


def remains(path: str) -> list[Path]:
    """The directories that an unfinished `create` left on this node. Raises if one is in use."""
    root = _local(path)
    assert root is not None  # or the survey would have left this node out
    with translating(root):
        found = sorted(root.glob("shard-" + "[0-9]" * 4))
        for directory in filterfalse(_is_unused, found):
            if (directory / _MARKER).exists():
                raise taken(path)
            raise InvalidValueError(f"{directory} exists; a new shard needs a new directory")
    return found


def taken(path: str) -> InvalidValueError:
    return InvalidValueError(f"there is a sharded index at {path}; use ShardedIndex.open")


def _is_unused(directory: Path) -> bool:
    """Whether it holds no set, and nothing that `create` does not write."""
    if directory.is_symlink() or not directory.is_dir():
        return False
    if not all(_OWN_FILES.fullmatch(entry.name) for entry in directory.iterdir()):
        return False
    try:
        with lshdb.open(directory, readonly=True) as index:
            return len(index) == 0
    except NotFoundError:
        return True
    except Error:
        return False


def clear(path: str) -> None:
    """Removes the `remains`. Each is renamed first: half an index would look like a damaged one."""
    for directory in remains(path):
        with translating(directory):
            discarded = directory.with_name(_DISCARDED)
            shutil.rmtree(discarded, ignore_errors=True)
            shutil.rmtree(directory.rename(discarded))
        with suppress(OSError):
            directory.parent.rmdir()


def _read(marker: Path) -> Sighting:
    data, status = marker.read_bytes(), marker.stat()
    try:
        fields = json.loads(data)
        if fields["format"] <= _FORMAT:
            manifest = Manifest(fields["id"], tuple(fields["hosts"]))
            number = range(len(manifest.hosts)).index(fields["shard"])
            return Sighting(manifest, number, (status.st_ino, status.st_ctime_ns))
    except (KeyError, TypeError, ValueError) as error:
        raise CorruptError(f"{marker} is damaged ({error!r})") from error
    raise FormatError(f"{marker} has format {fields['format']}, newer than this lshdb; upgrade it")


class Shard:
    """Made on the driver and used on the node, as the state of an actor or of one task."""

    def __init__(self, path: str, manifest: Manifest, number: int) -> None:
        self.path, self.manifest, self.number = path, manifest, number
        self._index: lshdb.Index | None = None
        self._copy: tuple[int, int] | None = None

    def _directory(self) -> Path:
        root = _local(self.path)
        assert root is not None  # or the survey would have left this node out
        return root / f"shard-{self.number:04}"

    def create(self, config: lshdb.Config) -> None:
        """Makes the directory, which is no shard yet."""
        directory = self._directory()
        with translating(directory):
            if directory.exists():
                raise InvalidValueError(f"{directory} exists; a new shard needs a new directory")
            lshdb.open(directory, create=True, config=config).close()

    def mark(self) -> None:
        """Makes it this shard, in one step."""
        directory = self._directory()
        fields = {"format": _FORMAT, "shard": self.number, **asdict(self.manifest)}
        with translating(directory):
            if (directory / _MARKER).exists():  # by another `create`, at the same time
                raise taken(self.path)
            (directory / _DRAFT).write_text(json.dumps(fields) + "\n")
            sync(directory / _DRAFT)
            (directory / _DRAFT).replace(directory / _MARKER)
            sync(directory)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Returns `function(index, *arguments)`."""
        # An open index would go on reading files that were deleted or replaced, so look each time.
        directory = self._directory()
        try:
            with translating(directory):
                if not (directory / _MARKER).exists():
                    raise NotFoundError(f"{directory / _MARKER} is gone")
                found = _read(directory / _MARKER)
            if (found.manifest, found.number) != (self.manifest, self.number):
                raise NotFoundError(f"{directory} holds another shard")
            if self._index is None or found.copy != self._copy:
                self.close()
                self._index, self._copy = lshdb.open(directory), found.copy
        except NotFoundError as error:
            self.close()
            raise MissingShardError(
                f"shard {self.number} of {self.path} is missing: on {socket.gethostname()}, {error}"
            ) from None
        return function(self._index, *arguments)

    def close(self) -> None:
        if self._index is not None:
            self._index.close()
            self._index = None
