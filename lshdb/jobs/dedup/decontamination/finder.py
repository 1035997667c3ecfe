"""Finds the passages of a test set in texts."""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from difflib import SequenceMatcher
from itertools import chain
from pathlib import Path
from typing import Any

from lshdb.config import Config
from lshdb.files.listener import counted
from lshdb.jobs.dedup.decontamination.notation import (
    is_number,
    is_operator,
    plain_words,
    searchable,
)
from lshdb.jobs.dedup.decontamination.passages import Passage
from lshdb.jobs.dedup.row_locations import RowLocations
from lshdb.jobs.dedup.shingles import SHINGLES, WORDS
from lshdb.threads import WORKERS
from lshdb.tokenizer import Tokenizer

_SHORT_PASSAGE = 13  # words; a passage of up to so many must be there word for word
_STRETCH = 1.5  # a longer one may be spread over this many times its length
_MANY_DROPS = 10  # a passage that drops so many rows, and a hundredth of all, is suspect
_LONGEST_PROBLEM = 150  # words; a longer passage is a document, which other figures do not change
_ITEM_NUMBER = re.compile(r"\A\s*\d{1,3}[.)]\s+(?=\S+\s+\S+\s+\S+\s+\S)")


def common_passage_warnings(
    causes: Counter[int], row_count: int, locations: RowLocations
) -> list[tuple[str, str]]:
    """Returns a location and a warning for up to three passages that each drop many rows.

    `causes` counts the drops by the row of their passage. `row_count` rows were screened.
    """
    warnings = []
    for row, count in causes.most_common(3):
        if count >= max(_MANY_DROPS, row_count / 100):
            (location,) = locations.locate([row])
            warning = f"this passage alone drops {counted(count, 'row')}: is it a common phrase?"
            warnings.append((str(location), warning))
    return warnings


class PassageFinder:
    """Finds passages in texts, by scratch indexes in `folder` that stay open until `stack` closes.

    The indexes name the candidates, and the words' order decides. A passage shorter than a shingle
    is one element, so each such length has an index of its own.
    """

    def __init__(
        self, passages: Sequence[Passage], threshold: float, folder: Path, stack: ExitStack
    ) -> None:
        from lshdb import index

        self._given = passages
        # A row may have a passage's lines run together, and then its list's marks look like signs.
        self._passages = [
            passage._replace(text=text)
            for passage in passages
            for text in dict.fromkeys((passage.text, passage.text.replace("\n", " ")))
        ]
        self._threshold = threshold
        # A question's number in its test set is no part of it.
        texts = [_ITEM_NUMBER.sub("", passage.text) for passage in self._passages]
        self._words = list(map(plain_words, texts))
        by_size = defaultdict[int, dict[int, str]](dict)  # the size of shingle, a number, its text
        seen = {""}  # A passage without words is not looked for, nor is a repeated one twice.
        for number, words in enumerate(self._words):
            if (spelling := " ".join(words)) not in seen:
                seen.add(spelling)
                text = searchable(texts[number])
                by_size[min(len(WORDS.tokens(text)) or 1, SHINGLES.size)][number] = text
        self._indexes = []
        for size in sorted(by_size, reverse=True):
            tokenizer = Tokenizer(size=size, keep_symbols=True)
            config = Config(minhash=None, alsh=None, keep_elements=False, tokenizer=tokenizer)
            db = stack.enter_context(index.open(folder / str(size), create=True, config=config))
            db.put_many(texts=by_size[size])
            self._indexes.append(db)

    def text(self, row: int) -> str:
        """Returns the passages of a row of the test set, a line each."""
        return "\n".join(passage.text for passage in self._given if passage.row == row)

    def found_in(self, texts: Sequence[str]) -> Iterator[tuple[int, int, float]]:
        """Yields each text that has a passage: its position, the passage's row and the score."""
        options: Any = {"metric": "coverage", "threshold": self._threshold, "threads": WORKERS}
        queries = list(map(searchable, texts))
        results = [db.search_many(texts=queries, **options) for db in self._indexes]
        for position, (text, *hits) in enumerate(zip(texts, *results, strict=True)):
            numbers = [
                number
                for number, coverage, _, _ in chain(*hits)
                if coverage == 1 or self._may_be_edited(number)
            ]
            words = plain_words(text) if numbers else []
            for number in numbers:
                if score := self._score(number, words):
                    yield position, self._passages[number].row, score
                    break

    def _may_be_edited(self, number: int) -> bool:
        """Returns whether a passage still counts with other words. A short one does not."""
        return len(self._words[number]) > _SHORT_PASSAGE and not self._passages[number].is_verbatim

    def _score(self, number: int, words: list[str]) -> float:
        """Returns the share of a passage that the words have, or 0 if they do not contain it."""
        passage = self._words[number]
        if f" {' '.join(passage)} " in f" {' '.join(words)} ":
            return 1.0
        if not self._may_be_edited(number):
            return 0.0
        share, stretch = _best_stretch(passage, words)
        if share < self._threshold:
            return 0.0
        is_problem = len(passage) <= _LONGEST_PROBLEM
        return 0.0 if is_problem and _differs_in_figures(passage, stretch) else share


