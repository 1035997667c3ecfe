"""Which of a table's fields are compared: all, but for those that say nothing of the content."""

import re
from collections.abc import Sequence
from typing import Any

from lshdb.files import InputError, Listener, Options, fields
from lshdb.files.opening import Table
from lshdb.files.sniff.names import is_id
from lshdb.files.sniff.roles import mean_words
from lshdb.jobs.dedup.reading.cells import MEDIA_SUFFIXES
from lshdb.keywords import option

_PROSE_LENGTH = 100  # characters a cell, on average
_DOCUMENT_WORDS = 20  # in the first 200 characters of a text, on average
_SENTENCE_WORDS = 5  # a field with so many is content, even if it is called `source`


def _ending_in(words: str) -> re.Pattern[str]:
    """Returns a pattern for the names of fields whose last word is one of these."""
    return re.compile(rf"(?:^|[\W_]|(?-i:(?<=[a-z])(?=[A-Z])))(?:{words})s?_*$", re.I)


_ID_NAME = re.compile(r"_*(id|key|uuid|guid|uid|idx|(row|doc|document|record)[ _-]?id)_*", re.I)
# Beside any text, these say where or when it was fetched, or how it was scored.
_ADDRESS_NAME = _ending_in("url|uri|link|permalink")
_PROVENANCE_NAME = _ending_in(
    "url|uri|link|permalink|path|file(name)?|source|licen[cs]e|meta(data)?|dump|snapshot|host|"
    "split|subset|shard|dataset|repo([ _]?name)?|perplexity|ppl|(?<=_)score|embedding|"
    "(token|word|char)[ _]?count|(num|n)_(token|word|char)|"
    r"(crawl|fetch|scrap|retriev|download|ingest|warc)\w*"
)
# These do so only beside a document. Beside a short text they are what tells records apart.
_DOCUMENT_NAME = _ending_in(
    "date|(date)?time|timestamp|ts|at|created|updated|modified|added|published|domain|site|origin|"
    "id|index|offset|hash|digest|checksum|md5|sha|sha1|sha256|score|quality|prob|confidence|length"
)
_ATTACHMENT_NAME = re.compile(
    r"(^|[\W_])(image|img|photo|picture|audio|recording|video|attachment)s?($|[\W_])", re.I
)
_MEDIA_FILE = re.compile(rf"\.({MEDIA_SUFFIXES})(\?\S*)?$", re.I)

# What `loose` compares beside a text: the fields with such a name, and those with prose.
_TITLE_NAME = re.compile(
    r"title|subject|headline|heading|question|answer|prompt|summary|^(query|input|output|response|name)$",
    re.I,
)
_ORIGIN_NAME = re.compile(
    r"(^|[\W_])(url|uri|link|path|file(name)?|source|licen[cs]e|meta(data)?|date|time(stamp)?|at)s?$",
    re.I,
)
# Two words with a space between them, or two letters of a script that has no spaces.
_SEVERAL_WORDS = re.compile(
    r"[^\W\d_]{2}\W*\s+\W*[^\W\d_]{2}|[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]{2}"
)


