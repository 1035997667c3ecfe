"""Shared by the sketch tests: sets of known overlap, and a check of mean and variance."""

import numpy as np


def pair(shared, only_first, only_second, start=0):
    """Two runs of consecutive integers with the given overlap."""
    first = np.arange(start, start + only_first + shared)
    return first, np.arange(start + only_first, start + only_first + shared + only_second)


def many_pairs(count, shared, only_first, only_second):
    span = shared + only_first + only_second
    pairs = [pair(shared, only_first, only_second, i * span) for i in range(count)]
    return [first for first, _ in pairs], [second for _, second in pairs]


def assert_moments(estimates, mean, variance):
    """Both moments must lie within four standard errors of the theory's."""
    estimates = np.asarray(estimates, float)
    n = len(estimates)
    assert abs(estimates.mean() - mean) < 4 * np.sqrt(variance / n)
    squares = (estimates - estimates.mean()) ** 2
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(n)
