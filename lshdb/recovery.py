"""Checking and salvaging an index that may be too damaged to open. Neither changes its data."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from lshdb import index
from lshdb.errors import CorruptError, FormatError, StorageError
from lshdb.kernels.values import Value
from lshdb.store.engine import generations
from lshdb.store.engine.datafile import problems_at_rest
from lshdb.store.engine.failures import translating
from lshdb.store.engine.lock import Lock
from lshdb.store.engine.pages import Pages
from lshdb.store.repair.salvage import LossCallback, Salvaged, salvage_sets

__all__ = ["check", "salvage", "salvage_with_texts"]

_WAIT_SECONDS = 60


def check(path: str | os.PathLike[str]) -> list[str]:
    """Returns a description of each problem in the index at `path`; an empty list if it is sound.

    It does what `Index.check` does, and also lists whatever keeps the index from opening. Raises
    `NotFoundError` if there is no index. Others may read and write meanwhile.
    """
    directory = _directory(path)
    try:
        with translating(directory):
            # LMDB follows what it reads, so it gets no file whose pages have not been walked.
            if problems := problems_at_rest(generations.current(directory)):
                return problems
        with index.open(directory, readonly=True) as db:
            return db.check()
    except (CorruptError, FormatError) as error:
        return [str(error)]


def salvage(
    path: str | os.PathLike[str], report: LossCallback
) -> Iterator[tuple[Value, frozenset[Value], dict[Any, Any] | None]]:
    """Yields `(key, elements, meta)` for each set whose elements can be shown to be whole.

    Calls `report(message)` for whatever is lost. A set that has lost only its metadata comes with
    None. Raises `NotFoundError` if there is no index. Writers wait until the iterator ends.
    """
    return ((key, elements, meta) for key, elements, meta, _ in salvage_with_texts(path, report))


def salvage_with_texts(path: str | os.PathLike[str], report: LossCallback) -> Iterator[Salvaged]:
    """Yields `(key, elements, meta, text)` for each set that can be shown to be whole.

    `text` is None unless the set is stored as a text. In all else it is like `salvage`.
    """
    directory = _directory(path)
    with translating(directory), suppress(CorruptError, FormatError):
        generations.current(directory)  # raises `NotFoundError` now, and not at the first step
    return _salvage(directory, report)


def _salvage(directory: Path, report: LossCallback) -> Iterator[Salvaged]:
    """Yields the whole sets of the surviving generation, under the writer's lock if possible."""
    with ExitStack() as stack:
        with suppress(StorageError):  # a read-only directory, or a full disk
            stack.enter_context(Lock(directory, _WAIT_SECONDS))
        try:
            with translating(directory):
                data = generations.survivor(directory) / "data.mdb"
                pages = Pages(stack.enter_context(data.open("rb", buffering=0)))
        except CorruptError as error:
            report(f"no set can be read: {error}")
        else:
            yield from salvage_sets(pages, data, report)


def _directory(path: str | os.PathLike[str]) -> Path:
    """Returns the resolved path of an index. Raises `FormatError` if it is a file."""
    directory = index.resolved(path)
    if directory.is_file():
        generations.current(directory)  # raises: a file is no index, sound or damaged
    return directory