class FieldChoice:
    """Chooses the fields for one job, so that a field's name means the same in all its tables.

    A field is judged once, by its name and by the first rows of the first table that has it.
    `keep_field` is one that only ranks the rows.
    """

    def __init__(self, options: Options, keep_field: str | None, loose: bool) -> None:
        self._options = options
        self._keep_field = keep_field
        self._loose = loose
        self._is_content: dict[str, bool] = {}  # of the fields beside a text

    def compared(self, table: Table, names: Sequence[Any]) -> list[Any]:
        """Returns those of a table's fields that are compared, its texts first.

        Raises `InputError` if there is none, or if the format has weights, which would be ignored.
        """
        if table.description.traits.has_weights:
            advice = f"{option('on', 'elements')} accepts that"
            raise InputError(table.label, 0, f"has values that would not be compared; {advice}")
        roles = table.description.roles
        left_out = {*roles.text, roles.meta, *self.labels(table, names)}
        others = [name for name in names if name not in left_out]
        if roles.text:
            return [*roles.text, *(name for name in others if self._adds_to_a_text(table, name))]
        if not others:
            cause = f"has no field to compare; name one with {option('on')}"
            raise InputError(table.label, 0, cause)
        return others

    def labels(self, table: Table, names: Sequence[Any]) -> set[Any]:
        """Returns the fields that only name, number or rank the rows."""
        roles = table.description.roles
        found = {*roles.counters, *(name for name in names if _ID_NAME.fullmatch(str(name)))}
        found.update(table.description.row_labels)
        if self._keep_field:
            found.add(fields.match(names, self._keep_field))
        if self._options.key_field or (roles.text and _is_own_id(table, roles.key)):
            found.add(roles.key)
        if roles.text:
            found.add(roles.row_name)
        return found

    def announce(
        self, table: Table, names: Sequence[Any], chosen: list[Any], listener: Listener
    ) -> None:
        """Notes which of the fields were chosen, and warns of those with content that were not."""
        roles, label = table.description.roles, table.label
        listener.note(label, f"compared {fields.listed(chosen)}")
        if (prose := _only_prose_field(table, chosen)) is not None:
            advice = option("on", _Quoted(fields.listed([prose])))
            listener.note(
                label,
                f"rows that differ in another field are kept; {advice} "
                "compares that text alone, and drops them",
            )
        expected = {*chosen, roles.key, roles.meta, *self.labels(table, names)}
        if others := [name for name in names if name not in expected]:
            advice = f"{option('on')} names the fields"
            listener.warn(label, f"not compared: {fields.listed(others)}; {advice}")

    def _adds_to_a_text(self, table: Table, name: Any) -> bool:
        """Returns whether a field beside a text is compared."""
        if name not in self._is_content:
            judge = _is_title_or_prose if self._loose else _is_content
            self._is_content[name] = judge(table, str(name), table.sample.get(name, []))
        return self._is_content[name]


def _is_content(table: Table, name: str, values: list[Any]) -> bool:
    """Returns whether a field beside a text says more than where, when and how well it was got."""
    if not (_PROVENANCE_NAME.search(name) or _DOCUMENT_NAME.search(name)):
        return True
    texts = map(fields.text, values)
    if _ATTACHMENT_NAME.search(name) or any(map(_MEDIA_FILE.search, texts)):
        return True
    if name.casefold() == "source" and mean_words(values) >= _SENTENCE_WORDS:
        return True
    return not (_PROVENANCE_NAME.search(name) or _has_documents(table))


def _has_documents(table: Table) -> bool:
    """Returns whether a table's texts are documents: long ones, chats, or pages with an address."""
    texts = [text for name in table.description.roles.text for text in table.sample.get(name, [])]
    return (
        mean_words(texts) >= _DOCUMENT_WORDS
        or any(map(fields.is_chat, texts))
        or any(_ADDRESS_NAME.search(str(name)) for name in table.description.names)
    )


def _is_title_or_prose(table: Table, name: str, values: list[Any]) -> bool:
    """Returns whether a field names the text beside it, has several words, or has no value yet."""
    if _ORIGIN_NAME.search(name):
        return False
    present = [value for value in values if value not in (None, "")]
    texts = (value for value in present if isinstance(value, str))
    return bool(_TITLE_NAME.search(name)) or not present or any(map(_SEVERAL_WORDS.search, texts))


def _is_own_id(table: Table, name: Any) -> bool:
    """Returns whether a field such as `review_id` has another value in each of the first rows."""
    if name is None or not is_id(name) or _ATTACHMENT_NAME.search(str(name)):
        return False
    values = list(map(fields.text, table.sample.get(name, [])))
    return len(set(values)) == len(values)


class _Quoted(str):
    """A name that has its quotes already, which serve in a shell and in Python alike."""

    def __repr__(self) -> str:
        return str(self)


def _only_prose_field(table: Table, chosen: Sequence[Any]) -> Any:
    """Returns the field that has long texts if it is the only such among several, or else None."""
    samples = {name: cells for name in chosen if (cells := table.sample.get(name))}
    long = [
        name
        for name, cells in samples.items()
        if sum(len(cell) for cell in cells if isinstance(cell, str)) >= _PROSE_LENGTH * len(cells)
    ]
    return long[0] if len(long) == 1 and len(chosen) > 1 else None
