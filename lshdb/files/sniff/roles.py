"""Detects the role of each field of a table: key, text, elements, metadata or row number."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lshdb.files import fields
from lshdb.files.description import Description, Roles
from lshdb.files.options import Options
from lshdb.files.sniff import names as known

ColumnSamples = Mapping[Any, list[Any]]  # each field's values in a table's first rows

# What pandas, Arrow, R and Spark call a frame's index, and then other names for a row number.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|(?i:row[._]?names?)|_c0|\.\.\.1")
_COUNTER = re.compile(r"(?i)index|level_0|idx|row[ _]?(nr|num|number|idx)?|X|#")
# Scripts without spaces, and about how many characters make a word in each.
_UNSPACED = "[\u3040-\u30ff\u3400-\u9fff]{2}|[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]{5}"


def detect(file: str, description: Description, sample: ColumnSamples, options: Options) -> Roles:
    """Returns the fields' roles: as the options give them, or else as names and values suggest.

    Raises `InputError`, labelled with `file`, if an option names a field that the table lacks.
    """
    names = description.names

    def required(wanted: Iterable[str]) -> tuple[Any, ...]:
        return tuple(fields.require(file, names, wanted, sample)) if names else ()

    text, elements = required(options.text_fields), required(options.elements_fields)
    chosen = required([options.key_field] if options.key_field else [])
    taken = (*text, *elements, *chosen)
    indexes = [
        name for name in names if name not in taken and _is_index(name, description, sample[name])
    ]
    counters = tuple(name for name in indexes if _are_integers(sample[name]))
    row_name = next((name for name in indexes if name not in counters), None)
    rest = [name for name in names if name not in indexes]
    phrases = tuple(name for name in names if mean_words(sample[name][:100]) >= 2)
    key = chosen[0] if chosen else _guess_key(rest)
    if not (key or description.typed or description.header) and phrases and "1" not in taken:
        key = "1" if "1" not in phrases and _are_ids(sample["1"]) else None
    meta = fields.find(names, known.META) if description.typed else None
    if meta and not any(map(_may_be_meta, sample[meta])) and any(sample[meta]):
        meta = None
    placed = {key, meta, *required(options.meta_fields)}
    rest = [name for name in rest if name not in placed]
    if not text and not elements:
        chats = (name for name in rest if any(map(fields.is_chat, sample[name])))
        text = _as_tuple(fields.find(rest, known.TEXT)) or tuple(chats)
        elements = _as_tuple(fields.find(rest, known.ELEMENTS))
    lists = tuple(name for name in names if list in map(type, sample[name]))
    return Roles(key, text, elements, meta, counters, row_name, phrases, lists)


def mean_words(values: Iterable[Any]) -> float:
    """Returns the mean number of words in the first 200 characters of each non-empty string."""
    starts = [value[:200] for value in values if isinstance(value, str) and value]
    return count_words(" ".join(starts)) / len(starts) if starts else 0


def count_words(text: str) -> int:
    """Estimates the number of words in a text, even in a script written without spaces."""
    return len((text if text.isascii() else re.sub(_UNSPACED, " w ", text)).split())


def _as_tuple(name: Any) -> tuple[Any, ...]:
    """Returns a tuple of just `name`, or an empty one for None."""
    return () if name is None else (name,)


def _guess_key(names: Sequence[Any]) -> Any:
    """Returns the field whose name marks it as the key, or None.

    That is one such as `id` anywhere, or a first field such as `user_id`, `name` or `url`.
    """
    first = next(filter(known.is_id, names[:1]), None)
    return fields.find(names, known.KEY) or first or fields.find(names[:1], ("name", "url", "path"))


def _may_be_meta(value: Any) -> bool:
    """Returns whether a value could be metadata: it is not None, nor a plain string."""
    return value.startswith("{") if isinstance(value, str) else value is not None


def _are_ids(values: list[str]) -> bool:
    """Returns whether the values are distinct numbers or codes, and not just the labels 0 and 1."""
    are_codes = all(re.search(r"\d", value) for value in values)
    return are_codes and len(set(values)) == len(values) and set(values) != {"0", "1"}


def _are_integers(values: list[Any]) -> bool:
    """Returns whether every value is an int or a string of digits."""
    return all(
        type(value) is int or (isinstance(value, str) and value.isdecimal()) for value in values
    )


def _is_index(name: Any, description: Description, values: list[Any]) -> bool:
    """Returns whether a field only labels the rows, as the index of a data frame does."""
    if not isinstance(name, str) or len(description.names) < 2:
        return False
    if name in description.row_labels:
        return True
    is_first = name == description.names[0]
    if (is_first and name == "1" and description.header) or _INDEX.fullmatch(name):
        return _are_integers(values) or len(set(map(repr, values))) == len(values)
    if not (is_first and _COUNTER.fullmatch(name) and _are_integers(values)):
        return False
    numbers = [str(value) for value in values if not isinstance(value, int) or value < 1 << 64]
    return any(numbers == list(map(str, range(first, first + len(values)))) for first in (0, 1))
