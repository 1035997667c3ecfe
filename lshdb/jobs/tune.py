"""`lshdb.tune`: measures band settings on a sample, against exact answers."""

import os
import random
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from lshdb.config import Bands, Config
from lshdb.errors import InvalidTypeError, InvalidValueError, StateError
from lshdb.files import Listener, OnProgress
from lshdb.index import Index
from lshdb.index import open as open_index
from lshdb.jobs import settings
from lshdb.limits import real, whole
from lshdb.search.hits import Hit
from lshdb.sketch import band_recall
from lshdb.snapshot import Snapshot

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


class Tuned(NamedTuple):
    """Every trial, and the index's config with the advised bands, to pass to `reindex`."""

    trials: list[Trial]
    config: Config


def tune(
    index: str | os.PathLike[str] | Index,
    *,
    sample: int = 10_000,
    queries: int = 200,
    k: int = 10,
    threshold: float = 0.8,
    recall: float = 0.95,
    minhash: Sequence[Bands | str] = _MINHASH,
    alsh: Sequence[Bands | str] = _ALSH,
    plot: str | os.PathLike[str] | None = None,
    progress: OnProgress = None,
) -> Tuned:
    """Measure recall, latency and size for several bands, on a sample. The index is not changed.

    `minhash` bands are judged on the sets at Jaccard `threshold` or more, and `alsh` bands on the
    top `k` by containment. The advice is the cheapest of each that reaches `recall`.
    """
    sample, queries = whole("sample", sample, _MIN_SETS), whole("queries", queries, 1)
    k, threshold, recall = (
        whole("k", k, 1),
        real("threshold", threshold, 1),
        real("recall", recall, 1),
    )
    grids = _grid("minhash", minhash), _grid("alsh", alsh)
    if plot and not find_spec("matplotlib"):
        raise InvalidValueError("a plot needs matplotlib: pip install 'lshdb[plot]'")
    opened = nullcontext(index) if isinstance(index, Index) else open_index(index, readonly=True)
    with opened as db, db.snapshot() as view:
        config, sets = db.config, _sample(view, sample)
    if len(sets) < _MIN_SETS:
        raise StateError(f"tuning needs at least {_MIN_SETS} sets that are not empty")
    held_out = min(queries, len(sets) // 5)
    listener = Listener(progress=progress)
    listener.say(f"{held_out:,} queries against a sample of {len(sets) - held_out:,} other sets")
    listener.stage("measuring")
    trials = list(_Bench(sets[:held_out], k, threshold).run(config, sets[held_out:], *grids))
    if plot:
        _plot(trials, plot)
    return Tuned(trials, replace(config, **_advise(trials, recall, threshold)))


def _grid(name: str, given: Sequence[Bands | str]) -> tuple[str, ...]:
    """The bands to try, each as KxL."""
    several = [given] if isinstance(given, str | Bands) else given
    found = [settings.parsed(name, bands) for bands in several]
    if not found or not all(isinstance(bands, Bands) for bands in found):
        raise InvalidTypeError(f"{name} must list bands to try, such as 4x32; got {given!r:.60}")
    return tuple(map(settings.spelt, found))


def _sample(view: Snapshot, count: int) -> list[Elements]:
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
        self._exact: dict[str, list[list[Hit]]] = {}

    def run(
        self,
        config: Config,
        sets: list[Elements],
        minhash: tuple[str, ...],
        alsh: tuple[str, ...],
    ) -> Iterator[Trial]:
        config = replace(config, postings=True, minhash=None, alsh=None, keep_elements=False)
        trials: dict[str, list[Trial]] = {"minhash": [], "alsh": []}
        with (
            tempfile.TemporaryDirectory(prefix="lshdb-tune-") as folder,
            open_index(Path(folder, "trial"), create=True, config=config) as db,
        ):
            db.put_many(enumerate(sets))
            for table in trials:
                trials[table].append(self._measure(db, table, None))
            for pair in zip_longest(minhash, alsh):
                chosen = {table: text for table, text in zip(trials, pair, strict=True) if text}
                bands: dict[str, Any] = {
                    table: settings.bands(text) for table, text in chosen.items()
                }
                db.reindex(replace(config, postings=False, **bands))
                for table, text in chosen.items():
                    trials[table].append(self._measure(db, table, text))
        yield from trials["minhash"] + trials["alsh"]

    def _measure(self, db: Index, table: str, bands: str | None) -> Trial:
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


def _advise(trials: list[Trial], aim: float, threshold: float) -> dict[str, Any]:
    """Each table's cheapest setting that reaches `aim`, or else its best."""

    def recall(trial: Trial) -> float:
        bands = settings.bands(trial.bands or "off")
        if trial.method == "alsh" or bands is None:
            return trial.recall or 0.0
        # A sample has few near-duplicates, mostly easy ones: theory must agree at the threshold.
        chance = band_recall(threshold, bands.rows, bands.count)
        return chance if trial.recall is None else min(chance, trial.recall)

    advice = {}
    for method in ("minhash", "alsh"):
        tried = [trial for trial in trials if trial.method == method]
        if enough := [trial for trial in tried if recall(trial) >= aim]:
            # Size alone would favour few rows, whose false candidates make searches slow.
            best = min(enough, key=lambda trial: trial.bytes_per_set * trial.median_ms)
        else:
            best = max(tried, key=recall)
            message = f"no {method} setting reaches recall {aim:g}; exact search misses nothing"
            warnings.warn(message, stacklevel=3)
        advice[method] = settings.bands(best.bands or "off")
    return advice


def _plot(trials: list[Trial], path: str | os.PathLike[str]) -> None:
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
        raise InvalidValueError(f"cannot draw {path}: {error}") from None
