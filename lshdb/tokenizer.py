"""Turning text into elements.

This module does all that needs Unicode's tables: it normalises a text until only ASCII lies between
its words. The kernels remember what it makes of each character, and cut the result into shingles.
"""

import re
import sys
import unicodedata
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Literal

import numpy as np

from lshdb import kernels
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import sources, values
from lshdb.keywords import suggests_fields
from lshdb.limits import checked_int

_MAX_SOURCE_BYTES = sources.TEXT_HEADER.size + (1 << 31)  # for a text and its prepared form

CodePointRanges = tuple[tuple[int, int], ...]  # each a first and a last code point

# Scripts that put no spaces between words, so that each character has to count as one.
UNSPACED_SCRIPTS = (
    (0x0E00, 0x0EFF),  # Thai, Lao
    (0x1000, 0x109F),  # Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x3005, 0x3007),  # iteration marks, ideographic zero
    (0x3040, 0x31FF),  # kana, bopomofo
    (0x3400, 0x9FFF),  # Han
    (0xF900, 0xFAFF),
    (0x20000, 0x3FFFF),
)
# Where a mark is an accent or an optional vowel. Elsewhere, as in Hindi or Thai, it is a letter.
_ACCENTS = (
    (0x0300, 0x036F),  # Latin, Greek, Cyrillic
    (0x0591, 0x074A),  # Hebrew, Arabic, Syriac
    (0x08CA, 0x08FF),
    (0x1AB0, 0x1AFF),
    (0x1DC0, 0x1DFF),
    (0xFE20, 0xFE2F),
)
# Letters that Unicode does not take apart, or that it would take apart wrongly; and the tatweel.
_FOLDED = {
    **dict(zip("øłđðħŧıٱ", "olddhtiا", strict=True)),
    "æ": "ae",
    "œ": "oe",
    "þ": "th",
    "ـ": "",
    **{letter: letter for letter in "йїўѓќ"},
}
_DASHES = "‐‒–−"
_SIGNS = "§¶†‡‰‱′※⁂⁅⁆⌈⌉⌊⌋⟦⟧⟨⟩٪؉؊"  # Unicode files these under punctuation
_SUPERSCRIPT_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_POWER = re.compile(f"[⁺⁻]?[{_SUPERSCRIPT_DIGITS}]+")
_KOREAN = re.compile("[가-힣]")
_KOREAN_GAP = re.compile(r"(?<=[가-힣])\s+(?=[가-힣])")
# A stretch of text that is not ASCII. It may span short gaps, so that a text has few stretches.
# index/text/encoding.pxi has the same two limits.
_BEYOND_ASCII = re.compile(r"([^\0-\x7f]+(?:[\0-\x7f]{1,40}[^\0-\x7f]+){0,1000})")
_WORD_OR_SYMBOL = re.compile(r"[^\0- !\"',.:;?\x7f]")
_SPELLING = re.compile(r"(word|char):(\d{1,9})((?:\+symbols|\+fold)*)")


def _in_ranges(ranges: CodePointRanges, character: str) -> bool:
    """Tells whether the character's code point is in one of the inclusive ranges."""
    return any(low <= ord(character) <= high for low, high in ranges)


