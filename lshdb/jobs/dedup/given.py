"""Checking the arguments, and telling an index from paths and from data in memory."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files.paths import is_path
from lshdb.limits import real

if TYPE_CHECKING:
    from lshdb.index import Index


def threshold(given: Any) -> float:
    if not (value := real("threshold", given, 1)):
        raise InvalidValueError("threshold must be above 0, or any shared run would drop a row")
    return value


def names(argument: str, given: Any) -> list[str]:
    listed = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(listed, list | tuple) or not all(isinstance(name, str) for name in listed):
        raise InvalidTypeError(f"{argument} must name a field or several, not {given!r:.60}")
    return list(listed)


def is_index(source: Any) -> bool:
    """Whether this is an open index, or a path that is meant for one."""
    if not isinstance(source, str | os.PathLike):
        return _is_open(source)
    path = Path(source)
    if os.path.isdir(path) and any(path.glob("data-*/data.mdb")):  # noqa: PTH112
        return True
    return path.suffix == ".lshdb" and not os.path.isfile(path)  # noqa: PTH113


def _is_open(source: Any) -> bool:
    module = sys.modules.get("lshdb.index")  # not loaded for the question's sake
    return module is not None and isinstance(source, module.Index)


def split(against: Any) -> tuple[list[Any], Any]:
    """The indexes, and the rest."""
    if is_index(against):
        return [against], None
    if isinstance(against, list | tuple) and all(is_path(one) or _is_open(one) for one in against):
        return list(filter(is_index, against)), list(filterfalse(is_index, against)) or None
    return [], rereadable(against)


def rereadable(source: Any) -> Any:
    if hasattr(type(source), "read_all"):  # Arrow's stream of batches
        return source.read_all()
    return list(source) if isinstance(source, Iterator) and not hasattr(source, "read") else source


def paths_of(source: Any) -> list[str]:
    """Data in memory has none."""
    if isinstance(source, str | os.PathLike):
        return [os.fsdecode(source)]
    is_paths = isinstance(source, list | tuple) and all(map(is_path, source))
    return list(map(os.fsdecode, source)) if is_paths else []


def location(source: Any) -> str:
    return os.fsdecode(source.path if _is_open(source) else source)


def open_index(source: Any, writes: bool, stack: ExitStack) -> "Index":
    from lshdb import index

    if isinstance(source, index.Index):
        return source
    return stack.enter_context(index.open(source, readonly=not writes))


def check_apart(paths: Sequence[str], inputs: Sequence[str]) -> None:
    """A row that is also an old row, or a passage, would be dropped as a copy of itself."""
    if inputs.count("-") > 1:
        raise InvalidValueError("only one input can come from standard input")
    for path in paths:
        if is_index(path):
            raise InvalidValueError(f"{path} is an index; pass it alone, or with --against")
    for other in inputs[len(paths) :]:
        theirs = Path(other).resolve()
        for path in () if is_index(other) else paths:
            ours = Path(path).resolve()
            if ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
                raise InvalidValueError(
                    f"{path} and {other} overlap, so rows would be dropped as copies of themselves"
                )