def _best_stretch(passage: list[str], words: list[str]) -> tuple[float, list[str]]:
    """Returns the greatest share of a passage's shingles that one stretch of the words has.

    With it comes that stretch, widened by as many words as the passage's shingles that it lacks.
    """
    wanted = set(_shingles(passage))
    window = deque[tuple[int, tuple[str, ...]]]()  # the wanted shingles of the current stretch
    counts = Counter[tuple[str, ...]]()
    most = first = last = 0
    for position, shingle in enumerate(_shingles(words)):
        if shingle not in wanted:
            continue
        window.append((position, shingle))
        counts[shingle] += 1
        while True:
            start, oldest = window[0]
            if position - start <= _STRETCH * len(passage):
                break
            window.popleft()
            counts[oldest] -= 1
            if not counts[oldest]:
                del counts[oldest]
        if len(counts) > most:
            most, first, last = len(counts), start, position
    margin = len(wanted) - most
    return most / len(wanted), words[max(first - margin, 0) : last + SHINGLES.size + margin]


def _differs_in_figures(passage: list[str], stretch: list[str]) -> bool:
    """Returns whether the stretch has other numbers or operators, and so is another problem.

    A number that is only added or left out, as a footnote's is, makes no difference. Nor does it
    if the stretch lacks the passage's beginning or end, unless that cuts a formula.
    """
    blocks = SequenceMatcher(None, passage, stretch, autojunk=False).get_matching_blocks()
    our_start = their_start = 0
    for our_stop, their_stop, length in blocks:
        ours, theirs = range(our_start, our_stop), range(their_start, their_stop)
        if our_start == 0:  # Of the text around the passage, only as much counts as is missing.
            theirs = theirs[::-1][: len(ours)][::-1]
            inner = [(passage, at) for at in ours[-1:]]
        elif length == 0:
            theirs = theirs[: len(ours)]
            inner = [(passage, at) for at in ours[:1]]
        else:
            inner = [*((passage, at) for at in ours), *((stretch, at) for at in theirs)]
        if any(is_operator(words, at) for words, at in inner):
            return True
        our_numbers = [passage[at] for at in ours if is_number(passage[at])]
        their_numbers = [stretch[at] for at in theirs if is_number(stretch[at])]
        if our_numbers and their_numbers and our_numbers != their_numbers:
            return True
        our_start, their_start = our_stop + length, their_stop + length
    return False


def _shingles(words: list[str]) -> Iterable[tuple[str, ...]]:
    """Returns every three consecutive words, in order."""
    return zip(*(words[start:] for start in range(SHINGLES.size)), strict=False)
