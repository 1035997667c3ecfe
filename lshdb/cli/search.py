"""`lshdb search` and `lshdb neighbors`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import click

import lshdb
from lshdb.cli import flags, output, reporting, stored
from lshdb.cli import where as where_flags
from lshdb.files import InputError, InputSet, Listener, Options, find_paths, read

_exclude = click.option(
    "--exclude",
    multiple=True,
    type=flags.text_or_bytes,
    metavar="KEY",
    help="Leave this set out of the hits. Repeatable.",
)


@click.command()
@flags.index
@click.argument("elements", metavar="[ELEMENT]...", nargs=-1, type=flags.text_or_bytes)
@click.option("--text", help="Search for a text, cut up as the stored texts were.")
@click.option(
    "--key",
    type=flags.text_or_bytes,
    metavar="KEY",
    help="Search for a stored set, itself included.",
)
@click.option(
    "--queries", metavar="FILE", help="Search for each set in a file, as `load` reads it."
)
@click.option("-k", type=click.IntRange(min=1), metavar="N", help="Hits a query.  [default: 10]")
@click.option("--threshold", type=float, help="The least score. Without -k, gives every such hit.")
@click.option(
    "--metric",
    type=click.Choice(flags.METRICS),
    default="containment",
    help="The default, containment, is the share of the query that a set has.",
)
@click.option(
    "--weights",
    type=click.Choice(["idf"]),
    help="Let rare elements count for more. For containment, cosine and overlap.",
)
@click.option(
    "--method", type=click.Choice(flags.METHODS), default="auto", help="How to find candidates."
)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="CHANCE",
    help="Find each true hit with at least this chance.  [default for alsh: 0.95]",
)
@click.option(
    "--candidates", type=click.IntRange(min=1), metavar="N", help="The most that bands verify."
)
@where_flags.options
@_exclude
@click.option("--meta", is_flag=True, help="Show each hit's metadata.")
@click.option("--show", is_flag=True, help="Show the passage of each hit's text that matched.")
@click.option("--explain", is_flag=True, help="Show the method and why, instead of hits.")
@flags.style
@flags.reading
def search(
    index: str,
    elements: tuple[str | bytes, ...],
    text: str | None,
    key: str | bytes | None,
    queries: str | None,
    where: tuple[str, ...],
    where_any: tuple[str, ...],
    meta: bool,
    show: bool,
    explain: bool,
    style: str | None,
    reading: Options,
    skip_bad: bool,
    **search_options: Any,
) -> None:
    """Rank the stored sets that contain, or resemble, a query.

    The options from --format on say how to read --queries.

    \b
    Example:
      lshdb search shop.lshdb milk bread eggs
      lshdb search docs.lshdb --text "a passage to trace" --show
      lshdb search lake.lshdb --queries my.csv --column state
      lshdb search papers.lshdb --queries other.csv -k 1 --metric jaccard --csv
    """
    given_queries = [query for query in (elements or None, text, key, queries) if query is not None]
    if len(given_queries) != 1:
        raise click.UsageError("give one query: ELEMENT..., --text, --key or --queries")
    if queries is None and reading != Options():
        raise click.UsageError("options that say how to read a file need --queries")
    with (
        reporting.progress_callback() as progress,
        lshdb.open(index, readonly=True) as db,
        db.snapshot() as snapshot,
    ):
        listener = Listener(skip_bad, progress)
        passages = _Passages(snapshot)
        conditions = where_flags.metadata_filter(snapshot, where, where_any)

        def answer(elements: Any, text: str | None) -> Iterable[tuple[Any, ...]]:
            """Returns the rows to print for one query: its hits, or its plan under `--explain`."""
            if explain:
                plan = snapshot.explain(elements, text=text, where=conditions, **search_options)
                return [(plan.method, plan.reason)]
            hits = snapshot.search(elements, text=text, where=conditions, **search_options)
            rows = [(*hit, snapshot.meta(hit.key)) for hit in hits] if meta else hits
            return passages.append_to(rows, elements, text) if show else rows

        extras = [name for name, wanted in (("meta", meta), ("passage", show)) if wanted]
        names = ["method", "reason"] if explain else [*lshdb.Hit._fields, *extras]
        if queries is None:
            rows = answer(snapshot.get(key) if key is not None else elements or None, text)
        else:
            answer((), None)  # A bad option must not be blamed on the first line of the file.
            records = _read_queries(queries, reading, snapshot, listener)
            rows = _answer_each(records, answer, listener)
            names.insert(0, "query")
        if not output.emit(names, rows, style):
            output.say("no hits" + _no_hits_hint(elements, text, db.config.tokenizer))
    listener.finish()


@click.command()
@flags.index
@click.argument("key", type=flags.text_or_bytes)
@click.option("-k", type=click.IntRange(min=1), metavar="N", help="Hits to show.  [default: 10]")
@click.option("--threshold", type=float, help="The least score. Without -k, gives every such hit.")
@click.option(
    "--metric", type=click.Choice(flags.METRICS), default="jaccard", help="[default: jaccard]"
)
@where_flags.options
@_exclude
@click.option("--meta", is_flag=True, help="Show each hit's metadata.")
@flags.style
def neighbors(
    index: str,
    key: str | bytes,
    where: tuple[str, ...],
    where_any: tuple[str, ...],
    meta: bool,
    style: str | None,
    **search_options: Any,
) -> None:
    """Rank the sets most like a stored one, without that one.

    \b
    Example:
      lshdb neighbors shop.lshdb alice -k 5
    """
    with lshdb.open(index, readonly=True) as db, db.snapshot() as snapshot:
        conditions = where_flags.metadata_filter(snapshot, where, where_any)
        hits = snapshot.neighbors(key, where=conditions, **search_options)
        rows = [(*hit, snapshot.meta(hit.key)) for hit in hits] if meta else hits
    names = [*lshdb.Hit._fields, "meta"] if meta else lshdb.Hit._fields
    if not output.emit(names, rows, style):
        output.say("no hits")


class _Passages:
    """Finds the passages of `--show`, and warns once if a hit has no stored text."""

    def __init__(self, snapshot: lshdb.Snapshot) -> None:
        self._snapshot = snapshot
        self._tokenizer = snapshot.config.tokenizer
        self._has_warned = False

    def append_to(
        self, rows: Iterable[tuple[Any, ...]], elements: Any, text: str | None
    ) -> list[tuple[Any, ...]]:
        """Returns the rows of a query's hits, each extended by the passage that matched.

        A row begins with the hit's key. The query is `text`, or `elements` if that is None.
        """
        shingles = set(map(str, elements) if text is None else self._tokenizer.tokens(text))
        return [(key, *rest, self._passage(key, shingles)) for key, *rest in rows]

    def _passage(self, key: Any, shingles: set[str]) -> str | None:
        """Returns, on one line, the passage of a set's text that best matches; None if no text."""
        from lshdb.jobs.excerpts import passage

        text = self._snapshot.text(key)
        if text is not None:
            return " ".join(passage(self._tokenizer, text, shingles).split())
        if not self._has_warned:
            output.say(f"no passage for {key!r:.200}, which has no text: {stored.WHY_NO_TEXT}")
            self._has_warned = True
        return None


