"""References to cells, as in `B2`, `$A$1:$C$9` and `'Q1 sales'!A:A`, and how they follow rows."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

LAST_ROW = 1 << 20

_COLUMN, _ROW = r"\$?[A-Z]{1,3}", r"\$?\d+"
AREA = rf"(?:{_COLUMN}{_ROW}(?::{_COLUMN}{_ROW})?|{_COLUMN}:{_COLUMN}|{_ROW}:{_ROW})(?![\w(\[!])"
"""A pattern for a cell, a range, whole columns or whole rows."""
TOKEN = re.compile(
    rf""""[^"]*"|(?<![\w.$\[])(?:(?P<sheet>'(?:[^']|'')+'|[\w.\[\]]+)!)?(?P<area>{AREA})"""
)
"""A string in a formula, which has no `area`, or else a reference."""


class Area(NamedTuple):
    """A rectangle of cells. Its rows count from 1, and `text` is how it was written."""

    text: str
    top: int
    bottom: int

    @property
    def left(self) -> int:
        """The number of its first column, from 1."""
        letters = re.match(r"\$?([A-Z]+)", self.text)
        return column_number(letters[1]) if letters else 1

    @property
    def has_relative_row(self) -> bool:
        """Whether a row lacks its `$`, so that in a rule it shifts from cell to cell."""
        return re.search(r"(?<![$\d])\d", self.text) is not None

    @property
    def has_relative_column(self) -> bool:
        """Whether a column lacks its `$`."""
        return re.search(r"(?<![$A-Z])[A-Z]", self.text) is not None

    def with_rows(self, top: int, bottom: int) -> "Area":
        """Returns the same columns in other rows. The text of whole columns does not change."""
        numbers = iter((top, bottom))
        return Area(re.sub(r"\d+", lambda _: str(next(numbers)), self.text), top, bottom)

    def is_gone(self, dropped: Sequence[int]) -> bool:
        """Tells whether all its rows are among those `dropped`, which ascend."""
        count = bisect_right(dropped, self.bottom) - bisect_left(dropped, self.top)
        return count > self.bottom - self.top

    def moved(self, dropped: Sequence[int], least_rows: int = 1) -> "Area":
        """Returns the area as it is once rows are `dropped`, but with at least `least_rows`."""
        top = self.top - bisect_left(dropped, self.top)
        is_endless = self.bottom == LAST_ROW
        bottom = self.bottom - (0 if is_endless else bisect_right(dropped, self.bottom))
        return self.with_rows(top, max(bottom, top + least_rows - 1))


def area(text: str) -> Area:
    """Returns the area that a reference without a sheet's name stands for."""
    numbers = list(map(int, re.findall(r"\d+", text))) or [1, LAST_ROW]
    return Area(text, min(numbers), max(numbers))


def areas(ranges: str) -> list[Area]:
    """Returns the areas in a list such as `B2 A1:C9`."""
    return list(map(area, ranges.split()))


def is_on(token: re.Match[str], sheet: str) -> bool:
    """Tells whether a `TOKEN` refers to `sheet`, as one does that names no sheet."""
    name = token["sheet"] or sheet
    if token["sheet"] and name.startswith("'"):
        name = name[1:-1].replace("''", "'")
    return token["area"] is not None and name.casefold() == sheet.casefold()


def in_formula(formula: str, sheet: str) -> Iterator[tuple[Area, bool]]:
    """Yields each area to which a formula refers, and whether it is on `sheet`."""
    for token in TOKEN.finditer(formula):
        if token["area"]:
            yield area(token["area"]), is_on(token, sheet)


def column_number(letters: str) -> int:
    """Returns the number of a column from 1: 27 for `AA`."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
