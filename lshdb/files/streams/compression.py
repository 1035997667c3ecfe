"""gzip, bzip2, xz and Zstandard, each with any number of frames."""

import re
import sys
from contextlib import suppress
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
    return library.open(stream)


def is_damage(error: Exception) -> bool:
    """Tells whether a library for compression or archives raised this, without importing any."""
    return type(error).__module__.startswith(_FAILING)
