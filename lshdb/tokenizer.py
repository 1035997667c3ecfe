"""Text to elements.

Here is all that needs Unicode's tables. What is left, cutting at ASCII marks, the kernels do.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial
from typing import Literal

from lshdb import kernels
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import sources, values
from lshdb.limits import whole

_TEXT_BYTES = 1 << 31  # with its prepared form

Ranges = tuple[tuple[int, int], ...]

# Scripts that put no spaces between words, so that each character has to count as one.
UNSPACED = (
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
_POWER = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
_KOREAN_GAP = re.compile(r"(?<=[가-힣])\s+(?=[가-힣])")
_BEYOND_ASCII = re.compile(r"([^\0-\x7f]+(?:[\0-\x7f]{1,40}[^\0-\x7f]+){0,1000})")
_WORD_OR_SYMBOL = re.compile(r"[^\0- !\"',.:;?\x7f]")
_SPELLING = re.compile(r"(word|char):(\d{1,9})((?:\+symbols|\+fold)*)")


def _among(ranges: Ranges, character: str) -> bool:
    return any(low <= ord(character) <= high for low, high in ranges)


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def _unaccented(character: str) -> str:
    if character in _FOLDED:
        return _FOLDED[character]
    parts = unicodedata.normalize("NFD", character)
    kept = (p for p in parts if not (unicodedata.category(p) == "Mn" and _among(_ACCENTS, p)))
    return unicodedata.normalize("NFC", "".join(_FOLDED.get(part, part) for part in kept))


class _Spacing(dict[int, str]):
    """A table for str.translate that sets words apart beyond ASCII, filled on demand."""

    def __init__(self, by_word: bool, symbols: bool, fold: bool) -> None:
        super().__init__((code, chr(code)) for code in range(128))
        self.by_word, self.symbols, self.fold = by_word, symbols, fold

    def __missing__(self, code: int) -> str:
        character = chr(code)
        category = unicodedata.category(character)
        if (category == "Cf" and code != 0x200B) or 0xFE00 <= code <= 0xFE0F:
            result = ""  # invisible: a soft hyphen, a joiner, a variation selector
        elif category[0] in "LMN" or category == "Cn":  # Cn: letters of a newer Unicode
            alone = _among(UNSPACED, character) or (self.fold and "가" <= character <= "힣")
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


_spacing = cache(_Spacing)


@dataclass(frozen=True)
class Tokenizer:
    """Cuts text into shingles of `size` words or characters; `size=1` gives plain words.

    Text is normalised (NFKC) and case-folded, and whatever is not a letter, mark or digit
    separates words. In Chinese, Japanese and Thai each character is a word.

    keep_symbols: each symbol, sign, bracket and emoji is a word. Sentence punctuation is not,
        unless the text has nothing else.
    fold_accents: accents, the optional vowels of Arabic and Hebrew, and the spacing of Korean do
        not count.
    """

    unit: Literal["word", "char"] = "word"
    size: int = 3
    _: KW_ONLY
    keep_symbols: bool = False
    fold_accents: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str) or self.unit not in ("word", "char"):
            raise InvalidValueError(f"unit must be 'word' or 'char', not {self.unit!r}")
        object.__setattr__(self, "size", whole("size", self.size, 1, 256))
        for name in ("keep_symbols", "fold_accents"):
            if not isinstance(value := getattr(self, name), bool):
                raise InvalidTypeError(f"{name} must be True or False, not {value!r:.60}")

    def tokens(self, text: str) -> list[str]:
        """The shingles in order, repeats included. A text shorter than a shingle is one."""
        return kernels.shingles(source(self, text))


def source(tokenizer: Tokenizer, text: str) -> bytes:
    """The text, and how it is to be cut, for the kernels."""
    if type(text) is not str and not isinstance(text := values.plain(text), str):
        raise InvalidTypeError(f"text must be a str, not {type(text).__name__}")
    flags, data, other = _flags(tokenizer), text.encode("utf-8", "surrogatepass"), b""
    if len(data) != len(text) and (form := prepared(tokenizer, text).encode()) != data:
        flags, other = flags | sources.PREPARED, form
    if len(data) + len(other) > _TEXT_BYTES:
        raise InvalidValueError(f"a text of {len(data):,} bytes is too long; cut it into parts")
    return (
        sources.TEXT_HEADER.pack(sources.TEXT, flags, tokenizer.size - 1, len(data)) + data + other
    )


def sources_of(tokenizer: Tokenizer, texts: Iterable[str]) -> list[bytes]:
    """`source` for each, and faster for those in ASCII."""
    header = partial(sources.TEXT_HEADER.pack, sources.TEXT, _flags(tokenizer), tokenizer.size - 1)
    return [
        header(len(text)) + text.encode()
        if type(text) is str and text.isascii() and len(text) <= _TEXT_BYTES
        else source(tokenizer, text)
        for text in texts
    ]


def _flags(tokenizer: Tokenizer) -> int:
    by_character = tokenizer.unit == "char"
    return by_character * sources.BY_CHARACTER | tokenizer.keep_symbols * sources.SYMBOLS


def prepared(tokenizer: Tokenizer, text: str) -> str:
    """The text with all beyond ASCII normalised, so that only ASCII lies between its words."""
    by_word, symbols = tokenizer.unit == "word", tokenizer.keep_symbols
    spacing = _spacing(by_word, symbols, tokenizer.fold_accents)
    parts = _BEYOND_ASCII.split(text)
    for i in range(1, len(parts), 2):
        # An ASCII character may take the marks that follow it, but never joins what precedes it.
        parts[i - 1], part = parts[i - 1][:-1], parts[i - 1][-1:] + parts[i]
        parts[i] = _normalised(_POWER.sub(r"^\g<0>", part) if symbols else part).translate(spacing)
    result = "".join(parts)
    if symbols and not _WORD_OR_SYMBOL.search(result):
        marks = (c for c in _normalised(text) if unicodedata.category(c)[0] == "P")
        return " ".join(marks)
    return _KOREAN_GAP.sub("", result) if tokenizer.fold_accents and not by_word else result


def spelling(tokenizer: Tokenizer) -> str:
    """As the command line takes it: `word:3`, `char:4+symbols+fold`."""
    options = "+symbols" * tokenizer.keep_symbols + "+fold" * tokenizer.fold_accents
    return f"{tokenizer.unit}:{tokenizer.size}{options}"


def parse(text: str) -> Tokenizer:
    """The inverse of `spelling`."""
    if not (match := _SPELLING.fullmatch(text)):
        raise InvalidValueError(
            f"expected word:N or char:N, such as word:1 or word:3+symbols+fold; got {text!r}"
        )
    return Tokenizer(
        "word" if match[1] == "word" else "char",
        int(match[2]),
        keep_symbols="symbols" in match[3],
        fold_accents="fold" in match[3],
    )
