"""A caller's keys and metadata as stored bytes. Whatever is invalid is refused here."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import msgpack
import numpy as np

from lshdb import limits
from lshdb.errors import CorruptError, InvalidTypeError, InvalidValueError
from lshdb.kernels import values
from lshdb.kernels.layout import Buffer
from lshdb.kernels.values import Value
from lshdb.store.engine.keyspace import KEYS

# Four chunks fill a 4 kB page. A value over half a page would get pages of its own, half empty.
CHUNK_BYTES = 984

_SHORT_KEY = 200
_PLAIN, _DIGEST = bytes([KEYS, 0]), bytes([KEYS, 1])
_INT_KEY, _STR_KEY = b"%c%%d" % values.INT, chr(values.STR)
_BIG_INT = 1  # msgpack extension type: an integer beyond 64 bits, in decimal
_STRINGS, _NUMBERS = (str, bytes), (int, float)
_SCALARS = frozenset({str, bytes, int, float, bool, type(None)})


def pack_key(key: object) -> bytes:
    """The key's record in the sets table: its kind, then its bytes."""
    data, kind = values.encode(key, "a key")
    if len(data) > limits.KEY_BYTES:
        raise InvalidValueError(f"a key has at most {limits.KEY_BYTES:,} bytes, not {len(data):,}")
    return b"%c%b" % (kind, data)


def pack_keys(keys: list[Any]) -> list[bytes]:
    """`pack_key` for each, and faster for the usual kinds."""
    kinds = set(map(type, keys))
    with suppress(ValueError):  # the long way words the error
        if kinds == {int} and max(map(abs, keys)) < 1 << 64:
            return list(map(_INT_KEY.__mod__, keys))
        if kinds == {str} and max(map(len, keys)) <= limits.KEY_BYTES // 4:
            return list(map(str.encode, map(_STR_KEY.__add__, keys)))
    return list(map(pack_key, keys))


def unpack_key(record: Buffer) -> Value:
    data = bytes(record)
    return values.decode(data[1:], data[0] if data else -1)


def lookup_key(record: bytes) -> bytes:
    """Where the keys table holds the id. LMDB's keys are short, so a long one is hashed."""
    if len(record) <= 1 + _SHORT_KEY:
        return _PLAIN + record[1:]
    return _DIGEST + hashlib.sha256(record[1:]).digest()


def pack_meta(meta: object, name: str = "meta") -> bytes | None:
    if type(meta) is dict and _SCALARS.issuperset(map(type, (*meta, *meta.values()))):
        with suppress(OverflowError, ValueError):  # the long way stores these, or words the error
            if len(flat := bytes(msgpack.packb(meta))) <= limits.META_BYTES:
                return flat
    if meta is None or (meta := values.plain(meta)) is None:
        return None
    if not isinstance(meta, Mapping):
        raise InvalidTypeError(f"{name} must be a mapping or None, not {type(meta).__name__}")
    room = limits.META_BYTES
    done: dict[tuple[int, int], tuple[object, Any, int]] = {}

    def spend(cost: int) -> None:
        nonlocal room
        room -= cost
        if room < 0:
            raise _too_large(name)

    def plain(value: Any, depth: int) -> Any:
        if depth > limits.META_DEPTH:
            raise _too_large(name)
        if isinstance(value, _STRINGS):
            spend(len(value))
            return value
        if isinstance(value, int) and not -(2**63) <= value < 2**64:
            digits, _ = values.encode(value, f"a value in {name}")
            return msgpack.ExtType(_BIG_INT, plain(digits, depth))
        if value is None or isinstance(value, _NUMBERS):
            return value
        # Each part once: 50 lists that each hold the next one twice would take 2⁵⁰ steps.
        if (place := (id(value), depth)) in done:
            spend(done[place][2])
        else:
            before, result = room, unfolded(value, depth)
            done[place] = value, result, before - room  # holding the value keeps its id taken
        return done[place][1]

    def unfolded(value: Any, depth: int) -> Any:
        if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufUSO":
            if value.size > room:
                raise _too_large(name)
            if not isinstance(native := value.tolist(), np.generic | np.ndarray):
                return plain(native, depth)
        if isinstance(value, list | tuple):
            spend(len(value))
            return [plain(item, depth + 1) for item in value]
        if isinstance(value, Mapping) and not any(isinstance(key, tuple) for key in value):
            spend(2 * len(value))
            return {plain(key, depth + 1): plain(item, depth + 1) for key, item in value.items()}
        raise InvalidTypeError(
            f"{name} cannot hold {value!r:.60}: values must be None, bool, int, float, str, "
            "bytes, lists or mappings, and their keys one of the first six"
        )

    try:
        packed: bytes = msgpack.packb(plain(meta, 0))
    except UnicodeEncodeError as error:
        raise InvalidValueError(f"{name} holds text with a lone surrogate; use bytes") from error
    if len(packed) > limits.META_BYTES:
        raise _too_large(name)
    return packed


def _too_large(name: str) -> InvalidValueError:
    return InvalidValueError(
        f"{name} may take {limits.META_BYTES >> 20} MiB and nest {limits.META_DEPTH} deep; "
        "this one is larger or deeper"
    )


def unpack_meta(record: Buffer | None) -> dict[Any, Any] | None:
    if record is None:
        return None
    try:
        return dict(msgpack.unpackb(record, strict_map_key=False, ext_hook=lambda _, d: int(d)))
    except (TypeError, ValueError) as error:
        raise CorruptError(f"the index is damaged: metadata is unreadable ({error})") from error
