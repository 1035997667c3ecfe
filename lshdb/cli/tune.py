"""`lshdb tune`: measures band settings on a sample, against exact answers."""

from __future__ import annotations

import random
import shlex
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import click

import lshdb
from lshdb.cli import flags, output

Elements = frozenset[Any]

_MINHASH = ("2x16", "3x16", "4x16", "4x32", "5x25", "6x20", "8x16")
_ALSH = ("1x16", "1x32", "1x64", "1x128", "1x256", "2x64", "2x128")
_MAX_ELEMENTS = 4_000_000
_MIN_SETS = 10


class Trial(NamedTuple):
    """One setting's results. `recall` is None if no query had an exact hit to find."""

    method: str
    bands: str | None
    task: str
    recall: float | None
    median_ms: float
    bytes_per_set: int


def _grid(name: str, default: tuple[str, ...]) -> flags.Decorator:
    def spelt(text: str) -> str:
        if flags.bands(text) is None:
            raise ValueError("expected KxL, such as 4x32")
        return flags.spelt(flags.bands(text))

    text = f"Bands to try.  Repeatable.  [default: {' '.join(default)}]"
    return click.option(name, type=spelt, multiple=True, default=default, metavar="KxL", help=text)


def _count(name: str, default: int, help: str, least: int = 1) -> flags.Decorator:
    text = f"{help}  [default: {default}]"
    return click.option(name, type=click.IntRange(least), default=default, metavar="N", help=text)


