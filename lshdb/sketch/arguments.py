"""Checks on the numbers that callers pass to the sketches."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError


def integer(name: str, value: object, low: int, high: int = 2**31 - 1) -> int:
    """Return `value` as an int, if it is one from `low` to `high` inclusive."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InvalidTypeError(f"{name} must be an integer, not {value!r}")
    if not low <= int(value) <= high:
        raise InvalidValueError(f"{name} must be from {low} to {high}, not {value}")
    return int(value)


def valid_seed(value: object) -> int:
    return integer("seed", value, 0, 2**64 - 1)


def number(name: str, value: object, low: float, high: float = np.inf) -> float:
    """Return `value` as a float, if it is a finite number from `low` to `high` inclusive."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InvalidTypeError(f"{name} must be a number, not {value!r}")
    if not (low <= float(value) <= high and np.isfinite(float(value))):
        raise InvalidValueError(f"{name} must be from {low} to {high}, not {value}")
    return float(value)


def amounts(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """Return sizes or weights as an array, if all are finite and none is negative."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InvalidTypeError(f"{name} must be numbers, not {array.dtype.name}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InvalidValueError(f"{name} must be finite and not negative")
    return array.astype(np.float64)


def position_array(values: object, end: int) -> NDArray[np.intp]:
    """Return one position, or a collection of them, as a flat array; each is below `end`."""
    array = np.atleast_1d(
        np.asarray(list(values) if isinstance(values, set | frozenset) else values)
    )
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InvalidTypeError(
            f"positions must be a list of integers, not {array.dtype.name} of shape {array.shape}"
        )
    outside = array[(array < 0) | (array >= end)]
    if outside.size:
        raise InvalidValueError(f"position {outside[0]} is not from 0 to {end - 1}")
    return array.astype(np.intp)
