"""`lshdb get`, `count` and `export`."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import click

import lshdb
from lshdb.cli import flags, output
from lshdb.cli import where as where_flags
from lshdb.cli.exits import Exit
from lshdb.files.groups import key_bytes

_WITHOUT_TEXT = ("key", "elements", "meta")
_WITH_TEXT = (*_WITHOUT_TEXT, "text")
WHY_NO_TEXT = (
    "it was given as elements or edited since, or the index has keep_elements off, or it was "
    "stored before format 2"
)


class _StoredSet(NamedTuple):
    """All that an index keeps under one key."""

    key: Any
    elements: Iterable[Any]
    meta: Any
    text: str | None


@click.command()
@flags.index
@click.argument("keys", metavar="KEY...", nargs=-1, required=True, type=flags.text_or_bytes)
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
    with lshdb.open(index, readonly=True) as db, db.snapshot() as snapshot:
        if as_text:
            _write_texts([(key, snapshot.text(key)) for key in keys], style)
            return
        sets = [_read_set(snapshot, key) for key in keys]
    if style == "json":
        _write_json(sets)
    else:
        with_text = style is None and any(stored.text is not None for stored in sets)
        _write_sets(sets, style, with_text=with_text)


def _write_texts(texts: list[tuple[Any, str | None]], style: str | None) -> None:
    """Writes the texts of `(key, text)` pairs: as rows if there is a `style`, or else bare.

    If any text is None, it raises `StateError` and writes nothing.
    """
    for key, text in texts:
        if text is None:
            raise lshdb.StateError(f"the set {key!r:.200} has no text: {WHY_NO_TEXT}")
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
@where_flags.options
def count(index: str, where: tuple[str, ...], where_any: tuple[str, ...]) -> None:
    """Print how many sets there are, or how many pass the conditions.

    \b
    Example:
      lshdb count shop.lshdb --where city=Oslo --where 'age>=18'
    """
    with lshdb.open(index, readonly=True) as db, db.snapshot() as snapshot:
        print(snapshot.count(where_flags.metadata_filter(snapshot, where, where_any)))


@click.command()
@flags.index
@where_flags.options
@click.option("--salvage", is_flag=True, help="Get out what can be read of a damaged index.")
@click.option("--json", is_flag=True, expose_value=False, hidden=True)
def export(index: str, where: tuple[str, ...], where_any: tuple[str, ...], salvage: bool) -> Exit:
    """Write every set, with any text, as JSON Lines that `load` reads back.

    With --salvage, whatever is lost is reported, and the exit code is then 5.

    \b
    Example:
      lshdb export docs.lshdb | gzip > docs.jsonl.gz
    """
    from lshdb.internal.metadata import passing_keys

    if salvage:
        if where or where_any:
            raise click.UsageError("--salvage gets out all that it can, and takes no --where")
        return _salvage(index)
    with lshdb.open(index, readonly=True) as db, db.snapshot() as snapshot:
        conditions = where_flags.metadata_filter(snapshot, where, where_any)
        keys = snapshot if conditions is None else passing_keys(snapshot, conditions)
        _write_json(_read_set(snapshot, key) for key in keys)
        if settings := flags.settings_as_flags(db.config, lshdb.Config()):
            output.say(f"for an equal index, load this with {settings}")
    return Exit.OK


def _salvage(index: str) -> Exit:
    """Writes what can be read of a damaged index as JSON Lines, and reports each loss.

    Returns `Exit.DAMAGED` if anything was lost, and otherwise `Exit.OK`.
    """
    from lshdb import recovery

    losses = 0

    def report(message: str) -> None:
        nonlocal losses
        losses += 1
        output.say(message)

    salvaged = _write_json(map(_StoredSet._make, recovery.salvage_with_texts(index, report)))
    output.say(f"salvaged {output.counted(salvaged, 'set')}")
    return Exit.DAMAGED if losses else Exit.OK


def _read_set(snapshot: lshdb.Snapshot, key: Any) -> _StoredSet:
    """Returns a key's elements, metadata and text. Raises `MissingKeyError` if it has no set."""
    return _StoredSet(key, snapshot.get(key), snapshot.meta(key), snapshot.text(key))


def _write_sets(sets: Iterable[_StoredSet], style: str | None, *, with_text: bool) -> int:
    """Writes a row for each set to standard output, and returns how many there were."""
    names = _WITH_TEXT if with_text else _WITHOUT_TEXT
    rows = ((key, _sorted_elements(elements), meta, text) for key, elements, meta, text in sets)
    return output.emit(names, (row[: len(names)] for row in rows), style)


def _write_json(sets: Iterable[_StoredSet]) -> int:
    """Writes sets as JSON Lines and returns how many. Only a set with a text gets that field."""
    return sum(_write_sets([stored], "json", with_text=stored.text is not None) for stored in sets)


def _sorted_elements(elements: Iterable[Any]) -> list[Any]:
    """Returns the elements sorted, even if their types differ, so that equal sets print alike."""
    ordered = list(elements)
    try:
        ordered.sort()
    except TypeError:
        ordered.sort(key=key_bytes)
    return ordered
