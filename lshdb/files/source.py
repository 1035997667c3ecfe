"""From a `File` to its bytes, which can be looked at before they are read."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from lshdb.files.description import File
from lshdb.files.listener import InputError, Listener
from lshdb.files.options import Options
from lshdb.files.streams import archives, compression
from lshdb.keywords import option

BLOCK = 1 << 20
_MAGIC = 10  # bytes, which are enough to tell any compression


class Opener(ExitStack):
    """Opens files one after another. An archive stays open for its next member."""

    def __init__(self) -> None:
        super().__init__()
        self._extractors: dict[str, Callable[[Any], Any]] = {}  # by path; one at most

    @contextmanager
    def open(self, file: File) -> Iterator[Any]:
        """Opens a binary stream of the file's bytes as they are stored, still compressed."""
        if file.path == "-":
            yield sys.stdin.buffer if sys.stdin else io.BytesIO()
            return
        with failures(file.label):
            stream = Path(file.path).open("rb") if file.member is None else self._member(file)  # noqa: SIM115
        with stream:
            yield stream

    def _member(self, file: File) -> Any:
        """Opens a member of an archive, and closes any other archive that is open."""
        if file.path not in self._extractors:
            self.close()
            self._extractors.clear()
            self._extractors[file.path] = self.enter_context(archives.extracting(file.path))
        return self._extractors[file.path](file.entry)


@contextmanager
def opened(file: File) -> Iterator[Any]:
    """Opens a binary stream of one file's bytes as they are stored, still compressed."""
    with Opener() as opener, opener.open(file) as stream:
        yield stream


@contextmanager
def failures(label: str) -> Iterator[None]:
    """Turns what reading or decompressing raises in the block into an `InputError` on `label`."""
    try:
        yield
    except EOFError:
        raise InputError(label, 0, "the compressed data is cut short") from None
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(label, 0, error.strerror) from None
        if isinstance(error, OSError) or compression.is_damage(error):
            raise InputError(label, 0, f"cannot be read: {error}") from None
        raise


class _Metered(io.RawIOBase):
    """Gives `start` and then the rest of `stream`, and reports each count of bytes to `advance`."""

    def __init__(self, start: bytes, stream: Any, advance: Callable[[int], None]) -> None:
        self._start = start
        self._stream = stream
        self._advance = advance

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        size = BLOCK if size < 0 else size
        data: bytes = self._start[:size] or self._stream.read1(size)
        self._start = self._start[len(data) :]
        self._advance(len(data))
        return data

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


class Source:
    """One open file, decompressed. It is read once, through `blocks` or `seekable`."""

    def __init__(self, stream: Any, file: File, options: Options, listener: Listener) -> None:
        self.file = file
        self.options = options
        self.listener = listener
        self._stream = stream
        with failures(file.label):
            start = _start(lambda: stream.read1(_MAGIC))
        self.compression = compression.detect(start)
        data = _Metered(start, stream, listener.advance)
        self._read: Callable[[int], bytes] = data.read
        if self.compression:
            unpacked = compression.decompressed(data, self.compression, file.size is None)
            self._read = unpacked.read1 if file.size is None else unpacked.read
        self._ahead = _start(self._next)

    @property
    def start(self) -> bytes:
        """At least the first few bytes. Unlike `peek`, it never waits for a second line."""
        return self._ahead

    @property
    def is_plain_file(self) -> bool:
        """Whether the bytes are those of a regular file at `file.path`."""
        return self.file.size is not None and self.file.member is None and not self.compression

    def peek(self, size: int) -> bytes:
        """Returns the first `size` bytes, or all if there are fewer. It consumes nothing."""
        parts, held = [self._ahead], len(self._ahead)
        while held < size and (block := self._next()):
            parts.append(block)
            held += len(block)
        self._ahead = b"".join(parts)
        return self._ahead[:size]

    def blocks(self) -> Iterator[bytes]:
        """Yields all the bytes, in blocks that are not empty."""
        ahead, self._ahead = self._ahead, b""
        for at in range(0, len(ahead), 2 * BLOCK):
            yield ahead[at : at + 2 * BLOCK]
        del ahead
        yield from iter(self._next, b"")

    def seekable(self) -> Any:
        """Returns a stream that can seek: the file itself, or else a copy in memory.

        The copy must be within the length limit.
        """
        if self.is_plain_file:
            self._stream.seek(0)
            return self._stream
        copy = io.BytesIO()
        for block in self.blocks():
            if copy.tell() + len(block) > self.options.max_line:
                raise self.too_long(0, "a file that must be read into memory")
            copy.write(block)
        copy.seek(0)
        return copy

    def note(self, message: str) -> None:
        """Reports something that was detected in this file."""
        self.listener.note(self.file.label, message)

    def warn(self, message: str) -> None:
        """Warns of something in this file that is left out or changed."""
        self.listener.warn(self.file.label, message)

    def error(self, cause: str, line: int = 0) -> InputError:
        """Returns an error about this file, to raise or to pass to `listener.bad`."""
        return InputError(self.file.label, line, cause)

    def too_long(self, line: int, what: str = "the line") -> InputError:
        """Returns the error that says that `what` is past the length limit."""
        limit = self.options.max_line / (1 << 20)
        cause = f"{what} is longer than {limit:g} MiB; {option('max_line')} raises the limit"
        return self.error(cause, line)

    def _next(self) -> bytes:
        """Reads the next block of decompressed bytes, which is empty at the end."""
        with failures(self.file.label):
            return self._read(BLOCK)


def _start(read: Callable[[], bytes]) -> bytes:
    """Reads enough bytes to tell a file's kind, or fewer if they already end a line.

    A live stream may pause after a short line, which must not wait for the next.
    """
    start = b""
    while len(start) < _MAGIC and not start.endswith(b"\n") and (more := read()):
        start += more
    return start
