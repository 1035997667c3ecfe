"""`lshdb search`."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import click

import lshdb
from lshdb.cli import flags, intake, output, stored
from lshdb.files import InputError, Listener, Options, Record, find_paths, read


@click.command()
@flags.index
@click.argument("elements", metavar="[ELEMENT]...", nargs=-1, type=flags.value)
@click.option("--text", help="Search for a text, cut up as the stored texts were.")
@click.option("--key", type=flags.value, metavar="KEY", help="Search for a stored set.")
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
    "--candidates", type=click.IntRange(min=1), metavar="N", help="How many a band table verifies."
)
@click.option(
    "--where", multiple=True, metavar="NAME=VALUE", help="Filter by metadata. Repeatable."
)
@click.option(
    "--where-any",
    multiple=True,
    metavar="NAME=VALUE",
    help="Likewise, but repeats of a NAME are alternatives.",
)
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
    **how: Any,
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
    if bool(elements) + sum(given is not None for given in (text, key, queries)) != 1:
        raise click.UsageError("give one query: ELEMENT..., --text, --key or --queries")
    if queries is None and reading != Options():
        raise click.UsageError("options that say how to read a file need --queries")
    keep = _filter(where, where_any)
    with intake.shown() as shown, lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        listener, with_passages = Listener(skip_bad, shown), stored.passages(view)

        def answer(elements: Any, text: str | None) -> Iterable[tuple[Any, ...]]:
            if explain:
                plan = view.explain(elements, text=text, where=keep, **how)
                return [(plan.method, plan.reason)]
            hits = view.search(elements, text=text, where=keep, **how)
            rows = [(*hit, view.meta(hit.key)) for hit in hits] if meta else hits
            return with_passages(rows, elements, text) if show else rows

        extras = ["meta"] * meta + ["passage"] * show
        names = ["method", "reason"] if explain else [*lshdb.Hit._fields, *extras]
        if queries is None:
            rows = answer(view.get(key) if key is not None else elements or None, text)
        else:
            answer((), None)  # A bad option must not be blamed on the first line of the file.
            rows = _answer_each(_queries(queries, reading, view, listener), answer, listener)
            names.insert(0, "query")
        if not output.emit(names, rows, style):
            output.say("no hits" + _hint(elements, text, db.config.tokenizer))
    listener.finish()


def _queries(
    path: str, reading: Options, view: lshdb.Snapshot, listener: Listener
) -> Iterator[Record]:
    """The sets in a file. Records are read as the stored ones were, or they could never match."""
    from lshdb.jobs.load import holds_texts

    whole_rows = {True: "text", False: "cells", None: None}[holds_texts(view)]
    reading = replace(reading, whole_rows=whole_rows)
    for batch in read(find_paths([path], reading, listener), reading, listener):
        yield from batch.records()


def _answer_each(
    records: Iterable[Record],
    answer: Callable[[Any, str | None], Iterable[tuple[Any, ...]]],
    listener: Listener,
) -> Iterator[tuple[Any, ...]]:
    total = unmatched = 0
    for record in records:
        try:
            rows = [(record.key, *row) for row in answer(record.elements, record.text)]
        except intake.REFUSALS as error:
            listener.bad(InputError(record.file, record.line, str(error)))
        else:
            total, unmatched = total + 1, unmatched + (not rows)
            yield from rows
    if 0 < unmatched < total:
        output.say(f"{unmatched:,} of {total:,} queries had no hit")


def _hint(elements: tuple[str | bytes, ...], text: str | None, tokenizer: lshdb.Tokenizer) -> str:
    if elements:
        return " (elements must match exactly; if the index holds texts, use --text)"
    if text and tokenizer.size > 1 and len(tokenizer.tokens(text)) == 1:
        unit = "words" if tokenizer.unit == "word" else "characters"
        return f" (this index compares runs of {tokenizer.size} {unit}: try a longer text)"
    return ""


def _filter(every: tuple[str, ...], some: tuple[str, ...]) -> dict[str, lshdb.AnyOf] | None:
    """Conditions on metadata, in which `year=1999` matches both the number and the string."""
    allowed: dict[str, list[Any]] = {}
    for name, values in (_condition(text, "--where-any") for text in some):
        allowed.setdefault(name, []).extend(values)
    for name, values in (_condition(text, "--where") for text in every):
        allowed[name] = [value for value in allowed.get(name, values) if value in values]
    return {name: lshdb.AnyOf(values) for name, values in allowed.items()} or None


def _condition(condition: str, flag: str) -> tuple[str, list[Any]]:
    name, equals, text = condition.partition("=")
    if not equals:
        raise click.BadParameter(f"expected NAME=VALUE; got {condition!r}", param_hint=flag)
    try:
        value = json.loads(text)
        lshdb.AnyOf([value])  # which refuses what metadata cannot hold, such as a huge integer
    except (ValueError, RecursionError):
        return name, [text]
    return name, [text, value]
