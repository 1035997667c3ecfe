"""`lshdb load`."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import click

import lshdb
from lshdb.cli import flags, output
from lshdb.cli.intake import Intake
from lshdb.files import Options, Record, find_files, read
from lshdb.files.batches import SetBatch

if TYPE_CHECKING:
    from lshdb.jobs.storing import Storing

BATCH_SETS = 100_000
_PREVIEW_SETS = 1000
_PREVIEW_WEIGHT = 200_000
# One changed word spoils three shingles: too many of a title or an address.
_SHORT_TEXT_WORDS = 40


@click.command()
@flags.index
@click.argument("paths", metavar="FILE...", nargs=-1, required=True)
@flags.reading
@click.option(
    "--repeats",
    type=click.Choice(["stop", "first", "last", "merge"]),
    default="stop",
    help="When a key comes again: a bad line (default), keep one, or unite the sets.",
)
@click.option(
    "--batch",
    type=click.IntRange(min=1),
    default=BATCH_SETS,
    metavar="N",
    help=f"Commit at least every N sets.  [default: {BATCH_SETS}]",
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

    A FILE is JSON Lines, JSON, CSV, TSV, Parquet or plain text, compressed or not; a folder; or -
    for standard input. A set replaces any stored under its key, so a load that was interrupted
    can be run again.

    \b
    Example:
      lshdb load docs.lshdb docs.jsonl.gz
      lshdb load lake.lshdb tables/ --format columns
      lshdb load papers.lshdb papers.csv --key-field doi --text-field title
    """
    from lshdb.jobs.storing import Storing

    started = time.perf_counter()
    intake = Intake(skip_bad)
    loader = Storing(intake.bad, repeats, batch)
    files = find_files(paths, reading, intake.listener)
    try:
        with intake.progress("loading", files):
            records = read(files, reading, intake.listener)
            preview = _preview(records)
            db = _open(index, settings, preview, timeout)
            click.get_current_context().with_resource(db)
            before = len(db)
            loader.write(db, map(_batch, chain(preview, records)))
    except BaseException:
        output.say(_committed(loader))
        raise
    intake.report_skipped()
    if loader.repeated:
        fate = "merged" if repeats == "merge" else f"kept the {repeats} of each"
        output.say(f"{output.counted(loader.repeated, 'repeated key')}: {fate}")
    if (replaced := loader.sets - (len(db) - before)) > 0:
        output.say(f"replaced {output.counted(replaced, 'set')} that the index already had")
    if not no_compact:
        try:
            with output.progress("compacting"):
                loader.finish(db)
        except BaseException:
            output.say("every set was committed, but compacting failed; `lshdb compact` retries")
            raise
    seconds = time.perf_counter() - started
    output.say(f"loaded {output.counted(loader.sets, 'set')} into {index} in {seconds:.1f} s")


def _weight(record: Record) -> int:
    """About how many elements a record has."""
    return len(record.elements) if record.text is None else len(record.text) // 3


def _preview(records: Iterator[Record]) -> list[Record]:
    """The first records. A file that is wrong from the start fails before an index is made."""
    preview, weight = [], 0
    for record in records:
        preview.append(record)
        weight += _weight(record)
        if len(preview) >= _PREVIEW_SETS or weight >= _PREVIEW_WEIGHT:
            break
    return preview


def _open(path: str, settings: dict[str, Any], preview: list[Record], wait: float) -> lshdb.Index:
    """The index at `path`. A new or empty one takes `settings`; any other must have them."""
    try:
        db = lshdb.open(path, timeout=wait)
    except lshdb.NotFoundError:
        config = _configure(lshdb.Config(), settings, preview)
        return lshdb.open(path, create=True, config=config, timeout=wait)
    try:
        if len(db) == 0:
            if (config := _configure(db.config, settings, preview)) != db.config:
                db.reindex(config)
        elif differing := flags.settings_as_flags(db.config, replace(db.config, **settings)):
            raise click.UsageError(
                f"{path} was made with {differing}; load into a new index, or see `lshdb reindex`"
            )
    except BaseException:
        db.close()
        raise
    return db


def _configure(base: lshdb.Config, settings: dict[str, Any], preview: list[Record]) -> lshdb.Config:
    texts = [record.text[:2000] for record in preview if record.text]
    if texts and "tokenizer" not in settings and base.tokenizer == lshdb.Config().tokenizer:
        words = lshdb.Tokenizer(unit="word", size=1)
        samples = (text.encode(errors="replace").decode() for text in texts)
        if statistics.median(len(words.tokens(text)) for text in samples) < _SHORT_TEXT_WORDS:
            base = replace(base, tokenizer=words)
            output.say("texts are short: comparing single words (--tokenizer word:1)")
        else:
            size, flag = base.tokenizer.size, flags.spelt(base.tokenizer)
            output.say(f"comparing texts by runs of {size} words (--tokenizer {flag})")
    return replace(base, **settings)


def _batch(record: Record) -> SetBatch:
    key, elements, text, meta, file, line = record
    if text is None:
        return SetBatch(file, [line], [key], [elements], None, [meta])
    return SetBatch(file, [line], [key], None, [text], [meta])


def _committed(loader: Storing) -> str:
    if not loader.sets:
        return "nothing was committed"
    sets = output.counted(loader.sets, "set")
    return f"committed {sets}, the last from {loader.last}; the same load can be run again"
