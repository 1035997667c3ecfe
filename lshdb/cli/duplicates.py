"""`lshdb dedup`, `lshdb pairs` and `lshdb clusters`."""

from collections.abc import Iterator
from typing import Any

import click

import lshdb
from lshdb.cli import flags, output

_threshold = click.option(
    "--threshold", type=float, default=0.8, show_default=True, help="The least similarity."
)
_method = click.option(
    "--method",
    type=click.Choice(["auto", "exact", "minhash"]),
    default="auto",
    help="How to find candidates. Every pair is verified.",
)


@click.command()
@flags.index
@_threshold
@_method
@click.option("--only", type=click.Choice(["keep", "drop"]), help="List only these keys.")
@flags.style
def dedup(index: str, threshold: float, method: Any, only: str | None, style: str | None) -> None:
    """List which sets to keep, and which near-duplicates to drop.

    Each dropped set reaches the Jaccard threshold with the kept set named beside it. The index is
    not changed.

    \b
    Example:
      lshdb dedup docs.lshdb --threshold 0.8
      lshdb dedup docs.lshdb --only keep --csv > keep.csv
    """
    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        with output.progress("comparing"):
            dropped = {row[0]: row for row in view.duplicates(threshold, method=method)}

        def rows() -> Iterator[tuple[Any, ...]]:
            for key in view:
                action = "drop" if key in dropped else "keep"
                if only in (None, action):
                    yield key, action, *dropped.get(key, (key, None, None))[1:]

        output.emit(("key", "action", "duplicate_of", "score"), rows(), style)
        kept = output.counted(len(view) - len(dropped), "set")
        output.say(f"keep {kept}, drop {len(dropped):,}")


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
        found = view.pairs(threshold, metric=metric, method=method)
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
        with output.progress("comparing"):
            groups = list(view.clusters(threshold, method=method))
        rows = ((number, key) for number, keys in enumerate(groups, 1) for key in keys)
        output.emit(("cluster", "key"), rows, style)
        output.say(output.counted(len(groups), "cluster"))
