"""Which files a job's input stands for."""

import os
import stat
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from lshdb.errors import InvalidTypeError
from lshdb.files.description import File, suffix, uncompressed
from lshdb.files.formats import registry
from lshdb.files.journals import is_journal
from lshdb.files.listener import InputError, Listener
from lshdb.files.options import Options
from lshdb.files.sniff import folders
from lshdb.files.source import failures
from lshdb.files.streams import archives


def find_files(source: Any, options: Options, listener: Listener) -> list[File]:
    """Returns the files of a path or a list of paths, or one that stands for data in memory.

    Strings in a list are texts, unless each names a file or is spelt like a data file's name.
    """
    if isinstance(source, str | os.PathLike):
        return find_paths([os.fsdecode(source)], options, listener)
    if isinstance(source, list | tuple) and source:
        if all(isinstance(item, File) for item in source):
            return list(source)
        if all(map(is_path, source)):
            return find_paths(list(map(os.fsdecode, source)), options, listener)
    is_lazy = hasattr(type(source), "collect")
    if isinstance(source, bytes) or hasattr(type(source), "readline"):
        raise InvalidTypeError(f"pass a file's path, not a {type(source).__name__}")
    if not (is_lazy or isinstance(source, Iterable) or hasattr(source, "schema")):
        raise InvalidTypeError(
            f"expected paths, a table, or a list of strings or dicts, not {type(source).__name__}"
        )
    return [File("", "data", None, f"the {type(source).__name__}", data=source)]


def find_paths(paths: Sequence[str], options: Options, listener: Listener) -> list[File]:
    """Returns the files at `paths`, and inside folders and archives. `-` is standard input.

    Files whose names would be equal are named by their paths, so that their keys differ.
    """

    def warn(link: Path) -> None:
        listener.warn(str(link), f"is a broken link, to {link.readlink()}")

    files = []
    for path in paths:
        if path == "-":
            files.append(File(path, "stdin", None, "standard input"))
            continue
        with failures(path):
            is_folder = stat.S_ISDIR(Path(path).stat().st_mode)
        if not is_folder:
            files += _unpacked(_file(path, Path(path).name), options, listener)
            continue
        found = [_file(str(one), one.relative_to(path).as_posix()) for one in walk(path, warn)]
        for file in _chosen(path, Path(path).resolve().name, found, options, listener):
            is_archive = suffix(file.name) in archives.SUFFIXES
            files += _unpacked(file, options, listener, f"{file.name}/") if is_archive else [file]
    uses = Counter(file.name for file in files)
    names = (_printable(file.label if uses[file.name] > 1 else file.name) for file in files)
    return [
        file if file.name == name else replace(file, name=name)
        for file, name in zip(files, names, strict=True)
    ]


def walk(root: str, broken: Callable[[Path], None] = lambda link: None) -> Iterator[Path]:
    """Yields the regular files under `root` in name order, less hidden ones, indexes and journals.

    A link to a folder is followed, unless it leads to one that is walked in any case, or above it.
    Each link that leads nowhere is passed to `broken`.
    """
    walked = [Path(root).resolve()]

    def is_new(folder: Path) -> bool:
        """Tells whether to enter a folder, and remembers the target of a link that is entered."""
        if not folder.is_symlink():
            return True
        target = folder.resolve()
        if any(target.is_relative_to(one) or one.is_relative_to(target) for one in walked):
            return False
        walked.append(target)
        return True

    def stop(error: OSError) -> None:
        raise InputError(error.filename or root, 0, error.strerror or str(error))

    for folder, inner, names in os.walk(root, onerror=stop, followlinks=True):
        inner[:] = [
            name
            for name in sorted(inner)
            if not _is_hidden(f"{name}/") and is_new(Path(folder, name))
        ]
        for path in (Path(folder, name) for name in sorted(names) if not _is_hidden(name)):
            if path.is_file():
                if not is_journal(str(path)):
                    yield path
            elif not path.exists():
                broken(path)


def is_path(item: Any) -> bool:
    """Tells whether an item of a list is a path, rather than a text."""
    if isinstance(item, os.PathLike):
        return True
    if not isinstance(item, str) or not ("/" in item or suffix(item[-200:])) or "://" in item:
        return False
    ending = suffix(item[-200:])
    is_named_as_data = ending in (*registry.data_suffixes(), *archives.SUFFIXES, ".txt")
    if is_named_as_data and len(item.split()) == 1:
        return True  # If it is missing, that is the error to give.
    with suppress(OSError, ValueError):
        return Path(item).exists()
    return False


def _is_hidden(relative: str) -> bool:
    """Tells whether a path is hidden, or lies in a hidden folder, an index or a cache."""
    *inner, name = relative.split("/")
    return name.startswith(".") or any(
        folder.startswith(".") or folder.endswith(".lshdb") or folder in ("__pycache__", "__MACOSX")
        for folder in inner
    )


def _file(path: str, relative: str) -> File:
    """Returns the `File` at `path`, whose path within the folder that was given is `relative`."""
    with failures(path):
        status = Path(path).stat()
    size = status.st_size if stat.S_ISREG(status.st_mode) else None
    return File(path, uncompressed(relative), size, path, relative)


def _unpacked(file: File, options: Options, listener: Listener, within: str = "") -> list[File]:
    """Returns the data files in an archive, as if it were a folder, or else just the file.

    `within` goes in front of the members' names.
    """
    if file.size is None or suffix(file.name) in registry.zipped_suffixes():
        return [file]
    with failures(file.label):
        members = archives.members(file.path)
    if members is None:
        return [file]
    found = [
        File(
            file.path, within + uncompressed(path), size, f"{file.label}/{path}", path, name, entry
        )
        for name, size, entry in members
        if not _is_hidden(path := name.removeprefix("./"))
    ]
    return _chosen(file.label, file.name.rpartition(".")[0], found, options, listener)


def _chosen(
    root: str, name: str, found: list[File], options: Options, listener: Listener
) -> list[File]:
    """Returns the files of a folder or an archive that are its data. An empty one is an error."""
    if not found:
        raise InputError(root, 0, "has no files in it")
    return folders.choose(root, _printable(name), found, options, listener)


def _printable(name: str) -> str:
    """Returns a file's name with its non-UTF-8 bytes escaped, since a key must be valid text."""
    return os.fsencode(name).decode(errors="backslashreplace")
