"""Whether a family of similar rows fills in a template, and how each row fills it.

Edits fall in different places, so at any one place most copies agree. A template has a *slot*: a
place where three or more different words stand, and each of them in under half of the rows.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from lshdb.jobs.dedup.guard.differences import Difference, Words, find_differences, spelling
from lshdb.jobs.dedup.guard.own_words import is_own

FEWEST_FILLINGS = 3
_SAMPLE = 48  # rows of a family in which slots are looked for
_FIRST_WORDS = 8  # of a gap, which tell its filling from others


class _Place(NamedTuple):
    """A word of the reference row, or with an `offset`, one that other rows have beyond it."""

    cell: int
    word: int
    offset: int = 0


def fillings(family: Sequence[int], cells_of: Callable[[int], list[Words]]) -> list[int] | None:
    """Returns for each row a hash of what it has in the family's slots, or None if no template.

    `family` are the numbers of distinct rows, and `cells_of` returns a row's cells. It is a
    template if in some slot most rows have words of their own, and not just their bylines.
    """
    if len(family) < FEWEST_FILLINGS:
        return None
    sample = {row: cells_of(row) for row in family[:: -(-len(family) // _SAMPLE)]}
    by_length = sorted(sample.values(), key=lambda row: sum(len(cell.text) for cell in row))
    reference = by_length[len(by_length) // 2]
    found = {row: list(find_differences(reference, cells)) for row, cells in sample.items()}
    # Rows with the same words of their own are copies of one row, and have one vote.
    own = {row: tuple(map(_summary, filter(is_own, found[row]))) for row in found}
    authors = {words: row for row, words in own.items() if words}
    witnesses = [found[row] for row, words in own.items() if authors.get(words, row) == row]
    slots = _slots(witnesses, 1 + len(authors)) if authors else {}
    if not any(2 * sum(map(is_own, there)) >= len(there) for there in slots.values()):
        return None
    words = {(place.cell, place.word) for place in slots}

    def filling(row: int) -> int:
        """Returns the row's filling. Names and dates are part of it if most rows have more."""
        differences = found[row] if row in found else find_differences(reference, cells_of(row))
        counted = differences if 2 * len(authors) >= len(witnesses) else filter(is_own, differences)
        return _filling(counted, words)

    return list(map(filling, family))


def _slots(rows: Iterable[list[Difference]], voters: int) -> dict[_Place, list[Difference]]:
    """Returns the slots among rows that differ so from the reference, with the differences there.

    The `voters` are the reference and the rows with words of their own. The others may be one
    row's reposts, and do not outvote them.
    """
    seen = defaultdict[_Place, list[tuple[str, Difference]]](list)
    for differences in rows:
        for difference in differences:
            for place, word in _words_by_place(difference):
                seen[place].append((word, difference))
    varied = {place: there for place, there in seen.items() if len(there) >= FEWEST_FILLINGS - 1}
    slots = {}
    for place, there in varied.items():
        counts = Counter(word for word, _ in there if word)
        if not place.offset:
            counts[""] = max(1, voters - len(there))  # the rows that have the reference's own word
        is_varied = len(counts) >= FEWEST_FILLINGS and 2 * max(counts.values()) < counts.total()
        if is_varied and 2 * counts.total() >= voters:
            slots[place] = [difference for word, difference in there if word]
    return slots


def _words_by_place(difference: Difference) -> Iterator[tuple[_Place, str]]:
    """Yields the first places of each gap, with the second row's word there, or "" for none.

    At the text's start they are counted backwards, so that rows which are cut differently agree.
    """
    for start, stop, their_start, their_stop in difference.gaps:
        places = [_Place(difference.cell, word) for word in range(start, stop)]
        words = difference.theirs.folded[their_start:their_stop]
        if start == 0:
            places, words = places[::-1], words[::-1]
        beyond = range(1, min(len(words), _FIRST_WORDS) - len(places) + 1)
        places += [_Place(difference.cell, stop if start else 0, offset) for offset in beyond]
        for step, place in enumerate(places):
            yield place, words[step] if step < min(len(words), _FIRST_WORDS) else ""


def _filling(differences: Iterable[Difference], slots: set[tuple[int, int]]) -> int:
    """Returns a hash of the differences that touch a slot, which is given by its cell and word."""
    parts = []
    for difference in differences:
        start, stop, _, _ = difference.span
        if any((difference.cell, word) in slots for word in range(start - 1, stop + 1)):
            parts.append(_summary(difference))
    return xxh3_64_intdigest(ascii(parts).encode())


def _summary(difference: Difference) -> tuple[int, int, int, str]:
    """Returns a difference's cell, its start and stop in the reference, and what stands there."""
    start, stop, their_start, their_stop = difference.span
    return difference.cell, start, stop, spelling(difference.theirs.folded[their_start:their_stop])
