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

Function: TypeAlias = Callable[[Value, Any], object]
Where: TypeAlias = Mapping[Any, Any] | Function


class _Choice(NamedTuple):
    """Values as they would read back from the store, where a tuple has become a list."""

    scalars: frozenset[Any]
    others: list[Any]

    @classmethod
    def of(cls, stored: list[Any]) -> "_Choice":
        others = [value for value in stored if isinstance(value, list | dict)]
        return cls(frozenset(v for v in stored if not isinstance(v, list | dict)), others)

    def has(self, value: object) -> bool:
        return value in (self.others if isinstance(value, list | dict) else self.scalars)


class AnyOf:
    """In a `where` mapping: the field must equal one of these values."""

    __slots__ = ("_choice",)

    def __init__(self, values: Iterable[Any]) -> None:
        self._choice = _Choice.of(_as_stored({0: _listed(values)}, "AnyOf")[0])

    def __repr__(self) -> str:
        return f"AnyOf({[*sorted(self._choice.scalars, key=repr), *self._choice.others]!r})"


class Conditions(dict[Any, _Choice]):
    """For each field of a `where` mapping, the values that it may have."""

    def hold_for(self, meta: dict[Any, Any] | None) -> bool:
        meta = meta or {}
        return all(field in meta and choice.has(meta[field]) for field, choice in self.items())


Filter: TypeAlias = Conditions | Function


def checked(where: Where) -> Filter | None:
    if callable(where):
        return where
    if not isinstance(where, Mapping):
        raise InvalidTypeError(
            f"where must be a mapping or a function of (key, meta), not {type(where).__name__}"
        )
    plain = {field: None if isinstance(value, AnyOf) else value for field, value in where.items()}
    conditions = Conditions(
        (field, given._choice if isinstance(given, AnyOf) else _Choice.of([value]))
        for (field, value), given in zip(
            _as_stored(plain, "where").items(), where.values(), strict=True
        )
    )
    return conditions or None


def _as_stored(mapping: Mapping[Any, Any], name: str) -> dict[Any, Any]:
    return codecs.unpack_meta(codecs.pack_meta(mapping, name)) or {}


def _listed(given: Iterable[Any]) -> list[Any]:
    return [values.plain(value) for value in values.iterate(given, "a collection of values")]


def is_posted(view: View, where: Filter) -> bool:
    """Whether just the sets that are `allowed` pass, unless two hashes collide."""
    return (
        isinstance(where, Conditions)
        and FIELDS in view.scheme.tables
        and not any(choice.others for choice in where.values())
    )


def allowed(view: View, where: Filter | None) -> Bitmap | None:
    """The sets that may pass, or None for all."""
    found = None
    if isinstance(where, Conditions) and FIELDS in view.scheme.tables:
        for field, choice in where.items():
            if not choice.others:
                having = view.having(field, choice.scalars)
                found = having if found is None else found & having
    return found


def passing(view: View, where: Filter, matches: Matches) -> Iterator[int]:
    """The places of those that the filter lets through."""
    ids = matches["id"].tolist()
    for place, meta in enumerate(map(view.meta, ids)):
        if isinstance(where, Conditions):
            if where.hold_for(meta):
                yield place
        elif where(view.keys([ids[place]])[0], meta):
            yield place
