"""Compression for outputs: on every core, and at levels that keep pace with a job."""

import io
import os
import struct
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PurePath
from typing import IO, Any, cast

from lshdb.files.description import suffix
from lshdb.files.streams.compression import SUFFIXES, module
from lshdb.threads import Pool, Task

_TARS = {".tgz": "gzip", ".tbz2": "bzip2", ".txz": "xz"}
_THREADS = min(os.cpu_count() or 1, 8)
_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # No name or time, so equal data gives equal files.
_LAST_DEFLATE_BLOCK = b"\x03\0"


def split_name(name: str) -> tuple[str, str | None]:
    """Returns a file's extension and its compression: `.csv` and "gzip" for `a.CSV.gz`."""
    last = PurePath(name).suffix.lower()
    return (".tar", _TARS[last]) if last in _TARS else (suffix(name), SUFFIXES.get(last))


@contextmanager
def packed(stream: IO[bytes], compression: str | None) -> Iterator[IO[bytes]]:
    """Opens a stream whose bytes reach `stream` compressed, or unchanged if that is None.

    gzip gets one member and Zstandard one frame, since common readers stop after the first.
    """
    if compression is None:
        yield stream
    elif compression == "zstd":
        with _zstd(stream) as packer:
            packer.write(b"")  # Or no data would give no frame.
            yield packer
    elif compression == "gzip":
        deflater = _deflater()
        stream.write(_GZIP_HEADER)
        with _in_pieces(stream, partial(_deflate, deflater), 1 << 20, deflater.crc32) as pieces:
            yield cast(IO[bytes], pieces)
        stream.write(_LAST_DEFLATE_BLOCK + struct.pack("<II", pieces.crc, pieces.size % 2**32))
    else:
        settings = {"preset": 1} if compression == "xz" else {}
        compress = partial(module(compression).compress, **settings)
        with _in_pieces(stream, compress, 1_790_000, zlib.crc32) as pieces:  # Two bzip2 blocks.
            yield cast(IO[bytes], pieces)


def _zstd(stream: IO[bytes]) -> IO[bytes]:
    """Returns a Zstandard writer on `stream` that uses several threads and adds a checksum."""
    zstd = module("zstd")
    setting = zstd.CompressionParameter
    _, most_workers = setting.nb_workers.bounds()
    workers = min(_THREADS, most_workers)
    options: dict[int, int] = {setting.nb_workers: workers, setting.checksum_flag: 1}
    return cast(IO[bytes], zstd.ZstdFile(stream, "w", options=options))


def _deflater() -> Any:
    """Returns the module to deflate with: ISA-L's if it is installed, or else zlib.

    ISA-L packs as tightly as zlib's lowest levels, four times as fast.
    """
    try:
        from isal import isal_zlib
    except ImportError:  # It has no build for some processors.
        return zlib
    return isal_zlib


def _deflate(deflater: Any, data: bytes) -> bytes:
    """Returns `data` as deflate blocks that end on a byte, so that more blocks can follow."""
    packer = deflater.compressobj(2, zlib.DEFLATED, -zlib.MAX_WBITS)
    return cast(bytes, packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH))


class _Pieces(io.RawIOBase):
    """Cuts what it is given into pieces, and writes them in order as threads compress them."""

    def __init__(
        self,
        stream: IO[bytes],
        submit: Callable[[bytes], Task[bytes]],
        piece: int,
        checksum: Callable[[bytes, int], int],
    ) -> None:
        self._stream = stream
        self._submit = submit
        self._piece = piece
        self._checksum = checksum
        self._waiting = bytearray()
        self._running: deque[Task[bytes]] = deque()
        self.crc = self.size = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.size

    def write(self, data: Any) -> int:
        before = len(self._waiting)
        self._waiting += data
        count = len(self._waiting) - before
        self.size += count
        while len(self._waiting) > self._piece:
            self._cut(2 * _THREADS)
        return count

    def finish(self) -> None:
        """Compresses the last piece, and writes all that are outstanding."""
        self._cut(0)

    def _cut(self, most_running: int) -> None:
        """Submits the next piece, and writes earlier ones until at most `most_running` remain."""
        piece = bytes(memoryview(self._waiting)[: self._piece])
        del self._waiting[: self._piece]
        self._running.append(self._submit(piece))
        self.crc = self._checksum(piece, self.crc)
        while len(self._running) > most_running:
            self._stream.write(self._running.popleft().result())


@contextmanager
def _in_pieces(
    stream: IO[bytes],
    compress: Callable[[bytes], bytes],
    piece: int,
    checksum: Callable[[bytes, int], int],
) -> Iterator[_Pieces]:
    """Opens a stream that threads compress into `stream`, `piece` bytes at a time."""
    with Pool(_THREADS) as pool:
        pieces = _Pieces(stream, lambda data: pool.submit(compress, data), piece, checksum)
        yield pieces
        pieces.finish()
