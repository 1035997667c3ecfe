"""Checks on the numbers and arrays that callers pass to the sketches."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.limits import whole

LARGEST = 2**31 - 1  # of a dimension, a number of bins, or a padded size


def valid_k(value: object) -> int:
    return whole("k", value, 1, 2**20)


def valid_seed(value: object) -> int:
    return whole("seed", value, 0, 2**64 - 1)


def rectangular(name: str, values: object) -> NDArray[Any]:
    try:
        return np.asarray(values)
    except ValueError:
        raise InvalidValueError(f"the rows of {name} differ in length") from None


def amounts(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """Return sizes or weights as an array, if all are finite and none is negative."""
    array = rectangular(name, values)
    if array.dtype.kind not in "biuf":
        raise InvalidTypeError(f"{name} must be numbers, not {array.dtype.name}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InvalidValueError(f"{name} must be finite and not negative")
    return array.astype(np.float64)


def position_array(values: object, end: int) -> NDArray[np.intp]:
    """Return one position, or a collection of them, as a flat array; each is below `end`."""
    listed = sorted(values) if isinstance(values, set | frozenset) else values
    array = np.atleast_1d(rectangular("positions", listed))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InvalidTypeError(
            f"positions must be a list of integers, not {array.dtype.name} of shape {array.shape}"
        )
    outside = array[(array < 0) | (array >= end)]
    if outside.size:
        raise InvalidValueError(f"position {outside[0]} is not from 0 to {end - 1}")
    return array.astype(np.intp)
