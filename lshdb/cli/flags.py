"""Arguments and options that several commands share, as decorators.

`lshdb.jobs.settings` is imported inside functions, since it loads NumPy and would slow `--help`.
"""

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


def text_or_bytes(word: str) -> str | bytes:
    """Returns a key or an element from the command line, as bytes if it is not valid text."""
    try:
        word.encode()
    except UnicodeEncodeError:
        return os.fsencode(word)
    return word


def parse_bands(text: str) -> lshdb.Bands | None:
    """Returns the bands that a flag's value such as `4x32` stands for, or None for `off`."""
    from lshdb.jobs import settings

    return settings.parse_bands(text)


def format_setting(setting: Any) -> str:
    """Returns the value of a field of `Config` as its flag takes it, such as `4x32` or `on`."""
    from lshdb.jobs import settings

    return settings.format_setting(setting)


def settings_as_flags(config: lshdb.Config, base: lshdb.Config) -> str:
    """Returns the flags, as one string, for the settings in which `config` differs from `base`."""
    from lshdb.jobs import settings

    return settings.differing_options(config, base)


# For each field of `Config`, the placeholder and the help text of its flag.
_SETTING_FLAGS = {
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


def _flag(keyword: str) -> str:
    """Returns the flag for a keyword: `--key-field` for `key_field`."""
    return "--" + keyword.replace("_", "-")


def _flag_group(
    flags: Sequence[Decorator], gather: Callable[[dict[str, Any]], dict[str, Any]]
) -> Decorator:
    """Returns a decorator that adds several flags to a command, and combines their values.

    `gather` receives all the parsed arguments. It removes those of `flags`, and returns the keyword
    arguments that the command gets in their place.
    """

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
    """Returns a decorator that adds flags for the named fields of `Config`, or for all of them.

    The command gets `settings`, a dict with the parsed value of each flag that was given.
    """
    chosen = {name: _SETTING_FLAGS[name] for name in names or _SETTING_FLAGS}

    def gather(given: dict[str, Any]) -> dict[str, Any]:
        from lshdb.jobs import settings

        parsed = {}
        for name in chosen:
            if (text := given.pop(name)) is not None:
                try:
                    parsed[name] = settings.parse_setting(name, text)
                except ValueError as error:
                    raise click.BadParameter(str(error), param_hint=_flag(name)) from None
        return {"settings": parsed}

    flags = [
        click.option(_flag(name), metavar=placeholder, help=help_text)
        for name, (placeholder, help_text) in chosen.items()
    ]
    return _flag_group(flags, gather)


def _gather_style(given: dict[str, Any]) -> dict[str, Any]:
    """Replaces the arguments of `--json` and `--csv` by `style`: "json", "csv" or None."""
    styles = [name for name in ("json", "csv") if given.pop(name)]
    if len(styles) > 1:
        raise click.UsageError("pass --json or --csv, not both")
    return {"style": styles[0] if styles else None}


def _gather_reading(given: dict[str, Any]) -> dict[str, Any]:
    """Replaces the arguments that say how to read a file by `reading`, one checked `Options`."""
    found = {name: given.pop(f"read_{name}") for name in _READING_FLAGS if f"read_{name}" in given}
    try:
        return {"reading": Options.of(**found)}
    except lshdb.InvalidValueError as error:
        raise click.UsageError(str(error)) from None


def _repeatable_field(help: str) -> dict[str, Any]:
    """Returns the keywords of `click.option` for a flag that names a field and may be repeated."""
    return {"multiple": True, "metavar": "NAME", "help": f"{help} Repeatable."}


# The flag for each keyword of `Options.of`.
_READING_FLAGS: dict[str, dict[str, Any]] = {
    "format": {"type": click.Choice(options.FORMATS), "help": "What makes a set. Else detected."},
    "column": _repeatable_field("Make a set of only this column."),
    "key_field": {"metavar": "NAME", "help": "The field that holds the key."},
    "number_rows": {"is_flag": True, "help": "Key rows FILE:NUMBER, in place of their ids."},
    "key_prefix": {"metavar": "TEXT", "help": "Put this before every key."},
    "elements_field": _repeatable_field("The field that holds the elements."),
    "text_field": _repeatable_field("The field that holds the text."),
    "meta_field": _repeatable_field("A field to keep as metadata."),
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


def reading_options(*names: str) -> Decorator:
    """Returns a decorator that adds `--skip-bad`, and flags for these keywords of `Options.of`.

    The command gets the arguments `reading` and `skip_bad`.
    """
    chosen = [click.option(_flag(name), f"read_{name}", **_READING_FLAGS[name]) for name in names]
    return _flag_group([*chosen, _SKIP_BAD], _gather_reading)


index = click.argument("index", type=click.Path(readable=False))
decoding = reading_options("encoding", "max_line")
reading = reading_options(*_READING_FLAGS)
style = _flag_group(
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