def _normalised(text: str) -> str:
    """Returns the text case-folded and in Unicode's form NFKC."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def _unaccented(character: str) -> str:
    """Returns the character without accents: "e" for "é", "ae" for "æ", "" for an accent alone."""
    if character in _FOLDED:
        return _FOLDED[character]
    parts = unicodedata.normalize("NFD", character)
    kept = (
        part
        for part in parts
        if not (unicodedata.category(part) == "Mn" and _in_ranges(_ACCENTS, part))
    )
    return unicodedata.normalize("NFC", "".join(_FOLDED.get(part, part) for part in kept))


class _SpacingTable(dict[int, str]):
    """A table for `str.translate` that puts spaces between words beyond ASCII, filled on demand.

    by_word: sets each character of a script without spaces apart as a word.
    symbols: keeps symbols as words. Otherwise they become spaces, as punctuation does.
    fold: removes accents.
    """

    def __init__(self, by_word: bool, symbols: bool, fold: bool) -> None:
        super().__init__((code, chr(code)) for code in range(128))
        self.by_word, self.symbols, self.fold = by_word, symbols, fold

    def __missing__(self, code: int) -> str:
        """Returns, and remembers, the text that replaces a code point beyond ASCII."""
        character = chr(code)
        category = unicodedata.category(character)
        if (category == "Cf" and code != 0x200B) or 0xFE00 <= code <= 0xFE0F:
            result = ""  # invisible: a soft hyphen, a joiner, a variation selector
        elif category[0] in "LMN" or category == "Cn":  # Cn: letters of a newer Unicode
            alone = _in_ranges(UNSPACED_SCRIPTS, character) or (
                self.fold and "가" <= character <= "힣"
            )
            result = _unaccented(character) if self.fold else character
            result = f" {result} " if alone and self.by_word else result
        elif self.symbols and character in _DASHES:
            result = "-"
        elif self.symbols and (category[0] == "S" or category == "Co" or character in _SIGNS):
            result = f" {character} "
        else:
            result = " "
        self[code] = result
        return result


@cache
def _composing_characters() -> frozenset[str]:
    """Returns the characters that can compose with an earlier one, in this version of Unicode.

    They are those that come second or later in some character's canonical decomposition.
    """
    found = set[int]()
    for start in range(0, sys.maxunicode, 1024):
        block = np.arange(start, start + 1024, dtype="<u4")
        characters = block.tobytes().decode("utf-32-le", "surrogatepass")
        if not unicodedata.is_normalized("NFD", characters):
            decomposed = unicodedata.normalize("NFD", "\0".join(characters))
            codes = np.frombuffer(decomposed.encode("utf-32-le", "surrogatepass"), "<u4")
            found.update(codes[1:][(codes[:-1] != 0) & (codes[1:] != 0)].tolist())
    return frozenset(map(chr, found))


class _Preparation:
    """The rules by which texts are prepared under some options, as a `TextEncoder` takes them."""

    def __init__(self, by_word: bool, symbols: bool, fold: bool) -> None:
        self._spacing = _SpacingTable(by_word, symbols, fold)
        self._symbols = symbols
        self._closes_korean_gaps = fold and not by_word

    def prepare(self, text: str) -> str:
        """Returns the text with all beyond ASCII normalised, so only ASCII separates its words."""
        parts = _BEYOND_ASCII.split(text)
        for i in range(1, len(parts), 2):  # the odd parts are those beyond ASCII
            # An ASCII character may take the marks that follow it, but never joins what precedes.
            parts[i] = self._prepare_part(parts[i - 1][-1:] + parts[i])
            parts[i - 1] = parts[i - 1][:-1]
        result = "".join(parts)
        if self._symbols and not _WORD_OR_SYMBOL.search(result):
            marks = (mark for mark in _normalised(text) if unicodedata.category(mark)[0] == "P")
            return " ".join(marks)
        return _KOREAN_GAP.sub("", result) if self._closes_korean_gaps else result

    def prepare_cluster(self, cluster: str) -> str | None:
        """Returns the prepared form of a cluster, or None if it may swallow the spaces near it."""
        form = self._prepare_part(cluster)
        return None if self._closes_korean_gaps and _KOREAN.search(form) else form

    def is_dependent(self, character: str) -> bool:
        """Returns whether a character may compose or change places with an earlier one.

        A superscript digit is dependent too, since only the first of a power gets a `^`.
        """
        first = unicodedata.normalize("NFKD", character)[0]
        return (
            unicodedata.combining(first) != 0
            or first in _composing_characters()
            or (self._symbols and character in _SUPERSCRIPT_DIGITS)
        )

    def _prepare_part(self, part: str) -> str:
        """Returns a part of a text normalised, and with spaces between its words."""
        if self._symbols:  # or normalising would turn 10² into 102
            part = _POWER.sub(r"^\g<0>", part)
        return _normalised(part).translate(self._spacing)


_preparation = cache(_Preparation)


@cache
def _encoder(unit: str, symbols: bool, fold: bool) -> kernels.TextEncoder:
    """Returns the encoder of texts for a tokenizer's options."""
    flags = (sources.BY_CHARACTER if unit == "char" else 0) | (sources.SYMBOLS if symbols else 0)
    return kernels.TextEncoder(flags, _preparation(unit == "word", symbols, fold))


