"""Which parts of two texts a reader should look at, and which can be left out."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from typing import Literal, NamedTuple

# Chinese and Japanese go by the character. Elsewhere a word keeps its marks and joiners.
_SINGLE = r"!-/:-@\[-`{-~\u2010-\u2027\u3001-\u30ff\u3400-\u9fff\uff00-\uffef\U00020000-\U0003ffff"
_WORD = re.compile(rf"(?:[^\s{_SINGLE}]+|\S)\s*")
_CONTEXT = 70  # Characters shown on each side of a cut.
_SHOWN = 1600  # Characters of one text, after which differences are only counted.
_MOST_COMPARED = 1 << 16  # Characters, so that a report on books is still quick.
_MOST_STEPS = 40_000  # For difflib, which is quadratic.


class Span(NamedTuple):
    """A piece of a user's text, plain or marked, or else our note of what is left out."""

    kind: Literal["plain", "marked", "note"]
    text: str


def differences(left: str, right: str) -> tuple[list[Span], list[Span]]:
    """Both texts with the words that differ marked, case and spacing aside, and shortened."""
    if left == right:
        return beginning(left), beginning(right)
    if max(len(left), len(right)) > _MOST_COMPARED:
        return _first_differences(left, right)
    sides: tuple[list[Span], list[Span]] = [], []
    stretches = list(_stretches(left, right))
    shown = 0
    for at, (is_same, *texts) in enumerate(stretches):
        if shown > _SHOWN and not is_same:
            more = sum(not stretch[0] for stretch in stretches[at:])
            for spans in sides:
                spans.append(Span("note", f"{more:,} more difference{'s' * (more > 1)}"))
            break
        if is_same:
            head, tail = at > 0 or len(stretches) == 1, at < len(stretches) - 1
            cuts = [_cut("plain", text, head * _CONTEXT, tail * _CONTEXT) for text in texts]
        else:
            cuts = [_cut("marked", text, 4 * _CONTEXT, _CONTEXT) for text in texts]
        for spans, cut in zip(sides, cuts, strict=True):
            spans += cut
        shown += max(sum(len(span.text) for span in cut) for cut in cuts)
    return sides


def beginning(text: str, length: int = 300) -> list[Span]:
    """The start of a text."""
    return _cut("plain", text, length, 0)


def shared(text: str, other: str, length: int = 240) -> list[Span]:
    """The start of `text`, with the words marked that `other` has anywhere."""
    known = set(_keys(_words(other[:_MOST_COMPARED])))
    start, *rest = beginning(text, length) or [Span("plain", "")]
    spans: list[Span] = []
    for word in _words(start.text):
        key = word.strip().casefold()
        is_marked = key in known and any(map(str.isalnum, key))
        kind: Literal["plain", "marked"] = "marked" if is_marked else "plain"
        before = spans.pop().text if spans and spans[-1].kind == kind else ""
        spans.append(Span(kind, before + word))
    return spans + rest


def passage(wanted: str, text: str) -> list[Span]:
    """The part of `text` around the longest run of words that it shares with `wanted`."""
    words = _words(text)
    places = [at for at, word in enumerate(words) if any(map(str.isalnum, word))]
    keys = _keys([words[at] for at in places])
    sought = [key for key in _keys(_words(wanted[:_SHOWN])) if any(map(str.isalnum, key))]
    _, first, size = SequenceMatcher(None, sought, keys, autojunk=False).find_longest_match()
    if not size:
        return beginning(text)
    start, stop = places[first], places[first + size - 1] + 1
    return [
        *_cut("plain", "".join(words[:start]), 0, 2 * _CONTEXT),
        *_cut("marked", "".join(words[start:stop]), 4 * _CONTEXT, _CONTEXT),
        *_cut("plain", "".join(words[stop:]), 2 * _CONTEXT, 0),
    ]


def _words(text: str) -> list[str]:
    """Words and signs, each with the space after it."""
    return _WORD.findall(text)


def _keys(words: Sequence[str]) -> list[str]:
    return [word.rstrip().casefold() for word in words]


