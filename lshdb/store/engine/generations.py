"""The files of an index: generations (LMDB environments), and CURRENT, which names the live one.

A new generation is announced in NEXT, built, synced, and made live by renaming NEXT to CURRENT.
"""

import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lshdb.config import Config
from lshdb.errors import CorruptError, FormatError, NotFoundError
from lshdb.store.engine import datafile, header

_NAME = re.compile(r"data-[0-9a-f]{12}")


def current(directory: Path) -> Path:
    try:
        name = _read(directory / "CURRENT")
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
    return directory / name


def _read(pointer: Path) -> str:
    with pointer.open("rb") as file:
        return file.read(100).decode("ascii", "replace").strip()


def _all(directory: Path) -> list[Path]:
    return [path for path in directory.glob("data-*") if _NAME.fullmatch(path.name)]


def _unexplained(directory: Path) -> list[Path]:
    """Without CURRENT, the generations that an interrupted creation does not account for."""
    found = _all(directory)
    with suppress(OSError):
        announced = _read(directory / "NEXT")
        found = [path for path in found if path.name != announced]
    return [path for path in found if path.exists()]  # another creator may be clearing them


def survivor(directory: Path) -> Path:
    """The live generation; if CURRENT is lost, the only one that it can have named."""
    with suppress(CorruptError, FormatError):
        if ((live := current(directory)) / "data.mdb").exists():
            return live
    found = [path for path in _unexplained(directory) if (path / "data.mdb").exists()]
    if len(found) != 1:
        raise CorruptError(f"{directory} has {len(found)} data files, and CURRENT names none")
    return found[0]


def claim(directory: Path) -> None:
    """Makes the directory for a new index, or accepts one that holds nothing of anyone else's."""
    missing = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    for path in missing:
        sync(path.parent)
    for path in directory.iterdir():
        ours = path.name in ("CURRENT", "NEXT", "LOCK") or _NAME.fullmatch(path.name)
        if not ours and path.name not in ("lost+found", ".DS_Store"):
            raise FormatError(
                f"{directory} is neither an lshdb index nor empty: it holds {path.name!r}"
            )


def leftovers(directory: Path, live: Path | None) -> list[Path]:
    return [path for path in [*_all(directory), *directory.glob("NEXT")] if path != live]


def clear_leftovers(directory: Path, live: Path | None) -> None:
    """Needs the lock. What cannot be removed yet, as on Windows while it is read, stays."""
    paths = leftovers(directory, live)
    if paths:
        sync(directory)  # the switch must reach the disk before the old generation leaves it
    for path in paths:
        with suppress(OSError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


def fresh_name(directory: Path) -> Path:
    return directory / f"data-{os.urandom(6).hex()}"


def create(path: Path, config: Config) -> None:
    """Writes an empty generation."""
    records = {
        header.CONFIG_KEY: header.pack_config(config),
        header.FORMAT_KEY: header.format_record(),
        header.STATE_KEY: header.State().pack(),
    }
    datafile.create(path, records)


@contextmanager
def succession(directory: Path, live: Path | None) -> Iterator[Path]:
    """Needs the lock. Yields the path for a new generation, which goes live after the block."""
    clear_leftovers(directory, live)
    successor = fresh_name(directory)
    try:
        (directory / "NEXT").write_text(successor.name + "\n")
        sync(directory / "NEXT", directory)
        yield successor
        sync(successor / "data.mdb", successor, directory)
        (directory / "NEXT").replace(directory / "CURRENT")
        sync(directory)
    finally:
        with suppress(OSError):
            exists = (directory / "CURRENT").exists()
            clear_leftovers(directory, current(directory) if exists else None)


def sync(*paths: Path) -> None:
    for path in paths:
        if sys.platform == "win32" and path.is_dir():
            continue
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
