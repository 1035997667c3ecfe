"""`lshdb get` and `lshdb export`, and the passages of `lshdb search --show`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import Any

import click

import lshdb
from lshdb.cli import flags, output
from lshdb.cli.exits import Exit
from lshdb.files.groups import key_bytes

_FIELDS = ("key", "elements", "meta", "text")
_NO_TEXT = (
    "it was given as elements or edited since, or the index has keep_elements off, or it was "
    "stored before format 2"
)

Stored = tuple[Any, Iterable[Any], Any, str | None]


@click.command()
@flags.index
@click.argument("keys", metavar="KEY...", nargs=-1, required=True, type=flags.value)
@click.option("--text", "as_text", is_flag=True, help="Write only the texts, as they were given.")
@flags.style
def get(index: str, keys: tuple[str | bytes, ...], as_text: bool, style: str | None) -> None:
    """Show stored sets, their metadata and their texts.

    --csv leaves the texts out, unless --text asks for them alone.

    \b
    Example:
      lshdb get lake.lshdb cities.csv:state --json
      lshdb get docs.lshdb report-7 --text
    """
    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        if as_text:
            _write_texts([(key, view.text(key)) for key in keys], style)
            return
        sets = [_stored(view, key) for key in keys]
    if style == "json":
        _write_json(sets)
    else:
        width = 4 if style is None and any(text is not None for *_, text in sets) else 3
        rows = ((key, _in_order(elements), *rest)[:width] for key, elements, *rest in sets)
        output.emit(_FIELDS[:width], rows, style)


def _write_texts(texts: list[tuple[Any, str | None]], style: str | None) -> None:
    for key, text in texts:
        if text is None:
            raise lshdb.StateError(f"the set {key!r:.200} has no text: {_NO_TEXT}")
    if style:
        output.emit(("key", "text"), texts, style)
        return
    on_terminal = sys.stdout.isatty()
    for _, text in texts:
        lines = (text or "").removesuffix("\n").split("\n")
        if on_terminal:
            lines = [output.printable(line.removesuffix("\r").expandtabs()) for line in lines]
        print(*lines, sep="\n")


@click.command()
@flags.index
@click.option("--salvage", is_flag=True, help="Get out what can be read of a damaged index.")
@click.option("--json", is_flag=True, expose_value=False, hidden=True)
def export(index: str, salvage: bool) -> Exit:
    """Write every set, with any text, as JSON Lines that `load` reads back.

    With --salvage, whatever is lost is reported, and the exit code is then 5.

    \b
    Example:
      lshdb export docs.lshdb | gzip > docs.jsonl.gz
    """
    if salvage:
        return _salvage(index)
    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        _write_json(_stored(view, key) for key in view)
        if settings := flags.settings_as_flags(db.config, lshdb.Config()):
            output.say(f"for an equal index, load this with {settings}")
    return Exit.OK


def _salvage(index: str) -> Exit:
    from lshdb import recovery

    losses = 0

    def report(message: str) -> None:
        nonlocal losses
        losses += 1
        output.say(message)

    count = _write_json(recovery.salvage_with_texts(index, report))
    output.say(f"salvaged {output.counted(count, 'set')}")
    return Exit.DAMAGED if losses else Exit.OK


def _stored(view: lshdb.Snapshot, key: Any) -> Stored:
    return key, view.get(key), view.meta(key), view.text(key)


def _write_json(sets: Iterable[Stored]) -> int:
    """Only a set that has a text gets the field."""
    count = 0
    for key, elements, meta, text in sets:
        row = key, _in_order(elements), meta, text
        width = 3 if text is None else 4
        count += output.emit(_FIELDS[:width], [row[:width]], "json")
    return count


def _in_order(elements: Iterable[Any]) -> list[Any]:
    """Elements sorted, so that equal sets print alike."""
    ordered = list(elements)
    try:
        ordered.sort()
    except TypeError:
        ordered.sort(key=key_bytes)
    return ordered


def passages(view: lshdb.Snapshot) -> Callable[..., list[tuple[Any, ...]]]:
    """A function that adds to each row of a query's hits the passage that matched."""
    from lshdb.jobs.excerpts import passage

    tokenizer, warned = view.config.tokenizer, False

    def add(rows: Iterable[tuple[Any, ...]], elements: Any, text: str | None) -> list[Any]:
        nonlocal warned
        query = set(map(str, elements) if text is None else tokenizer.tokens(text))
        shown = []
        for row in rows:
            if (stored := view.text(row[0])) is None and not warned:
                output.say(f"no passage for {row[0]!r:.200}, which has no text: {_NO_TEXT}")
                warned = True
            shown.append((*row, stored and " ".join(passage(tokenizer, stored, query).split())))
        return shown

    return add
