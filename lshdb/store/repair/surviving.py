"""The records that survive in a damaged file, and the ranges of keys where some may not.

A checksum shows that a record was once written, and the file is full of outdated ones. Two things
tell a live page: the tree reaches it, and no free list has it. Either serves if the other is lost.
"""

from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from lshdb.errors import CorruptError
from lshdb.store.engine.keyspace import unseal
from lshdb.store.engine.pages import DEEPEST, END, Node, Pages, Root


class KeyRange(NamedTuple):
    """The keys from `low` up to, and without, `high`."""

    low: bytes
    high: bytes


_ALL_KEYS = KeyRange(b"", END)


class SurvivingLeaf(NamedTuple):
    """A page that holds keys from `low` up to, and without, `high`."""

    low: bytes
    high: bytes
    number: int

    def overlaps(self, other: "SurvivingLeaf") -> bool:
        return self.low < other.high and other.low < self.high


class SurvivingRecords:
    """The sound records of one commit in a damaged file, read without LMDB.

    It has the `get` and `cursor` of an LMDB transaction, so that `Sets` can read through it. They
    skip whatever is lost, and `has_all` tells where something may be.
    """

    def __init__(self, pages: Pages, root: Root) -> None:
        self._pages, self._free = pages, pages.free(root)
        self._records = lru_cache(64)(self._read_records)
        self._leaves: list[SurvivingLeaf] = []
        self._gaps: list[KeyRange] = []  # where records may be lost
        self._reached: set[int] = set()  # the leaves that the tree leads to
        self._severed = False  # whether damage has cut off a part of the tree
        self._walk(root.records, b"", END, 0)
        if not self._severed and len(self._leaves) != root.leaves:  # a pointer has skipped a level
            self._severed, self._gaps = True, [_ALL_KEYS]
        if self._free is not None:
            self._reconcile(self._free, min(root.last_page, pages.length // pages.size))
        self._leaves.sort()
        self._gaps.sort()

    def get(self, key: bytes) -> bytes | None:
        """Returns the key's stored value, with its checksum, or None if it is absent or lost."""
        at = bisect_right(self._leaves, key, key=lambda leaf: leaf.low)
        return self._records(self._leaves[at - 1].number).get(key) if at else None

    def cursor(self) -> "_SurvivorCursor":
        return _SurvivorCursor(self)

    def items(self, start: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yields the surviving keys and stored values in order, from `start` on."""
        first = bisect_right(self._leaves, start, key=lambda leaf: leaf.low)
        for at in range(max(first - 1, 0), len(self._leaves)):
            records = self._records(self._leaves[at].number)
            yield from ((key, stored) for key, stored in records.items() if key >= start)

    def has_all(self, prefix: bytes) -> bool:
        """Returns whether it is certain that no record with this prefix is lost."""
        at = bisect_right(self._gaps, prefix, key=lambda gap: gap.high)
        return at == len(self._gaps) or self._gaps[at].low > prefix + END

    def _is_sound(self, node: Node) -> bool:
        """Returns whether a record passes its checksum, and its value is not on a freed page."""
        try:
            unseal(node.key, node.value)
        except CorruptError:
            return False
        return node.page not in (self._free or ())

    def _read_records(self, number: int) -> dict[bytes, bytes]:
        """Returns the sound records of a leaf page, in the order of their keys."""
        nodes = self._pages.nodes(number).nodes
        return dict(sorted((node.key, node.value) for node in nodes if self._is_sound(node)))

    def _walk(self, number: int, low: bytes, high: bytes, depth: int) -> None:
        """Collects the leaves under a page that should hold the keys from `low` to `high`.

        Each range of keys that cannot be read is noted as a gap.
        """
        nodes, branch, is_intact = self._pages.nodes(number)
        if branch:
            if depth < DEEPEST and (children := self._pages.children(number, low, high)):
                for child in children:
                    self._walk(*child, depth + 1)
                return
        else:
            keys = [node.key if self._is_sound(node) else None for node in nodes]
            sound = [key for key in keys if key is not None]
            if sound and low <= min(sound) and max(sound) < high:
                self._reached.add(number)
                self._leaves.append(SurvivingLeaf(min(sound), high, number))
                in_order = is_intact and sound == sorted(sound)
                self._gaps += _gaps_among(keys if in_order else [None], low, high)
                return
        self._severed = True
        self._gaps.append(KeyRange(low, high))

    def _reconcile(self, free: set[int], last_page: int) -> None:
        """Corrects the list of leaves by the `free` pages, where the tree is damaged or disagrees.

        It adopts the leaves in use that a damaged branch has cut off, and drops outdated ones.
        """
        disputed = [leaf for leaf in self._leaves if leaf.number in free]
        if not self._severed and not disputed:
            return
        orphans = [
            SurvivingLeaf(min(records), max(records) + b"\0", number)
            for number in range(2, last_page + 1)
            if number not in free and number not in self._reached and self._pages.is_leaf(number)
            if (records := self._records(number))
        ]
        # One wrong number in a free list disputes one page, so more than one blames the tree. If an
        # orphan has the keys of a single disputed leaf, either may be live, and neither is used.
        blame_tree = self._severed or len(disputed) > 1
        if blame_tree or any(leaf.overlaps(orphan) for leaf in disputed for orphan in orphans):
            self._leaves = [leaf for leaf in self._leaves if leaf.number not in free]
            if disputed:  # an outdated branch may have led to them, so its bounds prove nothing
                self._gaps = [_ALL_KEYS]
        if blame_tree:
            self._leaves += orphans


class _SurvivorCursor:
    """As much of py-lmdb's cursor as a scan needs: `set_range`, and then iteration."""

    def __init__(self, remains: SurvivingRecords) -> None:
        self._remains, self._start = remains, b""

    def set_range(self, start: bytes) -> bool:
        """Makes iteration begin at `start`. It returns True even if no record follows."""
        self._start = start
        return True

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return self._remains.items(self._start)


def _gaps_among(keys: list[bytes | None], low: bytes, high: bytes) -> Iterator[KeyRange]:
    """Yields the ranges in which a leaf has lost records.

    `keys` are the leaf's, in order, with None for each lost one. `low` and `high` are its bounds.
    """
    for before, key in pairwise([low, *keys, high]):
        if before is None and key is not None:
            yield KeyRange(low, key)
        if key is not None:
            low = key + b"\0"
