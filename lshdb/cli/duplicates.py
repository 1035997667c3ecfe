"""`lshdb dedup`, `lshdb pairs` and `lshdb clusters`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from operator import methodcaller
from pathlib import Path
from typing import Any

import click

import lshdb
from lshdb.cli import flags, intake, output
from lshdb.files import Listener, Options

_threshold = click.option(
    "--threshold", type=float, default=0.8, show_default=True, help="The least similarity."
)
_method = click.option(
    "--method",
    type=click.Choice(["auto", "exact", "minhash"]),
    default="auto",
    help="How to find an index's candidates. Every pair is verified.",
)
_reading = flags.reading_only(
    "format",
    "key_field",
    "key_prefix",
    "text_field",
    "table",
    "delimiter",
    "header",
    "encoding",
    "max_line",
)


@click.command()
@click.argument("paths", metavar="FILE...|INDEX", nargs=-1, required=True)
@click.option("-o", "--output", "out", metavar="OUT", help="The cleaned file or folder, or -.")
@_threshold
@click.option("--on", multiple=True, metavar="FIELD", help="Compare only this. Repeatable.")
@click.option("--loose", is_flag=True, help="Score whole rows, so that some cells may differ.")
@click.option(
    "--keep",
    metavar="RULE",
    help="Which copy survives: first (default), last, longest, max:FIELD or min:FIELD.",
)
@click.option(
    "--against",
    multiple=True,
    metavar="FILE|INDEX",
    help="Also drop what this older data has. Repeatable.",
)
@click.option("--add", is_flag=True, help="Then store the survivors in the index of --against.")
@click.option(
    "--containing",
    multiple=True,
    metavar="FILE",
    help="Also drop the rows that contain a passage of this test set. Repeatable.",
)
@click.option(
    "--containing-on", multiple=True, metavar="FIELD", help="Its field of passages. Repeatable."
)
@click.option("--dropped", metavar="FILE", help="Write a table of what was dropped, and why.")
@click.option("--report", metavar="FILE.html", help="Write a page to check the drops by.")
@_reading
@_method
@click.option("--only", type=click.Choice(["keep", "drop"]), help="For an index: only these keys.")
@flags.style
def dedup(
    paths: tuple[str, ...],
    out: str | None,
    threshold: float,
    reading: Options,
    method: Any,
    only: str | None,
    style: str | None,
    **given: Any,
) -> None:
    """Drop the near-duplicates from files, or list those of an index.

    Each dropped row reaches the Jaccard threshold, on runs of three words, with a row that is
    kept. OUT is the input less those rows, in the same format. Neither files nor an index change.

    \b
    Example:
      lshdb dedup docs.jsonl -o clean.jsonl --dropped dropped.csv --report report.html
      lshdb dedup today.csv -o new.csv --against archive.lshdb --add
      lshdb dedup train/ -o clean/ --containing test.jsonl
      lshdb dedup docs.lshdb --only keep --csv > keep.csv
    """
    from lshdb.jobs.dedup import dedup
    from lshdb.jobs.dedup.given import is_index

    chosen = {name: value for name, value in given.items() if value not in (None, (), False)}
    is_for_files = out is not None or chosen or reading != Options()
    # What is neither a file nor a folder of them is a missing index, unless a flag says otherwise.
    if len(paths) == 1 and not is_for_files and (is_index(paths[0]) or _is_vacant(paths[0])):
        return _list_duplicates(paths[0], threshold, method, only, style)
    if indexes := list(filter(is_index, paths)):
        raise click.UsageError(
            f"{indexes[0]} is an index, whose duplicates are only listed: pass it alone, with no "
            "flag for files; or pass the files, and it with --against"
        )
    if only or style or method != "auto":
        raise click.UsageError("--only, --method, --json and --csv are for an index, not for files")
    if out is None and chosen.keys().isdisjoint(("dropped", "report", "add")):
        raise click.UsageError("name the cleaned file with -o OUT; -o - is standard output")
    for name in chosen.keys() & {"against", "containing"}:
        chosen[name] = list(map(_Given, chosen[name]))
    with intake.shown() as progress:
        options = {"threshold": threshold, "progress": progress, **chosen, **reading.keywords()}
        dedup(list(map(_Given, paths)), out, **options)


class _Given(str):
    """A path as it was typed. A plain string in a list could be a text; `Path` makes `./-` `-`."""

    def __fspath__(self) -> str:
        return str(self)


def _is_vacant(path: str) -> bool:
    place = Path(path)
    return path != "-" and (not place.exists() or (place.is_dir() and not any(place.iterdir())))


def _list_duplicates(
    index: str, threshold: float, method: Any, only: str | None, style: str | None
) -> None:
    from lshdb.jobs.dedup import indexed

    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        with intake.shown() as progress:
            found = indexed.duplicates(index, view, threshold, method, Listener(False, progress))
        dropped = {row[0]: row for row in found}

        def rows() -> Iterator[tuple[Any, ...]]:
            for key in view:
                action = "drop" if key in dropped else "keep"
                if only in (None, action):
                    yield key, action, *dropped.get(key, (key, None, None))[1:]

        output.emit(("key", "action", "duplicate_of", "score"), rows(), style)
        kept = output.counted(len(view) - len(dropped), "set")
        output.say(f"keep {kept}, drop {len(dropped):,}")


def _joined(
    view: lshdb.Snapshot, verb: str, threshold: float, metric: Any, method: Any, has_bar: bool
) -> Iterator[Any]:
    """What the view's verb of this name gives."""
    from lshdb.jobs.dedup.indexed import stages

    with intake.shown() as progress:
        tell = stages(Listener(progress=progress if has_bar else None))
        yield from view._join(methodcaller(verb), threshold, metric, method, tell)


@click.command()
@flags.index
@_threshold
@click.option("--metric", type=click.Choice(flags.METRICS), default="jaccard", show_default=True)
@_method
@flags.style
def pairs(index: str, threshold: float, metric: Any, method: Any, style: str | None) -> None:
    """List every pair of similar sets, once.

    \b
    Example:
      lshdb pairs docs.lshdb --threshold 0.9 --csv > pairs.csv
    """
    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        # A bar would be drawn over the rows that go to a terminal meanwhile.
        found = _joined(view, "pairs", threshold, metric, method, not sys.stdout.isatty())
        output.say(output.counted(output.emit(("a", "b", "score"), found, style), "pair"))


@click.command()
@flags.index
@_threshold
@_method
@flags.style
def clusters(index: str, threshold: float, method: Any, style: str | None) -> None:
    """List the groups of sets that similar pairs join.

    Two sets in a group may be joined only through others. To drop duplicates, use `dedup`.

    \b
    Example:
      lshdb clusters docs.lshdb --threshold 0.8
    """
    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        groups = list(_joined(view, "clusters", threshold, "jaccard", method, True))
        rows = ((number, key) for number, keys in enumerate(groups, 1) for key in keys)
        output.emit(("cluster", "key"), rows, style)
        output.say(output.counted(len(groups), "cluster"))
