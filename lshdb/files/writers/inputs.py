"""The files that a copy is made from: readable twice, each with its place in an output folder."""

import os
import shutil
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from lshdb.files.description import File
from lshdb.files.listener import InputError, Listener
from lshdb.files.options import Options
from lshdb.files.paths import find_paths, walk
from lshdb.files.source import BLOCK, failures
from lshdb.files.writers.drafts import writing
from lshdb.files.writers.outputs import Outputs

# These describe other files' bytes, and would be wrong about the new ones.
_STALE = {"_metadata", "_spark_metadata", "_symlink_format_manifest"}
_JOURNALS = ("-wal", "-shm", "-journal")


class Inputs:
    """`files` are read for their rows. `places` has every file on disk, those passed over too."""

    def __init__(
        self, outputs: Outputs, paths: Sequence[str], options: Options, listener: Listener
    ) -> None:
        self.places: dict[str, PurePath] = {}
        self._roots = [_rereadable(path, outputs) for path in paths]
        self._stamps = self._stamped()
        self.files = find_paths(self._roots, options, listener)
        for path, root in zip(paths, self._roots, strict=True):
            if root != path:
                label = "standard input" if path == "-" else path
                self.files = [_relabelled(file, root, label) for file in self.files]
        read, seen = {str(Path(file.path)) for file in self.files}, set()
        for root, name in zip(self._roots, _names(self._roots), strict=True):
            for path in _listed(root):
                if (whole := os.path.abspath(path)) in seen:  # noqa: PTH100
                    raise InputError(path, 0, "is given twice")
                seen.add(whole)
                place = name / PurePath(path).relative_to(root)
                if path in read or _STALE.isdisjoint(place.parts):
                    self.places[path] = place
                else:
                    listener.warn(root, "its summary or log of the old files is not copied")

    def check(self) -> None:
        """Raise if a file has changed, come or gone since the start."""
        now = self._stamped()
        for path in self._stamps.keys() | now.keys():
            if self._stamps.get(path) != now.get(path):
                raise InputError(path, 0, "changed during the run, so nothing is written")

    def _stamped(self) -> dict[str, Any]:
        stamps = {}
        for root in self._roots:
            for path in _listed(root):
                with failures(path):
                    status = Path(path).stat()
                times = status.st_mtime_ns, status.st_ctime_ns
                stamps[path] = [status.st_ino, status.st_size, *times]
                log = Path(f"{path}-wal")  # SQLite's latest commits are there.
                if log.exists() and (status := log.stat()).st_size:
                    stamps[path] += [status.st_size, status.st_mtime_ns]
        return stamps


def _listed(root: str) -> list[str]:
    with failures(root):
        paths = list(map(str, walk(root) if Path(root).is_dir() else [Path(root)]))
    journals = {path + ending for path in paths for ending in _JOURNALS}
    return [path for path in paths if path not in journals]


def _rereadable(path: str, outputs: Outputs) -> str:
    """`path`, or if that is a pipe, a temporary file with all that it gave."""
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
    return replace(file, label=file.label.replace(spool, label)) if file.path == spool else file


def _names(roots: Sequence[str]) -> list[PurePath]:
    """Each root's place: its own name, or where names repeat, its path from where they part."""
    if len(roots) == 1 and Path(roots[0]).is_dir():
        return [PurePath()]
    paths = [PurePath(os.path.abspath(root)) for root in roots]  # noqa: PTH100
    if len({path.name for path in paths}) == len(paths):
        return [PurePath(path.name) for path in paths]
    common = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common) for path in paths]
