"""Checks on the numbers and arrays that callers pass to the sketches."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.limits import checked_int

MAX_DIMENSION = 2**31 - 1  # of a dimension, a number of bins, or a padded size


def valid_k(value: object) -> int:
    """Returns a signature's length as an int, or raises an error unless it is from 1 to 2**20."""
    return checked_int("k", value, 1, 2**20)


def valid_seed(value: object) -> int:
    """Returns a seed as an int, or raises an error unless it is from 0 to 2**64 - 1."""
    return checked_int("seed", value, 0, 2**64 - 1)


def rectangular_array(name: str, values: object) -> NDArray[Any]:
    """Returns the values as an array. If their rows differ in length, the error has their name."""
    try:
        return np.asarray(values)
    except ValueError:
        raise InvalidValueError(f"the rows of {name} differ in length") from None


def non_negative_array(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """Returns sizes or weights as floats, or raises an error if any is negative or not finite."""
    array = rectangular_array(name, values)
    if array.dtype.kind not in "biuf":
        raise InvalidTypeError(f"{name} must be numbers, not {array.dtype.name}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InvalidValueError(f"{name} must be finite and not negative")
    return array.astype(np.float64)


def position_array(values: object, end: int) -> NDArray[np.intp]:
    """Returns one position, or a collection of them, as a flat array; a set's are sorted.

    Each must be an integer in `range(end)`.
    """
    listed = sorted(values) if isinstance(values, set | frozenset) else values
    array = np.atleast_1d(rectangular_array("positions", listed))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InvalidTypeError(
            f"positions must be a list of integers, not {array.dtype.name} of shape {array.shape}"
        )
    outside = array[(array < 0) | (array >= end)]
    if outside.size:
        raise InvalidValueError(f"position {outside[0]} is not from 0 to {end - 1}")
    return array.astype(np.intp)
