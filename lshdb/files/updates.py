"""A stream of updates, one a line, as JSON objects or as words."""

import shlex
from collections.abc import Iterator
from typing import Any, NamedTuple

from lshdb.files.formats.jsons.reading import explain
from lshdb.files.opening import binary_format
from lshdb.files.sniff import encoding
from lshdb.files.source import Source
from lshdb.files.typed_json import DECODER

# The arguments of each operation. Written as words, a list takes the rest of the line.
_ARGUMENTS = {
    "put": ("key", "elements"),
    "add": ("key", "elements"),
    "discard": ("key", "elements"),
    "set_meta": ("key", "meta"),
    "delete": ("key",),
    "add_feature": ("element", "keys"),
    "drop_features": ("elements",),
}
_LISTS = ("elements", "keys")


class Update(NamedTuple):
    """A call of the write method `op`, and the place it came from."""

    op: str
    args: tuple[Any, ...]
    keywords: dict[str, Any]
    file: str
    line: int


def read_updates(source: Source) -> Iterator[Update]:
    """Yields each update as soon as its line arrives, skipping blank lines and `#` comments."""
    if format := binary_format(source, source.start):
        raise source.error(f"is a table ({format.name}), not lines of updates")
    text = encoding.text_of(source, source.start)
    for first, lines in text.lines():
        for number, line in enumerate(map(str.strip, lines), first):
            if number in text.damage:
                source.listener.bad(text.damage.pop(number))
            elif line and not line.startswith("#"):
                try:
                    call = _call(_from_json(line) if line[0] in "{[" else _from_words(line))
                except ValueError as error:
                    source.listener.bad(source.error(str(error), number))
                else:
                    yield Update(*call, source.file.label, number)


def _operation(name: object) -> str:
    """Returns the write method that `name` spells in any case, or raises `ValueError`."""
    op = name.strip().lower().replace("-", "_") if isinstance(name, str) else None
    if op is None or op not in _ARGUMENTS:
        raise ValueError(f"op must be one of {', '.join(_ARGUMENTS)}, not {str(name)[:40]!r}")
    return op


def _from_json(text: str) -> dict[str, Any]:
    """Parses a line that holds a JSON object, and returns its fields under lower-case names."""
    try:
        value = DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(explain(error)) from None
    if not isinstance(value, dict):
        raise ValueError('expected one object a line, such as {"op": "delete", "key": "a"}')
    return {str(name).strip().lower(): item for name, item in value.items()}


def _from_words(text: str) -> dict[str, Any]:
    """Parses a line such as `add KEY a b` into the fields that its JSON form would have."""
    name, *words = shlex.split(text) if '"' in text or "'" in text else text.split()
    if _operation(name) == "set_meta":
        raise ValueError('set_meta needs JSON, as in {"op": "set_meta", "key": "a", "meta": {}}')
    given: dict[str, Any] = {"op": name}
    for argument in _ARGUMENTS[_operation(name)]:
        if argument in _LISTS:
            given[argument], words = words, []
        elif words:
            given[argument] = words.pop(0)
    if words:
        raise ValueError(f"{name} takes one key a line")
    return given


def _call(given: dict[str, Any]) -> tuple[str, tuple[Any, ...], dict[str, Any]]:
    """Checks an update's fields, and returns its method's name, arguments and keywords."""
    op = _operation(given.pop("op", None))
    optional: tuple[str, ...] = ("text", "meta") if op == "put" else ()
    keywords = {name: given.pop(name) for name in optional if name in given}
    names = ("key",) if "text" in keywords and "elements" not in given else _ARGUMENTS[op]
    for name in names:
        if name not in given:
            raise ValueError(f"{op} needs {name!r}")
        if name in _LISTS and not isinstance(given[name], list):
            raise ValueError(f"{name!r} must be a list")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{op} takes no {unknown[0][:40]!r}")
    return op, tuple(given[name] for name in names), keywords
