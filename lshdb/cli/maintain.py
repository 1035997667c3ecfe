"""`lshdb info`, `export`, `check`, `compact`, `reindex` and `backup`."""

from __future__ import annotations

import dataclasses
from typing import Any

import click

import lshdb
from lshdb.cli import flags, output
from lshdb.cli.exits import Exit
from lshdb.cli.search import SET_FIELDS, in_order


@click.command()
@flags.index
@flags.style
def info(index: str, style: str | None) -> None:
    """Show an index's counts, sizes and settings.

    \b
    Example:
      lshdb info docs.lshdb
    """
    with lshdb.open(index, readonly=True) as db:
        stats, config = dataclasses.asdict(db.stats()), db.config
    if style == "json":
        print(output.as_json({**stats, "config": dataclasses.asdict(config)}))
        return
    tables = stats.pop("tables")
    rows = list(stats.items())
    rows += [(f.name, flags.spelt(getattr(config, f.name))) for f in dataclasses.fields(config)]
    if style == "csv":  # One table, to stay a CSV file.
        rows += [(f"{name}.{k}", n) for name, table in tables.items() for k, n in table.items()]
    output.emit(("name", "value"), rows, style)
    if style is None:
        print()
        usage = [(name, *table.values()) for name, table in tables.items()]
        output.emit(("table", "entries", "bytes", "runs"), usage, style)


@click.command()
@flags.index
@click.option("--salvage", is_flag=True, help="Get out what can be read of a damaged index.")
@click.option("--json", is_flag=True, expose_value=False, hidden=True)
def export(index: str, salvage: bool) -> Exit:
    """Write every set as JSON Lines that `load` reads back.

    With --salvage, whatever is lost is reported, and the exit code is then 5.

    \b
    Example:
      lshdb export docs.lshdb | gzip > docs.jsonl.gz
    """
    if salvage:
        return _salvage(index)
    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        rows = ((key, in_order(view.get(key)), view.meta(key)) for key in view)
        output.emit(SET_FIELDS, rows, "json")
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

    found = recovery.salvage(index, report)
    rows = ((key, in_order(elements), meta) for key, elements, meta in found)
    output.say(f"salvaged {output.counted(output.emit(SET_FIELDS, rows, 'json'), 'set')}")
    return Exit.DAMAGED if losses else Exit.OK


@click.command()
@flags.index
@flags.style
def check(index: str, style: str | None) -> Exit:
    """Verify every checksum, and every table against the sets.

    Lists the problems, and exits with 5 if there are any.

    \b
    Example:
      lshdb check docs.lshdb || lshdb export docs.lshdb --salvage > rescued.jsonl
    """
    from lshdb import recovery

    with output.progress("checking"):
        problems = recovery.check(index)
    output.emit(("problem",), ((problem,) for problem in problems), style)
    if problems:
        found = output.counted(len(problems), "problem")
        output.say(f"{index} is damaged: {found}; `lshdb export --salvage` rescues what it can")
        return Exit.DAMAGED
    output.say(f"{index} is sound")
    return Exit.OK


@click.command()
@flags.index
@flags.timeout
def compact(index: str, timeout: float) -> None:
    """Give space back and speed up searches.

    Other processes can keep reading. Needs room for a second copy while it runs.

    \b
    Example:
      lshdb compact docs.lshdb
    """
    with lshdb.open(index, timeout=timeout) as db:
        before = db.stats().file_bytes
        with output.progress("compacting"):
            db.compact()
        _say_resized("compacted", before, db)


@click.command()
@flags.index
@flags.settings("minhash", "alsh", "postings", "padding", "seed")
@flags.timeout
def reindex(index: str, settings: dict[str, Any], timeout: float) -> None:
    """Rebuild the search tables with other settings.

    Settings that are not named stay. `lshdb tune` suggests bands.

    \b
    Example:
      lshdb reindex docs.lshdb --minhash 5x25 --alsh off
    """
    with lshdb.open(index, timeout=timeout) as db:
        before = db.stats().file_bytes
        with output.progress("reindexing"):
            db.reindex(dataclasses.replace(db.config, **settings))
        _say_resized("reindexed", before, db)


def _say_resized(verb: str, before: int, db: lshdb.Index) -> None:
    output.say(f"{verb}: {output.in_bytes(before)} -> {output.in_bytes(db.stats().file_bytes)}")


@click.command()
@flags.index
@click.argument("destination", type=click.Path(readable=False))
def backup(index: str, destination: str) -> None:
    """Copy an index, even while it is being written.

    DESTINATION must not exist. The copy is an index like any other.

    \b
    Example:
      lshdb backup docs.lshdb docs-monday.lshdb
    """
    with lshdb.open(index, readonly=True) as db, output.progress("copying"):
        db.backup(destination)
    output.say(f"copied {index} to {destination}")
