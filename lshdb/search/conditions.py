"""The conditions that a `where` mapping may put on a field, and what each says of a value.

The classes are public and show no insides. The functions here tell the package what they hold.
"""
# ruff: noqa: SLF001

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple, TypeAlias

from lshdb import times
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import values
from lshdb.kernels.field_keys import ORDERED_KINDS, kind_of, spell
from lshdb.store.tables import codecs

RangeBound: TypeAlias = float | str | date

MISSING = object()  # stands for the value of a field that a set does not have


def as_stored(mapping: Mapping[Any, Any], name: str) -> dict[Any, Any]:
    """Returns the mapping as it would read back from the store. Errors call it `name`."""
    return codecs.unpack_meta(codecs.pack_meta(mapping, name)) or {}


def _comparable(value: Any) -> Any:
    """Returns a scalar in a form that Python compares as filters do."""
    return times.instant(value) if isinstance(value, date) else value


class AllowedValues(NamedTuple):
    """The values that one field may have: the hashable ones, and the lists and dicts.

    They are as they would read back from the store, where a tuple has become a list.
    """

    scalars: frozenset[Any]
    others: list[Any]

    @classmethod
    def of(cls, stored: list[Any]) -> "AllowedValues":
        """Sorts values that have been through the store's encoding into the two kinds."""
        scalars = [value for value in stored if not isinstance(value, list | dict)]
        others = [value for value in stored if isinstance(value, list | dict)]
        return cls(frozenset(map(_comparable, scalars)), others)

    def has(self, value: object) -> bool:
        """Returns whether a stored value equals one of these."""
        if isinstance(value, list | dict):
            return value in self.others
        return _comparable(value) in self.scalars


class Condition(ABC):
    """A test of one field of the metadata."""

    __slots__ = ()

    @abstractmethod
    def _holds(self, value: Any) -> bool:
        """Returns whether a field with this value passes."""


def holds(condition: Condition, value: Any) -> bool:
    """Returns whether a field with this value, or with `MISSING`, meets the condition."""
    return condition._holds(value)


class AnyOf(Condition):
    """A value for a `where` mapping, which lets the field equal any of several values.

    For example, `db.search(query, where={"language": AnyOf(["de", "nl"])})`.
    """

    __slots__ = ("_choice",)

    def __init__(self, values: Iterable[Any]) -> None:
        [stored] = as_stored({0: _listed(values)}, "AnyOf").values()
        self._choice = AllowedValues.of(stored)

    def _holds(self, value: Any) -> bool:
        """Returns whether a field with this value passes."""
        return self._choice.has(value)

    def __repr__(self) -> str:
        return f"AnyOf({[*sorted(self._choice.scalars, key=repr), *self._choice.others]!r})"


def choice_of(condition: "AnyOf | Has") -> AllowedValues:
    """Returns the values that an `AnyOf` allows, or the items that a `Has` asks for."""
    return (condition._item if isinstance(condition, Has) else condition)._choice


def _listed(given: Iterable[Any]) -> list[Any]:
    """Returns the values of a collection as a list of plain Python values."""
    return [
        values.unwrap_scalar(value) for value in values.iterate(given, "a collection of values")
    ]


def condition_of(value: Any, name: str) -> Condition:
    """Returns a condition as it is, and for any other value a test of equality with it.

    Errors call the argument `name`.
    """
    if isinstance(value, Condition):
        return value
    equality = AnyOf.__new__(AnyOf)
    equality._choice = AllowedValues.of([*as_stored({0: value}, name).values()])
    return equality


