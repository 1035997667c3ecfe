"""Finds the columns that would join better had one side not lost its codes' leading zeros.

A spreadsheet turns the postcode 02134 into 2134. The two stay different values, since 007 and 7
may well be, but the user is told.
"""

from collections.abc import Collection, Container, Iterator, Mapping
from itertools import islice

from lshdb.jobs.joins.columns import ValueSet
from lshdb.snapshot import Snapshot

_MOST_NOTES = 3  # for each column that is asked about
_LEAST_SCORE = 0.5  # Any column of small numbers has a few of the codes by chance.


def lost_zeros_notes(
    snapshot: Snapshot, query: ValueSet, scores: Mapping[str, float], own_tables: Container[str]
) -> Iterator[str]:
    """Yields a note for each of a few columns that would score more with the same leading zeros.

    `scores` are those of the query's hits, by key. Any other column is named only if it would beat
    them all. Row counters and the columns of `own_tables` never are.
    """
    best = max(scores.values(), default=0)
    found = [
        (score, key, is_ours)
        for changes, is_ours in _respellings(query.values)
        for key, score in _scores_after(snapshot, query.values, changes).items()
        if score >= _LEAST_SCORE and (key in scores or score > best)
    ]
    found.sort(key=lambda entry: (-entry[0], entry[1] not in scores, entry[1]))
    metas = ((snapshot.meta(key) or {}, score, key, is_ours) for score, key, is_ours in found)
    notes = (
        f"{key} would score {round(score, 4)} for {query.key}, "
        f"but {query.key if is_ours else 'it'} seems to have lost its leading zeros"
        for meta, score, key, is_ours in metas
        if not meta["counter"] and meta["table"] not in own_tables
    )
    return islice(notes, _MOST_NOTES)


def _respellings(values: Collection[str]) -> Iterator[tuple[dict[str, str], bool]]:
    """Yields each way in which another column may spell some values, and whether ours lost zeros.

    Values with leading zeros are stripped of them. A column of plain integers is padded to its
    widest, and to one more in case that has lost a zero too.
    """
    digits = [value for value in values if value.isascii() and value.isdecimal()]
    if padded := [value for value in digits if value.startswith("0") and value != "0"]:
        yield {value: value.lstrip("0") or "0" for value in padded}, False
    elif digits and len(digits) == len(values):
        widest = max(map(len, digits))
        for width in (widest, widest + 1):
            yield {value: value.zfill(width) for value in digits if len(value) < width}, True


def _scores_after(
    snapshot: Snapshot, values: Collection[str], changes: Mapping[str, str]
) -> dict[str, float]:
    """Returns the scores of the columns that have the changed values only in their new spelling."""

    def overlaps(wanted: Collection[str]) -> dict[str, int]:
        hits = snapshot.search(list(wanted), threshold=0, method="exact") if wanted else []
        return {str(hit.key): hit.overlap for hit in hits}

    respelt = {changes.get(value, value) for value in values}
    if len(respelt) < len(values):  # The column has both 07 and 7, so its zeros mean something.
        return {}
    if not (gainers := overlaps(changes.values())):
        return {}
    unchanged, totals = overlaps(changes.keys()), overlaps(respelt)
    return {key: totals[key] / len(values) for key in gainers if key not in unchanged}