def _cut(kind: Literal["plain", "marked"], text: str, head: int, tail: int) -> list[Span]:
    """About so many characters from each end, whole words if possible, and a note between."""
    if len(text) <= head + tail + 2 * _CONTEXT:
        return [Span(kind, text)] if text else []
    stop = len(text) - tail
    if head:
        head = max(text.find(" ", head, head + 20), head)
    if tail:
        stop = text.rfind(" ", stop - 20, stop) + 1 or stop
    note = Span("note", f"{stop - head:,} characters")
    return [span for span in (Span(kind, text[:head]), note, Span(kind, text[stop:])) if span.text]


def _first_differences(left: str, right: str) -> tuple[list[Span], list[Span]]:
    """For very long texts: the differences in a window that opens just before the first."""
    common = bisect_left(range(len(left) + 1), True, key=lambda n: left[:n] != right[:n]) - 1
    start = max(common - _CONTEXT, 0)
    stop = start + _MOST_COMPARED
    sides = differences(left[start:stop], right[start:stop])
    for spans, text in zip(sides, (left, right), strict=True):
        if start:
            spans.insert(0, Span("note", f"{start:,} characters"))
        if len(text) > stop:
            spans.append(Span("note", f"the last {len(text) - stop:,} characters are not shown"))
    return sides


def _stretches(left: str, right: str) -> Iterator[tuple[bool, str, str]]:
    """Both texts in step: whether a stretch is the same in them, and its text in each."""
    ours, theirs = _words(left), _words(right)
    blocks: list[list[int]] = []
    for i, j in _matches(_keys(ours), _keys(theirs)):
        if blocks and blocks[-1][2:] == [i, j]:
            blocks[-1][2:] = i + 1, j + 1
        else:
            blocks.append([i, j, i + 1, j + 1])
    i = j = 0
    for first_i, first_j, stop_i, stop_j in [*blocks, [len(ours), len(theirs)] * 2]:
        if (first_i, first_j) != (i, j):
            yield False, "".join(ours[i:first_i]), "".join(theirs[j:first_j])
        if stop_i > first_i:
            yield True, "".join(ours[first_i:stop_i]), "".join(theirs[first_j:stop_j])
        i, j = stop_i, stop_j


def _matches(ours: list[str], theirs: list[str]) -> Iterator[tuple[int, int]]:
    """Positions of equal words, rising in both lists: anchors first, then difflib between them."""
    i = j = 0
    for stop_i, stop_j in [*_anchors(ours, theirs), (len(ours), len(theirs))]:
        while i < stop_i and j < stop_j and ours[i] == theirs[j]:
            yield i, j
            i, j = i + 1, j + 1
        end_i, end_j = stop_i, stop_j
        while i < end_i and j < end_j and ours[end_i - 1] == theirs[end_j - 1]:
            end_i, end_j = end_i - 1, end_j - 1
        if 0 < (end_i - i) * (end_j - j) <= _MOST_STEPS:
            matcher = SequenceMatcher(None, ours[i:end_i], theirs[j:end_j], autojunk=False)
            for a, b, size in matcher.get_matching_blocks():
                yield from ((i + a + step, j + b + step) for step in range(size))
        yield from zip(range(end_i, stop_i), range(end_j, stop_j), strict=True)
        i, j = stop_i, stop_j


def _anchors(ours: list[str], theirs: list[str]) -> list[tuple[int, int]]:
    """The longest rising chain of the runs of four words that each list has once (patience)."""

    def once(words: list[str]) -> dict[tuple[str, ...], int]:
        runs = list(zip(words, words[1:], words[2:], words[3:], strict=False))
        counts = Counter(runs)
        return {run: at for at, run in enumerate(runs) if counts[run] == 1}

    places = once(theirs)
    ends: list[int] = []
    before: dict[int, tuple[int, int]] = {}
    for run, i in once(ours).items():
        if (j := places.get(run)) is not None:
            length = bisect_left(ends, j)
            before[j] = i, ends[length - 1] if length else -1
            ends[length : length + 1] = [j]
    chain, j = [], ends[-1] if ends else -1
    while j >= 0:
        chain.append((before[j][0], j))
        j = before[j][1]
    return chain[::-1]
