"""Text to elements."""

import unicodedata
from dataclasses import dataclass
from typing import Literal

from lshdb import kernels
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import values
from lshdb.limits import whole

# Scripts that put no spaces between words, so that each character has to count as one.
_UNSPACED = (
    (0x0E00, 0x0EFF),  # Thai, Lao
    (0x1000, 0x109F),  # Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x3005, 0x3007),  # iteration marks, ideographic zero
    (0x3040, 0x31FF),  # kana, bopomofo
    (0x3400, 0x9FFF),  # Han
    (0xF900, 0xFAFF),
    (0x20000, 0x3FFFF),
)


class _Spacing(dict[int, str]):
    """A table for str.translate that leaves words with spaces between them, filled on demand."""

    def __init__(self, split_unspaced: bool) -> None:
        self.split_unspaced = split_unspaced

    def __missing__(self, code: int) -> str:
        character = chr(code)
        category = unicodedata.category(character)
        if (category == "Cf" and code != 0x200B) or 0xFE00 <= code <= 0xFE0F:
            result = ""  # invisible: a soft hyphen, a joiner, a variation selector
        elif category[0] not in "LMN" and category != "Cn":  # Cn: letters of a newer Unicode
            result = " "
        elif self.split_unspaced and any(low <= code <= high for low, high in _UNSPACED):
            result = f" {character} "
        else:
            result = character
        self[code] = result
        return result


_SPACING = {"word": _Spacing(True), "char": _Spacing(False)}


@dataclass(frozen=True)
class Tokenizer:
    """Cuts text into shingles of `size` words or characters; `size=1` gives plain words.

    Text is normalised (NFKC) and case-folded, and whatever is not a letter, mark or digit
    separates words. In Chinese, Japanese and Thai each character is a word.
    """

    unit: Literal["word", "char"] = "word"
    size: int = 3

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str) or self.unit not in ("word", "char"):
            raise InvalidValueError(f"unit must be 'word' or 'char', not {self.unit!r}")
        object.__setattr__(self, "size", whole("size", self.size, 1, 256))

    def tokens(self, text: str) -> list[str]:
        """The shingles in order, repeats included. A text shorter than a shingle is one."""
        if not isinstance(text := values.plain(text), str):
            raise InvalidTypeError(f"text must be a str, not {type(text).__name__}")
        folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
        spaced = folded.translate(_SPACING[self.unit])
        return kernels.shingles(spaced, self.size, self.unit == "word")
