"""Searching the fields table for the sets that have a value, an item of a list, or a range."""

import operator
from collections.abc import Callable, Hashable
from functools import lru_cache, partial, reduce
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lshdb import kernels
from lshdb.kernels import field_keys
from lshdb.kernels.field_keys import CHUNK, CHUNK_BITS, chunk_code, hashed_key, spell
from lshdb.kernels.layout import U64, Bitmap
from lshdb.store.engine.keyspace import FIELDS, METADATA
from lshdb.store.tables import codecs, fields
from lshdb.store.tables.view import View

Cached = TypeVar("Cached")

ALL_BLOCKS = 1 << 40  # as `most_blocks`: no range is too wide
_KEPT_RESULTS = 32  # most are bitmaps, which take a bit a set


class Selection(NamedTuple):
    """The sets that surely pass a test, and any others that only their metadata can decide.

    The bitmaps may be cached, and must not be changed. They may include deleted sets.
    """

    sure: Bitmap
    unsure: Bitmap | None = None

    def possible(self) -> Bitmap:
        """Returns the sets that may pass."""
        return self.sure if self.unsure is None else self.sure | self.unsure

    def inverse(self) -> "Selection":
        """Returns the selection for the opposite test."""
        return Selection(~self.possible(), self.unsure)


class _Results:
    """What recent searches of one commit have found.

    `slot(name)` returns a list, which holds the result of that name once it is known.
    """

    def __init__(self) -> None:
        self.slot: Callable[[Hashable], list[Any]] = lru_cache(_KEPT_RESULTS)(lambda _: [])


