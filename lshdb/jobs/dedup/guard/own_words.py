"""Whether a row's differences from a kept row are words of its own, and whether they are content.

A copy often has words of its own: a few were edited, or someone signed it. They are content where
they cannot well be an edit. `templates` finds that from a whole family, and this from one pair.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from lshdb.jobs.dedup.guard.differences import UNSPACED, Difference, Words, find_differences

_PHRASE = 3  # lower-case words in a margin that are more than a byline
_LONGEST_BYLINE = 20  # words of any kind
_RIVAL_PASSAGE = 6  # words that each row has in the same place
_INSERTED_PASSAGE = 20  # words that one row has and the other lacks
_LONG_TEXT = 300  # words of prose, among which another plain number is a correction
_REVISED_TEXT, _REVISED_PLACES = 1000, 10  # Prose of so many words and differences was revised.
_CODE_SIGNS = 1 / 12  # for each word, that make a text code
_HEADER_WORDS = 60  # within which `Lines: 12` is taken for a header

_BYLINE_WORDS = frozenset(
    [
        "a",
        "am",
        "and",
        "at",
        "by",
        "for",
        "from",
        "in",
        "of",
        "on",
        "originally",
        "pm",
        "posted",
        "published",
        "reposted",
        "the",
        "updated",
        "via",
        "written",
    ]
)
_ADDRESS = re.compile(
    r".*(://|www\.|\w@[a-z][\w-]*\.[a-z]).*|([\w-]+\.)+(com|org|net|edu|gov)", re.I
)
_NUMBER = re.compile(r"\W*\d[\d\W]*(st|nd|rd|th|[ap]m|t[\d:.+-]+z?)?\W*", re.I)  # or date or time
_DATE = re.compile(r"(?<![\d$€£.])(19|20)\d\d(?!\d)|\d:\d\d|\d/\d\d?/\d")  # or a time
_AMOUNT = re.compile(r"[$€£¥₹]\d|\d[%€]")
_CODE = re.compile(r"[^\W\d]-?\d|\d[^\W\d]|\w_|_\w|^<\S+>$")
_FIGURE = re.compile(r"^\W*(\d|[A-Z]+-?\d)|\w_\w")  # 12, $5, 3kg, AB-1234, max_size
_IDENTIFIER = re.compile(r"[^\W_]_[^\W_]")
_TOKEN = re.compile(r"(?=\w*\d)\w*[^\W\d]\w*")
# An underscore or a bracket within a word, an assignment, a brace, a statement's end, a directive.
_CODE_SIGN = re.compile(r"_(?<=[^\W_]_)[^\W_]|\((?<=\w\()|=(?<=[\w ]=)[^=]|\{|\}|;\n|\n#\w")
_GREETINGS = ("dear", "hello", "hi", "尊敬的", "亲爱的")
_QUESTION_MARK = re.compile("[?？؟]")


def has_own_words(kept: Sequence[Words], row: Sequence[Words]) -> bool:
    """Returns whether the row differs from the kept one in its body, or adds more than a byline."""
    return any(map(is_own, find_differences(kept, row)))


def has_own_content(kept: Sequence[Words], row: Sequence[Words]) -> bool:
    """Returns whether the row differs from the kept one in a way that no mere edit explains."""
    for difference in find_differences(kept, row):
        if _is_content(difference):
            words = difference.theirs
            if len(words.folded) < _REVISED_TEXT or _is_code(words) or _is_table(words):
                return True
            return not _is_revision(list(find_differences(kept, row)))
    return False


def _is_revision(differences: list[Difference]) -> bool:
    """Returns whether long prose differs as two editions do: in many places, and in no amount."""
    return len(differences) >= _REVISED_PLACES and not any(map(_changes_an_amount, differences))


def _changes_an_amount(difference: Difference) -> bool:
    """Returns whether one sum of money or percentage stands in the place of another."""
    sides = difference.added(), difference.reversed().added()
    return all(any(map(_AMOUNT.search, side)) for side in sides)


def is_own(difference: Difference) -> bool:
    """Returns whether a difference gives the second row words of its own.

    In the body any does. In a margin, names, dates, plain numbers and addresses are a byline.
    """
    if not difference.in_margin:
        return True
    added = [word for word in difference.added() if not _ADDRESS.fullmatch(word)]
    return (
        any(map(_is_code_or_amount, added))
        or _word_count(added) >= _LONGEST_BYLINE
        or _prose_count(difference, added) >= _PHRASE
        or _asks(difference)
        or _greets(difference)
        or (difference.theirs.is_unspaced and _names_an_identifier(difference))
    )


def _is_content(difference: Difference) -> bool:
    """Returns whether a difference between two rows is content, whatever the rest of the family."""
    reverse = difference.reversed()
    added, removed = difference.added(), reverse.added()
    if _changes_a_figure(difference, added, removed):
        return True
    if not is_own(difference):
        return False
    if _is_code(difference.theirs) or _greets(difference):
        return True
    if min(len(added), len(removed)) > 1 and _asks(difference) and _asks(reverse):
        return True
    if not difference.in_margin:
        theirs, ours = _word_count(added), _word_count(removed)
        is_inserted = theirs >= _INSERTED_PASSAGE and _is_inside(difference)
        return is_inserted or min(theirs, ours) >= _RIVAL_PASSAGE
    # In a margin, names make no passage, and a short one with an address is a signature.
    theirs, ours = _prose_count(difference, added), _prose_count(reverse, removed)
    is_inserted = theirs >= 2 * _INSERTED_PASSAGE and _is_inside(difference)
    is_signed = any(map(_ADDRESS.fullmatch, added))
    return is_inserted or (min(theirs, ours) >= _RIVAL_PASSAGE and not is_signed)


def _is_inside(difference: Difference) -> bool:
    """Returns whether shared words lie on both sides. Otherwise the kept row may be cut short."""
    start, stop, _, _ = difference.span
    return start > 0 and stop < len(difference.ours.folded)


def _changes_a_figure(difference: Difference, added: list[str], removed: list[str]) -> bool:
    """Returns whether one number, amount or identifier stands in the place of another.

    An amount or an identifier always counts, and a date never. Others do not in a margin or a
    header, or as a plain number in long prose; in code they do.
    """
    sides = [
        [word for word in words if _FIGURE.search(word) and not _ADDRESS.fullmatch(word)]
        for words in (added, removed)
    ]
    if not all(sides) or _is_made_of_codes(difference.theirs):
        return False
    if _changes_an_amount(difference) or all(any(map(_IDENTIFIER.search, side)) for side in sides):
        return True
    _, _, start, stop = difference.span
    words = difference.theirs.folded
    if _DATE.search(" ".join(words[max(start - 1, 0) : stop + 2])):
        return False
    follows_a_label = any(word.endswith(":") for word in words[max(start - 1, 0) : start + 1])
    is_aside = difference.in_margin or (start < _HEADER_WORDS and follows_a_label)
    is_revision = (
        not is_aside
        and len(words) > _LONG_TEXT
        and all(map(_NUMBER.fullmatch, sides[0]))
        and not _is_table(difference.theirs)
    )
    return not (is_aside or is_revision) or _is_code(difference.theirs)


@lru_cache(maxsize=1)  # A row's differences are judged one after another.
def _is_code(words: Words) -> bool:
    """Returns whether a text is source code or configuration, where no word stands for another."""
    signs = len(_CODE_SIGN.findall(words.text))
    return signs >= _CODE_SIGNS * len(words.folded) and not _is_made_of_codes(words)


@lru_cache(maxsize=1)
def _is_table(words: Words) -> bool:
    """Returns whether a fifth or more of a text's words are numbers, in decimal or hexadecimal."""
    numbers = len(list(filter(_NUMBER.fullmatch, words.folded))) + words.text.count("0x")
    return 5 * numbers >= len(words.folded)


