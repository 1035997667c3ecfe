"""`where`: checking the argument, and finding the sets that pass it.

The fields table gives a bitmap of the sets that may pass, and their metadata decides what
that leaves open. A `Range` that many sets pass is put off: its bitmap would take longer than the
search, and testing the best few matches is enough.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from lshdb.errors import InvalidTypeError, warn_caller
from lshdb.kernels.field_keys import LIST, NONE
from lshdb.kernels.layout import U32, Bitmap, Flags, Matches
from lshdb.kernels.sources import Ids
from lshdb.kernels.values import Value
from lshdb.search.conditions import (
    MISSING,
    AllOf,
    AllowedValues,
    Condition,
    Has,
    Range,
    as_stored,
    choice_of,
    condition_of,
    holds,
    spellings_of,
    without_not,
)
from lshdb.search.conditions import AnyOf as AnyOf  # old pickles name this module
from lshdb.store.tables.field_search import ALL_BLOCKS, FieldSearch, Selection
from lshdb.store.tables.view import View

WhereFunction: TypeAlias = Callable[[Value, Any], object]
Where: TypeAlias = Mapping[Any, Any] | WhereFunction

_AllowedValues = _Choice = AllowedValues  # the names by which old pickles of `AnyOf` refer to it

# A search reads so many blocks of a range: a seventh of the sets, if their values are distinct.
_LEAST_BLOCKS, _SETS_PER_BLOCK = 4, 60_000
# Testing so many matches takes as long as the bitmap of a range that was put off.
_LEAST_TESTS, _SETS_PER_TEST = 100, 2000
_SAMPLE = 20  # records of metadata that stand for all, where an old format must read them


class Conditions:
    """The checked form of a `where` mapping: fields, each with a condition that it must meet.

    If it is `thorough`, no condition is put off.
    """

    __slots__ = ("_latest", "fields", "thorough")

    def __init__(self, fields: list[tuple[Any, Condition]], thorough: bool = False) -> None:
        self.fields, self.thorough = fields, thorough
        self._latest: tuple[object, list[Selection | None]] = None, []

    def __reduce__(self) -> tuple[Any, ...]:
        return Conditions, (self.fields, self.thorough)

    def selections(self, view: View) -> list[Selection | None]:
        """Returns what the fields table says of each condition, or None where it says nothing."""
        commit, found = self._latest  # each step of a search asks
        if commit is not view.shared or view.is_writing():
            most = _LEAST_BLOCKS + view.state.next_id // _SETS_PER_BLOCK
            found = [
                _select(FieldSearch(view, field), condition, ALL_BLOCKS if self.thorough else most)
                for field, condition in self.fields
            ]
            self._latest = view.shared, found
        return found

    def hold_for(self, meta: dict[Any, Any] | None) -> bool:
        """Returns whether the metadata meets every condition."""
        meta = meta or {}
        for field, condition in self.fields:  # noqa: SIM110  # a generator takes twice as long
            if not holds(condition, meta.get(field, MISSING)):
                return False
        return True


Filter: TypeAlias = Conditions | WhereFunction


def checked_filter(where: Where | None) -> Filter | None:
    """Returns the filter for a `where` argument, or None if it lets every set pass."""
    if where is None or callable(where):
        return where
    if not isinstance(where, Mapping):
        raise InvalidTypeError(
            f"where must be a mapping or a function of (key, meta), not {type(where).__name__}"
        )
    fields: list[tuple[Any, Condition]] = []
    for field, value in zip(as_stored(dict.fromkeys(where), "where"), where.values(), strict=True):
        if isinstance(value, Mapping) and value and all(str(key)[:1] == "$" for key in value):
            warn_caller(
                f"where compares {field!r} with the mapping {value!r:.60} itself; for operators "
                "use lshdb.Range, Has, Not or AnyOf, as in Range(gt=2)"
            )
        parts = value.conditions if isinstance(value, AllOf) else [condition_of(value, "where")]
        fields += ((field, part) for part in parts)
    return Conditions(fields) if fields else None


def accepts(where: Filter, key: Value, meta: dict[Any, Any] | None) -> bool:
    """Returns whether a set with this key and metadata passes the filter."""
    return where.hold_for(meta) if isinstance(where, Conditions) else bool(where(key, meta))


def warn_of_lists(view: View, where: Filter | None) -> None:
    """Warns of each field that holds only lists, and is compared with scalars."""
    for field, condition in where.fields if isinstance(where, Conditions) else ():
        compared, _ = without_not(condition)
        if isinstance(compared, AnyOf):
            scalars, others = choice_of(compared)
            is_scalar = not others and any(value is not None for value in scalars)
            if is_scalar and FieldSearch(view, field).kinds(_SAMPLE) - {NONE} == {LIST}:
                warn_caller(
                    f"the field {field!r} holds lists, which equal no single value; "
                    "ask for an item with lshdb.Has, or in the command with NAME~=VALUE"
                )


def _select(search: FieldSearch, condition: Condition, most_blocks: int) -> Selection | None:
    """Returns what the fields table says of a condition, or None if it cannot or will not say."""
    condition, is_inverted = without_not(condition)
    if is_inverted:
        selection = _select(search, condition, most_blocks)
        return None if selection is None else selection.inverse()
    if isinstance(condition, Range):
        return search.between(*spellings_of(condition), most_blocks)
    if isinstance(condition, Has):
        scalars, others = choice_of(condition)
        return None if others else search.with_item(scalars)
    if isinstance(condition, AnyOf):
        scalars, others = choice_of(condition)
        return None if others else search.equal_to(scalars)
    return None


def _selections(view: View, where: Filter | None) -> list[Selection | None]:
    """Returns a selection for each of the filter's conditions, and None for a function."""
    if not isinstance(where, Conditions):
        return [] if where is None else [None]
    return where.selections(view)


