"""Finding, in a stored text, the passage that matched a query."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cache

from lshdb.tokenizer import UNSPACED_SCRIPTS, Tokenizer

_UNSPACED_RANGES = "".join(f"{chr(low)}-{chr(high)}" for low, high in UNSPACED_SCRIPTS)
# A piece is a word, or one character of a script without spaces, with the white space after it.
_PIECE = re.compile(rf"(?:[{_UNSPACED_RANGES}]|[^\s{_UNSPACED_RANGES}]+)\s*")
_MISS_PENALTY = 0.2  # The cost of a shingle that the query lacks. One that it has gains up to 1.


def passage(tokenizer: Tokenizer, text: str, query: Collection[object]) -> str:
    """Returns the stretch of the text, as it was written, that best matches the query's shingles.

    The result is "" if the text has none of them, and the whole text if it has no shingle at all.
    """
    pieces = list(_PIECE.finditer(text))
    found = list(_units_by_piece(tokenizer, [piece[0] for piece in pieces]))
    if not found:
        return text.strip()
    units, piece_numbers = zip(*found, strict=True)
    size, separator = min(tokenizer.size, len(units)), _unit_separator(tokenizer)
    shingles = [separator.join(units[i : i + size]) for i in range(len(units) - size + 1)]
    # A shingle that recurs in the text says little about where the match is, so it gains less.
    counts = Counter(shingle for shingle in shingles if shingle in query)
    if not counts:
        return ""
    gains = [1 / counts[shingle] if shingle in counts else -_MISS_PENALTY for shingle in shingles]
    first, last = _maximum_subarray(gains)
    first_piece, last_piece = pieces[piece_numbers[first]], pieces[piece_numbers[last + size - 1]]
    return text[first_piece.start() : last_piece.end()].strip()


def _unit_separator(tokenizer: Tokenizer) -> str:
    """Returns what stands between the units of a shingle: a space for words, else nothing."""
    return " " if tokenizer.unit == "word" else ""


def _units_by_piece(tokenizer: Tokenizer, pieces: list[str]) -> Iterator[tuple[str, int]]:
    """Yields the text's normalised words or characters, each with the index of its piece.

    As when the whole text is tokenized, spaces are units only between other characters, and
    several in a row count as one.
    """
    unigrams, separator = replace(tokenizer, size=1), _unit_separator(tokenizer)

    @cache
    def units_of(piece: str) -> list[str]:
        # Between two digits, which are then dropped, a piece is cut as it is within a text.
        return unigrams.tokens(f"0{separator}{piece}{separator}0")[1:-1]

    pending_space: tuple[str, int] | None = None
    has_begun = False
    for number, piece in enumerate(pieces):
        for unit in units_of(piece):
            if unit != " ":
                if pending_space:
                    yield pending_space
                yield unit, number
                pending_space, has_begun = None, True
            elif has_begun:
                pending_space = unit, number


def _maximum_subarray(gains: list[float]) -> tuple[int, int]:
    """Returns the first and last index of the consecutive gains with the greatest sum (Kadane)."""
    best, bounds, total, first = 0.0, (0, 0), 0.0, 0
    for at, gain in enumerate(gains):
        if total <= 0:
            total, first = 0.0, at
        if (total := total + gain) > best:
            best, bounds = total, (first, at)
    return bounds
