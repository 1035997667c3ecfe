"""Reads a test set, and decides which of its texts are passages to look for."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from lshdb.files import InputError, Listener, Options, fields, find_files, tables
from lshdb.files.opening import Table
from lshdb.jobs.dedup.decontamination.notation import plain_words
from lshdb.jobs.dedup.row_locations import RowLocations
from lshdb.keywords import option

_QUESTION_FIELDS = ("question", "problem", "prompt", "query", "instruction", "passage", "sentence")
_ANSWER_FIELDS = ("answer", "output", "response", "completion", "solution", "target", "label")
_OTHER_SPEAKERS = ("system", "developer", "assistant", "gpt", "model", "bot", "tool")
_FEWEST_WORDS = 4  # of a part of a question; a shorter one, such as "Go on", is in any document
# A sentence is boilerplate if every row has it, or so many rows and so large a share of them.
_MANY_ROWS, _LARGE_SHARE = 10, 0.05
_SENTENCE_END = re.compile(r"(?<=[.?!:]\s)|(?<=[\n。？！：])")


class Passage(NamedTuple):
    """A text to look for, and the number of its row in the test set. A row may have several.

    One that `is_verbatim` is mostly boilerplate, and so counts only if it is there word for word.
    """

    row: int
    text: str
    is_verbatim: bool = False


class _Text(NamedTuple):
    """One text of a test row, in sentences.

    is_part: It is only a part of the question: an item of a list, or an instruction's input.
    is_instruction: It says what to do with an input, so is boilerplate as soon as it recurs.
    """

    sentences: tuple[str, ...]
    is_part: bool
    is_instruction: bool


def read_passages(
    source: Any, on: Sequence[str], options: Options, listener: Listener
) -> tuple[list[Passage], RowLocations]:
    """Returns the passages of a test set, and the locations of its rows.

    They come from the fields `on`, or if none is named, from those that look like questions. Each
    item of a list is one. The sentences with which many rows of a table begin or end are left out.
    """
    # The other options describe the data to clean, and a test set is seldom laid out alike.
    options = Options(prose="lines", max_line=options.max_line)
    files = find_files(source, options, listener)
    listener.reading("reading the passages", files)
    passages, locations = list[Passage](), RowLocations()
    for table in tables(files, options, listener, skip_files=True):
        named, first_row = [table.field(name) for name in on], len(locations)
        columns: dict[Any, list[Any]] = {name: [] for name in named or table.description.names}
        for batch in filter(len, table.batches()):
            for name, cells in columns.items():
                cells += batch.column(name)
            locations.add(table, batch)
        chosen = named or _choose_fields(table, columns, listener)
        rows = list(_texts_by_row({name: columns[name] for name in chosen}))
        passages += _passages_of(rows, first_row, table.file.label, listener)
    if not any(passage.text.strip() for passage in passages):
        listener.warn(files[0].label, "has no passage to look for")
    return passages, locations


def _choose_fields(table: Table, columns: Mapping[Any, list[Any]], listener: Listener) -> list[Any]:
    """Returns the fields of a test set that hold passages, or raises if that is not clear.

    It does not take every field, since an answer such as `yes` is in most documents.
    """
    roles, label = table.description.roles, table.file.label
    names = [name for name in columns if name not in (roles.key, *roles.counters)]
    chosen = [name for name in names if fields.plain(name) in _QUESTION_FIELDS] or list(roles.text)
    if not chosen:
        chosen = names if len(names) <= 1 else list(roles.phrases)
        if names and len(chosen) != 1:
            advice = f"pass {option('containing_on', 'FIELD')}"
            raise InputError(
                label, 0, f"any of {fields.listed(names)} could hold the passages; {advice}"
            )
    # A question that rows repeat is an instruction, if another field tells them apart.
    questions = list(zip(*(map(fields.text, columns[name]) for name in chosen), strict=True))
    if len(set(questions)) < len(questions):
        rest = [name for name in names if name not in chosen]
        inputs = [name for name in rest if fields.plain(name) == "input"]
        if not inputs and len(set(questions)) == 1:
            texts = [name for name in rest if name in (*roles.text, *roles.phrases)]
            inputs = [name for name in texts if fields.plain(name) not in _ANSWER_FIELDS]
        chosen += inputs
    if others := [name for name in names if name not in chosen]:
        advice = f"{option('containing_on')} names the fields"
        listener.warn(label, f"not looked for: {fields.listed(others)}; {advice}")
    return chosen


def _texts_by_row(columns: Mapping[Any, list[Any]]) -> Iterator[tuple[_Text, ...]]:
    """Yields the texts of each row, given the cells of the fields that hold passages."""
    names = list(map(fields.plain, columns))
    has_question = any(name in _QUESTION_FIELDS for name in names)
    for cells in zip(*columns.values(), strict=True):
        texts = []
        for name, cell in zip(names, cells, strict=True):
            is_part = isinstance(cell, list) or (has_question and name not in _QUESTION_FIELDS)
            is_instruction = name in ("instruction", "prompt") and "input" in names
            for text in _items(cell):
                texts.append(_Text(tuple(_SENTENCE_END.split(text)), is_part, is_instruction))
        yield tuple(texts)


def _items(cell: Any) -> list[str]:
    """Returns the texts in a cell: its own, each item of a list, or what a chat's user says."""
    if not isinstance(cell, list):
        return [fields.text(cell)]
    if not fields.is_chat(cell):
        return list(chain.from_iterable(map(_items, cell)))
    asked = [turn for turn in cell if turn.get("role", turn.get("from")) not in _OTHER_SPEAKERS]
    return [fields.text([turn]) for turn in asked or cell]


