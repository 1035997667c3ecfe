"""Translating LMDB's and the system's exceptions into lshdb's."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import lmdb

from lshdb.errors import CorruptError, Error, StorageError

_NEARLY_FULL = 1 << 26  # bytes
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
    """Returns the `CorruptError` or `StorageError` that explains an LMDB or system error.

    `where` is the path, or a description of the file, for the message.
    """
    if isinstance(error, _DAMAGE):
        return CorruptError(f"the index is damaged: {where}: {error}")
    # LMDB reports a write that was cut short as an I/O error.
    cut_short = isinstance(error, lmdb.Error) and str(error).endswith(os.strerror(errno.EIO))
    if isinstance(error, lmdb.DiskError) or (cut_short and _is_full(where)):
        return StorageError(f"cannot write to {where}: no space left on the disk")
    if cut_short:
        return StorageError(f"cannot write to {where}: a quota, `ulimit -f` or the disk: {error}")
    if isinstance(error, lmdb.ReadersFullError):
        return StorageError(f"{where} has too many readers at once; close some snapshots")
    if isinstance(error, lmdb.MapFullError | lmdb.MapResizedError):
        return StorageError(
            f"{where} has outgrown the address space that it could reserve; close open "
            "snapshots, write less in one transaction, or raise `ulimit -v`"
        )
    return StorageError(f"cannot use {where}: {error}")


def _is_full(where: object) -> bool:
    """Returns whether the disk that holds the path `where` is nearly full; False if unknown."""
    with suppress(OSError):
        return shutil.disk_usage(str(where)).free < _NEARLY_FULL
    return False


@contextmanager
def translating(where: object) -> Iterator[None]:
    """Raises the block's LMDB and system errors as lshdb's, naming `where`.

    It is for lshdb's own file work. Never wrap a caller's code, whose OSErrors are its own.
    """
    try:
        yield
    except Error:
        raise
    except (lmdb.Error, OSError) as error:
        raise translated(error, where) from error


def reraise(error: BaseException | None, where: object) -> None:
    """Raises the lshdb form of an LMDB error. For None or any other exception, it just returns."""
    if isinstance(error, lmdb.Error):
        raise translated(error, where) from error
