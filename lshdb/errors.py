"""The exceptions of lshdb. Each is both an `Error` and the built-in exception that fits it."""

import sys
import warnings


def warn_caller(message: str) -> None:
    """Issues a `UserWarning` that points at the nearest line outside this package."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "lshdb":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_within_job() -> bool:
    """Tells whether a job or the command made the present call. Those give their own advice."""
    frame = sys._getframe()  # noqa: SLF001
    while frame.f_back and (name := frame.f_globals.get("__name__", "")).startswith("lshdb."):
        if name.startswith(("lshdb.jobs", "lshdb.cli")):
            return True
        frame = frame.f_back
    return False


class Error(Exception):
    """The base of all lshdb exceptions."""


class InvalidValueError(Error, ValueError):
    """An argument or an input has the right type and an unusable value."""


class InvalidTypeError(Error, TypeError):
    """An argument has a type that lshdb does not take."""


class MissingKeyError(Error, KeyError):
    """No set is stored under the key, which is `args[0]`."""

    def __str__(self) -> str:
        return f"no set has the key {self.args[0]!r}"


class NotFoundError(Error, FileNotFoundError):
    """There is no index at the path."""


class FormatError(Error, ValueError):
    """The data is not lshdb's, or a newer version wrote it."""


class CorruptError(Error, ValueError):
    """Stored data is damaged."""


class StorageError(Error, OSError):
    """The system refused a read or a write: a full disk, a permission, a memory limit."""


class BusyError(Error, TimeoutError):
    """Another writer held the index for longer than the timeout."""


class StateError(Error, RuntimeError):
    """The object cannot serve the call: it is closed, read-only, or lacks the table."""