def _is_made_of_codes(words: Words) -> bool:
    """Returns whether most words mix letters and digits, so that a code is an ordinary word."""
    sample = words.folded[:: 1 + len(words.folded) // 8]
    return 4 * len(list(filter(_TOKEN.fullmatch, sample))) >= 3 * len(sample)


def _greets(difference: Difference) -> bool:
    """Returns whether the two rows have different names after a greeting."""
    start, stop, their_start, their_stop = difference.span
    words = difference.ours.folded[max(start - 4, 0) : start]
    before = ["".join(words[at : at + 3]) for at in (0, 1)] if difference.ours.is_unspaced else []
    has_greeting = any(word in _GREETINGS for word in (*words[-2:], *before))
    return has_greeting and start < stop and their_start < their_stop


def _is_code_or_amount(word: str) -> bool:
    """Returns whether a word is such as `imx6q`, `max_size` or `$5`, and not a date or number."""
    return bool(_AMOUNT.search(word) or (_CODE.search(word) and not _NUMBER.fullmatch(word)))


def _names_an_identifier(difference: Difference) -> bool:
    """Returns whether the second row has an identifier here, which may be cut into characters."""
    _, _, start, stop = difference.span
    passage = difference.theirs.passage(start, stop)
    return bool(_IDENTIFIER.search(passage)) and not _ADDRESS.search(passage)


def _asks(difference: Difference) -> bool:
    """Returns whether the second row has words here, and they end a question."""
    _, _, start, stop = difference.span
    passage = difference.theirs.passage(start, stop + difference.theirs.is_unspaced)
    return stop - start > 1 and _QUESTION_MARK.search(passage) is not None


def _word_count(words: list[str]) -> float:
    """Returns how many words these are: signs are none, and an unspaced character is half."""
    return sum(
        0.5 if not word.isascii() and re.match(UNSPACED, word) else any(map(str.isalnum, word))
        for word in words
    )


def _prose_count(difference: Difference, added: list[str]) -> float:
    """Returns how many of the added words are neither names nor the usual words of a byline.

    A name has a capital. In a script without spaces, it is a run of up to four characters.
    """
    words = [word for word in added if word.isalpha() and word == word.lower()]
    if difference.theirs.is_unspaced:
        _, _, start, stop = difference.span
        runs = "".join(re.findall(UNSPACED + "{5,}", difference.theirs.passage(start, stop)))
        words = [word for word in words if word in runs or not re.match(UNSPACED, word)]
    return _word_count([word for word in words if word not in _BYLINE_WORDS])
