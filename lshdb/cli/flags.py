"""Arguments and options that several commands share."""

from __future__ import annotations

import codecs
import dataclasses
import functools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

import lshdb
from lshdb.files import Options
from lshdb.files.options import FORMATS, MAX_LINE_MIB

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
    if text.lower() == "off":
        return None
    if not (match := re.fullmatch(r"(\d+)[xX,](\d+)", text)):
        raise ValueError(f"expected KxL, such as 4x32, or off; got {text!r}")
    return lshdb.Bands(rows=int(match[1]), count=int(match[2]))


def _tokenizer(text: str) -> lshdb.Tokenizer:
    if not (match := re.fullmatch(r"(word|char):(\d+)", text)):
        raise ValueError(f"expected word:N or char:N, such as word:1; got {text!r}")
    return lshdb.Tokenizer(unit="word" if match[1] == "word" else "char", size=int(match[2]))


def _padding(text: str) -> str | int:
    if text != "classes" and not text.isdecimal():
        raise ValueError(f"expected classes or a number; got {text!r}")
    return text if text == "classes" else int(text)


def _delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(mark) != 1 or mark in '"\r\n':
        raise ValueError(f"expected one character, tab or space; got {text!r}")
    return mark


def _encoding(name: str) -> str:
    try:
        "".encode(name)
        codecs.getincrementaldecoder(name)
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}") from None
    return name


def spelt(setting: Any) -> str:
    """A setting of `Config` as its flag takes it."""
    if isinstance(setting, lshdb.Bands):
        return f"{setting.rows}x{setting.count}"
    if isinstance(setting, lshdb.Tokenizer):
        return f"{setting.unit}:{setting.size}"
    if setting is None or isinstance(setting, bool):
        return "on" if setting else "off"
    return str(setting)


def _switch(text: str) -> bool:
    if text not in ("on", "off"):
        raise ValueError(f"expected on or off; got {text!r}")
    return text == "on"


# Each field of Config that has a flag: its parser, its placeholder and its help.
_SETTINGS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "tokenizer": (_tokenizer, "word:N|char:N", "Cut texts into runs of N words or characters."),
    "minhash": (bands, "KxL|off", "Bands for near-duplicates: L bands of K rows."),
    "alsh": (bands, "KxL|off", "Bands for approximate containment."),
    "postings": (_switch, "on|off", "The table that exact search needs."),
    "padding": (_padding, "classes|M", "Pad ALSH sets by size class, or all to M."),
    "keep_elements": (_switch, "on|off", "Off stores only hashes: no get, export or tune."),
    "seed": (int, "N", "Seed of the hash functions."),
}


def _flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def settings_as_flags(config: lshdb.Config, base: lshdb.Config) -> str:
    """The flags that turn `base` into `config`."""
    changed = [name for name in _SETTINGS if getattr(config, name) != getattr(base, name)]
    return " ".join(f"{_flag(name)} {spelt(getattr(config, name))}" for name in changed)


def _bundle(
    options: Sequence[Decorator], gather: Callable[[dict[str, Any]], dict[str, Any]]
) -> Decorator:
    """Adds `options` to a command. `gather` pops their values and returns what it gets instead."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**given: Any) -> Any:
            bundled = gather(given)
            return command(**given, **bundled)

        decorated: Command = gathered
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


def settings(*names: str) -> Decorator:
    """Flags for the named fields of `Config`, or for all. The command gets a dict of them."""
    chosen = {name: _SETTINGS[name] for name in names or _SETTINGS}

    def gather(given: dict[str, Any]) -> dict[str, Any]:
        parsed = {}
        for name, (parse, _, _) in chosen.items():
            if (text := given.pop(name)) is not None:
                try:
                    parsed[name] = parse(text)
                except ValueError as error:
                    raise click.BadParameter(str(error), param_hint=_flag(name)) from None
        return {"settings": parsed}

    options = [click.option(_flag(n), metavar=form, help=h) for n, (_, form, h) in chosen.items()]
    return _bundle(options, gather)


def _gather_style(given: dict[str, Any]) -> dict[str, Any]:
    styles = [name for name in ("json", "csv") if given.pop(name)]
    if len(styles) > 1:
        raise click.UsageError("pass --json or --csv, not both")
    return {"style": styles[0] if styles else None}


def _gather_reading(given: dict[str, Any]) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(Options)]
    found = {name: given.pop(name) for name in names if name in given}
    if found.get("text_fields") and found.get("elements_fields"):
        raise click.UsageError("pass --text-field or --elements-field, not both")
    if found.get("columns") and found["format"] not in (None, "columns"):
        raise click.UsageError("--column goes with --format columns")
    found["max_line"] <<= 20
    return {"reading": Options(**found)}


def _field_option(flag: str, name: str, help: str) -> Decorator:
    return click.option(flag, name, multiple=True, metavar="NAME", help=f"{help} Repeatable.")


_DECODING = [
    click.option("--encoding", type=_encoding, metavar="NAME", help="Such as cp1251 or shift_jis."),
    click.option(
        "--max-line",
        type=click.IntRange(min=1),
        default=MAX_LINE_MIB,
        metavar="MIB",
        help=f"Refuse a longer line.  [default: {MAX_LINE_MIB}]",
    ),
    click.option("--skip-bad", is_flag=True, help="Go on past bad lines, and count them."),
]
_LAYOUT = [
    click.option("--format", type=click.Choice(FORMATS), help="What makes a set. Else detected."),
    _field_option("--column", "columns", "Make a set of only this column."),
    click.option("--key-field", metavar="NAME", help="The field that holds the key."),
    _field_option("--elements-field", "elements_fields", "The field that holds the elements."),
    _field_option("--text-field", "text_fields", "The field that holds the text."),
    _field_option("--meta-field", "meta_fields", "A field to keep as metadata."),
    click.option("--delimiter", type=_delimiter, metavar="CHAR", help="Between cells; tab, space."),
    click.option(
        "--separator", type=_delimiter, metavar="CHAR", help="Between elements in a cell."
    ),
    click.option(
        "--header", type=click.IntRange(min=0), metavar="LINE", help="Its line; 0 for no header."
    ),
]

index = click.argument("index", type=click.Path(readable=False))
decoding = _bundle(_DECODING, _gather_reading)
reading = _bundle(_LAYOUT + _DECODING, _gather_reading)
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