class Range(Condition):
    """A value for a `where` mapping, which keeps the field within bounds.

    For example, `db.search(query, where={"price": Range(gte=10, lt=60)})`. The field must be
    greater than `gt`, at least `gte`, less than `lt` and at most `lte`. Give one bound or more.

    Numbers compare with numbers, exactly, and strings with strings, by code point. Dates and
    datetimes compare with each other: a date counts as its midnight, and a naive time as UTC. A
    missing field, NaN or another kind of value fails.
    """

    __slots__ = ("_bounds", "_kind")

    def __init__(
        self,
        *,
        gt: RangeBound | None = None,
        gte: RangeBound | None = None,
        lt: RangeBound | None = None,
        lte: RangeBound | None = None,
    ) -> None:
        named = {"gt": gt, "gte": gte, "lt": lt, "lte": lte}
        given = {name: bound for name, bound in named.items() if bound is not None}
        if not given:
            raise InvalidValueError("Range needs a bound: gt, gte, lt or lte")
        stored = as_stored(given, "Range")
        for name, bound in stored.items():
            if bound is None or bound != bound:
                raise InvalidValueError(f"Range's {name} is {given[name]!r}, which has no order")
            if kind_of(bound) not in ORDERED_KINDS:
                raise InvalidTypeError(
                    f"Range's {name} must be a number, a string, a date or a datetime, not "
                    f"{type(given[name]).__name__}"
                )
        self._kind, *other_kinds = set(map(kind_of, stored.values()))
        if other_kinds:
            raise InvalidTypeError(f"Range's bounds must be of one kind, unlike {given!r:.200}")
        self._bounds = {name: _comparable(bound) for name, bound in stored.items()}

    def _holds(self, value: Any) -> bool:
        """Returns whether a field with this value passes."""
        if kind_of(value) != self._kind:
            return False
        value = _comparable(value)
        return all(_COMPARISONS[name](value, bound) for name, bound in self._bounds.items())

    def __repr__(self) -> str:
        return f"Range({', '.join(f'{name}={bound!r}' for name, bound in self._bounds.items())})"


_COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def spellings_of(condition: Range) -> tuple[bytes, bytes | None]:
    """Returns the least spelling that a `Range` allows, and the least beyond those or None."""
    lows, highs = [condition._kind], list[bytes]()
    for name, bound in condition._bounds.items():
        # Nothing sorts between a spelling and the same with a zero byte more.
        spelt = spell(bound) + (b"\0" if name in ("gt", "lte") else b"")
        (lows if name in ("gt", "gte") else highs).append(spelt)
    return max(lows), min(highs, default=None)


class Has(Condition):
    """A value for a `where` mapping, which asks for a list with this item.

    For example, `db.search(query, where={"tags": Has("sale")})`. With an `AnyOf` as the item, any
    of its values will do. A missing field, or one that is not a list, fails.
    """

    __slots__ = ("_item",)

    def __init__(self, item: Any) -> None:
        condition = condition_of(item, "Has")
        if not isinstance(condition, AnyOf):
            raise InvalidTypeError(f"Has takes a value or an AnyOf, not {item!r:.60}")
        self._item = condition

    def _holds(self, value: Any) -> bool:
        """Returns whether a field with this value passes."""
        return isinstance(value, list) and any(map(self._item._holds, value))

    def __repr__(self) -> str:
        return f"Has({_shown(self._item)})"


class Not(Condition):
    """A value for a `where` mapping, which passes just the sets that its argument would fail.

    For example, `db.search(query, where={"shop": Not("acme")})`. It wraps a value, an `AnyOf`, a
    `Range` or a `Has`. A set without the field passes.
    """

    __slots__ = ("_condition",)

    def __init__(self, condition: Any) -> None:
        self._condition = condition_of(condition, "Not")

    def _holds(self, value: Any) -> bool:
        """Returns whether a field with this value passes."""
        return not self._condition._holds(value)

    def __repr__(self) -> str:
        return f"Not({_shown(self._condition)})"


def without_not(condition: Condition) -> tuple[Condition, bool]:
    """Returns the condition inside any `Not`s, and whether they invert it."""
    is_inverted = False
    while isinstance(condition, Not):
        condition, is_inverted = condition._condition, not is_inverted
    return condition, is_inverted


class AllOf(Condition):
    """Several conditions on one field, as the command's repeated `--where` gives them."""

    __slots__ = ("conditions",)

    def __init__(self, conditions: Iterable[Condition]) -> None:
        self.conditions = list(conditions)

    def _holds(self, value: Any) -> bool:
        """Returns whether a field with this value passes."""
        return all(condition._holds(value) for condition in self.conditions)


class NumericText(Condition):
    """A range of numbers that also reads strings as numbers, since a CSV file has no others."""

    __slots__ = ("numbers",)

    def __init__(self, numbers: Range) -> None:
        self.numbers = numbers

    def _holds(self, value: Any) -> bool:
        """Returns whether a field with this value passes."""
        if isinstance(value, str):
            for parse in (int, float):
                with suppress(ValueError):
                    return self.numbers._holds(parse(value))
        return self.numbers._holds(value)


def _shown(condition: Condition) -> str:
    """Returns a condition's `repr`, and for a test of equality that of its one value."""
    if isinstance(condition, AnyOf):
        scalars, others = choice_of(condition)
        if len(allowed := [*scalars, *others]) == 1:
            return repr(allowed[0])
    return repr(condition)
