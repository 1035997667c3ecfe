"""Decontamination: finding the rows that contain a passage of a test set."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from lshdb.config import Config
from lshdb.files import InputError, Listener, Options, fields, find_files, tables
from lshdb.files.listener import counted
from lshdb.files.opening import Table
from lshdb.jobs.dedup.row_locations import RowLocations
from lshdb.jobs.dedup.shingles import SHINGLES, WORDS
from lshdb.keywords import option
from lshdb.threads import WORKERS
from lshdb.tokenizer import Tokenizer

_SHORT_PASSAGE = 13  # words; a passage of up to so many must be there word for word
_STRETCH = 1.5  # a longer one may be spread over this many times its length
_MANY_DROPS = 10  # a passage that drops so many rows, and a hundredth of all, is suspect
_QUESTION_FIELDS = ("question", "problem", "prompt", "query", "instruction", "passage", "sentence")


class Passage(NamedTuple):
    """A text to look for, and the number of its row in the test set. A row may have several."""

    row: int
    text: str


def read_passages(
    source: Any, on: Sequence[str], options: Options, listener: Listener
) -> tuple[list[Passage], RowLocations]:
    """Returns the passages of a test set, and the locations of its rows.

    They are the cells of the fields `on`, or if none is named, of those that look like questions.
    """
    # The other options describe the data to clean, and a test set is seldom laid out alike.
    options = Options(prose="lines", max_line=options.max_line)
    files = find_files(source, options, listener)
    listener.reading("reading the passages", files)
    passages, locations = list[Passage](), RowLocations()
    for table in tables(files, options, listener, skip_files=True):
        names = [table.field(name) for name in on] or _choose_fields(table, listener)
        for rows in filter(len, table.batches()):
            for name in names:
                numbered = enumerate(rows.texts(name), start=len(locations))
                passages += (Passage(row, text) for row, text in numbered)
            locations.add(table, rows)
    if not any(passage.text.strip() for passage in passages):
        listener.warn(files[0].label, "has no passage to look for")
    return passages, locations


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


def _choose_fields(table: Table, listener: Listener) -> list[Any]:
    """Returns the fields of a test set that hold passages, or raises if that is not clear.

    It does not take every field, since an answer such as `yes` is in most documents.
    """
    roles, label = table.description.roles, table.file.label
    names = [name for name in table.description.names if name not in (roles.key, *roles.counters)]
    chosen = [name for name in names if fields.plain(name) in _QUESTION_FIELDS] or list(roles.text)
    if not chosen:
        chosen = names if len(names) <= 1 else list(roles.phrases)
        if names and len(chosen) != 1:
            advice = f"pass {option('containing_on', 'FIELD')}"
            raise InputError(
                label, 0, f"any of {fields.listed(names)} could hold the passages; {advice}"
            )
    if others := [name for name in names if name not in chosen]:
        advice = f"{option('containing_on')} names the fields"
        listener.warn(label, f"not looked for: {fields.listed(others)}; {advice}")
    return chosen


class PassageFinder:
    """Finds passages in texts, by scratch indexes in `folder` that stay open until `stack` closes.

    The indexes name the candidates, and the words' order decides. A passage shorter than a shingle
    is one element, so each such length has an index of its own.
    """

    def __init__(
        self, passages: Sequence[Passage], threshold: float, folder: Path, stack: ExitStack
    ) -> None:
        from lshdb import index

        self._passages = passages
        self._threshold = threshold
        self._words = [WORDS.tokens(passage.text) for passage in passages]
        by_size = defaultdict[int, dict[int, str]](dict)  # the size of shingle, a number, its text
        seen = {""}  # A passage without words is not looked for, nor is a repeated one twice.
        for number, words in enumerate(self._words):
            if (spelling := " ".join(words)) not in seen:
                seen.add(spelling)
                by_size[min(len(words), SHINGLES.size)][number] = passages[number].text
        self._indexes = []
        for size in sorted(by_size, reverse=True):
            tokenizer = Tokenizer(size=size, keep_symbols=True)
            config = Config(minhash=None, alsh=None, keep_elements=False, tokenizer=tokenizer)
            db = stack.enter_context(index.open(folder / str(size), create=True, config=config))
            db.put_many(texts=by_size[size])
            self._indexes.append(db)

    def text(self, row: int) -> str:
        """Returns the passages of a row of the test set, a line each."""
        return "\n".join(passage.text for passage in self._passages if passage.row == row)

    def found_in(self, texts: Sequence[str]) -> Iterator[tuple[int, int, float]]:
        """Yields each text that has a passage: its position, the passage's row and the score."""
        options: Any = {"metric": "coverage", "threshold": self._threshold, "threads": WORKERS}
        results = [db.search_many(texts=texts, **options) for db in self._indexes]
        for position, (text, *hits) in enumerate(zip(texts, *results, strict=True)):
            numbers = [
                number
                for number, coverage, _, _ in chain(*hits)
                if coverage == 1 or len(self._words[number]) > _SHORT_PASSAGE
            ]
            words = WORDS.tokens(text) if numbers else []
            for number in numbers:
                if (score := _contained_share(self._words[number], words)) >= self._threshold:
                    yield position, self._passages[number].row, score
                    break


def _contained_share(passage: list[str], words: list[str]) -> float:
    """Returns the greatest share of a passage's shingles that one stretch of the words has.

    For a short passage it is 1 or 0, since one other word makes it another question.
    """
    if f" {' '.join(passage)} " in f" {' '.join(words)} ":
        return 1.0
    if len(passage) <= _SHORT_PASSAGE:
        return 0.0
    wanted = set(_shingles(passage))
    window = deque[tuple[int, tuple[str, ...]]]()  # the wanted shingles of the current stretch
    counts = Counter[tuple[str, ...]]()
    most = 0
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
        most = max(most, len(counts))
    return most / len(wanted)


def _shingles(words: list[str]) -> Iterable[tuple[str, ...]]:
    """Returns every three consecutive words, in order."""
    return zip(*(words[start:] for start in range(SHINGLES.size)), strict=False)
