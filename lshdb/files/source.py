"""From bytes on disk to lines of text: compression, encodings, line ends and the length limit."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import PurePath
from typing import IO, Any

from lshdb.files.options import InputError, Listener, Options

_BLOCK = 1 << 18
_HEAD = 1 << 16
_MAGIC = 10
_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FOREIGN = {
    b"PK\x03\x04": "a ZIP archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV or text",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; pipe it through `zstd -dc` and pass -",
    b"%PDF-": "a PDF; extract its text first",
}
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has an accent here and there; other scripts have whole words of high bytes.
_NOT_WESTERN = re.compile(
    rb"[\xa1-\xff]{4}"
    rb"|(?<![A-Za-z])[\xc0-\xff]{3}(?![A-Za-z])"
    rb"|([\x80-\xff][@-\xff]){5}"  # Two bytes a character.
    rb"|[\x81\x83\x88\x8d\x8f\x90\x9d]"  # Unassigned or unused there, and common in Shift JIS.
)


def suffix(name: str) -> str:
    """The extension that tells a file's format: `.csv` for `a.CSV.gz`."""
    return PurePath(uncompressed(name)).suffix.lower()


def uncompressed(name: str) -> str:
    """A file's name without the extension of its compression."""
    return re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)


def _start(read: Callable[[], bytes]) -> bytes:
    """Enough bytes to tell a file's kind, or fewer if a live stream pauses after a short line."""
    start = b""
    while len(start) < _MAGIC and not start.endswith(b"\n") and (more := read()):
        start += more
    return start


