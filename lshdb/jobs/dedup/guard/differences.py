"""Where two rows differ, word by word. Case, punctuation, spacing and typos are no difference."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from lshdb import kernels
from lshdb.jobs.dedup.shingles import WORDS
from lshdb.kernels.layout import Hashes
from lshdb.tokenizer import UNSPACED_SCRIPTS

_UNSPACED_RANGES = "".join(f"{chr(low)}-{chr(high)}" for low, high in UNSPACED_SCRIPTS)
UNSPACED = f"[{_UNSPACED_RANGES}]"  # a pattern for a character of a script without spaces

_NEAR = 3  # gaps with fewer shared words between them are one difference
_MOVED = 6  # words; so many in a row, which the other text has elsewhere, were only moved
_HEAD_WORDS, _HEAD_SHARE = 30, 1 / 5  # The margins are the lesser of so many shared words,
_TAIL_WORDS, _TAIL_SHARE = 8, 1 / 10  # and this share of them.
_PUNCTUATION = ".,;:!?\"'“”‘’«»"
_SIGNS = bytes(byte for byte in range(128) if not chr(byte).isalnum())
# Between tokens, a space matters only within a row of digits, and a hyphen only before one.
_SPACING = re.compile(r"(?<!\d) | (?!\d)|-(?! \d)")

Gap = tuple[int, int, int, int]  # a start and a stop among our words, and the same among theirs


class Words:
    """A cell's text, cut at white space and around each character of a script without spaces."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.is_unspaced = not text.isascii() and re.search(UNSPACED, text) is not None

    @cached_property
    def folded(self) -> list[str]:
        """The words in lower case."""
        if self.is_unspaced:
            return re.findall(rf"{UNSPACED}|[^\s{_UNSPACED_RANGES}]+", self.text.lower())
        return self.text.lower().split()

    @cached_property
    def written(self) -> list[str]:
        """The words as they were written. Where some have no space after them, others keep it."""
        if self.is_unspaced:
            return re.findall(rf"(?:{UNSPACED}|[^\s{_UNSPACED_RANGES}]+)\s*", self.text)
        return self.text.split()

    @cached_property
    def hashes(self) -> Hashes:
        """A hash of each word in lower case."""
        return kernels.hash_elements(self.folded)

    def passage(self, start: int, stop: int) -> str:
        """Returns these words as one text, as they were written."""
        return ("" if self.is_unspaced else " ").join(self.written[start:stop])


class Difference(NamedTuple):
    """Some `gaps` close together, in which `theirs` departs from `ours`, in cell number `cell`.

    It is `in_margin` if it lies near either end of the text, where bylines and signatures go.
    """

    cell: int
    ours: Words
    theirs: Words
    gaps: list[Gap]
    in_margin: bool

    @property
    def span(self) -> Gap:
        """The start and the stop of all the gaps among our words, and then among theirs."""
        start, _, their_start, _ = self.gaps[0]
        _, stop, _, their_stop = self.gaps[-1]
        return start, stop, their_start, their_stop

    def reversed(self) -> "Difference":
        """Returns the same difference as the other row sees it."""
        gaps = [(c, d, a, b) for a, b, c, d in self.gaps]
        return Difference(self.cell, self.theirs, self.ours, gaps, self.in_margin)

    def added(self) -> list[str]:
        """Returns their words here that we lack here, as written but for outer punctuation."""
        start, stop, _, _ = self.span
        known = {word.strip(_PUNCTUATION) for word in self.ours.folded[start:stop]}
        written = chain.from_iterable(self.theirs.written[c:d] for _, _, c, d in self.gaps)
        words = (word.rstrip().strip(_PUNCTUATION) for word in written)
        return [word for word in words if word and word.lower() not in known]


def find_differences(ours: Sequence[Words], theirs: Sequence[Words]) -> Iterator[Difference]:
    """Yields the differences between two rows, whose cells are paired in order."""
    if len(ours) != len(theirs):
        ours, theirs = ([Words("\n".join(cell.text for cell in row))] for row in (ours, theirs))
    for number, (our_cell, their_cell) in enumerate(zip(ours, theirs, strict=True)):
        if our_cell.text != their_cell.text:
            yield from _cell_differences(number, our_cell, their_cell)


def _cell_differences(number: int, ours: Words, theirs: Words) -> Iterator[Difference]:
    """Yields the differences between two cells, from first to last."""
    gaps = kernels.align(ours.hashes, theirs.hashes)
    shared = len(ours.folded) - sum(stop - start for start, stop, _, _ in gaps)
    per_word = 2 if ours.is_unspaced else 1  # about so many characters make a word there
    head = min(per_word * _HEAD_WORDS, _HEAD_SHARE * shared)
    tail = min(per_word * _TAIL_WORDS, _TAIL_SHARE * shared)
    near: list[Gap] = []
    unshared = shared_before = 0  # before the gap at hand, and before the first of those `near`
    in_margin = False
    for gap in gaps:
        start, stop, _, _ = gap
        if not _is_trivial(ours, theirs, gap):
            if near and start - near[-1][1] >= _NEAR:
                yield Difference(number, ours, theirs, near, in_margin)
                near = []
            if not near:
                shared_before = start - unshared
            near.append(gap)
            in_margin = start - unshared < head or shared - shared_before < tail
        unshared += stop - start
    if near:
        yield Difference(number, ours, theirs, near, in_margin)


def spelling(words: Sequence[str]) -> str:
    """Returns some words without their case, sentence punctuation, spaces and hyphens."""
    # The first word keeps the tokenizer from taking punctuation for words where there are none.
    return _SPACING.sub("", " ".join(WORDS.tokens(" ".join(["a", *words]))[1:]))


def _is_trivial(ours: Words, theirs: Words, gap: Gap) -> bool:
    """Returns whether a gap is only a matter of spelling, a typo, or a passage that was moved."""
    start, stop, their_start, their_stop = gap
    removed, added = ours.folded[start:stop], theirs.folded[their_start:their_stop]
    if not (removed and added) and len(removed + added) >= _MOVED:
        return " ".join(removed + added) in " ".join((ours if added else theirs).folded)
    if _may_be_spelt_alike("".join(removed), "".join(added)) and spelling(removed) == spelling(
        added
    ):
        return True
    return len(removed) == len(added) and all(
        _is_typo(ours.written[start + step], theirs.written[their_start + step])
        for step in range(len(added))
    )


def _may_be_spelt_alike(ours: str, theirs: str) -> bool:
    """Returns False if two texts are ASCII and differ in a letter or digit; a quick test."""
    if not (ours.isascii() and theirs.isascii()):
        return True
    return ours.encode().translate(None, _SIGNS) == theirs.encode().translate(None, _SIGNS)


def _is_typo(ours: str, theirs: str) -> bool:
    """Returns whether two words differ by one letter at most, or by two that changed places.

    Short words do not count, since most have such a neighbour, nor do short names.
    """
    ours, theirs = ours.rstrip().strip(_PUNCTUATION), theirs.rstrip().strip(_PUNCTUATION)
    shortest = 4 if ours.islower() and theirs.islower() else 6
    ours, theirs = ours.lower(), theirs.lower()
    if max(len(ours), len(theirs)) < shortest or not (ours + theirs).isalpha():
        return ours == theirs
    pairs = enumerate(zip(ours, theirs, strict=False))
    at = next((at for at, (one, other) in pairs if one != other), min(len(ours), len(theirs)))
    ours, theirs = ours[at:], theirs[at:]
    swapped = ours[1::-1] + ours[2:]
    return ours[1:] in (theirs, theirs[1:]) or theirs[1:] == ours or swapped == theirs
