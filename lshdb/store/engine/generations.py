"""The files of an index: generations (LMDB environments), and CURRENT, which names the live one.

A new generation is announced in NEXT, built, synced, and made live by renaming NEXT to CURRENT.
"""

import errno
import os
import re
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from lshdb.config import Config
from lshdb.errors import CorruptError, FormatError, NotFoundError
from lshdb.store.engine import access, datafile, header
from lshdb.threads import Pool

Result = TypeVar("Result")

_NAME = re.compile(r"data-[0-9a-f]{12}")
_SHARING_SECONDS = 10  # how long a switch waits, on Windows, for others to close CURRENT
_SYNC_SECONDS = 0.05  # between the background syncs of a generation that is being built


def current(directory: Path) -> Path:
    """Returns the path of the live generation of the index in `directory`, as CURRENT names it.

    Raises `NotFoundError` if there is no index, `CorruptError` if CURRENT is lost or empty, and
    `FormatError` if the path or CURRENT is something else.
    """
    try:
        name = _read_name(within(directory, "CURRENT"))
    except (FileNotFoundError, NotADirectoryError):
        if directory.is_file():
            raise FormatError(f"{directory} is a file, and an lshdb index is a directory") from None
        if _unexplained(directory):
            if (directory / "CURRENT").exists():  # it has just been created
                return current(directory)
            raise CorruptError(
                f"{directory} has data, but its CURRENT file is missing; if it has one data-* "
                "directory, write that name into CURRENT"
            ) from None
        raise NotFoundError(f"there is no lshdb index at {directory}") from None
    if not name:
        raise CorruptError(f"{directory / 'CURRENT'} is empty; it should name a data-* directory")
    if not _NAME.fullmatch(name):
        raise FormatError(f"{directory / 'CURRENT'} is foreign or damaged: it holds {name!r:.40}")
    return within(directory, name)


@lru_cache(maxsize=256)
def within(directory: Path, name: str) -> Path:
    """Returns `directory / name`, from a cache.

    It is for the paths that every commit uses: making them anew takes a tenth of a small commit.
    """
    return directory / name


def _read_name(pointer: Path) -> str:
    """Returns the name of a generation that the file CURRENT or NEXT holds."""
    # Every write transaction does this, and a file object would double the time.
    descriptor = _retry_while_shared(lambda: os.open(pointer, os.O_RDONLY), _SHARING_SECONDS / 10)
    try:
        return os.read(descriptor, 100).decode("ascii", "replace").strip()
    finally:
        os.close(descriptor)


def _retry_while_shared(step: Callable[[], Result], seconds: float) -> Result:
    """Returns what `step` does. On Windows it retries a `PermissionError` for up to `seconds`.

    Windows will not replace a file while anyone has it open, nor open one being replaced.
    """
    deadline = time.monotonic() + seconds
    while True:
        try:
            return step()
        except PermissionError:
            if sys.platform != "win32" or time.monotonic() > deadline:
                raise
        time.sleep(0.001)


def _generations_in(directory: Path) -> list[Path]:
    """Returns the path of every generation in the directory, live or not."""
    return [path for path in directory.glob("data-*") if _NAME.fullmatch(path.name)]


def _unexplained(directory: Path) -> list[Path]:
    """Returns the generations that NEXT does not name, in a directory that lacks CURRENT.

    An interrupted creation leaves only the one that NEXT names, so any other may hold data.
    """
    found = _generations_in(directory)
    with suppress(OSError):
        announced = _read_name(directory / "NEXT")
        found = [path for path in found if path.name != announced]
    return [path for path in found if path.exists()]  # another creator may be clearing them


def survivor(directory: Path) -> Path:
    """Returns the generation to salvage: the live one, or if CURRENT is lost, the only one.

    Raises `CorruptError` if CURRENT names no data file, and there are several or none.
    """
    with suppress(CorruptError, FormatError):
        if ((live := current(directory)) / "data.mdb").exists():
            return live
    found = [path for path in _unexplained(directory) if (path / "data.mdb").exists()]
    if len(found) != 1:
        raise CorruptError(f"{directory} has {len(found)} data files, and CURRENT names none")
    return found[0]


