"""JSON that keeps every type an index can store.

What JSON lacks becomes an object with one `$` field:

    {"$bytes": "AP8="}         bytes, in base64
    {"$int": "0x1f..."}        an integer too long for Python to read in decimal
    {"$float": "nan"}          NaN and the infinities
    {"$isotime": "2024-03-01"} a date or a datetime, as `lshdb.times` writes it
    {"$map": [[1, "one"]]}     a mapping with keys that are not strings, or that looks like a tag
"""

import base64
import json
import math
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

from lshdb import times

_MAX_DECIMAL_BITS = 2000  # Under 640 digits, the least that Python can be set to convert.


def _hashable(key: Any) -> Any:
    """Returns a decoded key of a map with its lists turned back into tuples."""
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


_TAGS: dict[str, Callable[[Any], Any]] = {
    "$bytes": lambda text: base64.b64decode(text, validate=True),
    "$int": lambda text: int(text, 16),
    "$float": float,
    "$isotime": lambda text: times.from_text(str(text)),
    "$map": lambda items: {_hashable(key): value for key, value in items},
}


def tag(value: Any) -> Any:
    """Returns `value` in types that `json.dumps` writes and `DECODER` reads back unchanged."""
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return value if value.bit_length() <= _MAX_DECIMAL_BITS else {"$int": hex(value)}
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": repr(value)}
    if isinstance(value, date):
        return {"$isotime": times.to_text(value)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key not in _TAGS for key in value):
            return {key: tag(item) for key, item in value.items()}
        return {"$map": [[tag(key), tag(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [tag(item) for item in value]
    return value


def _untag(fields: dict[str, Any]) -> Any:
    """Returns the value that a one-field `$` object stands for, and any other object as it is."""
    if len(fields) == 1:
        [(name, value)] = fields.items()
        if name in _TAGS:
            try:
                return _TAGS[name](value)
            except (TypeError, ValueError, OverflowError) as error:
                raise ValueError(f"bad {name} value: {error}") from None
    return fields


DECODER = json.JSONDecoder(object_hook=_untag)
