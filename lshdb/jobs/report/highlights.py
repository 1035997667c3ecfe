"""Which parts of two texts a reader should look at, and which can be left out."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from typing import Literal, NamedTuple

from lshdb.files.listener import counted

# Chinese and Japanese go by the character. Elsewhere a word keeps its marks and joiners.
_SINGLE = r"!-/:-@\[-`{-~\u2010-\u2027\u3001-\u30ff\u3400-\u9fff\uff00-\uffef\U00020000-\U0003ffff"
_WORD = re.compile(rf"(?:[^\s{_SINGLE}]+|\S)\s*")
_CONTEXT = 70  # characters shown on each side of a cut
_CONTEXT_LINES = 3  # or so many lines, if those are fewer characters
_SHOWN = 1600  # characters of one text, after which differences are only counted
_MOST_COMPARED = 1 << 16  # characters, so that a report on books is still quick
_MOST_STEPS = 40_000  # pairs of words that difflib may compare, since it is quadratic


class TextSpan(NamedTuple):
    """A piece of a user's text, plain or with one of two marks, or our note of what is left out."""

    kind: Literal["plain", "marked", "differing", "note"]
    text: str


class _Stretch(NamedTuple):
    """The parts of two texts that stand opposite each other, and whether their words are equal."""

    is_same: bool
    left: str
    right: str


class _EqualBlock(NamedTuple):
    """Consecutive words that two lists share: where they start and stop in each."""

    our_start: int
    their_start: int
    our_stop: int
    their_stop: int


def differences(left: str, right: str) -> tuple[list[TextSpan], list[TextSpan]]:
    """Returns the spans of each text, with the words marked that differ, case and spacing aside.

    Long stretches are shortened, and past a screenful further differences are only counted.
    """
    if left == right:
        return beginning(left), beginning(right)
    if max(len(left), len(right)) > _MOST_COMPARED:
        return _first_differences(left, right)
    sides: tuple[list[TextSpan], list[TextSpan]] = [], []
    stretches = list(_stretches(left, right))
    shown = 0
    for at, (is_same, *texts) in enumerate(stretches):
        if shown > _SHOWN and not is_same:
            more = len([stretch for stretch in stretches[at:] if not stretch.is_same])
            for spans in sides:
                spans.append(TextSpan("note", counted(more, "more difference")))
            break
        if is_same:
            # Equal text is context, so only its ends that touch a difference are shown.
            head = _CONTEXT if at > 0 or len(stretches) == 1 else 0
            tail = _CONTEXT if at < len(stretches) - 1 else 0
            cuts = [_shortened("plain", text, head, tail) for text in texts]
        else:
            cuts = [_shortened("marked", text, 4 * _CONTEXT, _CONTEXT) for text in texts]
        for spans, cut in zip(sides, cuts, strict=True):
            spans += cut
        shown += max(sum(len(span.text) for span in cut) for cut in cuts)
    return sides


def beginning(text: str, length: int = 300) -> list[TextSpan]:
    """Returns about the first `length` characters of a text, and a note of how many follow."""
    return _shortened("plain", text, length, 0)


def shared(text: str, other: str, length: int = 240) -> list[TextSpan]:
    """Returns the beginning of `text`, with the words marked that `other` has anywhere."""
    known = set(_folded(_words(other[:_MOST_COMPARED])))
    start, *rest = beginning(text, length) or [TextSpan("plain", "")]
    spans: list[TextSpan] = []
    for word in _words(start.text):
        key = word.strip().casefold()
        is_marked = key in known and any(map(str.isalnum, key))
        kind: Literal["plain", "marked"] = "marked" if is_marked else "plain"
        before = spans.pop().text if spans and spans[-1].kind == kind else ""
        spans.append(TextSpan(kind, before + word))
    return spans + rest


def passage(wanted: str, text: str) -> list[TextSpan]:
    """Returns `text` shortened around the longest phrase that it shares with `wanted`, marked."""
    words = _words(text)
    places = [at for at, word in enumerate(words) if any(map(str.isalnum, word))]
    keys = _folded([words[at] for at in places])
    sought = [key for key in _folded(_words(wanted[:_SHOWN])) if any(map(str.isalnum, key))]
    _, first, size = SequenceMatcher(None, sought, keys, autojunk=False).find_longest_match()
    if not size:
        return beginning(text)
    start, stop = places[first], places[first + size - 1] + 1
    return [
        *_shortened("plain", "".join(words[:start]), 0, 2 * _CONTEXT),
        *_shortened("marked", "".join(words[start:stop]), 4 * _CONTEXT, _CONTEXT),
        *_shortened("plain", "".join(words[stop:]), 2 * _CONTEXT, 0),
    ]


def _words(text: str) -> list[str]:
    """Splits a text into words and signs, each with the space after it."""
    return _WORD.findall(text)


def _folded(words: Sequence[str]) -> list[str]:
    """Returns the words as they are compared: without their case or the space after them."""
    return [word.rstrip().casefold() for word in words]


def _shortened(kind: Literal["plain", "marked"], text: str, head: int, tail: int) -> list[TextSpan]:
    """Returns about the first `head` and the last `tail` characters, with a note of the rest.

    It cuts between lines or words if it can, and leaves a text whole if cutting would save little.
    Where it cuts between lines, the note has a line of its own.
    """
    start, stop = _head_end(text, head), len(text) - _head_end(text[::-1], tail)
    left_out = text[start:stop]
    if len(left_out) <= 2 * _CONTEXT and left_out.count("\n") <= _CONTEXT_LINES:
        return [TextSpan(kind, text)] if text else []
    before = text[:start] + ("\n" if start and left_out.startswith("\n") else "")
    after = ("\n" if tail and left_out.endswith("\n") else "") + text[stop:]
    note = TextSpan("note", f"{len(text) - len(before) - len(after):,} characters")
    return [span for span in (TextSpan(kind, before), note, TextSpan(kind, after)) if span.text]


