"""The names of fields, and their values as keys, elements, texts and metadata."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from numbers import Number
from typing import Any

from lshdb.errors import InvalidValueError
from lshdb.files.listener import InputError

MAX_COLUMNS = 1_000_000
MAX_DEPTH = 200
"""How deeply lists and objects may nest. Python's stack would not hold much more."""

_PLAIN_TYPES = (str, int, bytes, list, dict, bool, type(None))
_SPOKEN = ("content", "value", "text")  # where a chat's message has its words


def plain(name: object) -> str:
    """Returns a name as names are compared: in lower case, without spaces, `_` and `-`."""
    return re.sub(r"[\s_-]+", "", name).casefold() if isinstance(name, str) else ""


def find(names: Iterable[Any], known: Sequence[str]) -> Any:
    """Returns the one of `names` whose `plain` form comes first in `known`, or None."""
    by_plain = {plain(name): name for name in reversed(list(names))}
    return next((by_plain[name] for name in known if name in by_plain), None)


def match(names: Sequence[Any], wanted: str) -> Any:
    """Returns the one of `names` that the user means by a name or a position from 1, or None."""
    if wanted in names:
        return wanted
    positions = {str(position): name for position, name in enumerate(names, 1)}
    return find(names, [plain(wanted)]) or positions.get(wanted)


def require(
    file: str,
    names: Sequence[Any],
    wanted: Iterable[str],
    sample: Mapping[Any, list[Any]] | None = None,
) -> list[Any]:
    """Returns the field that each of `wanted` means, or raises `InputError` if one has none.

    With a `sample` of each field's values, a dotted path may lead into a field.
    """
    found = []
    for name in wanted:
        field = match(names, name)
        if field is None and sample is not None:
            first, dot, rest = name.partition(".")
            root = match(names, first) if dot else None
            if any(reach(value, rest) not in (None, []) for value in sample.get(root, ())):
                field = f"{root}.{rest}"
        if field is None:
            raise InputError(file, 0, f"has no field {name!r}; its fields are {listed(names)}")
        found.append(field)
    return found


def distinct(header: Iterable[str]) -> list[str]:
    """Returns a distinct name for each cell of a header.

    An unnamed column gets its position from 1, and a repeated name becomes `name#position`.
    """
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = cell or str(position)
        while name in names:
            name += f"#{position}"
        names[name] = None
    return list(names)


def listed(names: Sequence[Any]) -> str:
    """Returns the first dozen names, quoted and joined for a message."""
    shown = ", ".join(repr(name)[:40] for name in names[:12])
    return f"{shown} and {len(names) - 12} more" if len(names) > 12 else shown or "none"


def reach(value: Any, path: str) -> Any:
    """Returns what is at a dotted path in `value`, or None.

    A number in the path indexes a list. Any other step is taken in each of the list's items.
    """
    step, _, rest = path.partition(".")
    if isinstance(value, str) and value.startswith("{"):
        value = parsed_object(value)
    if isinstance(value, dict):
        if path in value:
            return value[path]
        inner = value.get(step)
    elif not isinstance(value, list):
        return None
    elif step.isdecimal():
        inner = value[int(step)] if int(step) < len(value) else None
    else:
        return [found for item in value if (found := reach(item, path)) is not None]
    return reach(inner, rest) if rest else inner


def parsed_object(text: str) -> Any:
    """Returns the JSON object that a string holds, or else the string itself."""
    from lshdb.files.typed_json import DECODER

    try:
        value = DECODER.decode(text) if text.startswith("{") else text
    except (ValueError, RecursionError):
        return text
    return text if is_too_deep([value]) else value


def levels(values: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """Yields the values, then the items of the lists and dicts among them, and so on down."""
    while values:
        yield values
        if {list, dict}.isdisjoint(map(type, values)):
            return
        items: list[Any] = []
        for value in values:
            if isinstance(value, list | dict):
                items += value.values() if isinstance(value, dict) else value
        values = items


def is_too_deep(values: Sequence[Any]) -> bool:
    """Tells whether any of the values nests lists and dicts more than `MAX_DEPTH` deep."""
    return any(islice(levels(values), MAX_DEPTH + 1, None))


def pythonic(values: list[Any]) -> list[Any]:
    """Returns a column with None for whatever is missing, and lists for arrays, tuples and sets."""
    return values if has_only(values, *_PLAIN_TYPES) else list(map(_pythonic, values))


def has_only(values: Iterable[Any], *types: type) -> bool:
    """Tells whether each value's type is exactly one of `types`, without a loop in Python."""
    return set(map(type, values)).issubset(types)


def _pythonic(value: Any) -> Any:
    """Returns one value as `pythonic` would: NaN and pandas' NA become None."""
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, tuple | set | frozenset):
        return list(value)
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        value = value.tolist()
    return None if type(value).__name__ == "NAType" or value != value else value


def flattened(cells: Iterable[Any]) -> list[Any]:
    """Returns the cells, with each list among them replaced by its items."""
    return [item for cell in cells for item in (cell if isinstance(cell, list) else (cell,))]


def scalar(value: Any) -> Any:
    """Returns a typed cell as an element, spelt as in a CSV file. A missing one is ""."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | bytes) else str(value)


def key(value: Any) -> Any:
    """Returns a typed cell as a key. What has no one spelling is left for the index to refuse."""
    if isinstance(value, dict) and list(value) == ["$oid"]:  # as MongoDB exports it
        return value["$oid"]
    if value is None or isinstance(value, str | bytes | int | list | dict):
        return value
    if isinstance(value, float):  # Past 2**53, different ids may have become one float.
        return int(value) if value.is_integer() and abs(value) <= 2**53 else value
    number: Any = value
    if isinstance(value, Number) and abs(number) < 1e300 and number == int(number):
        return int(number)
    return str(value)


def is_chat(value: Any) -> bool:
    """Tells whether a value is a list of messages, with speakers and their words."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(item, dict) for item in value)
        and any(name in item for item in value for name in ("role", "from", "speaker"))
        and any(name in item for item in value for name in _SPOKEN)
    )


def text(value: Any) -> str:
    """Returns a cell as text. A list gives its items, a line each, and a chat its messages."""
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return "\n".join(filter(None, map(_item_text, value)))
    if isinstance(value, dict):
        return text(list(value.values()))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    try:
        return str(scalar(value))
    except ValueError:  # Python refuses to write a huge integer in decimal.
        return hex(value)


def _item_text(item: Any) -> str:
    """Returns the text of a list's item, which for a chat's message is only what was said.

    A message that says nothing, such as a tool's call, gives all its values.
    """
    if isinstance(item, dict):
        item = next((item[name] for name in _SPOKEN if item.get(name) is not None), item)
    return text(item)


def jsonlike(value: Any) -> Any:
    """Returns a value as metadata: dates, decimals and the like become strings at any depth."""
    if isinstance(value, dict):
        return {name: jsonlike(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonlike(item) for item in value]
    if hasattr(value, "tolist"):
        return jsonlike(value.tolist())
    return value if value is None or isinstance(value, str | bytes | int | float) else str(value)


def check_width(file: str, columns: int) -> None:
    """Raises `InputError` if a table has more than `MAX_COLUMNS`."""
    if columns > MAX_COLUMNS:
        raise InputError(file, 0, f"has {columns:,} columns; the limit is {MAX_COLUMNS:,}")


def check_distinct(names: Sequence[str]) -> None:
    """Raises `InvalidValueError` if a name repeats, since most readers would lose a column."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InvalidValueError(f"two columns would both be named {repeated[0]!r}")
