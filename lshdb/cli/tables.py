"""The commands `lshdb match` and `lshdb joins`."""

from typing import Any

import click

import lshdb
from lshdb.cli import flags, output, reporting
from lshdb.files import Options

_reading = flags.reading_options("table", "delimiter", "header", "encoding", "max_line")


@click.command()
@click.argument("left")
@click.argument("right", required=False)
@click.option(
    "-o",
    "--output",
    "out",
    metavar="OUT",
    default="-",
    help="The table to write, in the format that its name gives. Default: CSV on standard output.",
)
@click.option("-k", type=int, default=1, show_default=True, help="Partners for each left record.")
@click.option("--one-to-one", is_flag=True, help="Put no record in two pairs.")
@click.option(
    "--threshold",
    type=float,
    help="The least score, from 0 to 1. Default: none, but with --one-to-one or --unmatched, and "
    "for one table, the data decide which pairs to keep.",
)
@click.option(
    "--on", multiple=True, metavar="FIELD[=FIELD]", help="Compare only these fields. Repeatable."
)
@click.option(
    "--block",
    multiple=True,
    metavar="FIELD[=FIELD]",
    help="Pair only records in which these fields are equal. Repeatable.",
)
@click.option("--unmatched", metavar="FILE", help="Write the left records that have no pair.")
@click.option("--report", metavar="FILE.html", help="Write sample pairs at each score.")
@click.option(
    "--details",
    is_flag=True,
    help="Add a verdict (match, unsure or no), the runner-up's score, and each field's agreement.",
)
@_reading
def match(left: str, right: str | None, out: str, reading: Options, **options: Any) -> None:
    """Pair each record of LEFT with the most similar one of RIGHT.

    OUT has left_NAME and right_NAME for every field, and a score from 0 to 1. The tables' columns
    need not agree. A best hit need not be a match: --one-to-one and --unmatched keep only the
    likely ones, and --details gives a verdict on each. With one table, the records that are the
    same thing are grouped.

    \b
    Example:
      lshdb match ours.csv theirs.xlsx -o matched.csv
      lshdb match ours.csv theirs.xlsx -o matched.xlsx --one-to-one --report matched.html
      lshdb match customers.csv -o groups.csv --block zip
    """
    with reporting.progress_callback() as progress:
        lshdb.match(left, right, out, progress=progress, **options, **reading.keywords())


@click.command()
@click.argument("lake")
@click.argument("source", metavar="TABLE")
@click.option("--column", multiple=True, metavar="NAME", help="Ask only for these. Repeatable.")
@click.option("-k", type=int, default=10, show_default=True, help="Hits for each column.")
@click.option(
    "--index", metavar="PATH", help="Keep the lake's index here, and later read only what changed."
)
@flags.style
@_reading
def joins(lake: str, source: str, reading: Options, style: str | None, **options: Any) -> None:
    """List the columns in the folder LAKE that are worth joining with those of TABLE.

    The score is the share of a column's distinct values that the other has. Case, spacing, and
    the spelling of numbers, dates and booleans do not matter. Row counters come last.

    \b
    Example:
      lshdb joins tables/ my.csv --column state
      lshdb joins tables/ my.csv --index lake.lshdb --json
    """
    from lshdb.jobs.joins.job import FIELDS

    with reporting.progress_callback() as progress:
        hits = lshdb.joins(lake, source, progress=progress, **reading.keywords() | options)
    if style != "json":
        hits = [hit | {"shared": ", ".join(hit["shared"])} for hit in hits]
    if not output.emit(FIELDS, (list(hit.values()) for hit in hits), style):
        output.say("no column shares a value")