class _Metered(io.RawIOBase):
    """Reads a stream, which may be a pipe, after showing its first bytes. Reports progress."""

    def __init__(self, stream: io.BufferedIOBase, advance: Callable[[int], None]) -> None:
        self._stream = stream
        self._advance = advance
        self.start = self._unread = _start(lambda: stream.read1(_MAGIC))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._stream.read1(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        self._advance(len(data))
        return len(data)


class Source:
    """One open input, read once, through `lines`, `pieces` or `text`.

    `file` names it in messages, and `name` in the keys of sets that have none of their own.
    """

    def __init__(
        self, stream: io.BufferedIOBase, file: str, name: str, options: Options, listener: Listener
    ) -> None:
        self.stream = stream
        self.file = file
        self.name = name
        self.options = options
        self.listener = listener
        metered = _Metered(stream, listener.advance)
        self.is_parquet = metered.start.startswith(b"PAR1\x15")
        self._bytes: IO[bytes] = io.BufferedReader(metered, _BLOCK)
        for magic, decompress in _COMPRESSED.items():
            if re.match(magic, metered.start):
                self._bytes = decompress(self._bytes)
        self._blocks = self._utf8_blocks()
        self._head: str | None = None
        self._is_utf8 = False
        self._is_western = False
        self._line = 0

    def note(self, message: str) -> None:
        """Report something that was detected."""
        self.listener.note(self.file, message)

    def bad(self, line: int, cause: str) -> None:
        """Report a bad line. If this returns, the caller skips the line."""
        self.listener.bad(self.error(cause, line))

    def error(self, cause: str, line: int = 0) -> InputError:
        """An error that ends the reading of this file."""
        return InputError(self.file, line, cause)

    def too_long(self, line: int, what: str = "the line") -> InputError:
        """The error for input past the length limit."""
        limit = self.options.max_line / (1 << 20)
        return self.error(f"{what} is longer than {limit:g} MiB; --max-line raises the limit", line)

    @property
    def head(self) -> str:
        """The first 64 KiB or so, loosely decoded, to detect the format by. Consumes nothing."""
        if self._head is None:
            start = b""
            while len(start) < _HEAD and (block := next(self._blocks, b"")):
                start += block
            self._blocks = chain([start] if start else [], self._blocks)
            text = _unix(start[:_HEAD]).decode(errors="replace").lstrip("\ufeff")
            if "\0" in text and len(re.findall("[\0-\x08]", text)) > 2 + len(text) // 200:
                raise self.error("holds NUL bytes: it is not text, or needs --encoding")
            whole_lines = text[: text.rfind("\n") + 1]
            self._head = whole_lines if len(start) >= _HEAD and whole_lines.strip() else text
        return self._head

    def lines(self) -> Iterator[tuple[int, str]]:
        """Every line and its number, without its end, whether that is LF, CRLF or CR."""
        for batch in self._batches():
            for number, line in enumerate(batch, self._line + 1):
                if line.isascii():
                    yield number, line.decode()
                elif (text := self._decode(line, number, self.bad)) is not None:
                    yield number, text.lstrip("\ufeff")  # Concatenated files keep their marks.
            self._line += len(batch)

    def pieces(self) -> Iterator[str]:
        """The text in pieces of bounded size, with LF for every line end."""

        def stop(line: int, cause: str) -> None:
            raise self.error(cause, line)

        rest = b""
        for block in chain(self._unix_blocks(), [b""]):
            data = rest + block
            _, whole = codecs.utf_8_decode(data, "ignore", not block)
            rest = data[whole:]
            if whole:
                yield self._decode(data[:whole], self._line + 1, stop) or ""
            self._line += block.count(b"\n")

    def text(self) -> str:
        """The whole file as one string, within the length limit."""
        pieces, size = [], 0
        for piece in self.pieces():
            size += len(piece)
            if size > self.options.max_line:
                raise self.too_long(0, "the text")
            pieces.append(piece)
        return "".join(pieces)

    def _batches(self) -> Iterator[list[bytes]]:
        # An unfinished line stays in parts, so an endless one is refused before it is ever copied.
        parts: list[bytes] = []
        size = 0
        for block in self._unix_blocks():
            lines = block.split(b"\n")
            parts.append(lines[0])
            size += len(lines[0])
            if size > self.options.max_line:
                parts.clear()
                raise self.too_long(self._line + 1)
            if len(lines) > 1:
                lines[0] = b"".join(parts)
                parts = [lines.pop()]
                size = len(parts[0])
                yield lines
        if size:
            parts = [b"".join(parts)]
            yield parts

    def _unix_blocks(self) -> Iterator[bytes]:
        after_cr = False
        for index, block in enumerate(self._blocks):
            data = block.removeprefix(b"\n") if after_cr else block
            after_cr = block.endswith(b"\r")
            if data := _unix(data if index else data.removeprefix(codecs.BOM_UTF8)):
                yield data

    def _read(self) -> bytes:
        try:
            block: bytes = self._bytes.read1(_BLOCK)  # type: ignore[attr-defined]
        except EOFError:
            raise self.error("the compressed data is cut short", self._line + 1) from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            raise self.error(f"cannot be read: {error}", self._line + 1) from None
        return block

    def _utf8_blocks(self) -> Iterator[bytes]:
        start = _start(self._read)
        for magic, kind in _FOREIGN.items():
            if start.startswith(magic):
                raise self.error(f"is {kind}")
        blocks = chain([start], iter(self._read, b""))
        encoding = self.options.encoding or _marked_encoding(start)
        self._is_utf8 = encoding is not None
        if encoding is None or codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            yield from filter(None, blocks)
            return
        try:
            for text in codecs.iterdecode(blocks, encoding):
                yield text.encode()
        except UnicodeError as error:
            cause = getattr(error, "reason", error)
            raise self.error(f"is not valid {encoding} ({cause}); pass --encoding") from None

    def _decode(self, data: bytes, line: int, bad: Callable[[int, str], None]) -> str | None:
        """UTF-8, or else Windows-1252 if nothing so far speaks against it."""
        try:
            text = data.decode()
        except UnicodeDecodeError as error:
            at = error.start
        else:
            self._is_utf8 |= not self._is_western and not text.isascii()
            return text
        line += data.count(b"\n", 0, at)
        cause = f"byte 0x{data[at]:02x} is not UTF-8"
        if self._is_utf8 or (not self._is_western and _is_mostly_utf8(data)):
            bad(line, f"{cause}, unlike the text around it; is --encoding needed?")
            return None
        if _NOT_WESTERN.search(data):
            raise self.error(
                f"{cause}; pass --encoding, such as cp1252, cp1251, cp932 or gbk", line
            )
        if not self._is_western:
            self._is_western = True
            sample = data[max(0, at - 8) : at + 8].decode("cp1252")
            self.note(
                f"not UTF-8, so read as Windows-1252: line {line} has {sample!r} "
                "(--encoding overrides)"
            )
        return data.decode("cp1252")


def _is_mostly_utf8(data: bytes) -> bool:
    text = data[:_HEAD].decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * broken > 0 and broken < 3


def _unix(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that UTF-16's zero bytes give away."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if re.match(rb"([^\x00]\x00){3}", start):
        return "utf-16-le"
    if re.match(rb"(\x00[^\x00]){3}", start):
        return "utf-16-be"
    return None
