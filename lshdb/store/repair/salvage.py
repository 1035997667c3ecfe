"""Getting the sets out of a damaged generation."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from lshdb.errors import CorruptError, StateError
from lshdb.kernels.values import Value
from lshdb.store.engine import header
from lshdb.store.engine.keyspace import KEYS, MEMBERS, METADATA, NUMBERED, SETS
from lshdb.store.engine.pages import Pages
from lshdb.store.repair.remains import Remains
from lshdb.store.tables import codecs, members
from lshdb.store.tables.sets import Sets

Report: TypeAlias = Callable[[str], object]
Salvaged: TypeAlias = tuple[Value, frozenset[Value], dict[Any, Any] | None, str | None]

_PAGE = 1000
_MOST_NAMED = 20


class _Wreck(Sets):
    """The remains as a view. Without its state record, nothing can be counted."""

    def __init__(self, remains: Remains, where: Path) -> None:
        self.txn = remains
        if stored := remains.get(header.FORMAT_KEY):
            header.check_format(stored, where)
        if (config := self.get(header.CONFIG_KEY)) and not header.unpack_config(
            config
        ).keep_elements:
            raise StateError("this index keeps hashes only: it was made with keep_elements=False")
        state = self.get(header.STATE_KEY)
        self.counted = state is not None
        self.state = header.State() if state is None else header.State.unpack(state)

    def is_whole(self, table: int) -> bool:
        prefix = bytes([table])
        return self.txn.has_all(prefix) or (
            self.counted and sum(1 for _ in self.scan(prefix)) == self.state.records[table]
        )

    def named_sets(self, report: Report) -> Iterator[tuple[int, Value]]:
        named, first = set[int](), 0
        while page := self.page(first, _PAGE):
            named.update(id for id, _ in page)
            first = page[-1][0] + 1
            yield from page
        # The table that finds ids has a second copy of each short key, though not of its type.
        for lookup, stored in self.scan(codecs.lookup_key(codecs.pack_key(b""))):
            if (id := int.from_bytes(stored, "big")) not in named:
                key: Value = lookup[2:]
                with suppress(UnicodeDecodeError):
                    key = lookup[2:].decode()
                report(f"the type of the key {key!r:.200} is lost; its bytes are right")
                yield id, key

    def whole_set(self, id: int, none_lost: bool) -> tuple[frozenset[Value], str | None]:
        """Its elements and its text."""
        stored = [chunk for _, chunk in members.chunks(self, id)]
        elements = members.elements_of(stored)
        try:
            whole = len(elements) == self.size(id)
        except CorruptError:
            whole = none_lost or self.txn.has_all(NUMBERED.pack(MEMBERS, id))
        if not whole:
            raise CorruptError("some members are missing")
        return frozenset(elements), members.text_in(stored)


def sets(pages: Pages, where: Path, report: Report) -> Iterator[Salvaged]:
    root = pages.newest_root()
    if root is None:
        report(f"every set is lost: {where} does not begin as an index does")
        return
    if len(pages.legible_roots()) < 2:
        report("one of the file's two roots is lost, and perhaps with it the last commit")
    view = _Wreck(Remains(pages, root), where)
    all_members, all_metadata = view.is_whole(MEMBERS), view.is_whole(METADATA)
    named, bare = 0, []
    for id, key in view.named_sets(report):
        named += 1
        try:
            elements, text = view.whole_set(id, all_members)
        except CorruptError:
            report(f"the set {key!r:.200} is lost")
            continue
        meta = view.meta(id)
        if meta is None and not all_metadata and not view.txn.has_all(NUMBERED.pack(METADATA, id)):
            bare.append(key)
        yield key, elements, meta, text

    if bare:
        keys = ", ".join(f"{key!r:.200}" for key in islice(bare, _MOST_NAMED))
        more = f" and {len(bare) - _MOST_NAMED:,} more" if len(bare) > _MOST_NAMED else ""
        report(f"any metadata is lost of {keys}{more}")
    if view.counted and named < view.state.sets:
        report(f"sets lost together with their keys: {view.state.sets - named:,}")
    elif not view.counted and not view.is_whole(SETS) and not view.is_whole(KEYS):
        report("an unknown number of sets may be lost together with their keys")
