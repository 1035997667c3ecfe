"""Suggestions for a misspelt keyword in the constructors of the public dataclasses."""

import inspect
from functools import wraps
from typing import Any, TypeVar

from lshdb.keywords import check_keywords

Settings = TypeVar("Settings")


def suggests_fields(kind: type[Settings]) -> type[Settings]:
    """Decorates a dataclass, so that the error for a misspelt keyword names the nearest field."""
    construct = kind.__init__
    known = tuple(inspect.signature(kind).parameters)

    @wraps(construct)
    def checked(self: Settings, /, *arguments: Any, **keywords: Any) -> None:
        check_keywords(kind.__name__, keywords, known)
        construct(self, *arguments, **keywords)

    kind.__init__ = checked  # type: ignore[method-assign, assignment]
    return kind
