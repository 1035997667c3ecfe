"""Weights: finding those of a query's elements."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from lshdb.kernels import values
from lshdb.kernels.layout import F64, Counts, Weights
from lshdb.kernels.values import Value, ValueLike


def idf(sets: int, counts: Counts) -> Weights:
    """Returns the smoothed inverse document frequency of elements that `counts` of `sets` hold.

    That is ln((1 + sets) / (1 + count)) + 1 for each count.
    """
    return np.array([math.log((1 + sets) / (1 + count)) + 1 for count in counts.tolist()], F64)


def weigh(
    elements: list[ValueLike], mapping: Mapping[Any, Any], check: Callable[[Any, Any], float]
) -> Weights:
    """Returns each element's weight in the mapping, or 1 for an element that it lacks.

    An element is sought as given, and then under its other `spellings`. A weight that is not
    plainly a number from 0 to MAX_WEIGHT goes through `check(element, weight)`, which converts
    it or raises an error.
    """

    def weight(element: ValueLike) -> float:
        """Returns the checked weight under the first spelling that the mapping has, or 1."""
        data, _kind = values.encode(element)
        for spelling in (element, *spellings(data)):
            if spelling in mapping:
                return check(element, mapping[spelling])
        return 1

    return np.array([weight(element) for element in elements], F64)


def spellings(data: bytes) -> Iterator[Value]:
    """Yields every value that is encoded as these bytes: for b"7", b"7", "7" and 7."""
    yield data
    with suppress(ValueError):
        yield data.decode()
        if data.lstrip(b"-").isdigit() and b"%d" % int(data) == data:
            yield int(data)
