"""Recognises a column that only numbers its table's rows, and so matches others by chance."""

from collections.abc import Sequence

_FEW = 10  # With fewer values than this, a series with gaps or out of order may be data.
_MANY = 1000  # An unbroken series so long is no list of years, wherever it starts.


def counts_rows(values: Sequence[str], any_start: bool = False) -> bool:
    """Returns whether a column's values are row numbers: 0 or 1, 2, 3 and so on.

    They may be shuffled, and up to half may be left out. With `any_start`, the series may begin at
    any number.
    """
    if not values or not all(map(str.isdecimal, values)) or max(map(len, values)) > 18:
        return False
    numbers = list(map(int, values))
    count, low, high = len(numbers), min(numbers), max(numbers)
    if numbers == list(range(low, low + count)):
        return any_start or low <= 1 or count >= _MANY
    span = high - (low if any_start else 0)
    return count >= _FEW and 2 * count > span and len(set(numbers)) == count