class FieldSearch:
    """The searches of one field in one view. Each returns None if the table cannot serve it."""

    def __init__(self, view: View, field: object) -> None:
        self._view, self._field, self._format = view, field, view.scheme.format
        self._seed = field_keys.seed_of(field)
        self._runs = view.runs(FIELDS) if self._format.fields else ()

    def equal_to(self, values: frozenset[Any]) -> Selection | None:
        """Selects the sets in which the field equals one of these scalars."""
        if not self._format.fields:
            return None

        def search() -> Selection:
            keys = {fields.key(self._format, self._field, value) for value in values}
            return Selection(self._holders(sorted(key for key in keys if key is not None)))

        return self._cached((field_keys.VALUE, values), search)

    def with_item(self, items: frozenset[Any]) -> Selection | None:
        """Selects the sets in which the field is a list with one of these scalars."""
        if not self._format.ordered_fields:
            return None

        def search() -> Selection:
            keys = (hashed_key(self._seed, field_keys.ITEM, spell(item)) for item in items)
            # A set may have several of the items, so each takes a search of its own.
            return self._with_unsure(self._union([self._holders([key]) for key in keys]), None)

        return self._cached((field_keys.ITEM, items), search)

    def between(self, low: bytes, high: bytes | None, most_blocks: int) -> Selection | None:
        """Selects the sets whose value is spelt `low` or more, and below `high` if that is given.

        Only values of the same kind count. It gives up rather than read over `most_blocks`
        blocks for one node of the trie.
        """
        if not self._format.ordered_fields:
            return None

        def search() -> Selection | None:
            if high is not None and low >= high:
                return Selection(self._holders([]))
            kind, unsure = low[:1], list[Bitmap]()
            of_kind = self._marked(field_keys.KIND, kind)
            if of_kind is None:
                return Selection(self._holders([]))
            rest = None if high is None else high[1:]
            found = self._in_node(kind, low[1:], rest, of_kind, unsure, most_blocks)
            if found is None:
                return None
            return self._with_unsure(found, reduce(np.bitwise_or, unsure) if unsure else None)

        return self._cached((field_keys.PREFIX, low, high, most_blocks), search)

    def kinds(self, sample: int | None = None) -> frozenset[bytes]:
        """Returns the kinds of value that the field has, or had in sets that are not yet purged.

        An old format must read the metadata: all of it, or the first `sample` records.
        """

        def search() -> frozenset[bytes]:
            if self._format.ordered_fields:
                keys = [hashed_key(self._seed, field_keys.KIND, kind) for kind in field_keys.KINDS]
                counts = kernels.frequencies(self._runs, self._view.tree(), np.array(keys, U64))
                return frozenset(np.array(field_keys.KINDS)[counts > 0].tolist())
            records = islice(self._view.scan(bytes([METADATA])), sample)
            metas = (codecs.unpack_meta(record) or {} for _, record in records)
            values = (meta[self._field] for meta in metas if self._field in meta)
            return frozenset(map(field_keys.kind_of, values))

        return self._cached(("kinds", sample), search)

    def _in_node(
        self,
        prefix: bytes,
        low: bytes,
        high: bytes | None,
        among: Bitmap,
        unsure: list[Bitmap],
        most_blocks: int,
    ) -> Bitmap | None:
        """Returns the sets whose spelling goes on from a prefix with `low` or more, below `high`.

        `among` is the sets that have the prefix, which tells its keys from those of another node
        that hashes alike. Sets that the trie is too shallow to decide are appended to `unsure`.
        """
        node, first = field_keys.node_key(self._seed, prefix), chunk_code(low)
        stop = 1 << CHUNK_BITS if high is None else chunk_code(high)
        # A bound that goes on beyond this chunk divides the sets that have the chunk.
        divided: dict[bytes, tuple[bytes, bytes | None]] = {}
        if len(low) > CHUNK:
            divided[low[:CHUNK]], first = (low[CHUNK:], None), first + 1
        if high is not None and len(high) > CHUNK:
            divided[high[:CHUNK]] = (low[CHUNK:] if high[:CHUNK] in divided else b""), high[CHUNK:]
        parts = []
        if first < stop:
            tree, words = self._view.tree(), self._view.bitmap_words()
            keys = node + first, node + stop - 1
            whole = kernels.holders_between(self._runs, tree, *keys, words, most_blocks)
            if whole is None:
                return None
            parts.append(np.bitwise_and(whole, among, out=whole))
        for chunk, bounds in divided.items():
            search = partial(self._holders_among, node + chunk_code(chunk + b"\0"), among)
            # A chunk that both bounds have is likely to be in the next query's too.
            sharing = self._cached(prefix + chunk, search) if first > stop else search()
            if sharing is None:
                continue
            if len(prefix + chunk) > CHUNK * field_keys.MAX_DEPTH:
                unsure.append(sharing)
                continue
            deeper = self._in_node(prefix + chunk, *bounds, sharing, unsure, most_blocks)
            if deeper is None:
                return None
            parts.append(deeper)
        return self._union(parts)

    def _union(self, parts: list[Bitmap]) -> Bitmap:
        """Returns the sets that are in any of the bitmaps, the first of which it overwrites."""
        return reduce(operator.ior, parts) if parts else self._holders([])

    def _with_unsure(self, found: Bitmap, unsure: Bitmap | None) -> Selection:
        """Returns a selection in which the sets whose field is marked as unsure are so too.

        It overwrites `found`.
        """
        marked = self._marked(field_keys.UNSURE, b"")
        if marked is None:
            return Selection(found, unsure)
        found &= ~marked
        return Selection(found, marked if unsure is None else marked | unsure)

    def _marked(self, role: int, data: bytes) -> Bitmap | None:
        """Returns the sets that have one hashed key of the field, or None if there are none."""
        key = hashed_key(self._seed, role, data)
        return self._cached(key, partial(self._holders_among, key))

    def _holders_among(self, key: int, among: Bitmap | None = None) -> Bitmap | None:
        """Returns the sets that have a key, of those in `among` if given; or None if none has."""
        found = self._holders([key])
        if among is not None:
            found &= among
        return found if found.max() else None

    def _holders(self, keys: list[int]) -> Bitmap:
        """Returns a new bitmap of the sets that have one of these sorted keys, and only one."""
        view = self._view
        return kernels.holders(self._runs, view.tree(), np.array(keys, U64), view.bitmap_words())

    def _cached(self, question: Hashable, search: Callable[[], Cached]) -> Cached:
        """Returns the result of a search of this field, which a committed state remembers."""
        if self._view.is_writing():
            return search()
        if (results := self._view.shared.recall(_Results)) is None:
            self._view.shared.remember(results := _Results())
        if not (slot := results.slot((self._field, question))):
            slot.append(search())
        found: Cached = slot[0]
        return found
