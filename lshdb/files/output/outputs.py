"""A job's outputs: checked before the work, written under hidden names, published together."""

import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO, overload

from lshdb.errors import InvalidTypeError, InvalidValueError, StorageError
from lshdb.files.new_tables import format_for_table
from lshdb.files.output import permissions
from lshdb.files.output.pending import FilePath, Folder, Output, writing
from lshdb.files.paths import walk
from lshdb.files.streams.terminal import printable_line

_MOST_SYNCS = 64  # Past so many files, flushing their whole disk once is quicker.


class Outputs:
    """Publishes what was claimed when its block ends well, and otherwise none of it.

    Each output is drafted in a hidden `.NAME.….partial` folder beside its place, and renamed.
    The first claimed appears last, so that its presence vouches for the others. What a killed
    run leaves is removed by the next one with the same output. A stream, such as standard
    output, is drafted among the temporary files, and gets nothing until all is written.

    A new file is no more open than the inputs. One that is replaced keeps its permissions.
    """

    def __init__(self, inputs: Iterable[FilePath | None] = ()) -> None:
        self._inputs = [os.fspath(path) for path in inputs if path is not None]
        self._places: dict[Path, Output | Folder] = {}
        self._streams: dict[str, Output] = {}
        self._taken: dict[tuple[int, int], str] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if kind is None:
                self._publish()

    def protect(self, inputs: Iterable[FilePath]) -> None:
        """Adds to the inputs that no output may replace. Call it before anything is claimed."""
        self._inputs += [os.fspath(path) for path in inputs if path not in self._inputs]

    @overload
    def file(self, path: FilePath) -> Output: ...
    @overload
    def file(self, path: None) -> None: ...
    def file(self, path: FilePath | None) -> Output | None:
        """Claims a file, which will replace any that is there. `-` is standard output."""
        if path is None:
            return None
        name = _name(path)
        with writing(_shown(name)):
            status = _status(name, sys.stdout)
            if name.endswith(("/", os.sep)) or (status and stat.S_ISDIR(status.st_mode)):
                raise InvalidValueError(f"{name} is a folder; name a file")
            if status and stat.S_ISREG(status.st_mode):
                self._take(_shown(name), status)
            if name == "-" or _is_standard_output(name):
                return self._stream("-")
            if status and not stat.S_ISREG(status.st_mode):
                return self._stream(name)
            place = self._place(name)
            for outer, folder in self._places.items():
                if isinstance(folder, Folder) and outer in place.parents:
                    return folder.file(place.relative_to(outer))
            if status and not os.access(place, os.W_OK):
                raise StorageError(f"cannot write {name}: it is read-only")
            output = self._places[place] = Output(name, self._draft(name, place))
            output.draft.touch()
            permissions.restrict(output.draft, permissions.allowed_by(self._inputs))
            return output

    @overload
    def table(self, path: FilePath) -> Output: ...
    @overload
    def table(self, path: None) -> None: ...
    def table(self, path: FilePath | None) -> Output | None:
        """Claims a file for `write_table`, whose name must give a format that can be written."""
        if output := self.file(path):
            format_for_table(output.name)
        return output

    def folder(self, path: FilePath) -> Folder:
        """Claims a folder, which must be new or empty: replacing one could lose anything."""
        name = _name(path)
        with writing(name):
            place = self._place(name)
            if place.exists() and (not place.is_dir() or any(place.iterdir())):
                raise InvalidValueError(
                    f"the output is a folder, and {name} "
                    f"{'is not empty' if place.is_dir() else 'is a file'}; "
                    "remove it, or name a new folder"
                )
            if os.path.ismount(place) or place == Path.cwd():
                raise InvalidValueError(f"{name} cannot be replaced whole; name a new folder in it")
            folder = self._places[place] = Folder(name, self._draft(name, place))
            folder.draft.mkdir()
            return folder

    def scratch(self) -> Path:
        """Returns a new temporary folder, which is removed when the block ends."""
        with writing("a temporary file (TMPDIR says where)"):
            return self._partial(Path(tempfile.gettempdir()), "lshdb")

    def _stream(self, name: str) -> Output:
        """Claims standard output, a pipe or a device, whose bytes wait in a temporary file."""
        if name in self._streams and name != os.devnull:
            raise InvalidValueError(f"two outputs would both go to {_shown(name)}")
        is_terminal = name == "-" and sys.stdout.isatty()
        output = self._streams[name] = Output(_shown(name), self.scratch() / "draft", is_terminal)
        output.draft.touch()
        return output

    def _take(self, name: str, status: os.stat_result) -> None:
        """Reserves an existing file, or raises if by any name it is an input or an output."""
        for source in self._inputs:
            linked = map(str, walk(source)) if Path(source).is_dir() else ()
            for path in chain(_files(source), linked):
                if (other := _status(path, sys.stdin)) and os.path.samestat(status, other):
                    which = "standard input" if path == "-" else f"the input {path}"
                    raise InvalidValueError(f"{name} would replace {which}; name another output")
        if other_name := self._taken.get((status.st_dev, status.st_ino)):
            raise InvalidValueError(f"the outputs {other_name} and {name} are the same file")
        self._taken[status.st_dev, status.st_ino] = name

    def _place(self, name: str) -> Path:
        """Returns the real path of `name`, or raises if it clashes with an input or an output."""
        place = Path(os.path.realpath(name))
        around = [status for path in (place, *place.parents) if (status := _status(str(path)))]
        for source in self._inputs:
            status = _status(source)
            if status and any(os.path.samestat(status, other) for other in around):
                raise InvalidValueError(
                    f"{name} would change the input {source}; name an output outside it"
                )
        for other, output in self._places.items():
            if place == other or place in other.parents:
                raise InvalidValueError(f"the outputs {output.name} and {name} are in one place")
        return place

    def _draft(self, name: str, place: Path) -> Path:
        """Returns the hidden path, beside `place`, at which that output is written."""
        if not place.parent.is_dir():
            raise StorageError(f"cannot write {name}: there is no folder {Path(name).parent}")
        return self._partial(place.parent, place.name[:40]) / "draft"

    def _partial(self, parent: Path, stem: str) -> Path:
        """Returns a new hidden folder in `parent`, which is locked while this process lives.

        Unlocked ones of the same `stem` were abandoned by a killed run, and are removed first.
        """
        pattern = re.compile(rf"\.{re.escape(stem)}\.\w{{8}}\.partial")
        with suppress(OSError):
            for old in filter(pattern.fullmatch, os.listdir(parent)):  # noqa: PTH208
                with suppress(OSError), _locked(parent / old / "lock"):
                    shutil.rmtree(parent / old)
        folder = Path(tempfile.mkdtemp(".partial", f".{stem}.", parent))
        self._cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        with suppress(OSError):  # Without locks, nothing is ever taken for abandoned.
            (folder / "new").touch()
            self._cleanup.enter_context(_locked(folder / "new"))
            (folder / "new").rename(folder / "lock")
        return folder

    def _publish(self) -> None:
        """Flushes the outputs, sends the streams, and renames the rest into place.

        If a rename fails, those before it are undone.
        """
        for place, output in self._places.items():
            with writing(output.name):
                _sync(output.draft)
                if place.exists():
                    shutil.copymode(place, output.draft)
        for name, output in self._streams.items():
            with writing(output.name), output.draft.open("rb") as draft:
                _pour(draft, name)
        with ExitStack() as undo:
            for place, output in reversed(self._places.items()):
                with writing(output.name):
                    old = output.draft.with_name("old")
                    is_new = not place.is_file()
                    with suppress(OSError):
                        os.link(place, old)
                    if isinstance(output, Folder) and place.is_dir():
                        place.rmdir()
                    output.draft.replace(place)
                    if is_new:
                        undo.callback(place.replace, output.draft)
                    elif old.exists():
                        undo.callback(old.replace, place)
            undo.pop_all()
        for parent in {place.parent for place in self._places}:
            with suppress(OSError):  # Not every system can flush a folder.
                _flush(parent, os.fsync)