@click.command()
@flags.index
@_count("--sample", 10_000, "Sets to sample.", _MIN_SETS)
@_count("--queries", 200, "How many of them to hold out as queries.")
@_count("-k", 10, "ALSH is judged on the top N by containment.")
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.8,
    show_default=True,
    help="MinHash is judged on the sets of at least this Jaccard similarity.",
)
@click.option(
    "--recall", type=click.FloatRange(0, 1), default=0.95, show_default=True, help="The aim."
)
@_grid("--minhash", _MINHASH)
@_grid("--alsh", _ALSH)
@click.option("--plot", type=click.Path(dir_okay=False), help="Also draw a chart, such as a.png.")
@flags.style
def tune(
    index: str,
    sample: int,
    queries: int,
    k: int,
    threshold: float,
    recall: float,
    minhash: tuple[str, ...],
    alsh: tuple[str, ...],
    plot: str | None,
    style: str | None,
) -> None:
    """Measure recall, latency and size for several (K, L).

    Builds trial indexes from a sample of INDEX, which is not changed, and ends with the `reindex`
    command for the cheapest tables that reach --recall.

    \b
    Example:
      lshdb tune docs.lshdb --threshold 0.7 --plot tune.png
    """
    if plot and not find_spec("matplotlib"):
        raise click.UsageError("--plot needs matplotlib: pip install 'lshdb[plot]'")
    with lshdb.open(index, readonly=True) as db, db.snapshot() as view:
        config, sets = db.config, _sample(view, sample)
    if len(sets) < _MIN_SETS:
        raise lshdb.StateError(f"tuning needs at least {_MIN_SETS} sets that are not empty")
    held_out = min(queries, len(sets) // 5)
    output.say(f"{held_out:,} queries against a sample of {len(sets) - held_out:,} other sets")
    with output.progress("measuring"):
        bench = _Bench(sets[:held_out], k, threshold)
        trials = list(bench.run(config, sets[held_out:], minhash, alsh))
    output.emit(Trial._fields, trials, style)
    advice = _advise(trials, recall, threshold)
    if plot:
        _plot(trials, plot)
    command = f"lshdb reindex {shlex.quote(index)} {advice}"
    if style is None:
        print(f"\n{output.printable(command)}")
    else:
        output.say(command)


def _sample(view: lshdb.Snapshot, count: int) -> list[Elements]:
    """Up to `count` sets at random, the same ones every time, without the empty ones."""
    rng = random.Random(0)
    positions = set(rng.sample(range(len(view)), min(count, len(view))))
    keys = [key for position, key in enumerate(view) if position in positions]
    rng.shuffle(keys)
    sets: list[Elements] = []
    total = 0
    for key in keys:
        if total > _MAX_ELEMENTS and len(sets) >= _MIN_SETS:
            break
        if elements := view.get(key):
            sets.append(elements)
            total += len(elements)
    return sets


class _Bench:
    """Puts the same queries to a trial index under each setting."""

    def __init__(self, queries: list[Elements], k: int, threshold: float) -> None:
        self._queries = queries
        self._tasks: dict[str, tuple[str, dict[str, Any]]] = {
            "minhash": (f"jaccard >= {threshold:g}", {"metric": "jaccard", "threshold": threshold}),
            "alsh": (f"containment top {k}", {"k": k}),
        }
        self._exact: dict[str, list[list[lshdb.Hit]]] = {}

    def run(
        self,
        config: lshdb.Config,
        sets: list[Elements],
        minhash: tuple[str, ...],
        alsh: tuple[str, ...],
    ) -> Iterator[Trial]:
        config = replace(config, postings=True, minhash=None, alsh=None, keep_elements=False)
        trials: dict[str, list[Trial]] = {"minhash": [], "alsh": []}
        with (
            tempfile.TemporaryDirectory(prefix="lshdb-tune-") as folder,
            lshdb.open(Path(folder, "trial"), create=True, config=config) as db,
        ):
            db.put_many(enumerate(sets))
            for table in trials:
                trials[table].append(self._measure(db, table, None))
            for pair in zip_longest(minhash, alsh):
                chosen = {table: text for table, text in zip(trials, pair, strict=True) if text}
                bands: dict[str, Any] = {table: flags.bands(text) for table, text in chosen.items()}
                db.reindex(replace(config, postings=False, **bands))
                for table, text in chosen.items():
                    trials[table].append(self._measure(db, table, text))
        yield from trials["minhash"] + trials["alsh"]

    def _measure(self, db: lshdb.Index, table: str, bands: str | None) -> Trial:
        """The task of `table`, done with those bands or, with none, exactly."""
        task, arguments = self._tasks[table]
        method: Any = table if bands else "exact"
        answers, seconds = [], []
        for query in self._queries:
            started = time.perf_counter()
            answers.append(db.search(query, method=method, **arguments))
            seconds.append(time.perf_counter() - started)
        exact = self._exact.setdefault(table, answers)
        # A hit that ties with the last exact one is as good as it.
        recalls = [
            sum(hit.score >= best[-1].score for hit in hits) / len(best)
            for hits, best in zip(answers, exact, strict=True)
            if best
        ]
        size = db.stats().tables[table if bands else "postings"].bytes
        recall = statistics.fmean(recalls) if recalls else None
        return Trial(
            method, bands, task, recall, 1000 * statistics.median(seconds), size // len(db)
        )


def _advise(trials: list[Trial], aim: float, threshold: float) -> str:
    """The flags for each table's cheapest setting that reaches `aim`, or else for its best."""
    from lshdb.sketch import band_recall

    def recall(trial: Trial) -> float:
        bands = flags.bands(trial.bands or "off")
        if trial.method == "alsh" or bands is None:
            return trial.recall or 0.0
        # A sample has few near-duplicates, mostly easy ones: theory must agree at the threshold.
        chance = band_recall(threshold, bands.rows, bands.count)
        return chance if trial.recall is None else min(chance, trial.recall)

    advice = []
    for method in ("minhash", "alsh"):
        tried = [trial for trial in trials if trial.method == method]
        if enough := [trial for trial in tried if recall(trial) >= aim]:
            # Size alone would favour few rows, whose false candidates make searches slow.
            best = min(enough, key=lambda trial: trial.bytes_per_set * trial.median_ms)
        else:
            best = max(tried, key=recall)
            output.say(f"no {method} setting reaches recall {aim:g}; exact search misses nothing")
        advice.append(f"--{method} {best.bands}")
    return " ".join(advice)


def _plot(trials: list[Trial], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    tasks = list(dict.fromkeys(trial.task for trial in trials))
    costs = {"median_ms": "median latency (ms)", "bytes_per_set": "table size (bytes a set)"}
    for task, row in zip(tasks, figure.subplots(2, 2), strict=True):
        for (cost, label), axes in zip(costs.items(), row, strict=True):
            axes.set(title=task, xlabel=label, ylabel="recall", ylim=(0, 1.1))
            for trial in trials:
                if trial.task == task and trial.recall is not None:
                    point = (getattr(trial, cost), trial.recall)
                    axes.scatter(*point, color="C0" if trial.bands else "C1")
                    axes.annotate(trial.bands or "exact", point, (0, 5), textcoords="offset points")
    try:
        figure.savefig(path)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--plot") from None
