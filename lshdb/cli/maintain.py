"""`lshdb info`, `check`, `compact`, `reindex`, `migrate` and `backup`."""

from __future__ import annotations

import dataclasses
from typing import Any

import click

import lshdb
from lshdb.cli import flags, output
from lshdb.cli.exits import Exit
from lshdb.cli.reporting import progress_callback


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
    for field in dataclasses.fields(config):
        rows.append((field.name, flags.format_setting(getattr(config, field.name))))
    if style == "csv":  # A CSV file has one header, so the tables' sizes join the other rows.
        for name, table in tables.items():
            rows += [(f"{name}.{measure}", count) for measure, count in table.items()]
    output.emit(("name", "value"), rows, style)
    if style is None:
        print()
        usage = [(name, *table.values()) for name, table in tables.items()]
        output.emit(("table", "entries", "bytes", "runs"), usage, style)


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
        with progress_callback() as progress:
            db.compact(progress=progress)
        _say_resized("compacted", before, db)


@click.command()
@flags.index
@flags.settings("tokenizer", "minhash", "alsh", "postings", "padding", "seed")
@flags.timeout
def reindex(index: str, settings: dict[str, Any], timeout: float) -> None:
    """Rebuild the search tables with other settings.

    Settings that are not named stay. `lshdb tune` suggests bands. The tokenizer can change if
    every set has its text.

    \b
    Example:
      lshdb reindex docs.lshdb --minhash 5x25 --alsh off
      lshdb reindex docs.lshdb --tokenizer word:3+symbols
    """
    from lshdb.internal.notes import mark_tokenizer_guessed

    with lshdb.open(index, timeout=timeout) as db:
        before = db.stats().file_bytes
        with progress_callback() as progress:
            db.reindex(dataclasses.replace(db.config, **settings), progress=progress)
        if "tokenizer" in settings:
            mark_tokenizer_guessed(db, False)
        _say_resized("reindexed", before, db)


@click.command()
@flags.index
@flags.timeout
def migrate(index: str, timeout: float) -> None:
    """Move an index to the newest format, which older releases refuse.

    It then keeps the texts that are stored, and filters by metadata quickly. Other processes can
    keep reading. Needs room for a second copy while it runs.

    \b
    Example:
      lshdb migrate docs.lshdb
    """
    with lshdb.open(index, timeout=timeout) as db:
        before = db.stats()
        with progress_callback() as progress:
            db.migrate(progress=progress)
        if (now := db.stats().format) == before.format:
            output.say(f"{index} already has format {now}")
        else:
            _say_resized(f"migrated from format {before.format} to {now}", before.file_bytes, db)


def _say_resized(action: str, bytes_before: int, db: lshdb.Index) -> None:
    """Tells the user what was done to the index, with its size on disk before and now."""
    before, now = output.in_bytes(bytes_before), output.in_bytes(db.stats().file_bytes)
    output.say(f"{action}: {before} -> {now}")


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
