"""What the readers take and what they give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lshdb.errors import InvalidValueError

FORMATS = ("rows", "columns", "pairs", "edges", "baskets", "libsvm", "bow", "lines", "files")
MAX_LINE_MIB = 512


class Record(NamedTuple):
    """One set, given by `elements` or by `text`, and the place it came from.

    Values are as the file had them: whoever stores a record validates it.
    """

    key: Any
    elements: Any
    text: str | None
    meta: Any
    file: str
    line: int


@dataclass(frozen=True)
class Options:
    """How to read. Whatever is left unset is detected."""

    format: str | None = None
    key_field: str | None = None
    elements_fields: tuple[str, ...] = ()
    text_fields: tuple[str, ...] = ()
    meta_fields: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    delimiter: str | None = None
    separator: str | None = None
    header: int | None = None
    encoding: str | None = None
    max_line: int = MAX_LINE_MIB << 20


class InputError(InvalidValueError):
    """A file, or a line of it, cannot be read. Line 0 stands for the whole file."""

    def __init__(self, file: str, line: int, cause: str) -> None:
        super().__init__(f"{file}, line {line}: {cause}" if line else f"{file}: {cause}")


def _stop(error: InputError) -> None:
    raise error


@dataclass(frozen=True)
class Listener:
    """Hears what happens while files are read.

    `note(file, message)` gets whatever was detected, `advance(n)` the bytes taken from disk, and
    `bad(error)` each bad line, which is skipped unless it raises. An error that leaves no way to
    go on is raised instead.
    """

    note: Callable[[str, str], None] = lambda file, message: None
    advance: Callable[[int], None] = lambda count: None
    bad: Callable[[InputError], None] = _stop
