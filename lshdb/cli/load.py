"""`lshdb load`."""

import time
from typing import Any

import click

from lshdb.cli import flags, output, reporting
from lshdb.files import Listener, Options, find_paths

_BATCH_SETS = 100_000


@click.command()
@flags.index
@click.argument("paths", metavar="FILE...", nargs=-1, required=True)
@flags.reading
@click.option(
    "--repeats",
    type=click.Choice(["stop", "first", "last", "merge"]),
    default="stop",
    help="When a key comes again: a bad line (default), drop all but one, or unite the sets.",
)
@click.option(
    "--batch",
    type=click.IntRange(min=1),
    default=_BATCH_SETS,
    metavar="N",
    help=f"Commit at least every N sets.  [default: {_BATCH_SETS}]",
)
@click.option("--no-compact", is_flag=True, help="Do not compact after a large load.")
@flags.settings()
@flags.timeout
def load(
    index: str,
    paths: tuple[str, ...],
    reading: Options,
    skip_bad: bool,
    repeats: str,
    batch: int,
    no_compact: bool,
    settings: dict[str, Any],
    timeout: float,
) -> None:
    """Store the sets or texts in files, creating INDEX if need be.

    A FILE is JSON Lines, JSON, CSV, TSV, Parquet, Arrow, a workbook, an SQLite database, HTML or
    plain text, compressed or not; a folder or an archive; or - for standard input. `lshdb peek`
    shows how it is read. A set replaces any stored under its key, so a load that was interrupted
    can be run again.

    \b
    Example:
      lshdb load docs.lshdb docs.jsonl.gz
      lshdb load lake.lshdb tables/ --format columns
      lshdb load papers.lshdb papers.csv --key-field doi --text-field title
    """
    from lshdb.jobs.load import load as run

    started = time.perf_counter()
    with reporting.progress_callback() as progress:
        loaded = run(
            index,
            find_paths(paths, reading, Listener(progress=progress)),
            repeats=repeats,
            skip_bad=skip_bad,
            batch=batch,
            compact=not no_compact,
            timeout=timeout,
            progress=progress,
            **reading.keywords(),
            **settings,
        )
    seconds = time.perf_counter() - started
    output.say(f"loaded {output.counted(loaded.sets, 'set')} into {index} in {seconds:.1f} s")
