"""A caller's keys and metadata as stored bytes. Whatever is invalid is refused here."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date
from typing import Any, TypeAlias

import msgpack
import numpy as np

from lshdb import limits, times
from lshdb.errors import CorruptError, InvalidTypeError, InvalidValueError
from lshdb.kernels import values
from lshdb.kernels.layout import Buffer
from lshdb.kernels.values import Value, ValueLike
from lshdb.store.engine.keyspace import KEYS

Keys: TypeAlias = Iterable[ValueLike]

# Four chunks fill a 4 kB page. A value over half a page would get pages of its own, half empty.
CHUNK_BYTES = 984

_SHORT_KEY = 200  # bytes; a longer key is looked up by its digest
_PLAIN, _DIGEST = bytes([KEYS, 0]), bytes([KEYS, 1])
_INT_KEY = bytes([values.INT]) + b"%d"  # the template for an integer key's record
_STR_KEY = chr(values.STR)  # the prefix of a string key's record
_BIG_INT = 1  # msgpack extension type: an integer beyond 64 bits, in decimal
_TIME = 2  # msgpack extension type: a date or a datetime, as `times.to_text` writes it
_STRINGS, _NUMBERS = (str, bytes), (int, float)
_NO_KEYS = (tuple, date, np.datetime64)  # hashable, but not allowed as the keys of metadata
_SCALARS = frozenset({str, bytes, int, float, bool, type(None)})


def pack_key(key: object) -> bytes:
    """Checks a set's key, and returns its record in the sets table: its kind, then its bytes."""
    data, kind = values.encode(key, "a key")
    if len(data) > limits.MAX_KEY_BYTES:
        raise InvalidValueError(
            f"a key has at most {limits.MAX_KEY_BYTES:,} bytes, not {len(data):,}"
        )
    return b"%c%b" % (kind, data)


def pack_keys(keys: list[Any]) -> list[bytes]:
    """Returns `pack_key` of each key, faster where all are small integers or short strings."""
    kinds = set(map(type, keys))
    with suppress(ValueError):  # `pack_key`, below, raises the proper error
        if kinds == {int} and max(map(abs, keys)) < 1 << 64:
            return list(map(_INT_KEY.__mod__, keys))
        if kinds == {str} and max(map(len, keys)) <= limits.MAX_KEY_BYTES // 4:
            return list(map(str.encode, map(_STR_KEY.__add__, keys)))
    return list(map(pack_key, keys))


def checked_keys(keys: Keys) -> list[bytes]:
    """Returns the record of each key in a caller's collection, and refuses a single key."""
    return pack_keys(listed_keys(keys))


def listed_keys(keys: Keys) -> list[Any]:
    """Returns a caller's collection of keys as a list. The keys themselves are not checked."""
    if isinstance(keys, str | bytes | int):
        raise InvalidTypeError(f"expected a collection of keys, not one: pass [{keys!r:.60}]")
    return values.list_elements(keys)


def unpack_key(record: Buffer) -> Value:
    """Returns the key that `pack_key` stored, with its type."""
    data = bytes(record)
    return values.decode(data[1:], data[0] if data else -1)


def lookup_key(record: bytes) -> bytes:
    """Returns the LMDB key under which the keys table holds the id for a key's record.

    LMDB's keys are short, so a long one is hashed.
    """
    if len(record) <= 1 + _SHORT_KEY:
        return _PLAIN + record[1:]
    return _DIGEST + hashlib.sha256(record[1:]).digest()


