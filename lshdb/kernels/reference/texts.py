"""Texts: cutting them into shingles, and compressing them in the block format of LZ4."""

import re

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels import sources, values
from lshdb.kernels.layout import U64, Buffer, Hashes
from lshdb.kernels.sources import TEXT_CHUNK, TEXT_HEADER

_WORDS = re.compile(rb"[a-z0-9\x80-\xff]+")
_WORDS_AND_SYMBOLS = re.compile(
    rb"""[\w\x80-\xff]+ | [#$%&()*+\-/<=>@[\\\]^`{|}~]
    | (?<![a-z_\x80-\xff.!]) \. (?=\d)                     # a decimal point
    | !(?==) | (?<![\w\x80-\xff.!]) ! (?=[\w\x80-\xff(])   # a negation
    | '(?='?\()                                            # a prime""",
    re.VERBOSE,
)
_PUNCTUATION = re.compile(rb"[!-~]")


def shingle_bytes(source: bytes) -> list[bytes]:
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
    """Every so many consecutive words or characters of a TEXT source; all, if it has fewer."""
    return [str(values.decode(shingle, values.STR)) for shingle in shingle_bytes(source)]


def pack_text(source: bytes, size: int) -> bytes:
    return TEXT_CHUNK.pack(0, size, len(source)) + compress(source)


def unpack_text(chunk: Buffer) -> bytes:
    """The source in a text chunk."""
    data = bytes(chunk)
    size = TEXT_CHUNK.unpack_from(data.ljust(TEXT_CHUNK.size))[2]
    if not size or (source := _expand(data[TEXT_CHUNK.size :], size)) is None:
        raise CorruptError("the index is damaged: a stored text is unreadable")
    return source


def compress(data: bytes) -> bytes:
    """Greedy: takes the last place whose five bytes hashed alike, if four of them agree."""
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
        parts += _literals(data[written:at], length - 4), distance, _excess(length - 4)
        at = written = at + length
    return b"".join([*parts, _literals(data[written:], 0)])


def _literals(literals: bytes, match: int) -> bytes:
    return bytes([min(len(literals), 15) << 4 | min(match, 15)]) + _excess(len(literals)) + literals


def _excess(length: int) -> bytes:
    full, rest = divmod(length - 15, 255)
    return b"\xff" * full + bytes([rest]) if length >= 15 else b""


def _expand(data: bytes, size: int) -> bytes | None:
    """None unless the data gives exactly `size` bytes."""
    result, at = bytearray(), 0
    while at < len(data):
        token = data[at]
        length, at = _length(token >> 4, data, at + 1)
        result += data[at : at + length]
        if (at := at + length) + 2 > len(data):
            return bytes(result) if (at, len(result)) == (len(data), size) else None
        distance = int.from_bytes(data[at : at + 2], "little")
        length, at = _length(token & 15, data, at + 2)
        if not 0 < distance <= len(result) <= size - length - 4:
            return None
        start = len(result) - distance
        result += (result[start : start + length + 4] * (1 + (length + 4) // distance))[
            : length + 4
        ]
    return None


def _length(length: int, data: bytes, at: int) -> tuple[int, int]:
    more = length == 15
    while more and at < len(data):
        length, more, at = length + data[at], data[at] == 255, at + 1
    return length, at
