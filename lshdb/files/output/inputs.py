"""The files that a copy is made from: readable twice, each with its place in an output folder."""

import os
import shutil
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path, PurePath

from lshdb.files import fields
from lshdb.files.description import File
from lshdb.files.journals import is_journal, logs_of
from lshdb.files.listener import InputError, Listener
from lshdb.files.options import Options
from lshdb.files.output.outputs import Outputs
from lshdb.files.output.pending import writing
from lshdb.files.paths import find_paths, walk
from lshdb.files.source import BLOCK, failures

# These describe other files' bytes, and would be wrong about the new ones.
_STALE = {"_metadata", "_spark_metadata", "_symlink_format_manifest"}


class Inputs:
    """The inputs of a copy, with pipes saved to disk so that they can be read twice.

    `files` are read for their rows. `places` maps every file on disk, those that are passed over
    too, to its path within an output folder; and `depths` to how many of the folders above it
    belong to the input.
    """

    def __init__(
        self, outputs: Outputs, paths: Sequence[str], options: Options, listener: Listener
    ) -> None:
        self.places: dict[str, PurePath] = {}
        self.depths: dict[str, int] = {}
        self._roots = [_rereadable(path, outputs) for path in paths]
        self._stamps = list(map(_stamps, self._roots))
        self.files = find_paths(self._roots, options, listener)
        for path, root in zip(paths, self._roots, strict=True):
            if root != path:
                label = "standard input" if path == "-" else path
                self.files = [_relabelled(file, root, label) for file in self.files]
        read, seen = {str(Path(file.path)) for file in self.files}, set()
        for root, name, found in zip(self._roots, _names(self._roots), self._stamps, strict=True):
            for path in found:
                if (whole := os.path.abspath(path)) in seen:  # noqa: PTH100
                    raise InputError(path, 0, "is given twice")
                seen.add(whole)
                place = name / PurePath(path).relative_to(root)
                if path in read or _STALE.isdisjoint(place.parts):
                    self.places[path] = place
                    self.depths[path] = len(PurePath(path).relative_to(root).parts)
                else:
                    listener.warn(root, "its summary or log of the old files is not copied")

    def note_left_out(self, listener: Listener) -> None:
        """Names what the input folders hold that a copy will not."""
        for root, found in zip(self._roots, self._stamps, strict=True):
            with failures(root):
                if Path(root).is_dir() and (names := _left_out(root, found)):
                    listener.note(root, f"not copied: {fields.listed(names)}")

    def check(self) -> None:
        """Raises `InputError` if a file has changed, come or gone since the start."""
        for root, before in zip(self._roots, self._stamps, strict=True):
            for path, _ in before.items() ^ _stamps(root).items():
                raise InputError(path, 0, "changed during the run, so nothing is written")


def _stamps(root: str) -> dict[str, tuple[int, ...]]:
    """Returns the files at `root`, each with numbers that any change to it alters."""
    stamps: dict[str, tuple[int, ...]] = {}
    with failures(root):
        for path in map(str, walk(root) if Path(root).is_dir() else [Path(root)]):
            status = Path(path).stat()
            stamps[path] = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            for log in map(Path.stat, logs_of(path)):  # It has the file's last commits.
                stamps[path] += log.st_size, log.st_mtime_ns
    return stamps


def _left_out(root: str, copied: Iterable[str]) -> list[str]:
    """Returns the names of what a folder holds besides the files that are `copied`.

    That is hidden files and folders, links and devices. What only serves other files is not named.
    """
    files = set(map(Path, copied))
    folders = {parent for file in files for parent in file.parents if parent.is_relative_to(root)}
    others = {entry for folder in folders for entry in folder.iterdir()} - files - folders
    return sorted(
        other.relative_to(root).as_posix()
        for other in others
        if not (other.name.endswith((".crc", ".DS_Store")) or is_journal(str(other)))
    )


def _rereadable(path: str, outputs: Outputs) -> str:
    """Returns `path`, or if that is a pipe, the path of a temporary file with all that it gave."""
    given = Path(path)
    if path != "-" and (given.is_file() or given.is_dir() or not given.exists()):
        return path
    spool = outputs.scratch() / ("stdin" if path == "-" else given.name)
    with writing("a temporary file (TMPDIR says where)"), spool.open("wb") as copy:
        if path != "-":
            with given.open("rb") as pipe:
                shutil.copyfileobj(pipe, copy, BLOCK)
        elif sys.stdin:
            shutil.copyfileobj(sys.stdin.buffer, copy, BLOCK)
    return str(spool)


def _relabelled(file: File, spool: str, label: str) -> File:
    """Returns the file, named in messages by `label` if it was read from the copy at `spool`."""
    return replace(file, label=file.label.replace(spool, label)) if file.path == spool else file


def _names(roots: Sequence[str]) -> list[PurePath]:
    """Returns where each input goes within an output folder.

    That is its own name or, if names repeat, its path from the inputs' common folder. A lone
    folder's files go straight in.
    """
    if len(roots) == 1 and Path(roots[0]).is_dir():
        return [PurePath()]
    paths = [PurePath(os.path.abspath(root)) for root in roots]  # noqa: PTH100
    if len({path.name for path in paths}) == len(paths):
        return [PurePath(path.name) for path in paths]
    common = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common) for path in paths]
