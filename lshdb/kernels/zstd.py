"""Zstandard for stored texts, from the standard library or its backport, imported on first use."""

import ctypes
import sys
from functools import cache
from importlib import import_module

LEVEL = 1  # level 3 saves another 1% of 20 Newsgroups, and takes a quarter longer
FUNCTIONS = "ZSTD_createCCtx", "ZSTD_createDCtx", "ZSTD_compressCCtx", "ZSTD_decompressDCtx"

_MODULE = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_EXTENSION = "_zstd" if sys.version_info >= (3, 14) else "backports.zstd._zstd"


@cache
def addresses() -> tuple[int, ...]:
    """Returns the addresses of the library's C `FUNCTIONS`, or none if this build hides them."""
    try:
        library = ctypes.CDLL(getattr(import_module(_EXTENSION), "__file__", None))
        return tuple(ctypes.cast(library[name], ctypes.c_void_p).value or 0 for name in FUNCTIONS)
    except (ImportError, OSError, AttributeError, TypeError):
        return ()


def compress(data: bytes) -> bytes:
    """Returns the data as one frame."""
    return bytes(import_module(_MODULE).compress(data, LEVEL))


def expand(frame: bytes, size: int) -> bytes | None:
    """Returns the data in a frame, or None unless it is sound and has exactly `size` bytes."""
    zstd = import_module(_MODULE)
    expander = zstd.ZstdDecompressor()
    try:
        data: bytes = expander.decompress(frame, size + 1)
    except zstd.ZstdError:
        return None
    return data if len(data) == size and expander.eof and not expander.unused_data else None
