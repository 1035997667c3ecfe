"""Texts: encoding them, cutting them into shingles, and compressing them as LZ4 blocks."""

import re
from typing import Protocol

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels import sources, values
from lshdb.kernels.layout import U64, Hashes
from lshdb.kernels.sources import TEXT_HEADER

_WORDS = re.compile(rb"[a-z0-9\x80-\xff]+")
_WORDS_AND_SYMBOLS = re.compile(
    rb"""[\w\x80-\xff]+ | [#$%&()*+\-/<=>@[\\\]^`{|}~]
    | (?<![a-z_\x80-\xff.!]) \. (?=\d)                     # a decimal point
    | !(?==) | (?<![\w\x80-\xff.!]) ! (?=[\w\x80-\xff(])   # a negation
    | '(?='?\()                                            # a prime""",
    re.VERBOSE,
)
_PUNCTUATION = re.compile(rb"[!-~]")


class TextRules(Protocol):
    """How texts are prepared: all that a `TextEncoder` knows of Unicode.

    A *cluster* is a character with the dependent ones that follow it. Within each stretch beyond
    ASCII, `prepare` must give the prepared clusters end to end. There are two exceptions, for which
    it is asked about the whole text: a cluster's form is None, or symbols count and the result
    would have neither a word nor a symbol.
    """

    def prepare(self, text: str) -> str:
        """Returns the prepared form of a text."""

    def prepare_cluster(self, cluster: str) -> str | None:
        """Returns the prepared form of a cluster, or None if it affects the text around it."""

    def is_dependent(self, character: str) -> bool:
        """Returns whether a character may have to be prepared together with the one before."""


class TextEncoder:
    """Makes the TEXT sources of texts, with these `flags` in their headers.

    The compiled one asks the `rules` about each cluster once, and remembers the answer.
    """

    def __init__(self, flags: int, rules: TextRules) -> None:
        self._flags, self._rules = flags, rules

    def source(self, text: str, shingle_size: int, keep_text: bool = True) -> bytes:
        """Returns the source of a text. It has a prepared form only if that differs from the text.

        Without `keep_text`, the prepared form replaces the text, and gives the same shingles.
        The header has the text's length modulo 2**32, so the caller must refuse a longer source.
        """
        data = text.encode("utf-8", "surrogatepass")
        form = data if text.isascii() else self._rules.prepare(text).encode()
        if not keep_text:
            data = form
        flags = self._flags if form == data else self._flags | sources.PREPARED
        header = TEXT_HEADER.pack(sources.TEXT, flags, shingle_size - 1, len(data) % 2**32)
        return header + data if form == data else header + data + form


def shingle_bytes(source: bytes) -> list[bytes]:
    """Returns the shingles of a TEXT source in UTF-8, cut by the rules in docs/format.md."""
    _, flags, size, length = TEXT_HEADER.unpack_from(source.ljust(TEXT_HEADER.size))
    if source[:1] != bytes([sources.TEXT]) or length > len(source) - TEXT_HEADER.size:
        raise CorruptError("the index is damaged: a text has a wrong header")
    text = source[TEXT_HEADER.size + (length if flags & sources.PREPARED else 0) :].lower()
    if flags & sources.SYMBOLS:
        units = _WORDS_AND_SYMBOLS.findall(text) or _PUNCTUATION.findall(text)
    else:
        units = _WORDS.findall(text)
    joint = b" "
    if flags & sources.BY_CHARACTER:
        units, joint = re.findall(rb"[^\x80-\xbf][\x80-\xbf]*", joint.join(units)), b""
    size = min(size + 1, len(units) or 1)
    return [joint.join(units[i : i + size]) for i in range(len(units) - size + 1)]


def shingles(source: bytes) -> list[str]:
    """Returns the shingles of a TEXT source, in order and with repeats.

    A shingle is as many consecutive words or characters as the source's header says. A text that
    has fewer, but some, is one shingle.
    """
    return [str(values.decode(shingle, values.STR)) for shingle in shingle_bytes(source)]


def compress(data: bytes) -> bytes:
    """Returns the data as one LZ4 block, the same byte for byte as the compiled kernel's.

    The search is greedy: at each place it tries the last one whose five bytes hashed alike, and
    takes it as a match if four of them agree.
    """
    bits = min(13, len(data).bit_length() + 1)
    words: Hashes = np.ndarray(len(data), U64, data + bytes(8), strides=(1,))
    slots = ((words << np.uint64(24)) * np.uint64(0x9E3779B185EBCA87) >> (64 - bits)).tolist()
    seen, parts, at, written = [0] * (1 << bits), list[bytes](), 1, 0
    while at + 12 <= len(data):
        old, seen[slots[at]] = seen[slots[at]], at
        if data[old : old + 4] != data[at : at + 4] or at - old > 0xFFFF:
            at += 1
            continue
        length = 4
        while at + length < len(data) - 5 and data[old + length] == data[at + length]:
            length += 1
        distance = (at - old).to_bytes(2, "little")
        parts += (
            _token_and_literals(data[written:at], length - 4),
            distance,
            _extra_length_bytes(length - 4),
        )
        at = written = at + length
    return b"".join([*parts, _token_and_literals(data[written:], 0)])


def _token_and_literals(literals: bytes, match: int) -> bytes:
    """Returns the start of an LZ4 sequence. `match` is the length of its match, less 4."""
    return (
        bytes([min(len(literals), 15) << 4 | min(match, 15)])
        + _extra_length_bytes(len(literals))
        + literals
    )


def _extra_length_bytes(length: int) -> bytes:
    """Returns the bytes by which LZ4 continues a length of 15 or more; none for a shorter one."""
    full, rest = divmod(length - 15, 255)
    return b"\xff" * full + bytes([rest]) if length >= 15 else b""


def decompress(data: bytes, size: int) -> bytes | None:
    """Returns the data in an LZ4 block, or None unless it is valid and exactly `size` bytes."""
    result, at = bytearray(), 0
    while at < len(data):
        token = data[at]
        length, at = _read_length(token >> 4, data, at + 1)
        result += data[at : at + length]
        if (at := at + length) + 2 > len(data):
            return bytes(result) if (at, len(result)) == (len(data), size) else None
        distance = int.from_bytes(data[at : at + 2], "little")
        length, at = _read_length(token & 15, data, at + 2)
        if not 0 < distance <= len(result) <= size - length - 4:
            return None
        start = len(result) - distance
        match_length = length + 4
        # A match that is longer than its distance overlaps its own output, and so repeats.
        repeated = result[start : start + match_length] * (1 + match_length // distance)
        result += repeated[:match_length]
    return None


def _read_length(length: int, data: bytes, at: int) -> tuple[int, int]:
    """Returns an LZ4 length and the offset after it, given its four bits from the token.

    A length of 15 goes on in the bytes from `at`.
    """
    more = length == 15
    while more and at < len(data):
        length += data[at]
        more = data[at] == 255
        at += 1
    return length, at
