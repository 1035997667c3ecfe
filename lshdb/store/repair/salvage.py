"""Getting the sets out of a damaged generation."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from lshdb.errors import CorruptError, FormatError, StateError
from lshdb.kernels.values import Value
from lshdb.store.engine import header
from lshdb.store.engine.keyspace import KEYS, MEMBERS, METADATA, NUMBERED, SETS
from lshdb.store.engine.pages import Pages
from lshdb.store.repair.surviving import SurvivingRecords
from lshdb.store.tables import codecs, members, tombstones
from lshdb.store.tables.sets import Sets

LossCallback: TypeAlias = Callable[[str], object]  # is given a message about each loss
# A set's key, elements, metadata and text.
Salvaged: TypeAlias = tuple[Value, frozenset[Value], dict[Any, Any] | None, str | None]

_MOST_NAMED = 20  # keys that one message lists


class _DamagedSets(Sets):
    """The sets among the surviving records of a damaged file. It has no LMDB transaction.

    `counted` says whether the state's record survives, without which losses cannot be counted.
    """

    def __init__(self, records: SurvivingRecords, where: Path) -> None:
        self.txn = records
        if stored := records.get(header.FORMAT_KEY):
            header.check_format(stored, where)
        config = self.get(header.CONFIG_KEY)
        if config and not header.unpack_config(config).keep_elements:
            raise StateError("this index keeps hashes only: it was made with keep_elements=False")
        state = self.get(header.STATE_KEY)
        self.counted = state is not None
        self.state = header.State() if state is None else header.State.unpack(state)

    def is_whole(self, table: int) -> bool:
        """Returns whether it is certain that the table has lost no record."""
        prefix = bytes([table])
        return self.txn.has_all(prefix) or (
            self.counted and sum(1 for _ in self.scan(prefix)) == self.state.records[table]
        )

    def named_sets(self, report: LossCallback) -> Iterator[tuple[int, Value]]:
        """Yields the id and key of each set whose key survives, in either table that has it.

        It leaves out every set that was deleted, or may have been.
        """
        named, deleted = set[int](), tombstones.Lookup(self)
        for name, record in self.scan(bytes([SETS])):
            id, key = int.from_bytes(name[1:], "big"), codecs.unpack_key(record)
            named.add(id)
            if self._knows_tombstone(id):
                if id not in deleted:
                    yield id, key
            elif self._seems_alive(id, bytes(record)):
                yield id, key
            elif not self.txn.has_all(codecs.lookup_key(bytes(record))):
                report(f"the set {key!r:.200} is lost, unless it was deleted")
        # The table that finds ids has a second copy of each short key, though not of its type.
        for lookup, stored in self.scan(codecs.lookup_key(codecs.pack_key(b""))):
            if (id := int.from_bytes(stored, "big")) not in named:
                key = lookup[2:]
                with suppress(UnicodeDecodeError):
                    key = lookup[2:].decode()
                report(f"the type of the key {key!r:.200} is lost; its bytes are right")
                yield id, key

    def _knows_tombstone(self, id: int) -> bool:
        """Returns whether it is certain that this id has a tombstone, or that it has none."""
        if self.counted and not self.state.tombstones:
            return True
        block = tombstones.block_key(id // tombstones.IDS_PER_BLOCK)
        return self.txn.get(block) is not None or self.txn.has_all(block)

    def _seems_alive(self, id: int, key_record: bytes) -> bool:
        """Returns whether the set still has what a deletion takes away: its lookup, or a size."""
        with suppress(CorruptError):
            return self.find(key_record) == id or self.size(id) > 0
        return False

    def whole_set(self, id: int, none_lost: bool) -> tuple[frozenset[Value], str | None]:
        """Returns a set's elements, and its text or None. Raises `CorruptError` if any may be lost.

        `none_lost` says that the whole members table survives, which vouches for a set whose size
        is lost.
        """
        stored = [chunk for _, chunk in members.chunks(self, id)]
        elements = members.elements_of(stored)
        try:
            whole = len(elements) == self.size(id)
        except CorruptError:
            whole = none_lost or self.txn.has_all(NUMBERED.pack(MEMBERS, id))
        if not whole:
            raise CorruptError("some members are missing")
        return frozenset(elements), members.text_in(stored)


def salvage_sets(pages: Pages, where: Path, report: LossCallback) -> Iterator[Salvaged]:
    """Yields each set of the last commit that can be shown to be whole, and reports each loss.

    `where` is the file's path, for messages. Raises `FormatError` if its format is unknown, and
    `StateError` if the index keeps no elements.
    """
    if problem := pages.version_problem():
        raise FormatError(f"{where} {problem}")
    root = pages.newest_root()
    if root is None:
        report(f"every set is lost: {where} does not begin as an index does")
        return
    if len(pages.legible_roots()) < 2:
        report("one of the file's two roots is lost, and perhaps with it the last commit")
    view = _DamagedSets(SurvivingRecords(pages, root), where)
    all_members, all_metadata = view.is_whole(MEMBERS), view.is_whole(METADATA)
    named, lost_metadata = 0, []
    for id, key in view.named_sets(report):
        named += 1
        try:
            elements, text = view.whole_set(id, all_members)
        except CorruptError:
            report(f"the set {key!r:.200} is lost")
            continue
        meta = view.meta(id)
        if meta is None and not all_metadata and not view.txn.has_all(NUMBERED.pack(METADATA, id)):
            lost_metadata.append(key)
        yield key, elements, meta, text

    if lost_metadata:
        keys = ", ".join(f"{key!r:.200}" for key in islice(lost_metadata, _MOST_NAMED))
        more = (
            f" and {len(lost_metadata) - _MOST_NAMED:,} more"
            if len(lost_metadata) > _MOST_NAMED
            else ""
        )
        report(f"any metadata is lost of {keys}{more}")
    if view.counted and named < view.state.sets:
        report(f"sets lost together with their keys: {view.state.sets - named:,}")
    elif not view.counted and not view.is_whole(SETS) and not view.is_whole(KEYS):
        report("an unknown number of sets may be lost together with their keys")
