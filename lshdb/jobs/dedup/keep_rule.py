"""Which of some copies survives. It knows nothing of files."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

from lshdb.errors import InvalidValueError
from lshdb.kernels.sources import Ids

_MISSING, _TEXT, _NUMBER = range(3)  # the kinds of value, the least wanted first


class _KeepValue(NamedTuple):
    """A value made comparable with any other: its kind, and what orders it within that kind."""

    kind: int
    key: Any = 0


@dataclass(frozen=True)
class KeepRule:
    """An order of preference among rows. Each is kept, unless it copies one that is kept already.

    `rule` is `first`, `last`, `longest`, or `max` or `min` of the `field`.
    """

    rule: str
    field: str | None = None

    @classmethod
    def parse(cls, text: object) -> "KeepRule":
        """Returns the rule that a text such as `max:stars` names, or raises `InvalidValueError`."""
        rule, colon, field = text.partition(":") if isinstance(text, str) else ("", "", "")
        if rule in ("max", "min") and field:
            return cls(rule, field)
        if rule in ("first", "last", "longest") and not colon:
            return cls(rule)
        raise InvalidValueError(
            f"keep must be first, last, longest, max:FIELD or min:FIELD, not {text!r}"
        )

    def __str__(self) -> str:
        return self.rule if self.field is None else f"{self.rule}:{self.field}"

    @property
    def needs_values(self) -> bool:
        """Whether `order` needs a value for each row: its field's, or for `longest` its length."""
        return self.rule not in ("first", "last")

    def order(self, rows: Ids, values: Iterable[Any] = ()) -> Ids:
        """Returns the ascending `rows` by preference, given their `values`. Ties go to the earlier.

        Numbers, also when written as text, come before all else; then times and texts, by their
        ISO spelling or alphabetically; and missing values last.
        """
        if not self.needs_values:
            return rows[::-1] if self.rule == "last" else rows
        keys = list(map(_comparable, values))
        if self.rule == "min":
            # The least value comes first, but the kinds keep their order.
            keys = [_KeepValue(-kind, key) for kind, key in keys]
        positions = sorted(range(len(rows)), key=keys.__getitem__, reverse=self.rule != "min")
        return rows[positions]


def _comparable(value: Any) -> _KeepValue:
    """Classes a value as a number, a text or missing. A time is a text, and NaN is missing."""
    if isinstance(value, str):
        try:
            value = Decimal(value)
        except InvalidOperation:
            return _KeepValue(_TEXT, value) if value.strip() else _KeepValue(_MISSING)
    if isinstance(value, Decimal):
        return _KeepValue(_MISSING) if value.is_nan() else _KeepValue(_NUMBER, value)
    if isinstance(value, numbers.Real):
        is_nan = isinstance(value, float) and math.isnan(value)
        return _KeepValue(_MISSING) if is_nan else _KeepValue(_NUMBER, value)
    if value is None:
        return _KeepValue(_MISSING)
    return _KeepValue(_TEXT, value.isoformat() if hasattr(value, "isoformat") else str(value))
