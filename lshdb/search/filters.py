"""`where`: conditions on the metadata, and the sets that the fields table says may meet them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from lshdb.errors import InvalidTypeError
from lshdb.kernels import values
from lshdb.kernels.layout import Bitmap, Matches
from lshdb.kernels.values import Value
from lshdb.store.engine.keyspace import FIELDS
from lshdb.store.tables import codecs
from lshdb.store.tables.view import View

WhereFunction: TypeAlias = Callable[[Value, Any], object]
Where: TypeAlias = Mapping[Any, Any] | WhereFunction


class _AllowedValues(NamedTuple):
    """The values that one field may have: the hashable ones, and the lists and dicts.

    They are as they would read back from the store, where a tuple has become a list.
    """

    scalars: frozenset[Any]
    others: list[Any]

    @classmethod
    def of(cls, stored: list[Any]) -> "_AllowedValues":
        """Sorts values that have been through the store's encoding into the two kinds."""
        scalars = [value for value in stored if not isinstance(value, list | dict)]
        others = [value for value in stored if isinstance(value, list | dict)]
        return cls(frozenset(scalars), others)

    def has(self, value: object) -> bool:
        """Returns whether a stored value equals one of these."""
        return value in (self.others if isinstance(value, list | dict) else self.scalars)


_Choice = _AllowedValues  # the name by which old pickles of `AnyOf` refer to it


class AnyOf:
    """A value for a `where` mapping, which lets the field equal any of several values.

    For example, `db.search(query, where={"language": AnyOf(["de", "nl"])})`.
    """

    __slots__ = ("_choice",)

    def __init__(self, values: Iterable[Any]) -> None:
        [stored] = _as_stored({0: _listed(values)}, "AnyOf").values()
        self._choice = _AllowedValues.of(stored)

    def __repr__(self) -> str:
        return f"AnyOf({[*sorted(self._choice.scalars, key=repr), *self._choice.others]!r})"


class Conditions(dict[Any, _AllowedValues]):
    """For each field of a `where` mapping, the values that it may have."""

    def hold_for(self, meta: dict[Any, Any] | None) -> bool:
        """Returns whether the metadata has every field, each with an allowed value."""
        meta = meta or {}
        return all(field in meta and choice.has(meta[field]) for field, choice in self.items())


Filter: TypeAlias = Conditions | WhereFunction


def checked_filter(where: Where) -> Filter | None:
    """Returns the filter for a `where` argument, or None if it lets every set pass."""
    if callable(where):
        return where
    if not isinstance(where, Mapping):
        raise InvalidTypeError(
            f"where must be a mapping or a function of (key, meta), not {type(where).__name__}"
        )
    plain = {field: None if isinstance(value, AnyOf) else value for field, value in where.items()}
    stored, conditions = _as_stored(plain, "where"), Conditions()
    for (field, value), given in zip(stored.items(), where.values(), strict=True):
        conditions[field] = (
            given._choice if isinstance(given, AnyOf) else _AllowedValues.of([value])  # noqa: SLF001
        )
    return conditions or None


def _as_stored(mapping: Mapping[Any, Any], name: str) -> dict[Any, Any]:
    """Returns the mapping as it would read back from the store. Errors call it `name`."""
    return codecs.unpack_meta(codecs.pack_meta(mapping, name)) or {}


def _listed(given: Iterable[Any]) -> list[Any]:
    """Returns the values of a collection as a list of plain Python values."""
    return [
        values.unwrap_scalar(value) for value in values.iterate(given, "a collection of values")
    ]


def is_indexed(view: View, where: Filter) -> bool:
    """Returns whether the fields table alone can apply the filter.

    If so, the sets that `allowed` gives are just those that pass, unless two hashes collide.
    """
    return (
        isinstance(where, Conditions)
        and FIELDS in view.scheme.tables
        and not any(choice.others for choice in where.values())
    )


def allowed(view: View, where: Filter | None) -> Bitmap | None:
    """Returns a bitmap of the sets that the fields table says may pass, or None for all sets."""
    found = None
    if isinstance(where, Conditions) and FIELDS in view.scheme.tables:
        for field, choice in where.items():
            if not choice.others:
                having = view.having(field, choice.scalars)
                found = having if found is None else found & having
    return found


def passing(view: View, where: Filter, matches: Matches) -> Iterator[int]:
    """Yields the positions of the matches that pass the filter, reading each one's metadata."""
    ids = matches["id"].tolist()
    for place, meta in enumerate(map(view.meta, ids)):
        if isinstance(where, Conditions):
            if where.hold_for(meta):
                yield place
        elif where(view.keys([ids[place]])[0], meta):
            yield place
