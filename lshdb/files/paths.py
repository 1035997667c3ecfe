"""Which files the paths on a command line stand for, and how to open one."""

import io
import os
import stat
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, cast

from lshdb.files import cells, jsons
from lshdb.files.options import InputError, Listener, Options
from lshdb.files.source import Source, suffix, uncompressed

_DATA = (*cells.SUFFIXES, *jsons.SUFFIXES, ".parquet")


class File(NamedTuple):
    """A file to read. `name` goes into keys, and `size` is None for a pipe."""

    path: str
    name: str
    size: int | None
    is_document: bool = False


def find_files(paths: Sequence[str], options: Options, listener: Listener) -> list[File]:
    """The files at `paths`, and inside those that are folders. `-` is standard input."""
    files = []
    for path in paths:
        try:
            if path == "-":
                files.append(File(path, "stdin", None))
            elif Path(path).is_dir():
                files += _folder(path, options, listener)
            else:
                status = Path(path).stat()
                size = status.st_size if stat.S_ISREG(status.st_mode) else None
                files.append(File(path, uncompressed(Path(path).name), size))
        except OSError as error:
            raise InputError(error.filename or path, 0, error.strerror or str(error)) from None
    uses = Counter(file.name for file in files)
    return [
        file._replace(name=_printable(file.path if uses[file.name] > 1 else file.name))
        for file in files
    ]


@contextmanager
def opened(file: File, options: Options, listener: Listener) -> Iterator[Source]:
    """The file as a source of text."""
    if file.path == "-":
        stdin = cast(io.BufferedIOBase, sys.stdin.buffer if sys.stdin else io.BytesIO())
        yield Source(stdin, "standard input", file.name, options, listener)
        return
    try:
        stream = Path(file.path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(file.path, 0, error.strerror or str(error)) from None
    with stream:
        yield Source(stream, file.path, file.name, options, listener)


def _printable(name: str) -> str:
    """A file's name need not be UTF-8, but a key's text must."""
    return os.fsencode(name).decode(errors="backslashreplace")


def _folder(root: str, options: Options, listener: Listener) -> list[File]:
    """A folder holds data files if most of its files are such; otherwise it holds texts."""
    found = [
        File(str(path), uncompressed(path.relative_to(root).as_posix()), path.stat().st_size)
        for path in _walk(root)
    ]
    if not found:
        raise InputError(root, 0, "the folder has no files")
    data = [file for file in found if suffix(file.name) in _DATA]
    if options.format == "files" or (options.format is None and 2 * len(data) < len(found)):
        return [file._replace(is_document=True) for file in found]
    if not data or options.format not in (None, "rows", "columns"):
        return found
    if others := [file.name for file in found if suffix(file.name) not in _DATA]:
        listener.note(root, f"left out what is not a table: {len(others)}, such as {others[0]!r}")
    return data


def _walk(root: str) -> Iterator[Path]:
    """Regular files in name order, without hidden ones and without indexes."""

    def stop(error: OSError) -> None:
        raise error

    for folder, folders, names in os.walk(root, onerror=stop):
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".")
            and not name.endswith(".lshdb")
            and name not in ("__pycache__", "__MACOSX")
        )
        paths = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(Path.is_file, paths)