def claim(directory: Path, original: Path | None = None) -> None:
    """Makes the directory for a new index, or accepts one that holds only an index's files.

    Raises `FormatError` if it holds anything else. The directory of a copy is made no more open
    than that of its `original`.
    """
    missing = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        access.make_folder(directory, original, copy=True)
    for path in missing:
        sync(path.parent)
    for path in directory.iterdir():
        ours = path.name in ("CURRENT", "NEXT", "LOCK") or _NAME.fullmatch(path.name)
        if not ours and path.name not in ("lost+found", ".DS_Store"):
            raise FormatError(
                f"{directory} is neither an lshdb index nor empty: it holds {path.name!r}"
            )


def leftovers(directory: Path, live: Path | None) -> list[Path]:
    """Returns what a switch has left behind: NEXT, and each generation other than `live`."""
    return [path for path in [*_generations_in(directory), *directory.glob("NEXT")] if path != live]


def clear_leftovers(directory: Path, live: Path | None) -> bool:
    """Removes NEXT and each generation other than `live`. Needs the index's lock.

    Returns False if some cannot be removed yet, as on Windows while they are open.
    """
    paths = leftovers(directory, live)
    if paths:
        sync(directory)  # the switch must reach the disk before the old generation leaves it
    for path in paths:
        with suppress(OSError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
    return not any(path.exists() for path in paths)


def fresh_name(directory: Path) -> Path:
    """Returns a random path in the directory for a new generation."""
    return directory / f"data-{os.urandom(6).hex()}"


def create(path: Path, config: Config, version: int = header.VERSION) -> None:
    """Writes an empty generation, with the owner and the permissions of the live one."""
    records = {
        header.CONFIG_KEY: header.pack_config(config),
        header.FORMAT_KEY: header.format_record(version),
        header.STATE_KEY: header.State().pack(),
    }
    datafile.create(path, records, _live(path.parent))


def _live(directory: Path) -> Path | None:
    """Returns the live generation, or None if the directory has no CURRENT yet."""
    return current(directory) if (directory / "CURRENT").exists() else None


@contextmanager
def succession(directory: Path, live: Path | None, original: Path | None = None) -> Iterator[Path]:
    """Yields the path for a new generation, and makes it the live one after the block.

    It needs the index's lock. The old generation, `live`, is a leftover afterwards. If the block
    raises, the new one is removed. `original` is the index of which this is to be a copy, if any.
    """
    clear_leftovers(directory, live)
    successor = fresh_name(directory)
    announcement, pointer = directory / "NEXT", directory / "CURRENT"
    try:
        line = successor.name.encode() + b"\n"
        like = (original or directory) / "CURRENT"
        access.make_file(announcement, like, copy=original is not None, content=line)
        sync(announcement, directory)
        yield successor
        sync(successor / "data.mdb", successor, directory)
        _retry_while_shared(lambda: announcement.replace(pointer), _SHARING_SECONDS)
        sync(directory)
    except GeneratorExit:
        # Ctrl-C skipped the block's exit, and this generator is being collected. The lock has been
        # released since, so nothing may be removed.
        raise
    except BaseException:
        with suppress(OSError):
            clear_leftovers(directory, _live(directory))
        raise


@contextmanager
def syncing(file: Path) -> Iterator[None]:
    """Syncs the file again and again, on another thread, while the block writes it.

    That leaves little for the final sync to wait for.
    """
    writing = threading.Lock()  # not an Event, whose `set` Ctrl-C could cut short
    writing.acquire()

    def sync_until_written() -> None:
        while not writing.acquire(timeout=_SYNC_SECONDS):
            sync(file)

    with Pool(1) as pool:
        try:
            task = pool.submit(sync_until_written)
            yield
        finally:
            writing.release()
    task.result()


def sync(*paths: Path) -> None:
    """Writes each file or directory through to the disk. Windows cannot sync a directory."""
    for path in paths:
        if sys.platform == "win32" and path.is_dir():
            continue
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            _flush(descriptor)
        finally:
            os.close(descriptor)


def _flush(descriptor: int) -> None:
    """Writes an open file through to the disk, and past the drive's own cache on macOS."""
    if sys.platform != "win32":
        import fcntl

        if hasattr(fcntl, "F_FULLFSYNC"):  # on macOS, `fsync` leaves it in the drive's cache
            try:
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
            except OSError as error:
                if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                    raise
    os.fsync(descriptor)
