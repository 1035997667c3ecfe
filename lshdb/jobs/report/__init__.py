"""The HTML reports of `dedup` and `match`: one file each, for a person to judge the result by.

marks    what to show of two texts, and what to mark
page     the HTML, and the only place where users' text enters it
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lshdb.files.output import Output
from lshdb.files.output.cells import as_text
from lshdb.jobs.report import marks, page
from lshdb.jobs.report.page import Bar, Side

_SAMPLES = 4  # Pairs shown for each tenth of the scores.
_SLACK = 1e-6  # 0.85 must not fall into the bar below it, even from a 32-bit float.


class Row(NamedTuple):
    """A record: where it is, in words, and the fields that were compared."""

    where: str
    cells: Mapping[str, Any]


class Pair(NamedTuple):
    """Two records and their score. For `dedup`, `right` was dropped because of `left`."""

    left: Row
    right: Row
    score: float


class Group(NamedTuple):
    """How many records a group has, and its first few."""

    size: int
    rows: Sequence[Row]


def write_dedup_report(
    output: Output,
    *,
    source: str,
    counts: Mapping[str, int],
    settings: Mapping[str, str],
    threshold: float,
    scores: ArrayLike,
    groups: Sequence[Group],
    pairs: Sequence[Pair],
    passages: Sequence[Pair] = (),
    notes: Sequence[str] = (),
) -> None:
    """Report on the drops: `scores` has every one's, and `pairs` the least similar.

    In `passages`, the left of each pair is a passage that its right contains.
    """
    values = np.asarray(scores, float)
    parts = [page.summary(counts, settings, notes)]
    if len(values):
        about = "How alike each dropped row is to the row that was kept in its place."
        parts += [page.heading("Scores", about), page.histogram(_drop_bars(values, threshold))]
    elif not passages:
        about = f"No row has a score of {threshold:g} or more with another."
        parts.append(page.heading("No duplicates", about))
    if pairs:
        about = (
            "The closest calls come first, with their differences marked. If these are not "
            "duplicates, raise the threshold."
        )
        parts.append(page.heading("Least similar drops", about))
        parts += map(_drop, sorted(pairs, key=lambda pair: pair.score))
    parts += _groups(groups, "One row of each was kept.", "Kept")
    if passages:
        about = "Some of the rows that were dropped for a passage, which is marked in them."
        parts += [page.heading("Contained passages", about), *map(_passage, passages)]
    with output.open() as stream:
        stream.write(page.document(f"Duplicates in {source}", parts))


def write_match_report(
    output: Output,
    *,
    source: str,
    counts: Mapping[str, int],
    settings: Mapping[str, str],
    threshold: float,
    scores: ArrayLike,
    pair_at: Callable[[int], Pair],
    groups: Sequence[Group] = (),
    notes: Sequence[str] = (),
) -> None:
    """Report on pairs at every score, those under the threshold too.

    `pair_at` gives the pair at a position in `scores`, and is asked for only a few.
    """
    values = np.asarray(scores, float)
    parts = [page.summary(counts, settings, notes)]
    if len(values):
        about = (
            "A best hit need not be a match: a record with no partner still has a nearest one. "
            "Read down the samples, and set the threshold where the pairs stop being right. "
            "A bar leads to its samples."
        )
        chart = page.histogram(_match_bars(values, threshold), threshold or None)
        parts += [page.heading("Scores", about), chart]
        about = "Spread evenly over each range. The words that both records have are marked."
        parts += [page.heading("Sample pairs", about), *_samples(values, threshold, pair_at)]
    else:
        parts.append(page.heading("No pairs", "No record has anything in common with another."))
    parts += _groups(groups, "The records of a group were taken for the same thing.", "")
    with output.open() as stream:
        stream.write(page.document(f"Matches: {source}", parts))


def _steps(scores: ArrayLike, parts: int) -> Any:
    """Which of so many equal parts of 0 to 1 each score is in. 1 itself is in the last."""
    return np.clip(np.floor((np.asarray(scores) + _SLACK) * parts), 0, parts - 1).astype(int)


def _drop_bars(scores: Any, threshold: float) -> list[Bar]:
    parts = next(n for n in (200, 100, 50, 20) if (1 - threshold) * n < 20 + _SLACK)
    near = _steps(scores[scores < 1], parts)
    sizes = np.bincount(near, minlength=parts).tolist()
    first = int(near.min(initial=_steps(min(threshold, 0.95), parts)))
    bars = [
        Bar(sizes[at], f"{at / parts:g}" * (at % 2 == 0), f"{at / parts:g} to {(at + 1) / parts:g}")
        for at in range(first, parts)
    ]
    return [*bars, Bar(len(scores) - len(near), "1", "exactly 1", "apart")]


def _match_bars(scores: Any, threshold: float) -> list[Bar]:
    return [
        Bar(
            size,
            f"{at / 20:g}" * (at % 2 == 0),
            f"{at / 20:g} to {(at + 1) / 20:g}",
            "under" if (at + 1) / 20 <= threshold else "",
            f"from-{at // 2}",
        )
        for at, size in enumerate(np.bincount(_steps(scores, 20), minlength=20).tolist())
    ]


def _samples(scores: Any, threshold: float, pair_at: Callable[[int], Pair]) -> Iterator[str]:
    order = np.argsort(-scores, kind="stable")
    tenths, above = _steps(scores[order], 10), 0
    for tenth in range(9, -1, -1):
        if not len(positions := order[tenths == tenth]):
            continue
        above += len(positions)
        remark = (
            f"{_counted(len(positions), 'pair')}. A threshold of {tenth / 10:g} keeps "
            f"{above:,} of {len(scores):,} ({above / len(scores):.0%})."
        )
        yield page.subheading(f"{tenth / 10:g} to {(tenth + 1) / 10:g}", remark, f"from-{tenth}")
        spread = (np.arange(_SAMPLES) + 0.5) * len(positions) // _SAMPLES
        for position in positions[np.unique(spread.astype(int))].tolist():
            yield _match(pair_at(position), threshold)


def _drop(pair: Pair) -> str:
    kept, dropped = _texts(pair.left), _texts(pair.right)
    if len(kept) == len(dropped) == 1:  # The older file may call its text something else.
        kept = dict(zip(dropped, kept.values(), strict=True))
    both = {
        name: marks.differences(kept.get(name, ""), dropped.get(name, ""))
        for name in kept | dropped
    }
    left = Side("Kept", pair.left.where, {name: both[name][0] for name in both}, "left")
    right = Side("Dropped", pair.right.where, {name: both[name][1] for name in both}, "right")
    return page.card(_score(pair.score), [left, right])


def _passage(pair: Pair) -> str:
    wanted, text = ("\n".join(_texts(row).values()) for row in (pair.left, pair.right))
    left = Side("Passage", pair.left.where, {"": marks.beginning(wanted)})
    right = Side("Dropped", pair.right.where, {"": marks.passage(wanted, text)}, "right")
    return page.card(_score(pair.score), [left, right])


def _match(pair: Pair, threshold: float) -> str:
    def side(row: Row, other: Row, role: str) -> Side:
        known = "\n".join(_texts(other).values())
        cells = {name: marks.shared(text, known) for name, text in _texts(row).items() if text}
        return Side(role, row.where, cells)

    verdict = "Under the threshold" if pair.score < threshold else ""
    sides = [side(pair.left, pair.right, ""), side(pair.right, pair.left, verdict)]
    return page.card(_score(pair.score), sides)


def _groups(groups: Sequence[Group], about: str, first_role: str) -> Iterator[str]:
    def side(row: Row, role: str = "") -> Side:
        cells = {name: marks.beginning(text, 200) for name, text in _texts(row).items()}
        return Side(role, row.where, cells)

    if groups:
        yield page.heading("Largest groups", about)
    for size, (first, *others) in sorted(groups, key=lambda group: -group.size):
        fold = _counted(size - 1, "other row")
        fold = fold if len(others) == size - 1 else f"{len(others)} of the {fold}"
        figure = f"{page.brief(size)}×"
        yield page.card(figure, [side(first, first_role)], list(map(side, others)), fold)


def _texts(row: Row) -> dict[str, str]:
    return {str(name): as_text(value) for name, value in row.cells.items()}


def _score(score: float) -> str:
    """Rounded down, so that only equal records show 1."""
    return "1" if score >= 1 else f"{min(math.floor((score + _SLACK) * 1000), 999) / 1000:.3f}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
