"""Exit codes, and which one each failure gets."""

from enum import IntEnum

from lshdb import errors
from lshdb.files import InputError


class Exit(IntEnum):
    """The command's exit codes. Scripts rely on these numbers; docs/commands.md lists them."""

    OK = 0
    MISSING_KEY = 1
    USAGE = 2
    BAD_INPUT = 3
    NO_INDEX = 4
    DAMAGED = 5
    SYSTEM = 6
    BUSY = 7
    INTERRUPTED = 130
    CLOSED_PIPE = 141


# The first match counts: several of lshdb's errors are also an OSError.
_CODES = {
    errors.MissingKeyError: Exit.MISSING_KEY,
    InputError: Exit.BAD_INPUT,
    errors.NotFoundError: Exit.NO_INDEX,
    errors.FormatError: Exit.NO_INDEX,
    errors.CorruptError: Exit.DAMAGED,
    errors.BusyError: Exit.BUSY,
    OSError: Exit.SYSTEM,
    MemoryError: Exit.SYSTEM,
}


def code_for(error: BaseException) -> Exit:
    """Returns the exit code for an expected failure: `Exit.USAGE` if it has none of its own."""
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), Exit.USAGE)
