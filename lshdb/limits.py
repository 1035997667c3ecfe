"""The limits on what an index takes, and the checks on numbers that arguments share."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError

MAX_KEY_BYTES = 1 << 16  # the longest key
MAX_SET_ELEMENTS = 100_000_000  # the most elements in one set
MAX_META_BYTES = 1 << 24  # the largest metadata of one set, once encoded
MAX_META_DEPTH = 64  # the deepest nesting of lists and mappings in metadata
MAX_TABLE_HASHES = 4096  # the most signature values, rows × count, in one band table
MAX_SET_IDS = (1 << 31) - 1  # the most sets that can be created between two compactions


def checked_int(name: str, value: object, least: int, most: int | None = None) -> int:
    """Returns an argument as an int from `least` to `most`, or raises an error that has its name.

    A NumPy integer is accepted, and a bool is not. If `most` is None there is no upper limit.
    """
    if type(value) is not int:
        if not isinstance(value, int | np.integer) or isinstance(value, bool):
            raise InvalidTypeError(f"{name} must be an int, not {value!r:.60}")
        value = int(value)
    if value < least or (most is not None and value > most):
        span = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise InvalidValueError(f"{name} must be {span}, not {value}")
    return value


def checked_float(name: str, value: Any, most: float) -> float:
    """Returns an argument as a float from 0 to `most`, or raises an error that has its name."""
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            raise InvalidTypeError(f"{name} must be a number, not {value!r:.60}")
        try:  # A NumPy float goes by its digits, or np.float32(0.8) would become 0.80000001.
            value = float(str(value) if isinstance(value, np.floating) else value)
        except (OverflowError, ValueError):
            raise InvalidValueError(f"{name} must be a number that a float can hold") from None
    if not 0 <= value <= most:
        raise InvalidValueError(f"{name} must be from 0 to {most}, not {value}")
    return float(value)


def check_set_size(size: float) -> None:
    """Raises `InvalidValueError` if a set of this size is larger than an index takes."""
    if size > MAX_SET_ELEMENTS:
        raise InvalidValueError(
            f"a set holds at most {MAX_SET_ELEMENTS:,} elements; this one has more"
        )