def _shown(name: str) -> str:
    """Returns how messages name an output."""
    return "standard output" if name == "-" else name


def _name(path: FilePath) -> str:
    """Returns an output's path as a string, or raises if it is no usable path."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidTypeError(f"an output must be a path, not {type(path).__name__}")
    if not (name := os.fspath(path)) or "\0" in name:
        raise InvalidValueError(f"{name!r} is no name for an output")
    return name


def _status(path: str, standard: IO[str] | None = None) -> os.stat_result | None:
    """Returns the status of a file, or of the stream `standard` for `-`, or None if it has none."""
    try:
        if path == "-":
            return os.fstat(standard.fileno()) if standard else None
        return Path(path).stat()
    except (OSError, ValueError):
        return None


def _is_standard_output(name: str) -> bool:
    """Tells whether a path is an alias of standard output.

    Renaming over the file behind one would cut it off from the shell that opened it.
    """
    return name in ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def _files(path: str) -> Iterator[str]:
    """Yields `path`, and if it is a folder every file below it, hidden ones too."""
    yield path
    for folder, _, names in os.walk(path):
        yield from (str(Path(folder, name)) for name in names)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Holds an exclusive lock on a file. Raises `OSError` if it is taken, or locks are lacking."""
    if sys.platform == "win32":
        raise OSError("no advisory locks")
    import fcntl

    with path.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _sync(draft: Path) -> None:
    """Flushes a file or a folder's files to the disk, which may only now report that it is full."""
    for count, path in enumerate(filter(os.path.isfile, _files(str(draft)))):
        if count == _MOST_SYNCS and sys.platform == "linux":
            _flush(draft, _sync_disk)
            return
        _flush(Path(path), os.fsync)


def _sync_disk(descriptor: int) -> None:
    """Flushes the whole file system that an open file is on. It works only on Linux."""
    import ctypes

    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _flush(path: Path, sync: Callable[[int], None]) -> None:
    """Opens a file or a folder, and calls `sync` on its descriptor."""
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def _pour(draft: IO[bytes], name: str) -> None:
    """Copies a finished output into the pipe or device `name`, or to standard output for `-`.

    A terminal gets escapes in place of the characters that it would obey.
    """
    if name != "-":
        with Path(name).open("wb") as stream:
            if stream.isatty():
                stream.writelines(printable_line(line).encode() for line in draft)
            else:
                shutil.copyfileobj(draft, stream)
    elif sys.stdout.isatty():
        sys.stdout.writelines(map(printable_line, draft))
        sys.stdout.flush()
    elif buffer := getattr(sys.stdout, "buffer", None):
        sys.stdout.flush()
        shutil.copyfileobj(draft, buffer)
        buffer.flush()
    else:  # A notebook's takes only text.
        sys.stdout.write(draft.read().decode(errors="replace"))
