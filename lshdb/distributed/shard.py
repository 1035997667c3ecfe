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
from lshdb.internal.disk import resolved, sync, translating
from lshdb.kernels import values

Item = TypeVar("Item")
Result = TypeVar("Result")

_FORMAT = 1
MARKER, _NEW_MARKER = "SHARD", "SHARD.new"
_OWN_FILES = re.compile(r"SHARD(\.new)?|CURRENT|NEXT|LOCK|data-[0-9a-f]{12}")
_DISCARDED = ".discarded-shard"


class MissingShardError(StorageError):
    """A shard that the call needs cannot be reached: its node is down or its directory is gone."""


def number_of(key: object, shards: int) -> int:
    """Returns the number of the shard that holds a key. Stored indexes depend on this function."""
    return xxh64_intdigest(values.encode(key, "a key")[0]) % shards


def numbers_of(key_records: Iterable[bytes], shards: int) -> list[int]:
    """Returns the number of the shard for each packed key, as `number_of` does for a plain one.

    A packed key is one byte for its type, and then the bytes that `number_of` hashes.
    """
    return [xxh64_intdigest(record[1:]) % shards for record in key_records]


def split(items: Iterable[Item], key_records: list[bytes], shards: int) -> dict[int, list[Item]]:
    """Returns the items, in order, by the number of the shard that holds each one's packed key."""
    shares: dict[int, list[Item]] = {}
    for number, item in zip(numbers_of(key_records, shards), items, strict=True):
        shares.setdefault(number, []).append(item)
    return shares


@dataclass(frozen=True)
class Manifest:
    """What all the shards of one index record: its unique id, and the host that made each shard."""

    id: str
    hosts: tuple[str, ...]


class FoundShard(NamedTuple):
    """A shard that was found on a node's disk.

    `copy` identifies its marker file, by inode and time of change. It is equal for nodes that share
    a disk, and differs for a copy of the shard.
    """

    manifest: Manifest
    number: int
    copy: tuple[int, int]


def portable_path(path: str | os.PathLike[str]) -> str:
    """Returns the path to send to the nodes: absolute, unless it begins with a `$VARIABLE`."""
    resolved(path)  # Raises for a path that `lshdb.open` would refuse.
    name = Path(os.fsdecode(path))
    return str(name if str(name).startswith("$") else name.absolute())


def _path_on_node(path: str) -> Path | None:
    """Returns the path with a leading `$VARIABLE` expanded; None if this node has not set it."""
    first, *rest = Path(path).parts
    root = os.environ.get(first[1:]) if first.startswith("$") else first
    return Path(root, *rest) if root else None


def survey(path: str) -> tuple[str, list[FoundShard]] | None:
    """Returns this node's host name and its shards under `path`.

    The result is None if the node lacks the variable with which the path begins. Raises
    `FormatError` if the path holds a single index.
    """
    root = _path_on_node(path)
    if root is None:
        return None
    with translating(root):
        if (root / "CURRENT").exists():
            raise FormatError(f"{root} is a single index, not a sharded one; use lshdb.open")
        markers = sorted(root.glob(f"shard-*/{MARKER}"))
        return socket.gethostname(), [_read_marker(marker) for marker in markers]


def find_leftovers(path: str) -> list[Path]:
    """Returns the shard directories that an unfinished `create` left on this node.

    Raises `InvalidValueError` if any shard directory there holds a set or a foreign file.
    """
    root = _path_on_node(path)
    assert root is not None  # or the survey would have left this node out
    with translating(root):
        found = sorted(root.glob("shard-" + "[0-9]" * 4))
        for directory in filterfalse(_is_unused, found):
            if (directory / MARKER).exists():
                raise index_exists_error(path)
            raise InvalidValueError(f"{directory} exists; a new shard needs a new directory")
    return found