def _passages_of(
    rows: Sequence[tuple[_Text, ...]], first_row: int, label: str, listener: Listener
) -> Iterator[Passage]:
    """Yields the passages of one table's rows, and notes the boilerplate that it leaves out.

    A row that has no text long enough to stand alone is looked for as a whole.
    """
    distinct = {tuple(_key("".join(text.sentences)) for text in row): row for row in rows}
    filled = [row for keys, row in distinct.items() if any(keys)]
    counts = Counter(
        key for row in filled for key in {_key(one) for text in row for one in text.sentences}
    )
    many = max(2, min(len(filled), max(_MANY_ROWS, _LARGE_SHARE * len(filled))))
    left_out = Counter[str]()
    for number, row in enumerate(rows, first_row):
        found, has_own_words, has_boilerplate = [], False, False
        for text in row:
            own, shared = _trimmed(text.sentences, counts, 2 if text.is_instruction else many)
            left_out.update(shared)
            word_count = len(plain_words(own))
            has_own_words |= word_count > 0
            has_boilerplate |= bool(shared)
            if word_count >= (_FEWEST_WORDS if text.is_part or shared else 1):
                found.append(Passage(number, own))
        if has_own_words and not found:
            whole = "\n".join("".join(text.sentences) for text in row)
            found.append(Passage(number, whole, is_verbatim=has_boilerplate))
        yield from found
    if left_out:
        example = max(left_out, key=lambda sentence: left_out[sentence] * len(sentence))
        listener.note(label, f"what many rows say is no passage, such as {example[:80]!r}")


def _trimmed(sentences: Sequence[str], counts: Counter[str], many: float) -> tuple[str, list[str]]:
    """Returns a text less the sentences at its ends that `many` rows have, and those sentences."""
    own = [at for at, one in enumerate(sentences) if (key := _key(one)) and counts[key] < many]
    start, stop = (own[0], own[-1] + 1) if own else (0, 0)
    shared = filter(None, map(str.strip, (*sentences[:start], *sentences[stop:])))
    return "".join(sentences[start:stop]), list(shared)


def _key(text: str) -> str:
    """Returns a text in the form in which those of two rows are compared."""
    return " ".join(text.casefold().split()).rstrip(".?!:")
