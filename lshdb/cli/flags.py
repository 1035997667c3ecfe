"""Arguments and options that several commands share."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import click

import lshdb
from lshdb.files import Options, options

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

METRICS = ("containment", "coverage", "jaccard", "cosine", "overlap")
METHODS = ("auto", "exact", "minhash", "alsh")


def value(word: str) -> str | bytes:
    """A key or an element from the command line, as bytes if it is not valid text."""
    try:
        word.encode()
    except UnicodeEncodeError:
        return os.fsencode(word)
    return word


def bands(text: str) -> lshdb.Bands | None:
    """`4x32` or `off`."""
    from lshdb.jobs import settings

    return settings.bands(text)


def spelt(setting: Any) -> str:
    """A setting of `Config` as its flag takes it."""
    from lshdb.jobs import settings

    return settings.spelt(setting)


def settings_as_flags(config: lshdb.Config, base: lshdb.Config) -> str:
    """The flags that turn `base` into `config`."""
    from lshdb.jobs import settings

    return settings.as_flags(config, base)


# Each field of Config: its placeholder and its help.
_SETTINGS = {
    "tokenizer": (
        "word:N|char:N",
        "Cut texts into runs of N words or characters. Append +symbols to keep symbols, and "
        "+fold to fold accents.",
    ),
    "minhash": ("KxL|off", "Bands for near-duplicates: L bands of K rows."),
    "alsh": ("KxL|off", "Bands for approximate containment."),
    "postings": ("on|off", "The table that exact search needs."),
    "padding": ("classes|M", "Pad ALSH sets by size class, or all to M."),
    "keep_elements": ("on|off", "Off stores only hashes: no get, export or tune."),
    "seed": ("N", "Seed of the hash functions."),
}


def _flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _bundle(
    flags: Sequence[Decorator], gather: Callable[[dict[str, Any]], dict[str, Any]]
) -> Decorator:
    """Adds `flags` to a command. `gather` pops their values and returns what it gets instead."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**given: Any) -> Any:
            bundled = gather(given)
            return command(**given, **bundled)

        decorated: Command = gathered
        for option in reversed(flags):
            decorated = option(decorated)
        return decorated

    return decorate


def settings(*names: str) -> Decorator:
    """Flags for the named fields of `Config`, or for all. The command gets a dict of them."""
    chosen = {name: _SETTINGS[name] for name in names or _SETTINGS}

    def gather(given: dict[str, Any]) -> dict[str, Any]:
        from lshdb.jobs import settings

        parsed = {}
        for name in chosen:
            if (text := given.pop(name)) is not None:
                try:
                    parsed[name] = settings.parsed(name, text)
                except ValueError as error:
                    raise click.BadParameter(str(error), param_hint=_flag(name)) from None
        return {"settings": parsed}

    flags = [click.option(_flag(n), metavar=form, help=h) for n, (form, h) in chosen.items()]
    return _bundle(flags, gather)


def _gather_style(given: dict[str, Any]) -> dict[str, Any]:
    styles = [name for name in ("json", "csv") if given.pop(name)]
    if len(styles) > 1:
        raise click.UsageError("pass --json or --csv, not both")
    return {"style": styles[0] if styles else None}


def _gather_reading(given: dict[str, Any]) -> dict[str, Any]:
    found = {name: given.pop(f"read_{name}") for name in _READING if f"read_{name}" in given}
    try:
        return {"reading": Options.of(**found)}
    except lshdb.InvalidValueError as error:
        raise click.UsageError(str(error)) from None


def _field(help: str) -> dict[str, Any]:
    return {"multiple": True, "metavar": "NAME", "help": f"{help} Repeatable."}


# The flag for each keyword of `Options.of`.
_READING: dict[str, dict[str, Any]] = {
    "format": {"type": click.Choice(options.FORMATS), "help": "What makes a set. Else detected."},
    "column": _field("Make a set of only this column."),
    "key_field": {"metavar": "NAME", "help": "The field that holds the key."},
    "number_rows": {"is_flag": True, "help": "Key rows FILE:NUMBER, in place of their ids."},
    "key_prefix": {"metavar": "TEXT", "help": "Put this before every key."},
    "elements_field": _field("The field that holds the elements."),
    "text_field": _field("The field that holds the text."),
    "meta_field": _field("A field to keep as metadata."),
    "table": {"metavar": "NAME", "help": "The sheet of a workbook, or the table of a database."},
    "delimiter": {"type": options.mark, "metavar": "CHAR", "help": "Between cells; tab, space."},
    "separator": {"type": options.mark, "metavar": "CHAR", "help": "Between elements in a cell."},
    "header": {"type": click.IntRange(0), "metavar": "LINE", "help": "Its line; 0 for no header."},
    "encoding": {"type": options.encoding, "metavar": "NAME", "help": "Such as cp1251 or gbk."},
    "max_line": {
        "type": click.IntRange(min=1),
        "metavar": "MIB",
        "help": f"Refuse a longer line.  [default: {options.MAX_LINE_MIB}]",
    },
}
_SKIP_BAD = click.option("--skip-bad", is_flag=True, help="Go on past bad lines, and count them.")


def reading_only(*names: str) -> Decorator:
    """Flags for these keywords of `Options.of`. The command gets `reading` and `skip_bad`."""
    chosen = [click.option(_flag(name), f"read_{name}", **_READING[name]) for name in names]
    return _bundle([*chosen, _SKIP_BAD], _gather_reading)


index = click.argument("index", type=click.Path(readable=False))
decoding = reading_only("encoding", "max_line")
reading = reading_only(*_READING)
style = _bundle(
    [
        click.option("--json", is_flag=True, help="Write JSON Lines."),
        click.option("--csv", is_flag=True, help="Write CSV."),
    ],
    _gather_style,
)
timeout = click.option(
    "--timeout",
    type=click.FloatRange(min=0),
    default=60.0,
    metavar="SECONDS",
    help="How long to wait for another writer.  [default: 60]",
)
