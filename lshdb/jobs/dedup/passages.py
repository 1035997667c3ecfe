"""Finding the documents that contain a passage of a test set."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from lshdb.config import Config
from lshdb.files import InputError, Listener, Options, fields, find_files, tables
from lshdb.files.listener import counted
from lshdb.files.opening import Table
from lshdb.jobs.dedup.compared import RUNS, WORDS
from lshdb.jobs.dedup.ledger import Ledger
from lshdb.jobs.dedup.reading import Batch
from lshdb.threads import WORKERS
from lshdb.tokenizer import Tokenizer

WHOLE = 13  # a passage of up to so many words must be there word for word
_STRETCH = 1.5  # a longer one may be spread over this many times its length
_GREEDY = 10  # rows, and a hundredth of all
_ASKING = ("question", "problem", "prompt", "query", "instruction", "passage", "sentence")


def read_passages(
    source: Any, on: Sequence[str], options: Options, ledger: Ledger, listener: Listener
) -> list[tuple[int, str]]:
    """Each passage, after its row in the ledger."""
    # The other options describe the data to clean, and a test set is seldom laid out alike.
    options, passages = Options(prose="lines", max_line=options.max_line), list[tuple[int, str]]()
    listener.reading("reading the passages", files := find_files(source, options, listener))
    for table in tables(files, options, listener, skip_files=True):
        names = [table.field(name) for name in on] or _choose(table, listener)
        for rows in filter(len, table.batches()):
            for name in names:
                passages += enumerate(rows.texts(name), len(ledger))
            ledger.add(Batch(table, rows, {}, None))
    if not any(text.strip() for _, text in passages):
        listener.warn(files[0].label, "has no passage to look for")
    return passages


def doubts(causes: Counter[int], rows: int, ledger: Ledger) -> Iterator[tuple[str, str]]:
    """A place and a warning for the passages that cause many of the rows to be dropped."""
    for row, count in causes.most_common(3):
        if count >= max(_GREEDY, rows / 100):
            doubt = f"this passage alone drops {counted(count, 'row')}: is it a common phrase?"
            yield str(ledger.places([row])[0]), doubt


def _choose(table: Table, listener: Listener) -> list[Any]:
    """Not every field: an answer such as `yes` is in most documents."""
    roles, label = table.description.roles, table.file.label
    names = [n for n in table.description.names if n != roles.key and n not in roles.counters]
    asking = [name for name in names if fields.plain(name) in _ASKING]
    chosen = asking or list(roles.text) or (names if len(names) <= 1 else list(roles.phrases))
    if names and not (asking or roles.text) and len(chosen) != 1:
        cause = f"any of {fields.listed(names)} could hold the passages; pass --containing-on FIELD"
        raise InputError(label, 0, cause)
    if others := [name for name in names if name not in chosen]:
        left_out = f"not looked for: {fields.listed(others)}; --containing-on names the fields"
        listener.warn(label, left_out)
    return chosen


class Passages:
    """Scratch indexes of the passages name the candidates, and the words' order decides.

    A passage shorter than a run is one element, so each such length has an index of its own.
    """

    def __init__(
        self, passages: Sequence[tuple[int, str]], threshold: float, folder: Path, stack: ExitStack
    ) -> None:
        from lshdb import index

        self._passages, texts = passages, [text for _, text in passages]
        self._words, self._threshold = list(map(WORDS.tokens, texts)), threshold
        by_size, seen = defaultdict[int, dict[int, str]](dict), {""}
        for number, words in enumerate(self._words):
            if (spelling := " ".join(words)) not in seen:
                seen.add(spelling)
                by_size[min(len(words), RUNS.size)][number] = texts[number]
        self._indexes = []
        for size in sorted(by_size, reverse=True):
            tokenizer = Tokenizer(size=size, keep_symbols=True)
            config = Config(minhash=None, alsh=None, keep_elements=False, tokenizer=tokenizer)
            db = stack.enter_context(index.open(folder / str(size), create=True, config=config))
            db.put_many(texts=by_size[size])
            self._indexes.append(db)

    def text(self, row: int) -> str:
        return "\n".join(text for number, text in self._passages if number == row)

    def found_in(self, texts: Sequence[str]) -> Iterator[tuple[int, int, float]]:
        """For each text that contains a passage: its position, the passage's row, and the score."""
        options: Any = {"metric": "coverage", "threshold": self._threshold, "threads": WORKERS}
        results = [db.search_many(texts=texts, **options) for db in self._indexes]
        for position, (text, *hits) in enumerate(zip(texts, *results, strict=True)):
            numbers = [
                number
                for number, share, _, _ in chain(*hits)
                if share == 1 or len(self._words[number]) > WHOLE
            ]
            words = WORDS.tokens(text) if numbers else []
            for number in numbers:
                if (score := contained(self._words[number], words)) >= self._threshold:
                    yield position, self._passages[number][0], score
                    break


def contained(passage: list[str], words: list[str]) -> float:
    """The greatest share of a long passage's runs that one stretch of the words has.

    For a short passage 1 or 0, since one other word makes it another question.
    """
    if f" {' '.join(passage)} " in f" {' '.join(words)} ":
        return 1.0
    if len(passage) <= WHOLE:
        return 0.0
    wanted = set(_runs(passage))
    found = [(place, run) for place, run in enumerate(_runs(words)) if run in wanted]
    held, first, most = Counter[tuple[str, ...]](), 0, 0
    for place, run in found:
        held[run] += 1
        while place - found[first][0] > _STRETCH * len(passage):
            oldest, first = found[first][1], first + 1
            held[oldest] -= 1
            if not held[oldest]:
                del held[oldest]
        most = max(most, len(held))
    return most / len(wanted)


def _runs(words: list[str]) -> Iterable[tuple[str, ...]]:
    return zip(*(words[start:] for start in range(RUNS.size)), strict=False)
