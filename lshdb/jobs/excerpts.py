"""Finding, in a stored text, the passage that matched a query."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import lru_cache

from lshdb.tokenizer import UNSPACED, Tokenizer

_ALONE = "".join(f"{chr(low)}-{chr(high)}" for low, high in UNSPACED)
_PIECE = re.compile(rf"(?:[{_ALONE}]|[^\s{_ALONE}]+)\s*")
_GAP = 0.2  # what a shingle that the query lacks costs a passage, where one that it has gains 1


def passage(tokenizer: Tokenizer, text: str, query: Collection[object]) -> str:
    """The stretch of the text, as it was written, that is richest in the query's shingles."""
    pieces = list(_PIECE.finditer(text))
    found = list(_units(tokenizer, [piece[0] for piece in pieces]))
    if not found:
        return text.strip()
    units, places = zip(*found, strict=True)
    size, joint = min(tokenizer.size, len(units)), " " * (tokenizer.unit == "word")
    shingles = [joint.join(units[i : i + size]) for i in range(len(units) - size + 1)]
    # What stands all over the text says little about where the match is.
    counts = Counter(shingle for shingle in shingles if shingle in query)
    first, last = _richest([1 / counts[s] if s in counts else -_GAP for s in shingles])
    start, stop = pieces[places[first]].start(), pieces[places[last + size - 1]].end()
    return text[start:stop].strip() if counts else ""


def _units(tokenizer: Tokenizer, pieces: list[str]) -> Iterator[tuple[str, int]]:
    """The words or characters, each with the number of its piece."""
    single, edge = replace(tokenizer, size=1), " " * (tokenizer.unit == "word")
    # Between two digits, which are then dropped, a piece is cut as it is within a text.
    cut = lru_cache(None)(lambda piece: single.tokens(f"0{edge}{piece}{edge}0")[1:-1])
    waiting, begun = list[tuple[str, int]](), False
    for number, piece in enumerate(pieces):
        for unit in cut(piece):
            if unit != " ":
                yield from waiting
                yield unit, number
            waiting = [(unit, number)] if unit == " " and begun else []
            begun |= unit != " "


def _richest(gains: list[float]) -> tuple[int, int]:
    """The first and the last of the consecutive gains with the greatest sum."""
    best, bounds, total, first = 0.0, (0, 0), 0.0, 0
    for at, gain in enumerate(gains):
        if total <= 0:
            total, first = 0.0, at
        if (total := total + gain) > best:
            best, bounds = total, (first, at)
    return bounds
