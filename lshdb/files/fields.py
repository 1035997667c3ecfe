"""Which field of a row holds what. Names match whatever their case, spaces and underscores."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from lshdb.files.options import Options
from lshdb.files.source import Source

Row = tuple[int, dict[Any, Any]]
"""A line number, and the fields of a JSON object, a CSV row or a Parquet row."""

# Each in order of preference.
KEY = ("key", "id", "docid", "setid", "uid", "uuid")
ELEMENTS = ("elements", "tokens", "items", "features", "members", "set", "tags", "words")
TEXT = ("text", "content", "contents", "body", "document")
META = ("meta", "metadata")
ELEMENT = ("element", "token", "item", "feature", "member", "tag", "word")
ORIGIN = ("src", "source", "from", "fromnodeid")
TARGET = ("dst", "target", "to", "tonodeid", "dest", "destination")


def plain(name: object) -> str:
    """A name in the form in which names are compared."""
    return re.sub(r"[\s_-]+", "", name).casefold() if isinstance(name, str) else ""


def find(names: Iterable[Any], known: Sequence[str]) -> Any:
    """The name that is the most preferred of `known`, or None."""
    by_plain = {plain(name): name for name in reversed(list(names))}
    return next((by_plain[name] for name in known if name in by_plain), None)


def asked(options: Options) -> list[str]:
    """Every field that the options name."""
    key = [options.key_field] if options.key_field else []
    return [*key, *options.elements_fields, *options.text_fields, *options.columns]


def any_known(names: Iterable[Any], options: Options) -> bool:
    """Whether these look like the names of fields, rather than data."""
    known = (*KEY, *ELEMENTS, *TEXT, *ELEMENT, *ORIGIN, *TARGET)
    wanted = [plain(name) for name in asked(options) if not name.isdecimal()]
    return find(names, [*known, *wanted]) is not None


def match(names: Sequence[Any], wanted: str) -> Any:
    """The field that the user means by a name or by a position from 1, or None."""
    if wanted in names:
        return wanted
    positions = {str(position): name for position, name in enumerate(names, 1)}
    return find(names, [plain(wanted)]) or positions.get(wanted)


def require(source: Source, names: Sequence[Any], wanted: Iterable[str]) -> list[Any]:
    """The fields that the user means. Raises if one is missing."""
    found = []
    for name in wanted:
        found.append(match(names, name))
        if found[-1] is None:
            raise source.error(f"has no field {name!r}; its fields are {listed(names)}")
    return found


def find_key(source: Source, names: Sequence[Any]) -> Any:
    """The field that holds the key, or None: a usual name, or a first field such as `user_id`."""
    if source.options.key_field:
        return require(source, names, [source.options.key_field])[0]
    first = [name for name in names[:1] if isinstance(name, str)]
    named = [name for name in first if re.search(r"[a-z]I[dD]$|(?i:[ _-](id|key)$)", name)]
    return find(names, KEY) or next(iter(named), None) or find(first, ("name", "url", "path"))


def listed(names: Sequence[Any]) -> str:
    """Names for a message."""
    shown = ", ".join(repr(name)[:40] for name in names[:12])
    return f"{shown} and {len(names) - 12} more" if len(names) > 12 else shown or "none"


def scalar(value: Any) -> Any:
    """A typed cell as an element, spelt as a CSV file would spell it. Missing is ''."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | bytes) else str(value)