def is_indexed(view: View, where: Filter) -> bool:
    """Returns whether the fields table applies the whole filter, so few sets are left to reject."""
    return all(selection is not None for selection in _selections(view, where))


def thorough(view: View, where: Filter | None) -> Filter | None:
    """Returns the same filter with nothing put off, or None if nothing is."""
    if isinstance(where, Conditions) and not where.thorough and view.scheme.format.ordered_fields:
        for (_, condition), selection in zip(where.fields, _selections(view, where), strict=True):
            compared, _ = without_not(condition)
            if selection is None and isinstance(compared, Range):
                return Conditions(where.fields, thorough=True)
    return None


def allowed(view: View, where: Filter | None) -> Bitmap | None:
    """Returns a bitmap of the sets that the fields table says may pass, or None for all sets."""
    found = [each.possible() for each in _selections(view, where) if each is not None]
    return reduce(np.bitwise_and, found) if found else None


def passing(view: View, where: Filter, matches: Matches) -> Iterator[int]:
    """Yields the positions of the matches that pass the filter.

    It reads each one's metadata, unless an ordered fields table can decide it.
    """
    ids = matches["id"]
    if len(ids) > _LEAST_TESTS + view.state.next_id // _SETS_PER_TEST:
        where = thorough(view, where) or where
    if view.scheme.format.ordered_fields:
        selections = _selections(view, where)
        known = [selection for selection in selections if selection is not None]
        if len(known) == len(selections):
            words = ids >> 6
            sure = _all_set([each.sure[words] for each in known], ids)
            if sure.all():
                return iter(range(len(ids)))
            possible = _all_set([each.possible()[words] for each in known], ids)
            return (
                place
                for place in np.flatnonzero(possible).tolist()
                if sure[place] or list(_tested(view, where, [ids.item(place)]))
            )
    return _tested(view, where, ids.tolist())


def _all_set(words: list[Bitmap], ids: Ids) -> Flags:
    """Returns for each id whether its bit is set in all of some bitmaps, given its word of each."""
    return np.asarray(reduce(np.bitwise_and, words) >> (ids & 63) & 1, bool)


def _tested(view: View, where: Filter, ids: list[int]) -> Iterator[int]:
    """Yields the positions of the ids whose sets pass the filter."""
    for place, meta in enumerate(map(view.meta, ids)):
        if isinstance(where, Conditions):
            if where.hold_for(meta):
                yield place
        elif where(view.keys([ids[place]])[0], meta):
            yield place


def passing_ids(view: View, where: Filter | None) -> Ids:
    """Returns the ascending ids of all the sets that pass a checked filter, or of all for None.

    It reads the metadata only of the sets that the fields table cannot decide. The table tells
    values apart by their hashes, as the index does elements.
    """
    if isinstance(where, Conditions):
        warn_of_lists(view, where)
        where = Conditions(where.fields, thorough=True)
    selections = _selections(view, where)
    known = [selection for selection in selections if selection is not None]
    possible = reduce(np.bitwise_and, [each.possible() for each in known], view.live_bitmap())
    flags = _flags(possible)
    unsure = [each.unsure for each in known if each.unsure is not None]
    if len(known) < len(selections):
        unsure = [possible]
    if where is not None and unsure:
        ids = np.flatnonzero(_flags(reduce(np.bitwise_or, unsure) & possible))
        flags[ids] = False
        flags[ids[list(_tested(view, where, ids.tolist()))]] = True
    return np.flatnonzero(flags).astype(U32)


def _flags(bits: Bitmap) -> Flags:
    """Returns a new array with a flag for each bit of the bitmap."""
    return np.unpackbits(bits.view(np.uint8), bitorder="little").view(bool)
