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
from lshdb.files.output.drafts import Folder, Output, PathName, writing
from lshdb.files.output.new_tables import check_table
from lshdb.files.paths import walk

_MOST_SYNCS = 64  # Past so many files, flushing their whole disk once is quicker.


class Outputs:
    """Publishes what was claimed when its block ends well, and otherwise none of it.

    Each output is drafted in a hidden `.NAME.….partial` folder beside its place, and renamed.
    The first claimed appears last, so that its presence vouches for the others. What a killed
    run leaves is removed by the next one with the same output. A stream, such as standard
    output, is drafted among the temporary files, and gets nothing until all is written.
    """

    def __init__(self, inputs: Iterable[PathName | None] = ()) -> None:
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

    def protect(self, inputs: Iterable[PathName]) -> None:
        """Add to the inputs, before anything is claimed."""
        self._inputs += [os.fspath(path) for path in inputs if path not in self._inputs]

    @overload
    def file(self, path: PathName) -> Output: ...
    @overload
    def file(self, path: None) -> None: ...
    def file(self, path: PathName | None) -> Output | None:
        """Claim a file, which replaces any that is there. `-` is standard output."""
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
            return output

    @overload
    def table(self, path: PathName) -> Output: ...
    @overload
    def table(self, path: None) -> None: ...
    def table(self, path: PathName | None) -> Output | None:
        """Claim a file for `write_table`, whose name must give a format."""
        if output := self.file(path):
            check_table(output.name)
        return output

    def folder(self, path: PathName) -> Folder:
        """Claim a folder, which must be new or empty: replacing one could lose anything."""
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
        """A temporary folder that goes when the block ends."""
        with writing("a temporary file (TMPDIR says where)"):
            return self._partial(Path(tempfile.gettempdir()), "lshdb")

    def _stream(self, name: str) -> Output:
        if name in self._streams and name != os.devnull:
            raise InvalidValueError(f"two outputs would both go to {_shown(name)}")
        is_terminal = name == "-" and sys.stdout.isatty()
        output = self._streams[name] = Output(_shown(name), self.scratch() / "draft", is_terminal)
        output.draft.touch()
        return output

    def _take(self, name: str, status: os.stat_result) -> None:
        """Refuse a file that is an input or another output under any name."""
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
        """Where `name` leads, once it is known to be clear of the inputs and other outputs."""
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
        if not place.parent.is_dir():
            raise StorageError(f"cannot write {name}: there is no folder {Path(name).parent}")
        return self._partial(place.parent, place.name[:40]) / "draft"

    def _partial(self, parent: Path, stem: str) -> Path:
        """A new hidden folder, locked while this process lives. Unlocked ones are abandoned."""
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
    """How messages call an output."""
    return "standard output" if name == "-" else name


def _name(path: PathName) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InvalidTypeError(f"an output must be a path, not {type(path).__name__}")
    if not (name := os.fspath(path)) or "\0" in name:
        raise InvalidValueError(f"{name!r} is no name for an output")
    return name


def _status(path: str, standard: IO[str] | None = None) -> os.stat_result | None:
    try:
        if path == "-":
            return os.fstat(standard.fileno()) if standard else None
        return Path(path).stat()
    except (OSError, ValueError):
        return None


def _is_standard_output(name: str) -> bool:
    """Renaming over the file behind these would cut it off from the shell that opened it."""
    return name in ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def _files(path: str) -> Iterator[str]:
    yield path
    for folder, _, names in os.walk(path):
        yield from (str(Path(folder, name)) for name in names)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    if sys.platform == "win32":
        raise OSError("no advisory locks")
    import fcntl

    with path.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _sync(draft: Path) -> None:
    """Put a draft on the disk, which may only now admit that it is full."""
    for count, path in enumerate(filter(os.path.isfile, _files(str(draft)))):
        if count == _MOST_SYNCS and sys.platform == "linux":
            _flush(draft, _sync_disk)
            return
        _flush(Path(path), os.fsync)


def _sync_disk(descriptor: int) -> None:
    import ctypes

    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _flush(path: Path, sync: Callable[[int], None]) -> None:
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def _pour(draft: IO[bytes], name: str) -> None:
    if name != "-":
        with Path(name).open("wb") as stream:
            shutil.copyfileobj(draft, stream)
    elif buffer := getattr(sys.stdout, "buffer", None):
        sys.stdout.flush()
        shutil.copyfileobj(draft, buffer)
        buffer.flush()
    else:  # A notebook's takes only text.
        sys.stdout.write(draft.read().decode(errors="replace"))