def index_exists_error(path: str) -> InvalidValueError:
    """Returns the error for creating a sharded index where there already is one."""
    return InvalidValueError(f"there is a sharded index at {path}; use ShardedIndex.open")


def _is_unused(directory: Path) -> bool:
    """Returns whether a directory holds no set, and only files that `create` writes."""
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


def remove_leftovers(path: str) -> None:
    """Deletes the shard directories that an unfinished `create` left on this node.

    Each is renamed first, since half an index would look like a damaged one.
    """
    for directory in find_leftovers(path):
        with translating(directory):
            discarded = directory.with_name(_DISCARDED)
            shutil.rmtree(discarded, ignore_errors=True)
            shutil.rmtree(directory.rename(discarded))
        with suppress(OSError):
            directory.parent.rmdir()


def _read_marker(marker: Path) -> FoundShard:
    """Returns the shard that a SHARD file describes.

    Raises `CorruptError` if the file is damaged, and `FormatError` if a newer lshdb wrote it.
    """
    data, status = marker.read_bytes(), marker.stat()
    try:
        fields = json.loads(data)
        if fields["format"] <= _FORMAT:
            manifest = Manifest(fields["id"], tuple(fields["hosts"]))
            # `index` raises ValueError for a number that is out of range.
            number = range(len(manifest.hosts)).index(fields["shard"])
            return FoundShard(manifest, number, (status.st_ino, status.st_ctime_ns))
    except (KeyError, TypeError, ValueError) as error:
        raise CorruptError(f"{marker} is damaged ({error!r})") from error
    raise FormatError(f"{marker} has format {fields['format']}, newer than this lshdb; upgrade it")


class Shard:
    """A handle on one shard, which opens its index on first use.

    It is made on the driver and used on the shard's node, as the state of an actor or of one task.
    """

    def __init__(self, path: str, manifest: Manifest, number: int) -> None:
        self.path, self.manifest, self.number = path, manifest, number
        self._index: lshdb.Index | None = None
        self._copy: tuple[int, int] | None = None

    def _directory(self) -> Path:
        """Returns the shard's directory on this node."""
        root = _path_on_node(self.path)
        assert root is not None  # or the survey would have left this node out
        return root / f"shard-{self.number:04}"

    def create(self, config: lshdb.Config) -> None:
        """Makes an empty index in a new directory, which is no shard until `mark` is called.

        Ray repeats the call if the actor dies, so it completes what an earlier try has begun.
        """
        directory = self._directory()
        with translating(directory):
            if directory.exists() and ((directory / MARKER).exists() or not _is_unused(directory)):
                raise InvalidValueError(f"{directory} exists; a new shard needs a new directory")
            lshdb.open(directory, create=True, config=config).close()

    def mark(self) -> None:
        """Writes the SHARD file, atomically and durably, which makes the directory this shard.

        It may be repeated, like `create`.
        """
        directory = self._directory()
        fields = {"format": _FORMAT, "shard": self.number, **asdict(self.manifest)}
        with translating(directory):
            if not (directory / MARKER).exists():
                (directory / _NEW_MARKER).write_text(json.dumps(fields) + "\n")
                sync(directory / _NEW_MARKER)
                (directory / _NEW_MARKER).replace(directory / MARKER)
            elif _read_marker(directory / MARKER).manifest != self.manifest:
                raise index_exists_error(self.path)  # Another `create` is running at the same time.
            sync(directory)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Returns `function(index, *arguments)` for the shard's index, which it opens if need be.

        Raises `MissingShardError` if the directory is gone, or now holds another shard.
        """
        # An open index would go on reading files that were deleted or replaced, so look each time.
        directory = self._directory()
        try:
            with translating(directory):
                if not (directory / MARKER).exists():
                    raise NotFoundError(f"{directory / MARKER} is gone")
                found = _read_marker(directory / MARKER)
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
        """Closes the shard's index, if it is open. A later `call` opens it again."""
        if self._index is not None:
            self._index.close()
            self._index = None