def pack_meta(meta: object, name: str = "meta") -> bytes | None:
    """Checks a set's metadata, and returns it as MessagePack, or None if there is none.

    NumPy values and tuples become plain values and lists, and NaT becomes None. Raises
    `InvalidTypeError` for what could not be read back, and `InvalidValueError` for what is too
    large, deep or precise. Messages call the argument `name`.
    """
    if type(meta) is dict and _SCALARS.issuperset(map(type, (*meta, *meta.values()))):
        with suppress(OverflowError, ValueError):  # the general path stores or refuses these
            if len(flat := bytes(msgpack.packb(meta))) <= limits.MAX_META_BYTES:
                return flat
    if meta is None or (meta := values.unwrap_scalar(meta)) is None:
        return None
    if not isinstance(meta, Mapping):
        raise InvalidTypeError(f"{name} must be a mapping or None, not {type(meta).__name__}")
    room = limits.MAX_META_BYTES
    # By id and depth: a container, its plain form, and the room that it took.
    done: dict[tuple[int, int], tuple[object, Any, int]] = {}

    def spend(cost: int) -> None:
        """Takes `cost` bytes from the room that is left, and raises once there is none."""
        nonlocal room
        room -= cost
        if room < 0:
            raise _too_large(name)

    def plain(value: Any, depth: int) -> Any:
        """Returns the value in a form that MessagePack can store and read back."""
        if depth > limits.MAX_META_DEPTH:
            raise _too_large(name)
        if isinstance(value, _STRINGS):
            spend(len(value))
            return value
        if isinstance(value, int) and not -(2**63) <= value < 2**64:
            digits, _ = values.encode(value, f"a value in {name}")
            return msgpack.ExtType(_BIG_INT, plain(digits, depth))
        if value is None or isinstance(value, _NUMBERS):
            return value
        if isinstance(value, date | np.datetime64):
            time = _plain_time(value, name)
            return time and msgpack.ExtType(_TIME, plain(times.to_text(time).encode(), depth))
        # Each part once: 50 lists that each hold the next one twice would take 2⁵⁰ steps.
        place = id(value), depth
        if place in done:
            _, result, cost = done[place]
            spend(cost)
        else:
            before, result = room, unfolded(value, depth)
            done[place] = value, result, before - room  # holding the value keeps its id taken
        return result

    def unfolded(value: Any, depth: int) -> Any:
        """Returns the plain form of a list, tuple, mapping or NumPy value, and refuses others."""
        if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufUSO":
            if value.size > room:
                raise _too_large(name)
            if not isinstance(native := value.tolist(), np.generic | np.ndarray):
                return plain(native, depth)
        is_times = isinstance(value, np.ndarray) and value.dtype.kind == "M" and value.ndim > 0
        if is_times or isinstance(value, list | tuple):
            spend(len(value))
            return [plain(item, depth + 1) for item in value]
        if isinstance(value, Mapping) and not any(isinstance(key, _NO_KEYS) for key in value):
            spend(2 * len(value))
            return {plain(key, depth + 1): plain(item, depth + 1) for key, item in value.items()}
        raise InvalidTypeError(
            f"{name} cannot hold {value!r:.60}: values must be None, bool, int, float, str, "
            "bytes, dates, datetimes, lists or mappings, and their keys one of the first six"
        )

    try:
        packed: bytes = msgpack.packb(plain(meta, 0))
    except UnicodeEncodeError as error:
        raise InvalidValueError(f"{name} holds text with a lone surrogate; use bytes") from error
    if len(packed) > limits.MAX_META_BYTES:
        raise _too_large(name)
    return packed


def _plain_time(value: Any, name: str) -> date | None:
    """Returns a time of Python, pandas or NumPy as a date or a datetime, and NaT as None.

    Raises `InvalidValueError` if that would not be equal to it.
    """
    if value != value:
        return None
    time, is_whole = value, not getattr(value, "nanosecond", 0)
    if isinstance(value, np.datetime64):
        unit, _ = np.datetime_data(value.dtype)
        rounded = value.astype("M8[D]" if unit in ("Y", "M", "W", "D") else "M8[us]")
        time, is_whole = rounded.item(), rounded.astype(value.dtype) == value
    if not (is_whole and isinstance(time, date) and 1 <= time.year <= 9999):
        raise InvalidValueError(
            f"{name} cannot hold {value!r:.60}: a time must be in whole microseconds, in the years "
            "1 to 9999; round it, as with .floor('us')"
        )
    return time


def _too_large(name: str) -> InvalidValueError:
    """Returns the error for metadata that exceeds the limit on size or on depth."""
    return InvalidValueError(
        f"{name} may take {limits.MAX_META_BYTES >> 20} MiB and nest {limits.MAX_META_DEPTH} deep; "
        "this one is larger or deeper"
    )


def _unpack_extension(extension_type: int, text: bytes) -> int | date:
    """Returns the time or the big integer that a MessagePack extension holds."""
    return times.from_text(text.decode()) if extension_type == _TIME else int(text)


def unpack_meta(record: Buffer | None) -> dict[Any, Any] | None:
    """Returns the metadata that `pack_meta` stored, or None for no record."""
    if record is None:
        return None
    try:
        return dict(msgpack.unpackb(record, strict_map_key=False, ext_hook=_unpack_extension))
    except (TypeError, ValueError) as error:
        raise CorruptError(f"the index is damaged: metadata is unreadable ({error})") from error
