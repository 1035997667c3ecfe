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
    """The weights of elements that this many of the sets hold."""
    return np.array([math.log((1 + sets) / (1 + count)) + 1 for count in counts.tolist()], F64)


def weigh(
    elements: list[ValueLike], mapping: Mapping[Any, Any], check: Callable[[Any, Any], float]
) -> Weights:
    """Each element's weight in the mapping, under its own spelling or else another; or 1.

    A weight that is not plainly from 0 to HEAVIEST goes through `check(element, weight)`.
    """

    def weight(element: ValueLike) -> float:
        for spelling in (element, *spellings(values.encode(element)[0])):
            if spelling in mapping:
                return check(element, mapping[spelling])
        return 1

    return np.array([weight(element) for element in elements], F64)


def spellings(data: bytes) -> Iterator[Value]:
    """The values that are these bytes."""
    yield data
    with suppress(ValueError):
        yield data.decode()
        if data.lstrip(b"-").isdigit() and b"%d" % int(data) == data:
            yield int(data)
