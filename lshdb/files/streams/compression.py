"""gzip, bzip2, xz and Zstandard, each with any number of frames."""

import io
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

SUFFIXES = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}

_MAGIC = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),  # or a skippable frame
}
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_MODULES = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma", "zstd": _ZSTD}
_ZSTD_WINDOW_BITS = 31  # Public dumps are made with `zstd --long=31`.
_READ = 1 << 16
_PADDING = b"\0\r\n"  # xz allows zeros between streams, and a shell adds a line end.
_FAILING = ("zlib", "isal", "igzip", "_lzma", "zipfile", "tarfile", "_zstd", _ZSTD)


def detect(start: bytes) -> str | None:
    """Returns the name of the compression that a file's first bytes show, or None."""
    return next((name for name, magic in _MAGIC.items() if magic.match(start)), None)


def module(name: str) -> ModuleType:
    """Imports and returns the library for a compression. Each has an `open` like gzip's."""
    return import_module(_MODULES[name])


def decompressed(stream: Any, name: str | None, is_live: bool = False) -> Any:
    """Returns a binary stream of what `stream` holds under the compression `name`, if any.

    A stream that `is_live`, such as a pipe, is never read ahead.
    """
    if name is None:
        return stream
    library = module(name)
    if name == "gzip" and not is_live:
        with suppress(ImportError):  # Over twice as fast, but not built for every processor.
            library = import_module("isal.igzip")
    if name == "zstd":
        window = {library.DecompressionParameter.window_log_max: _ZSTD_WINDOW_BITS}
        return library.open(stream, options=window)
    if name == "gzip":
        return library.open(stream)
    if name == "xz":  # Left to guess, it would take some damaged streams for the older .lzma.
        decompressor = partial(library.LZMADecompressor, library.FORMAT_XZ)
    else:
        decompressor = library.BZ2Decompressor
    return io.BufferedReader(_JoinedStreams(stream, decompressor))


class _JoinedStreams(io.RawIOBase):
    """The data in consecutive xz or bzip2 streams, of which all must be sound.

    Python's own readers stop in silence at padding, or at damage near the start of a later stream,
    which they take for trailing garbage. Its readers of gzip and Zstandard raise.
    """

    def __init__(self, stream: Any, new_decompressor: Callable[[], Any]) -> None:
        self._stream = stream
        self._new_decompressor = new_decompressor
        self._decompressor = new_decompressor()
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return bool(self._stream.seekable())

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Moves to an offset from the start, by reading up to it, from the start if need be."""
        if offset < self._position:
            self._stream.seek(0)
            self._decompressor, self._position = self._new_decompressor(), 0
        while self._position < offset and self.read(min(offset - self._position, _READ)):
            pass
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = b""
        while len(buffer) and not data:
            packed = b""
            if self._decompressor.eof:
                if not (packed := self._next_stream()):
                    break
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input and not (packed := self._stream.read(_READ)):
                raise EOFError
            data = self._decompressor.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _next_stream(self) -> bytes:
        """Returns the first bytes after the ended stream and its padding, if any follow."""
        start: bytes = self._decompressor.unused_data.lstrip(_PADDING)
        while not start and (more := self._stream.read(_READ)):
            start = more.lstrip(_PADDING)
        return start


def is_damage(error: Exception) -> bool:
    """Tells whether a library for compression or archives raised this, without importing any."""
    return type(error).__module__.startswith(_FAILING)
