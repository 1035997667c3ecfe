"""Which of some copies survives. It knows nothing of files."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

from lshdb.errors import InvalidValueError
from lshdb.kernels.sources import Ids

Rank = tuple[int, Any]
_MISSING: Rank = 0, 0
_NUMBER, _TEXT = 2, 1


@dataclass(frozen=True)
class Keep:
    """Rows are kept in the order that this gives, unless they copy one that is kept already."""

    rule: str
    field: str | None = None

    @classmethod
    def parse(cls, text: object) -> "Keep":
        rule, colon, field = text.partition(":") if isinstance(text, str) else ("", "", "")
        if rule in ("max", "min") and field:
            return cls(rule, field)
        if rule in ("first", "last", "longest") and not colon:
            return cls(rule)
        raise InvalidValueError(
            f"keep must be first, last, longest, max:FIELD or min:FIELD, not {text!r}"
        )

    @property
    def needs_values(self) -> bool:
        """For each row: its field's value, or for `longest` the length of what is compared."""
        return self.rule not in ("first", "last")

    def order(self, rows: Ids, values: Iterable[Any] = ()) -> Ids:
        """The ascending rows, the most wanted first. Of equals, the earlier is.

        Numbers, also when written as text, come before all else; then times and texts, by their
        ISO spelling or alphabetically; and missing values last.
        """
        if not self.needs_values:
            return rows[::-1] if self.rule == "last" else rows
        sign, ranks = -1 if self.rule == "min" else 1, list(map(rank, values))
        places = sorted(
            range(len(rows)), key=lambda i: (sign * ranks[i][0], ranks[i][1]), reverse=sign > 0
        )
        return rows[places]


def rank(value: Any) -> Rank:
    """The kind of a value, and what orders it among its kind."""
    if isinstance(value, str):
        try:
            value = Decimal(value)
        except InvalidOperation:
            return (_TEXT, value) if value.strip() else _MISSING
    if isinstance(value, Decimal):
        return _MISSING if value.is_nan() else (_NUMBER, value)
    if isinstance(value, numbers.Real):
        return _MISSING if isinstance(value, float) and math.isnan(value) else (_NUMBER, value)
    if value is None:
        return _MISSING
    return _TEXT, value.isoformat() if hasattr(value, "isoformat") else str(value)
