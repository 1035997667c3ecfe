"""From bytes to lines and texts: encodings, line ends and the length limit."""

import codecs
import io
import re
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain

from lshdb.files.listener import InputError
from lshdb.files.source import Source
from lshdb.keywords import option

HEAD = 1 << 16
_LONGEST_HEAD = 1 << 24
_PIECE = 1 << 18
_LINE_END = re.compile(rb"\r\n?|\n")
_MOST_MENDED = 10  # lines of a file whose stray bytes are replaced, when it is read as columns


class Text:
    """A source in a known encoding, read once: through `blocks`, `lines`, `pieces` or `whole`.

    "ascii" says only that nothing else has been seen. At the first other byte, `guess(data, line)`
    gives "utf-8" or "cp1252". Lines that are valid UTF-8 are taken as such even under a guessed
    cp1252, since files get joined.
    """

    def __init__(
        self,
        source: Source,
        encoding: str,
        bom: bytes = b"",
        guess: Callable[[bytes, int], str] | None = None,
    ) -> None:
        self.source = source
        self.encoding = encoding
        self.bom = bom
        self.damage: dict[int, InputError] = {}  # by line, until a reader takes it
        self.line_ends: list[str] = []  # of each line so far, if the options keep the spacing
        self._guess = guess
        self._is_recoded = guess is None and encoding != "utf-8"
        self._mended = 0

    @cached_property
    def head(self) -> str:
        """The first 64 KiB or so, loosely decoded, to detect the format by. Consumes nothing."""
        text = self.peek(HEAD)
        whole_lines = text[: text.rfind("\n") + 1]
        is_cut = len(self.source.peek(HEAD)) == HEAD
        return whole_lines if is_cut and whole_lines.strip() else text

    def first_lines(self, least: int) -> str:
        """Returns the `head`, or if lines are long, as much more as holds `least` whole ones."""
        text, size = self.head, HEAD
        most = min(self.source.options.max_line, _LONGEST_HEAD)
        while text.count("\n") < least and size < most and len(self.source.peek(size)) == size:
            size *= 2
            longer = self.peek(size)
            is_cut = len(self.source.peek(size)) == size
            text = (longer[: longer.rfind("\n") + 1] if is_cut else longer) or text
        return text

    def peek(self, size: int) -> str:
        """Returns the first `size` bytes, loosely decoded, with LF for every line end."""
        data = self.source.peek(size).removeprefix(self.bom)
        encoding = "utf-8" if self.encoding == "ascii" else self.encoding
        return unix(data.decode(encoding, "replace")).lstrip("\ufeff")

    def blocks(self) -> Iterator[tuple[int, list[bytes]]]:
        """Yields blocks of undecoded lines, each block with the number of its first line.

        Every line ends in LF, but perhaps the file's last. One past the length limit raises.
        """
        # An unfinished line stays in parts, so an endless one is refused before it is ever copied.
        parts: list[bytes] = []
        size, number = 0, 1
        for block in self._unix_blocks():
            lines = io.BytesIO(block).readlines()
            is_ended = lines[0].endswith(b"\n")
            parts.append(lines[0])
            size += len(lines[0]) - 1 if is_ended else len(lines[0])
            if size > self.source.options.max_line:
                parts.clear()
                raise self.source.too_long(number)
            if is_ended:
                lines[0] = b"".join(parts)
                parts = [] if block.endswith(b"\n") else [lines.pop()]
                size = sum(map(len, parts))
                yield number, self.settle(lines, number)
                number += len(lines)
        if size:
            parts = [b"".join(parts)]
            yield number, self.settle(parts, number)

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """Yields the `blocks` decoded. A line that cannot be decoded gets an entry in `damage`."""
        for first, lines in self.blocks():
            yield first, self.decoded(lines, first)

    def decoded(self, lines: list[bytes], first: int) -> list[str]:
        """Decodes one of the `blocks`, whose first line has the number `first`, as `lines` does."""
        try:
            texts = list(map(bytes.decode, lines))
        except UnicodeDecodeError:
            texts = [self._decode(line, number) for number, line in enumerate(lines, first)]
        if not all(map(str.isascii, texts)):  # Concatenated files keep their marks.
            texts = [text.lstrip("\ufeff") for text in texts]
        return texts

    def pieces(self) -> Iterator[str]:
        """Yields the text after the byte-order mark in bounded pieces, line ends unchanged."""
        rest, line = b"", 1
        cut = (
            block[at : at + _PIECE]
            for block in self._recoded()
            for at in range(0, len(block), _PIECE)
        )
        for block in chain(cut, [b""]):
            data = rest + block
            _, whole = codecs.utf_8_decode(data, "ignore", not block)
            data, rest = data[:whole], data[whole:]
            if data:
                piece = self._decode(self.settle([data], line)[0], line)
                for error in self.damage.values():
                    raise error
                yield piece
            line += block.count(b"\n")

    def whole(self) -> str:
        """Returns the file as one string, within the length limit, with LF for every line end."""
        pieces, size = [], 0
        for piece in self.pieces():
            size += len(piece)
            if size > self.source.options.max_line:
                raise self.source.too_long(0, "the text")
            pieces.append(piece)
        return unix("".join(pieces))

    def _recoded(self) -> Iterator[bytes]:
        """Yields the bytes after the byte-order mark, recoded as UTF-8 unless they may be that."""
        blocks = self.source.blocks()
        start = b""
        while len(start) < len(self.bom) and (block := next(blocks, b"")):
            start += block
        blocks = filter(None, chain([start.removeprefix(self.bom)], blocks))
        if not self._is_recoded:
            yield from blocks
            return
        try:
            for text in codecs.iterdecode(blocks, self.encoding):
                yield text.encode()
        except UnicodeError as error:
            cause = f"is not valid {self.encoding} ({getattr(error, 'reason', error)})"
            raise self.source.error(f"{cause}; pass {option('encoding')}") from None

    def _unix_blocks(self) -> Iterator[bytes]:
        """Yields the recoded bytes with LF for every line end, in blocks within the limit."""
        after_cr = False
        for block in self._recoded():
            data = block.removeprefix(b"\n") if after_cr else block
            after_cr = block.endswith(b"\r")
            if self.source.options.keeps_spacing:
                if len(data) < len(block):
                    self.line_ends[-1] = "\r\n"
                self.line_ends += map(sys.intern, map(bytes.decode, _LINE_END.findall(data)))
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            step = self.source.options.max_line  # so that no longer line hides inside a block
            yield from (data[at : at + step] for at in range(0, len(data), step))

    def settle(self, lines: list[bytes], first: int) -> list[bytes]:
        """Lets these lines decide the encoding, if it is still open, and returns them unchanged."""
        if self._guess and self.encoding == "ascii" and not all(map(bytes.isascii, lines)):
            self.encoding = self._guess(b"".join(lines), first)
        return lines

    def _decode(self, data: bytes, line: int) -> str:
        """Decodes bytes that start on `line`, as UTF-8 or else as a guessed Windows-1252.

        A byte that is neither becomes U+FFFD, with a warning or an entry in `damage`.
        """
        try:
            return data.decode()
        except UnicodeDecodeError as error:
            at = error.start
        if self._guess and self.encoding == "cp1252":
            self._guess(data, line)  # It raises if this is no Western text after all.
            return data.decode("cp1252", "replace")
        line += data.count(b"\n", 0, at)
        cause = f"byte 0x{data[at]:02x} is not UTF-8"
        if self.source.options.format == "columns" and self._mended < _MOST_MENDED:
            self._mended += 1  # It spoils one value of many, which is no reason to lose a table.
            self.source.warn(f"line {line}: {cause}, so it is read as U+FFFD")
        else:
            advice = f"unlike the text around it; is {option('encoding')} needed?"
            self.damage[line] = self.source.error(f"{cause}, {advice}", line)
        return data.decode(errors="replace")


def unix(text: str) -> str:
    """Returns `text` with LF for every line end."""
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
