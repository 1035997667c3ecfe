"""Telling a column that only numbers its table's rows, and so agrees with others by chance."""

from collections.abc import Sequence

_FEW = 10  # values, among which a gap or a disorder could as well be data
_MANY = 1000  # more than a run of years has


def counts_rows(values: Sequence[str], any_start: bool = False) -> bool:
    """Whether these are 0 or 1, 2, 3 and so on, perhaps shuffled or with up to half left out."""
    if not values or not all(map(str.isdecimal, values)) or max(map(len, values)) > 18:
        return False
    numbers = list(map(int, values))
    count, low, high = len(numbers), min(numbers), max(numbers)
    if numbers == list(range(low, low + count)):
        return any_start or low <= 1 or count >= _MANY
    span = high - (low if any_start else 0)
    return count >= _FEW and 2 * count > span and len(set(numbers)) == count
