"""`--where` and `--where-any`: conditions on the metadata, as the commands spell them."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from typing import Any, TypeAlias, TypeVar

import click

import lshdb
from lshdb import times
from lshdb.cli import output

Command = TypeVar("Command", bound=Callable[..., Any])
Readable: TypeAlias = "lshdb.Snapshot | lshdb.Transaction"

_BOUNDS = {">": "gt", ">=": "gte", "<": "lt", "<=": "lte"}
# The operator takes in the first `=`, if there is one. Any other condition is a test of equality.
_OPERATION = re.compile(r"([^=]+?)\s*(!~=|[<>!~]=|[<>](?!.*=))\s*(.*)", re.DOTALL)


def options(command: Command) -> Command:
    """Adds `--where` and `--where-any` to a command."""
    command = click.option(
        "--where-any",
        multiple=True,
        metavar="NAME=VALUE",
        help="Like --where, but repeats of a NAME are alternatives.",
    )(command)
    return click.option(
        "--where",
        multiple=True,
        metavar="NAME=VALUE",
        help="Filter by metadata; also != < <= > >=, and ~= for a list's item. Repeatable.",
    )(command)


def metadata_filter(
    reader: Readable, where: tuple[str, ...], where_any: tuple[str, ...]
) -> dict[str, Any] | None:
    """Returns the `where` for the conditions of the two flags, or None if there are none.

    Every condition in `where` must hold. Of those in `where_any`, one for each name must.
    """
    from lshdb.internal.metadata import AllOf

    alternatives: dict[str, list[Any]] = {}
    for condition in where_any:
        name, operator, text = _parts(reader, condition, "--where-any")
        if operator != "=":
            output.say(f"warning: --where-any knows only NAME=VALUE; use --where {condition}")
            name, text = _sides(condition, "--where-any")
        alternatives.setdefault(name, []).extend(_values(text))
    tests: dict[str, list[Any]] = {
        name: [lshdb.AnyOf(values)] for name, values in alternatives.items()
    }
    for condition in where:
        name, operator, text = _parts(reader, condition, "--where")
        tests.setdefault(name, []).append(_test(reader, name, operator, text))
    return {name: AllOf(conditions) for name, conditions in tests.items()} or None


def _parts(reader: Readable, condition: str, flag: str) -> tuple[str, str, str]:
    """Returns a condition's name, operator and value.

    `a>=1` is a test of equality if the index has a field that is named `a>`.
    """
    from lshdb.internal.metadata import field_kinds

    before, equals, _ = condition.partition("=")
    found = _OPERATION.fullmatch(condition)
    if found and not (equals and field_kinds(reader, before)):
        return found[1], found[2], found[3]
    name, text = _sides(condition, flag)
    return name, "=", text


def _sides(condition: str, flag: str) -> tuple[str, str]:
    """Returns what is on each side of the first `=`. The error for its lack names the flag."""
    name, equals, text = condition.partition("=")
    if not equals:
        raise click.BadParameter(f"expected NAME=VALUE; got {condition!r}", param_hint=flag)
    return name, text


def _test(reader: Readable, name: str, operator: str, text: str) -> Any:
    """Returns the condition that an operator and its value put on a field."""
    if operator in _BOUNDS:
        return _range(reader, name, _BOUNDS[operator], text)
    equality = lshdb.AnyOf(_values(text))
    test = lshdb.Has(equality) if "~" in operator else equality
    return lshdb.Not(test) if "!" in operator else test


def _values(text: str) -> list[Any]:
    """Returns all that a value's text may stand for: itself, its value as JSON, and a time.

    So `year=1999` matches both the string and the number.
    """
    values: list[Any] = [text]
    with suppress(ValueError, RecursionError):
        value = json.loads(text)
        lshdb.AnyOf([value])  # Raises for what metadata cannot hold, such as a huge integer
        values.append(value)
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            values.append(times.from_text(text.replace("Z", "+00:00")))
    return values


def _range(reader: Readable, name: str, side: str, text: str) -> Any:
    """Returns a range with one bound: a number, a time if the field holds any, or else a string."""
    from lshdb.internal.metadata import STRING, TIME, NumericText, field_kinds

    if not text:
        raise click.BadParameter(f"{name!r} is compared with nothing", param_hint="--where")
    bound, kinds = _values(text)[-1], field_kinds(reader, name)
    if type(bound) in (int, float):
        numbers = lshdb.Range(**{side: bound})
        return NumericText(numbers) if STRING in kinds else numbers
    is_typed = isinstance(bound, str) or (isinstance(bound, date) and TIME in kinds)
    return lshdb.Range(**{side: bound if is_typed else text})