@suggests_fields
@dataclass(frozen=True)
class Tokenizer:
    """Cuts text into shingles: overlapping sequences of words or of characters.

    Text is normalised (NFKC) and case-folded, and whatever is not a letter, mark or digit separates
    words. In Chinese, Japanese and Thai each character is a word.

    unit: what a shingle is made of, "word" or "char".
    size: how many words or characters a shingle has, from 1 to 256. With words, 1 gives the plain
        words.
    keep_symbols: makes each symbol, sign, bracket and emoji a word. Sentence punctuation is not
        one, unless the text has nothing else.
    fold_accents: ignores accents, the optional vowels of Arabic and Hebrew, and the spacing of
        Korean.
    """

    unit: Literal["word", "char"] = "word"
    size: int = 3
    _: KW_ONLY
    keep_symbols: bool = False
    fold_accents: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str) or self.unit not in ("word", "char"):
            raise InvalidValueError(f"unit must be 'word' or 'char', not {self.unit!r}")
        object.__setattr__(self, "size", checked_int("size", self.size, 1, 256))
        for name in ("keep_symbols", "fold_accents"):
            if not isinstance(value := getattr(self, name), bool):
                raise InvalidTypeError(f"{name} must be True or False, not {value!r:.60}")

    def tokens(self, text: str) -> list[str]:
        """Returns the text's shingles in order, with repeats. A text shorter than one is one."""
        return kernels.shingles(text_source(self, text))


def text_source(tokenizer: Tokenizer, text: str) -> bytes:
    """Returns the TEXT source that the kernels take: the text in bytes, and how to cut it."""
    if type(text) is not str and not isinstance(text := values.unwrap_scalar(text), str):
        raise InvalidTypeError(f"text must be a str, not {type(text).__name__}")
    encoder = _encoder(tokenizer.unit, tokenizer.keep_symbols, tokenizer.fold_accents)
    source = encoder.source(text, tokenizer.size)
    if len(source) > _MAX_SOURCE_BYTES:
        size = len(text.encode("utf-8", "surrogatepass"))
        raise InvalidValueError(f"a text of {size:,} bytes is too long; cut it into parts")
    return source


def text_sources(tokenizer: Tokenizer, texts: Iterable[str], keep_text: bool = True) -> list[bytes]:
    """Returns the TEXT source of each text, faster than `text_source` for each would.

    Without `keep_text` it is faster still, but the sources may serve only for their shingles.
    """
    encode = _encoder(tokenizer.unit, tokenizer.keep_symbols, tokenizer.fold_accents).source
    size = tokenizer.size
    return [
        source
        if type(text) is str and len(source := encode(text, size, keep_text)) <= _MAX_SOURCE_BYTES
        else text_source(tokenizer, text)  # which unwraps the text, or words the error
        for text in texts
    ]


def prepare_text(tokenizer: Tokenizer, text: str) -> str:
    """Returns the text with all beyond ASCII normalised, so that only ASCII separates its words."""
    by_word = tokenizer.unit == "word"
    return _preparation(by_word, tokenizer.keep_symbols, tokenizer.fold_accents).prepare(text)


def spelling(tokenizer: Tokenizer) -> str:
    """Returns the tokenizer as the command line spells it: `word:3`, `char:4+symbols+fold`."""
    symbols = "+symbols" if tokenizer.keep_symbols else ""
    fold = "+fold" if tokenizer.fold_accents else ""
    return f"{tokenizer.unit}:{tokenizer.size}{symbols}{fold}"


def parse(text: str) -> Tokenizer:
    """Returns the tokenizer that a spelling such as `word:3` or `char:4+symbols+fold` names."""
    if not (match := _SPELLING.fullmatch(text)):
        raise InvalidValueError(
            f"expected word:N or char:N, such as word:1 or word:3+symbols+fold; got {text!r}"
        )
    unit, size, options = match.groups()
    return Tokenizer(
        "word" if unit == "word" else "char",
        int(size),
        keep_symbols="symbols" in options,
        fold_accents="fold" in options,
    )