def _read_queries(
    path: str, reading: Options, snapshot: lshdb.Snapshot, listener: Listener
) -> Iterator[InputSet]:
    """Yields the sets in a file, to be used as queries.

    Whole rows become texts or sets of cells, whichever the index holds, or they could never match.
    """
    from lshdb.jobs.load import holds_texts

    whole_rows = {True: "text", False: "cells", None: None}[holds_texts(snapshot)]
    reading = replace(reading, whole_rows=whole_rows)
    for batch in read(find_paths([path], reading, listener), reading, listener):
        yield from batch.records()


def _answer_each(
    records: Iterable[InputSet],
    answer: Callable[[Any, str | None], Iterable[tuple[Any, ...]]],
    listener: Listener,
) -> Iterator[tuple[Any, ...]]:
    """Yields the rows that `answer` gives for each record, with the record's key in front.

    A query that the index refuses is reported to `listener` as a bad line. If only some queries
    have no hit, the user is told how many.
    """
    total = unmatched = 0
    for record in records:
        try:
            rows = [(record.key, *row) for row in answer(record.elements, record.text)]
        except reporting.REFUSALS as error:
            listener.bad(InputError(record.file, record.line, str(error)))
        else:
            total += 1
            if not rows:
                unmatched += 1
            yield from rows
    if 0 < unmatched < total:
        output.say(f"{unmatched:,} of {total:,} queries had no hit")


def _no_hits_hint(
    elements: tuple[str | bytes, ...], text: str | None, tokenizer: lshdb.Tokenizer
) -> str:
    """Returns the likely reason that a query had no hits, in brackets, or "" if none is known."""
    if elements:
        return " (elements must match exactly; if the index holds texts, use --text)"
    if text and tokenizer.size > 1 and len(tokenizer.tokens(text)) == 1:
        unit = "words" if tokenizer.unit == "word" else "characters"
        return f" (this index compares runs of {tokenizer.size} {unit}: try a longer text)"
    return ""
