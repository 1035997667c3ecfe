"""Choosing sets by their keys and metadata, and reading them whole as records."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels.layout import U32
from lshdb.kernels.sources import Ids
from lshdb.kernels.values import Value
from lshdb.search import filters
from lshdb.search.filters import Filter, Where
from lshdb.store.tables import codecs
from lshdb.store.tables.codecs import Keys
from lshdb.store.tables.view import View


class Record(NamedTuple):
    """All that an index keeps under one key.

    key: the key, in the type in which it was stored.
    elements: the set's elements, or None if the index was made with `keep_elements=False`.
    meta: its metadata, or None if it has none.
    text: the text that it was made from, or None if none is kept.
    """

    key: Value
    elements: frozenset[Value] | None
    meta: dict[Any, Any] | None
    text: str | None


# A `Record` whose metadata is still in bytes. It is plain enough to be set aside in a file.
RawRecord: TypeAlias = tuple[Value, frozenset[Value] | None, bytes | None, str | None]


def checked_for_deletion(
    keys: Keys | None, where: Where | None
) -> tuple[list[bytes] | None, Filter | None]:
    """Checks the arguments of `delete_many`, and returns the keys' records and the filter.

    It refuses what a slip could turn into deleting every set, or the wrong ones.
    """
    if isinstance(keys, Mapping):
        raise InvalidTypeError("keys is a mapping: pass a filter as where=, or else its .keys()")
    checked = filters.checked_filter(where)
    if keys is None and checked is None:
        error = InvalidTypeError if where is None else InvalidValueError
        raise error(
            "delete_many needs keys, or a where= with a condition; "
            "to delete every set, pass list(db)"
        )
    return None if keys is None else codecs.checked_keys(keys), checked


def selected_ids(view: View, key_records: list[bytes] | None, where: Filter | None) -> Ids:
    """Returns the ids of the sets that have one of these keys and pass the filter.

    They come once each, in the order of the keys. None stands for all keys, in the order stored.
    """
    if key_records is None:
        return filters.passing_ids(view, where)
    ids = [id for id in dict.fromkeys(map(view.find, key_records)) if id is not None]
    if where is not None:
        filters.warn_of_lists(view, where)
        named = zip(ids, view.keys(ids), strict=True)
        ids = [id for id, key in named if filters.accepts(where, key, view.meta(id))]
    return np.array(ids, U32)


def raw_records(
    lend: Callable[[], AbstractContextManager[View]],
    key_records: list[bytes] | None,
    where: Filter | None,
) -> Iterator[RawRecord]:
    """Yields the record of each set that is selected at the first step.

    Each is read from a view that `lend` gives, and none is held between steps. In a transaction
    the caller may write meanwhile, and a set that it has deleted is passed over.
    """
    with lend() as view:
        ids, may_change = selected_ids(view, key_records, where), view.is_writing()
        if key_records is None:
            view.expect_many_reads()
    for id in map(int, ids):
        with lend() as view:
            if may_change and not view.exists(id):
                continue
            [key] = view.keys([id])
            elements = frozenset(view.elements(id)) if view.scheme.config.keep_elements else None
            record = key, elements, view.meta_record(id), view.text(id)
        yield record


def as_record(raw: RawRecord) -> Record:
    """Returns the record with its metadata decoded."""
    key, elements, meta, text = raw
    return Record(key, elements, codecs.unpack_meta(meta), text)
