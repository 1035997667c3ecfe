"""`lshdb.tune`: measures band settings on a sample, against exact answers."""

import os
import random
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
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
from lshdb.keywords import suggests_keywords
from lshdb.limits import checked_float, checked_int
from lshdb.sketch import band_recall
from lshdb.snapshot import Snapshot

_MINHASH_BANDS = ("2x16", "3x16", "4x16", "4x32", "5x25", "6x20", "8x16")
_ALSH_BANDS = ("1x16", "1x32", "1x64", "1x128", "1x256", "2x64", "2x128")
_MAX_ELEMENTS = 4_000_000  # The sample is held in memory, so it ends early at this size.
_MIN_SETS = 10
_PROMISES = (0.5, 0.8, 0.95, 0.99)  # the recalls at which the advised ALSH bands are also timed


class Trial(NamedTuple):
    """The measurements of one search method, with one setting, on the sample.

    - `method`: "minhash", "alsh", or "exact" for the baseline.
    - `bands`: L bands of K rows as "KxL", or None for the baseline.
    - `task`: the search that was measured, such as "jaccard >= 0.8". It names the recall that was
      promised, if that was not the aim.
    - `recall`: the mean share of the exact hits that were found; None if no query had any.
    - `median_ms`: the median time of a search, in milliseconds.
    - `bytes_per_set`: the size of the method's table, divided by the number of sets.
    """

    method: str
    bands: str | None
    task: str
    recall: float | None
    median_ms: float
    bytes_per_set: int


class Tuned(NamedTuple):
    """What `tune` measured and advises.

    - `trials`: a `Trial` for each setting, and for exact search on each of the two tasks; then
      one for the advised ALSH bands at each of some other promised recalls.
    - `config`: the index's config with the advised bands, to pass to `Index.reindex`.
    """

    trials: list[Trial]
    config: Config


# Pickles name the classes by these earlier names.


