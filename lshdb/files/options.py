"""How the user says to read. A guess never overrides what is set here."""

import codecs
from dataclasses import dataclass, fields
from typing import Any

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.keywords import option

FORMATS = ("rows", "columns", "pairs", "edges", "baskets", "libsvm", "bow", "lines", "files")
MAX_LINE_MIB = 512

# A keyword is named as its flag is. These take one name or several, and their fields are plural.
_REPEATABLE = ("elements_field", "text_field", "meta_field", "column")
_SET_BY_JOBS = ("prose", "whole_rows", "keeps_spacing")


@dataclass(frozen=True)
class Options:
    """How to read files. Whatever is left unset is detected."""

    format: str | None = None
    key_field: str | None = None
    elements_fields: tuple[str, ...] = ()
    text_fields: tuple[str, ...] = ()
    meta_fields: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    table: str | None = None
    delimiter: str | None = None
    separator: str | None = None
    header: int | None = None
    encoding: str | None = None
    max_line: int = MAX_LINE_MIB << 20
    number_rows: bool = False
    key_prefix: str = ""
    # What a job knows, for the cases that the file leaves open. These have no flags.
    prose: str | None = None  # the format of a file of prose; None stops
    whole_rows: str | None = None  # a row with no field of its own for a set is "text" or "cells"
    keeps_spacing: bool = False  # `RowBatch.originals` of delimited text are not trimmed

    @classmethod
    def of(cls, **keywords: Any) -> "Options":
        """Checks a job's reading keywords, and returns them as options. None means unset."""
        known = cls().keywords()
        given = {}
        for name, value in keywords.items():
            if name not in known:
                raise InvalidTypeError(f"unknown option {name!r}; files take {', '.join(known)}")
            if value is not None:
                field = f"{name}s" if name in _REPEATABLE else name
                given[field] = _checked(name, value)
        options = cls(**given)
        if options.text_fields and options.elements_fields:
            raise InvalidValueError(
                f"pass {option('text_field')} or {option('elements_field')}, not both"
            )
        if options.number_rows and options.key_field:
            raise InvalidValueError(
                f"pass {option('number_rows')} or {option('key_field')}, not both"
            )
        if options.columns and options.format not in (None, "columns"):
            raise InvalidValueError(f"{option('column')} goes with {option('format', 'columns')}")
        return options

    def keywords(self) -> dict[str, Any]:
        """Returns the keywords from which `of` makes these options."""
        singular = {f"{keyword}s": keyword for keyword in _REPEATABLE}
        names = (field.name for field in fields(self) if field.name not in _SET_BY_JOBS)
        found = {singular.get(name, name): getattr(self, name) for name in names}
        return found | {"max_line": self.max_line >> 20}

    @property
    def named_fields(self) -> tuple[str, ...]:
        """The fields that the user has named as keys or as data."""
        key = (self.key_field,) if self.key_field else ()
        return (*key, *self.elements_fields, *self.text_fields, *self.columns)


def mark(text: str) -> str:
    """Returns the delimiter or separator that the user means by a character, "tab" or "space"."""
    found = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(found) != 1 or found in '"\r\n':
        raise InvalidValueError(f"expected one character, tab or space; got {text!r}")
    return found


def encoding(name: str) -> str:
    """Returns `name` if it is an encoding of text, and raises `InvalidValueError` otherwise."""
    try:
        "".encode(name)
        codecs.getincrementaldecoder(name)
    except (LookupError, ValueError):
        raise InvalidValueError(f"unknown encoding {name!r}") from None
    return name


def _checked(name: str, value: Any) -> Any:
    """Checks the value of the keyword `name`, and returns it in the form that `Options` holds."""
    if name in _REPEATABLE:
        several = value if isinstance(value, list | tuple) else [value]
        return tuple(_checked("key_field", one) for one in several)
    kind = {"header": int, "max_line": int, "number_rows": bool}.get(name, str)
    if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
        raise InvalidTypeError(f"{name} must be {kind.__name__}, not {value!r:.60}")
    if name == "format" and value not in FORMATS:
        raise InvalidValueError(f"format must be one of {', '.join(FORMATS)}, not {value!r}")
    least = 1 if name == "max_line" else 0
    if isinstance(value, int) and value < least:
        raise InvalidValueError(f"{name} must be at least {least}, not {value}")
    convert: dict[str, Any] = {
        "delimiter": mark,
        "separator": mark,
        "encoding": encoding,
        "max_line": lambda mib: mib << 20,
    }
    return convert[name](value) if name in convert else value