def _head_end(text: str, length: int) -> int:
    """Returns where to cut a text to keep about `length` characters, or fewer of short lines."""
    if not length:
        return 0
    breaks = [found.start() for found in re.finditer("\n", text[: length + _CONTEXT])]
    most_lines = _CONTEXT_LINES * max(1, length // (2 * _CONTEXT))
    for line, end in enumerate(breaks, 1):
        if line > most_lines or (end >= length // 2 and (end >= length or end == breaks[-1])):
            return end
    return min(max(text.find(" ", length, length + 20), length), len(text))


def _first_differences(left: str, right: str) -> tuple[list[TextSpan], list[TextSpan]]:
    """Does what `differences` does for very long texts, in a window from their first difference."""
    common = bisect_left(range(len(left) + 1), True, key=lambda n: left[:n] != right[:n]) - 1
    start = max(common - _CONTEXT, 0)
    stop = start + _MOST_COMPARED
    sides = differences(left[start:stop], right[start:stop])
    for spans, text in zip(sides, (left, right), strict=True):
        if start:
            spans.insert(0, TextSpan("note", f"{start:,} characters"))
        if len(text) > stop:
            spans.append(
                TextSpan("note", f"the last {len(text) - stop:,} characters are not shown")
            )
    return sides


def _stretches(left: str, right: str) -> Iterator[_Stretch]:
    """Cuts two texts, from start to end, into stretches that are equal and those that differ."""
    ours, theirs = _words(left), _words(right)
    blocks: list[_EqualBlock] = []
    for i, j in _aligned_words(_folded(ours), _folded(theirs)):
        if blocks and (blocks[-1].our_stop, blocks[-1].their_stop) == (i, j):
            blocks[-1] = blocks[-1]._replace(our_stop=i + 1, their_stop=j + 1)
        else:
            blocks.append(_EqualBlock(i, j, i + 1, j + 1))
    # An empty block at the end yields what differs after the last equal word.
    blocks.append(_EqualBlock(len(ours), len(theirs), len(ours), len(theirs)))
    for at in range(len(blocks) - 1):
        blocks[at : at + 2] = _around_whole_lines(ours, theirs, blocks[at], blocks[at + 1])
    i = j = 0
    for start_i, start_j, stop_i, stop_j in blocks:
        if (start_i, start_j) != (i, j):
            yield _Stretch(False, "".join(ours[i:start_i]), "".join(theirs[j:start_j]))
        if stop_i > start_i:
            yield _Stretch(True, "".join(ours[start_i:stop_i]), "".join(theirs[start_j:stop_j]))
        i, j = stop_i, stop_j


def _around_whole_lines(
    ours: list[str], theirs: list[str], before: _EqualBlock, after: _EqualBlock
) -> tuple[_EqualBlock, _EqualBlock]:
    """Returns two blocks, with an insertion between them moved back to a line's start if it can be.

    An inserted line that begins as the next does would otherwise be marked from its middle to the
    middle of that one.
    """
    if before.our_stop == after.our_start:
        words, start, stop = theirs, before.their_stop, after.their_start
    elif before.their_stop == after.their_start:
        words, start, stop = ours, before.our_stop, after.our_start
    else:
        return before, after
    for step in range(before.our_stop - before.our_start):
        if "\n" in words[start - step - 1]:
            return (
                before._replace(
                    our_stop=before.our_stop - step, their_stop=before.their_stop - step
                ),
                after._replace(
                    our_start=after.our_start - step, their_start=after.their_start - step
                ),
            )
        if words[start - step - 1] != words[stop - step - 1]:
            break
    return before, after


def _aligned_words(ours: list[str], theirs: list[str]) -> Iterator[tuple[int, int]]:
    """Yields pairs of positions at which the lists have the same word, rising in both.

    Between two anchors it takes the equal words at both ends, and has difflib align the middle
    if that is small enough.
    """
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
            for block in matcher.get_matching_blocks():
                yield from ((i + block.a + step, j + block.b + step) for step in range(block.size))
        yield from zip(range(end_i, stop_i), range(end_j, stop_j), strict=True)
        i, j = stop_i, stop_j


def _anchors(ours: list[str], theirs: list[str]) -> list[tuple[int, int]]:
    """Returns pairs of positions at which the lists surely align, as patience diff finds them.

    They are the longest chain, rising in both lists, of the four-word phrases that each has once.
    """
    their_positions = _unique_phrases(theirs)
    chain_ends: list[int] = []  # for each length, the least of their positions that ends a chain
    our_position: dict[int, int] = {}
    previous: dict[int, int | None] = {}
    for phrase, i in _unique_phrases(ours).items():
        if (j := their_positions.get(phrase)) is not None:
            length = bisect_left(chain_ends, j)
            our_position[j] = i
            previous[j] = chain_ends[length - 1] if length else None
            if length == len(chain_ends):
                chain_ends.append(j)
            else:
                chain_ends[length] = j
    chain = []
    j = chain_ends[-1] if chain_ends else None
    while j is not None:
        chain.append((our_position[j], j))
        j = previous[j]
    return chain[::-1]


def _unique_phrases(words: list[str]) -> dict[tuple[str, ...], int]:
    """Returns the position of each phrase of four words that occurs only once."""
    phrases = list(zip(words, words[1:], words[2:], words[3:], strict=False))
    counts = Counter(phrases)
    return {phrase: at for at, phrase in enumerate(phrases) if counts[phrase] == 1}
