"""How messages name a job's options: as keywords in Python, and as flags in the command."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import wraps
from typing import ParamSpec, TypeVar

from lshdb.errors import InvalidTypeError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NO_VALUE = object()

# Not a context variable, since the threads that a job starts write messages too.
_naming_flags = False


@contextmanager
def naming_flags() -> Iterator[None]:
    """Makes `option` spell flags, in the whole process, for the length of a command."""
    global _naming_flags
    before, _naming_flags = _naming_flags, True
    try:
        yield
    finally:
        _naming_flags = before


def names_flags() -> bool:
    """Tells whether a command is running, so that `option` spells flags."""
    return _naming_flags


def option(keyword: str, value: object = _NO_VALUE) -> str:
    """Spells an option, with its value if one is given, as the caller would type it.

    Call it when the message is made, not at import.

    | Call                      | In Python        | In the command   |
    | option("key_field")       | key_field=       | --key-field      |
    | option("format", "pairs") | format='pairs'   | --format pairs   |
    | option("loose", True)     | loose=True       | --loose          |
    | option("on", ["a", "b"])  | on=['a', 'b']    | --on a --on b    |
    """
    if not _naming_flags:
        return f"{keyword}=" if value is _NO_VALUE else f"{keyword}={value!r}"
    flag = f"-{keyword}" if len(keyword) == 1 else f"--{keyword.replace('_', '-')}"
    if value is _NO_VALUE or value is True:
        return flag
    values = value if isinstance(value, list | tuple) else [value]
    return " ".join(f"{flag} {each}" for each in values)


def check_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raises `InvalidTypeError` for a keyword that `function` lacks, and names the nearest."""
    for keyword in given:
        if keyword not in known:
            nearest = get_close_matches(keyword, known, n=1)
            advice = f"did you mean {nearest[0]!r}?" if nearest else f"it takes {', '.join(known)}"
            raise InvalidTypeError(f"{function}() has no option {keyword!r}; {advice}") from None


def suggests_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wraps a public function, so that the error for a misspelt keyword names the right one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    name = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except TypeError:
            check_keywords(name, keywords, known)
            raise

    return checked


def suggests_fields(kind: type[Result]) -> type[Result]:
    """Decorates a dataclass, so that the error for a misspelt keyword names the nearest field."""
    kind.__init__ = suggests_keywords(kind.__init__)  # type: ignore[method-assign]
    return kind
