"""LMDB's and the system's exceptions as lshdb's."""

from collections.abc import Iterator
from contextlib import contextmanager

import lmdb

from lshdb.errors import CorruptError, Error, StorageError

_DAMAGE = (
    lmdb.CorruptedError,
    lmdb.PageNotFoundError,
    lmdb.InvalidError,
    lmdb.BadTxnError,
    lmdb.CursorFullError,
    lmdb.PageFullError,
    lmdb.IncompatibleError,
    lmdb.BadValsizeError,
    lmdb.VersionMismatchError,
)


def translated(error: Exception, where: object) -> Error:
    if isinstance(error, _DAMAGE):
        return CorruptError(f"the index is damaged: {where}: {error}")
    if isinstance(error, lmdb.DiskError):
        return StorageError(f"cannot write to {where}: no space left on the disk")
    if isinstance(error, lmdb.MapFullError | lmdb.MapResizedError):
        return StorageError(
            f"{where} has outgrown the address space that it could reserve; close open "
            "snapshots, write less in one transaction, or raise `ulimit -v`"
        )
    return StorageError(f"cannot use {where}: {error}")


@contextmanager
def translating(where: object) -> Iterator[None]:
    """For lshdb's own file work. Never wrap a caller's code, whose OSErrors are its own."""
    try:
        yield
    except Error:
        raise
    except (lmdb.Error, OSError) as error:
        raise translated(error, where) from error


def reraise(error: BaseException | None, where: object) -> None:
    """Raises the lshdb form of an LMDB error; lets any other exception be."""
    if isinstance(error, lmdb.Error):
        raise translated(error, where) from error
