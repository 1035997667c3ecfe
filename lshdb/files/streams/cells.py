"""How a cell's value is spelt in a format that lacks its type."""

import base64
import datetime
import json
import math
from collections.abc import Mapping
from typing import Any

_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, check_circular=False)


def plain(value: Any) -> Any:
    """Returns `value` in JSON's own types. NaN, which pandas uses for a gap, is null."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        return None if math.isnan(value) else str(value)
    if isinstance(value, Mapping):
        return {as_text(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat() if value == value else None  # pandas' NaT is unequal to itself.
    return plain(value.tolist()) if hasattr(value, "tolist") else str(value)


def as_json(value: Any) -> str:
    """Returns a value as one line of strict JSON."""
    try:
        return _ENCODER.encode(value)
    except (TypeError, ValueError):
        return _ENCODER.encode(plain(value))


def as_text(value: Any) -> str:
    """Returns a cell as text: a string as it is, "" for a gap, and JSON for the rest."""
    if isinstance(value, str):
        return value
    if type(value := plain(value)) in (int, float):
        return repr(value)
    if value is None:
        return ""
    return value if isinstance(value, str) else as_json(value)


def as_utf8(text: str) -> bytes:
    """Encodes a text as UTF-8, with a backslash escape for what UTF-8 cannot hold."""
    return text.encode(errors="backslashreplace")  # JSON can hold half a surrogate pair.
