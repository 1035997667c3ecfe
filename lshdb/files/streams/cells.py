"""How a cell's value is spelt in a format that lacks its type."""

import base64
import datetime
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from lshdb.files import fields

_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, check_circular=False)
# After a sign or an @, only these reach a function, a program or another file: a name before a
# parenthesis, DDE's bar, and the ! or bracket of an outer reference.
_CALL = re.compile(r"[^\W\d][\w.]{0,99}\s{0,99}\(|\||![\w$]|\[")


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


def is_formula(text: str) -> bool:
    """Tells whether a spreadsheet that opens a CSV file would run this cell.

    `+44 20 7946 0001` and `@name` begin as formulas may, but can call no function.
    """
    first = text.lstrip()[:1]
    return first == "=" or (first in ("+", "-", "@") and _CALL.search(text) is not None)


def loss_in_plain(values: Sequence[Any]) -> str | None:
    """Returns what a column loses when its values are made `plain`, or None."""
    for level in fields.levels(values):
        kinds = set(map(type, level))
        if bytes in kinds:
            return "has bytes, which are written as text, or in base64 if they are not UTF-8"
        if float in kinds and any(value != value for value in level):
            return "has NaN, which is written as a gap"
    return None


def loss_in_utf8(values: Sequence[Any]) -> str | None:
    """Returns what a column loses when its texts are encoded by `as_utf8`, or None."""
    for level in fields.levels(values):
        try:
            "".join([value for value in level if isinstance(value, str)]).encode()
        except UnicodeError:
            return "has half a surrogate pair, which is written as an escape"
    return None
