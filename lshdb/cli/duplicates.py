"""`lshdb dedup`, `lshdb pairs` and `lshdb clusters`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import lshdb
from lshdb.cli import flags, output, reporting
from lshdb.cli import where as where_flags
from lshdb.files import Listener, Options

if TYPE_CHECKING:
    from lshdb.jobs.dedup.near_duplicates import DedupRules

_threshold = click.option(
    "--threshold", type=float, default=0.8, show_default=True, help="The least similarity."
)
_method = click.option(
    "--method",
    type=click.Choice(["auto", "exact", "minhash"]),
    default="auto",
    help="How to find an index's candidates. Every pair is verified.",
)
_reading = flags.reading_options(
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
@click.option("--loose", is_flag=True, help="Drop by the whole row's score alone, templates too.")
@click.option("--strict", is_flag=True, help="Keep every row that has words of its own.")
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
@click.option("--aligned", is_flag=True, help="The files' rows belong together, and go together.")
@click.option("--mark", is_flag=True, help="Drop nothing, and add dedup_group and dedup_kept.")
@click.option("--dropped", metavar="FILE", help="Write a table of what was dropped, and why.")
@click.option("--report", metavar="FILE.html", help="Write a page to check the drops by.")
@_reading
@_method
@click.option("--only", type=click.Choice(["keep", "drop"]), help="For an index: only these keys.")
@where_flags.options
@flags.style
def dedup(
    paths: tuple[str, ...],
    out: str | None,
    threshold: float,
    loose: bool,
    strict: bool,
    reading: Options,
    method: Any,
    only: str | None,
    where: tuple[str, ...],
    where_any: tuple[str, ...],
    style: str | None,
    **given: Any,
) -> None:
    """Drop the near-duplicates from files, or list those of an index.

    Each dropped row reaches the Jaccard threshold, on runs of three words, with a row that is
    kept, and has no content of its own. OUT is the input less those rows, in the same format.
    Neither files nor an index change.

    \b
    Example:
      lshdb dedup docs.jsonl -o clean.jsonl --dropped dropped.csv --report report.html
      lshdb dedup today.csv -o new.csv --against archive.lshdb --add
      lshdb dedup train/ -o clean/ --containing test.jsonl
      lshdb dedup train.en train.de -o clean/ --aligned
      lshdb dedup docs.lshdb --only keep --csv > keep.csv
    """
    from lshdb.jobs.dedup import dedup
    from lshdb.jobs.dedup.arguments import checked_rules, is_index

    chosen = {name: value for name, value in given.items() if value not in (None, (), False)}
    is_for_files = out is not None or chosen or reading != Options()
    # What is neither a file nor a folder of them is a missing index, unless a flag says otherwise.
    if len(paths) == 1 and not is_for_files and (is_index(paths[0]) or _is_vacant(paths[0])):
        rules = checked_rules(threshold, loose, strict, "first")
        return _list_duplicates(paths[0], rules, method, only, where, where_any, style)
    if indexes := list(filter(is_index, paths)):
        raise click.UsageError(
            f"{indexes[0]} is an index, whose duplicates are only listed: pass it alone, with no "
            "flag for files; or pass the files, and it with --against"
        )
    if where or where_any:
        raise click.UsageError("--where is for an index, not for files")
    if only or style or method != "auto":
        raise click.UsageError("--only, --method, --json and --csv are for an index, not for files")
    if out is None and chosen.keys().isdisjoint(("dropped", "report", "add")):
        raise click.UsageError("name the cleaned file with -o OUT; -o - is standard output")
    for name in chosen.keys() & {"against", "containing"}:
        chosen[name] = list(map(_TypedPath, chosen[name]))
    with reporting.progress_callback() as progress:
        options = {"threshold": threshold, "loose": loose, "strict": strict, **chosen}
        dedup(list(map(_TypedPath, paths)), out, progress=progress, **options, **reading.keywords())


class _TypedPath(str):
    """A path exactly as it was typed.

    In a list, a plain string would be taken for a text, and a `Path` turns `./-` into `-`.
    """

    def __fspath__(self) -> str:
        return str(self)


def _is_vacant(path: str) -> bool:
    """Returns whether there is nothing at this path, or only an empty folder."""
    place = Path(path)
    return path != "-" and (not place.exists() or (place.is_dir() and not any(place.iterdir())))


def _list_duplicates(
    index: str,
    rules: DedupRules,
    method: Any,
    only: str | None,
    where: tuple[str, ...],
    where_any: tuple[str, ...],
    style: str | None,
) -> None:
    """Prints for each key of an index whether to keep or drop it, and what a drop duplicates.

    `only` restricts the rows to one action, and the conditions to the sets that pass them. `style`
    is the format of the output.
    """
    from lshdb.internal.metadata import passing_keys
    from lshdb.jobs.dedup.own_duplicates import own_duplicates

    with lshdb.open(index, readonly=True) as db, db.snapshot() as snapshot:
        conditions = where_flags.metadata_filter(snapshot, where, where_any)
        keys = snapshot if conditions is None else passing_keys(snapshot, conditions)
        with reporting.progress_callback() as progress:
            listener = Listener(False, progress)
            found = own_duplicates(index, snapshot, rules, method, listener, conditions)
        dropped = {key: (kept_key, score) for key, kept_key, score in found}

        def rows() -> Iterator[tuple[Any, ...]]:
            for key in keys:
                action = "drop" if key in dropped else "keep"
                if only in (None, action):
                    kept_key, score = dropped.get(key, (None, None))
                    yield key, action, kept_key, score

        output.emit(("key", "action", "duplicate_of", "score"), rows(), style)
        kept = output.counted(len(keys) - len(dropped), "set")
        output.say(f"keep {kept}, drop {len(dropped):,}")


def _pairs_with_progress(
    snapshot: lshdb.Snapshot,
    threshold: float,
    metric: Any,
    method: Any,
    recall: float | None,
    where: dict[str, Any] | None,
) -> Iterator[Any]:
    """Yields what `snapshot.pairs` does, with a progress bar unless the rows go to a terminal."""
    from lshdb.internal import self_join
    from lshdb.jobs.dedup.indexes import join_progress

    with reporting.progress_callback() as progress:
        # A bar would be drawn over the rows that go to a terminal meanwhile.
        listener = Listener(progress=None if sys.stdout.isatty() else progress)
        yield from self_join.pairs(
            snapshot,
            threshold,
            metric=metric,
            method=method,
            recall=recall,
            where=where,
            progress=join_progress(listener),
        )


@click.command()
@flags.index
@_threshold
@click.option("--metric", type=click.Choice(flags.METRICS), default="jaccard", show_default=True)
@_method
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="CHANCE",
    help="Find each true pair with at least this chance.",
)
@where_flags.options
@flags.style
def pairs(
    index: str,
    threshold: float,
    metric: Any,
    method: Any,
    recall: float | None,
    where: tuple[str, ...],
    where_any: tuple[str, ...],
    style: str | None,
) -> None:
    """List every pair of similar sets, once.

    \b
    Example:
      lshdb pairs docs.lshdb --threshold 0.9 --csv > pairs.csv
    """
    with lshdb.open(index, readonly=True) as db, db.snapshot() as snapshot:
        conditions = where_flags.metadata_filter(snapshot, where, where_any)
        found = _pairs_with_progress(snapshot, threshold, metric, method, recall, conditions)
        output.say(output.counted(output.emit(("a", "b", "score"), found, style), "pair"))


@click.command()
@flags.index
@_threshold
@_method
@where_flags.options
@flags.style
def clusters(
    index: str,
    threshold: float,
    method: Any,
    where: tuple[str, ...],
    where_any: tuple[str, ...],
    style: str | None,
) -> None:
    """List the groups of sets that similar pairs join.

    Two sets in a group may be joined only through others. To drop duplicates, use `dedup`.

    \b
    Example:
      lshdb clusters docs.lshdb --threshold 0.8
    """
    from lshdb.internal import self_join
    from lshdb.jobs.dedup.indexes import join_progress

    with lshdb.open(index, readonly=True) as db, db.snapshot() as snapshot:
        conditions = where_flags.metadata_filter(snapshot, where, where_any)
        with reporting.progress_callback() as progress:
            on_join = join_progress(Listener(progress=progress))
            groups = self_join.clusters(
                snapshot, threshold, method=method, where=conditions, progress=on_join
            )
        rows = ((number, key) for number, keys in enumerate(groups, 1) for key in keys)
        output.emit(("cluster", "key"), rows, style)
        output.say(output.counted(len(groups), "cluster"))