@suggests_keywords
def tune(
    index: str | os.PathLike[str] | Index,
    *,
    sample: int = 10_000,
    queries: int = 200,
    k: int = 10,
    threshold: float = 0.8,
    recall: float = 0.95,
    minhash: Sequence[Bands | str] = _MINHASH_BANDS,
    alsh: Sequence[Bands | str] = _ALSH_BANDS,
    plot: str | os.PathLike[str] | None = None,
    progress: OnProgress = None,
) -> Tuned:
    """Measures recall, latency and size for several bands, and advises which to use.

    It builds temporary indexes from a sample of the index, which is not changed. For each of
    MinHash and ALSH, the advice is the setting that reaches `recall` with the least product of size
    and latency. If none reaches it, the advice is the one with the best recall, with a warning. A
    last note to `progress` says whether the ALSH table is worth keeping at all.

    - `index`: an open index or its path. It must keep its elements.
    - `sample`: the most sets to draw. Fewer are drawn if they are very large.
    - `queries`: how many of those to hold out as queries; at most a fifth of them are.
    - `k`: ALSH is judged on finding the top `k` sets by containment.
    - `threshold`: MinHash is judged on finding the sets of at least this Jaccard similarity.
    - `recall`: the share of the exact hits that a setting should find. ALSH is asked to promise
      it, so its settings differ mostly in time and size.
    - `minhash`, `alsh`: the settings to try, each a `Bands` or "KxL" for L bands of K rows.
    - `plot`: a file, such as "tune.png", in which to draw the trials. It needs matplotlib.
    - `progress`: a function that is called with a `Progress` at each stage and note.

    Returns the trials and the advised config. Raises `StateError` if the sample has fewer than ten
    sets that are not empty.
    """
    sample, queries = checked_int("sample", sample, _MIN_SETS), checked_int("queries", queries, 1)
    k = checked_int("k", k, 1)
    threshold, recall = checked_float("threshold", threshold, 1), checked_float("recall", recall, 1)
    minhash_bands, alsh_bands = _bands_to_try("minhash", minhash), _bands_to_try("alsh", alsh)
    if plot and not find_spec("matplotlib"):
        raise InvalidValueError("a plot needs matplotlib: pip install 'lshdb[plot]'")
    opened = nullcontext(index) if isinstance(index, Index) else open_index(index, readonly=True)
    with opened as db, db.snapshot() as snapshot:
        config, sets = db.config, _sample(snapshot, sample)
    if len(sets) < _MIN_SETS:
        raise StateError(f"tuning needs at least {_MIN_SETS} sets that are not empty")
    held_out = min(queries, len(sets) // 5)
    listener = Listener(progress=progress)
    listener.say(f"{held_out:,} queries against a sample of {len(sets) - held_out:,} other sets")
    listener.stage("measuring")
    benchmark = _Benchmark(sets[:held_out], k, threshold, recall)
    trials = benchmark.run(config, sets[held_out:], minhash_bands, alsh_bands)
    advised = replace(config, **_advise(trials, recall, threshold))
    listener.say(_verdict(trials, settings.format_setting(advised.alsh)))
    trials += benchmark.other_promises(advised, sets[held_out:])
    if plot:
        _plot(trials, plot)
    return Tuned(trials, advised)


def _bands_to_try(name: str, given: Sequence[Bands | str]) -> tuple[str, ...]:
    """Checks the argument `name`, one setting of bands or several, and returns each as KxL."""
    several = [given] if isinstance(given, str | Bands) else given
    found = [settings.parse_setting(name, bands) for bands in several]
    if not found or not all(isinstance(bands, Bands) for bands in found):
        raise InvalidTypeError(f"{name} must list bands to try, such as 4x32; got {given!r:.60}")
    return tuple(map(settings.format_setting, found))


def _sample(snapshot: Snapshot, count: int) -> list[frozenset[Any]]:
    """Returns the elements of up to `count` random sets, leaving out the empty ones.

    The same index always gives the same sample. It is cut short if the sets are very large.
    """
    rng = random.Random(0)
    positions = set(rng.sample(range(len(snapshot)), min(count, len(snapshot))))
    keys = [key for position, key in enumerate(snapshot) if position in positions]
    rng.shuffle(keys)
    sets: list[frozenset[Any]] = []
    total = 0
    for key in keys:
        if total > _MAX_ELEMENTS and len(sets) >= _MIN_SETS:
            break
        if elements := snapshot.get(key):
            sets.append(elements)
            total += len(elements)
    return sets


class _Benchmark:
    """Runs the same queries on a temporary index under each setting of bands."""

    def __init__(
        self, queries: list[frozenset[Any]], k: int, threshold: float, recall: float
    ) -> None:
        self._queries, self._recall = queries, recall
        self._tasks: dict[str, tuple[str, dict[str, Any]]] = {
            "minhash": (f"jaccard >= {threshold:g}", {"metric": "jaccard", "threshold": threshold}),
            "alsh": (f"containment top {k}", {"k": k, "recall": recall or None}),
        }
        self._exact_scores: dict[str, list[list[float]]] = {}

    def run(
        self,
        config: Config,
        sets: list[frozenset[Any]],
        minhash: tuple[str, ...],
        alsh: tuple[str, ...],
    ) -> list[Trial]:
        """Indexes the sets, and returns the trials of the `minhash` bands and then of the `alsh`.

        Each of the two series begins with a trial of exact search, as its baseline.
        """
        config = replace(config, postings=True, minhash=None, alsh=None, keep_elements=False)
        trials: dict[str, list[Trial]] = {"minhash": [], "alsh": []}
        with _trial_index(config, sets) as db:
            for table in trials:
                trials[table].append(self._measure(db, table, None))
            for pair in zip_longest(minhash, alsh):
                chosen = {table: text for table, text in zip(trials, pair, strict=True) if text}
                bands: dict[str, Any] = {
                    table: settings.parse_bands(text) for table, text in chosen.items()
                }
                db.reindex(replace(config, postings=False, **bands))
                for table, text in chosen.items():
                    trials[table].append(self._measure(db, table, text))
        return trials["minhash"] + trials["alsh"]

    def other_promises(self, config: Config, sets: list[frozenset[Any]]) -> list[Trial]:
        """Returns trials of the config's ALSH bands at other recalls than the aim, after `run`."""
        config = replace(config, postings=False, minhash=None, keep_elements=False)
        bands = settings.format_setting(config.alsh)
        with _trial_index(config, sets) as db:
            others = (promise for promise in _PROMISES if promise != self._recall)
            return [self._measure(db, "alsh", bands, promise) for promise in others]

    def _measure(
        self, db: Index, table: str, bands: str | None, promise: float | None = None
    ) -> Trial:
        """Times the queries on the task of `table`, "minhash" or "alsh", and returns the trial.

        `bands` names the setting that `db` has now. None measures exact search, which must come
        first, since the later trials' recall is judged against its answers. `promise` is a recall
        to ask for in place of the aim.
        """
        task, arguments = self._tasks[table]
        if promise is not None:
            task, arguments = f"{task}, recall {promise:g}", {**arguments, "recall": promise}
        method: Any = table if bands else "exact"
        answers, seconds = [], []
        for query in self._queries:
            started = time.perf_counter()
            answers.append(db.search(query, method=method, **arguments))
            seconds.append(time.perf_counter() - started)
        scores = [[hit.score for hit in hits] for hits in answers]
        exact = self._exact_scores.setdefault(table, scores)
        # A hit that ties with the last exact one is as good as it.
        recalls = [
            sum(1 for score in found if score >= best[-1]) / len(best)
            for found, best in zip(scores, exact, strict=True)
            if best
        ]
        size = db.stats().tables[table if bands else "postings"].bytes
        recall = statistics.fmean(recalls) if recalls else None
        median_ms = 1000 * statistics.median(seconds)
        return Trial(method, bands, task, recall, median_ms, size // len(db))


@contextmanager
def _trial_index(config: Config, sets: list[frozenset[Any]]) -> Iterator[Index]:
    """Lends a temporary index of the sets, which has this config."""
    with (
        tempfile.TemporaryDirectory(prefix="lshdb-tune-") as folder,
        open_index(Path(folder, "trial"), create=True, config=config) as db,
    ):
        db.put_many(enumerate(sets))
        yield db


def _verdict(trials: list[Trial], bands: str) -> str:
    """Returns in words whether the ALSH table with these bands is worth keeping, by the trials."""
    alsh = next(trial for trial in trials if (trial.method, trial.bands) == ("alsh", bands))
    exact = next(trial for trial in trials if (trial.method, trial.task) == ("exact", alsh.task))
    figures = (
        f"{bands} takes {alsh.median_ms:.2g} ms and {alsh.bytes_per_set:,} bytes a set, and the "
        f"postings {exact.median_ms:.2g} ms and {exact.bytes_per_set:,} bytes"
    )
    if alsh.bytes_per_set >= exact.bytes_per_set and alsh.median_ms >= exact.median_ms:
        return f"ALSH is not worth its table here, and can be turned off: {figures}"
    saved = "space" if alsh.median_ms >= exact.median_ms else "time"
    return f"ALSH is worth its table only in place of the postings, to save {saved}: {figures}"


def _advise(trials: list[Trial], target: float, threshold: float) -> dict[str, Any]:
    """Returns the advised `Bands` under the keys "minhash" and "alsh".

    Each is the cheapest setting whose recall reaches `target`; or, with a warning, the one whose
    recall is best. `threshold` is the Jaccard similarity at which MinHash was tried.
    """

    def recall(trial: Trial) -> float:
        """Returns the measured recall; for MinHash, no more than theory gives at the threshold."""
        bands = settings.parse_bands(trial.bands or "off")
        if trial.method == "alsh" or bands is None:
            return trial.recall or 0.0
        # A sample has few near-duplicates, mostly easy ones: theory must agree at the threshold.
        chance = band_recall(threshold, bands.rows, bands.count)
        return chance if trial.recall is None else min(chance, trial.recall)

    advice = {}
    for method in ("minhash", "alsh"):
        tried = [trial for trial in trials if trial.method == method]
        if enough := [trial for trial in tried if recall(trial) >= target]:
            # Size alone would favour few rows, whose false candidates make searches slow.
            best = min(enough, key=lambda trial: trial.bytes_per_set * trial.median_ms)
        else:
            best = max(tried, key=recall)
            message = f"no {method} setting reaches recall {target:g}; exact search misses nothing"
            warnings.warn(message, stacklevel=4)  # The caller of `tune`, beyond its decorator.
        advice[method] = settings.parse_bands(best.bands or "off")
    return advice


def _plot(trials: list[Trial], path: str | os.PathLike[str]) -> None:
    """Draws each task's recall against latency and against size, in the image file `path`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    tasks = [trial.task for trial in trials if trial.method == "exact"]
    costs = {"median_ms": "median latency (ms)", "bytes_per_set": "table size (bytes a set)"}
    for task, row in zip(tasks, figure.subplots(2, 2), strict=True):
        for (cost, label), axes in zip(costs.items(), row, strict=True):
            axes.set(title=task, xlabel=label, ylabel="recall", ylim=(0, 1.1))
            for trial in trials:
                if trial.task.startswith(task) and trial.recall is not None:
                    point = (getattr(trial, cost), trial.recall)
                    axes.scatter(*point, color="C0" if trial.bands else "C1")
                    name = (trial.bands or "exact") + trial.task.removeprefix(task)
                    axes.annotate(name, point, (0, 5), textcoords="offset points")
    try:
        figure.savefig(path)
    except ValueError as error:
        raise InvalidValueError(f"cannot draw {path}: {error}") from None
