"""The limits on what an index takes, and the checks on numbers that arguments share."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError

KEY_BYTES = 1 << 16
SET_ELEMENTS = 100_000_000
META_BYTES = 1 << 24
META_DEPTH = 64
HASHES = 4096  # rows × count of one band table
SET_IDS = (1 << 31) - 1  # sets created between two compactions


def whole(name: str, value: object, least: int, most: int | None = None) -> int:
    """Returns the argument as an int, or raises an error that names it."""
    if type(value) is not int:
        if not isinstance(value, int | np.integer) or isinstance(value, bool):
            raise InvalidTypeError(f"{name} must be an int, not {value!r:.60}")
        value = int(value)
    if value < least or (most is not None and value > most):
        span = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise InvalidValueError(f"{name} must be {span}, not {value}")
    return value


def real(name: str, value: Any, most: float) -> float:
    """Returns the argument as a float from 0 to `most`, or raises an error that names it."""
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            raise InvalidTypeError(f"{name} must be a number, not {value!r:.60}")
        try:  # by its digits, or np.float32(0.8) would be 0.80000001
            value = float(str(value) if isinstance(value, np.floating) else value)
        except (OverflowError, ValueError):
            raise InvalidValueError(f"{name} must be a number that a float can hold") from None
    if not 0 <= value <= most:
        raise InvalidValueError(f"{name} must be from 0 to {most}, not {value}")
    return float(value)


def check_set_size(size: float) -> None:
    if size > SET_ELEMENTS:
        raise InvalidValueError(f"a set holds at most {SET_ELEMENTS:,} elements; this one has more")
