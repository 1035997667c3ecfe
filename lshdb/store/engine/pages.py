"""Reading LMDB's file without LMDB, which may crash on a damaged one, and trusting no byte.

This is the layout of LMDB 0.9 on a 64-bit little-endian machine. The first two pages hold the
roots of the last two commits. Each names two B-trees: the records, and the lists of free pages.
"""

import mmap
import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from operator import itemgetter
from typing import BinaryIO, NamedTuple

import numpy as np

MAGIC = (0xBEEFC0DE).to_bytes(4, "little")
# The layout that this module and the core parse: the library's series, and its files' version.
LIBRARY_SERIES = (0, 9)
DATA_VERSION = 1
NO_PAGE = (1 << 64) - 1  # the top page of an empty tree
END = b"\xff" * 512  # sorts after every key
DEEPEST = 32  # no sound tree has more levels

_HEADER = struct.Struct("<Q2xHHH")  # the page's number, its kind, and the ends of its unused middle
_ROOT = struct.Struct("<16x4sI16xIH2x3Q8xQ4xH2x3Q8xQQQ")  # see `Root.unpack`
_LATER_START = struct.Struct("<24x4sI")  # LMDB 1.0's magic and version, after a longer page header
_NODE = struct.Struct("<IHH")  # the value's length or the child's number, flags, the key's length
_BRANCH, _LEAF, _OVERFLOW, _META = 1, 2, 4, 8
_SPILLED = 1  # the value has pages of its own
_PAGE_SIZES = (4096, 8192, 16384, 32768)
_TREE_FLAGS = 8, 0  # the free lists have integer keys, and the records none of LMDB's options


class _TreeInfo(NamedTuple):
    """What a root records about one of its two B-trees."""

    flags: int
    branch_pages: int
    leaf_pages: int
    overflow_pages: int
    top_page: int

    def page_count(self) -> int:
        return self.branch_pages + self.leaf_pages + self.overflow_pages


class Root(NamedTuple):
    """One of the file's first two pages, which describes a commit. LMDB calls it a meta page."""

    magic: bytes
    data_version: int
    page_size: int
    free: int  # the top page of the tree of free lists
    records: int  # the top page of the tree of records
    last_page: int
    commit: int  # LMDB's transaction id
    pages_in_use: int
    leaves: int  # how many the tree of records has
    flags: tuple[int, int]  # of the free lists' tree, and of the records'

    @classmethod
    def unpack(cls, data: bytes, at: int) -> "Root":
        """Parses the root page that starts at this offset, and checks nothing."""
        magic, version, page_size, *trees, last_page, commit = _ROOT.unpack_from(data, at)
        free, records = _TreeInfo._make(trees[:5]), _TreeInfo._make(trees[5:])
        return cls(
            magic,
            version,
            page_size,
            free.top_page,
            records.top_page,
            last_page,
            commit,
            2 + free.page_count() + records.page_count(),
            records.leaf_pages,
            (free.flags, records.flags),
        )


class Node(NamedTuple):
    """An entry of a page: a record in a leaf, or a pointer to a child in a branch.

    `page` is a branch's child, or the first overflow page of a large value. Otherwise it is None.
    """

    key: bytes
    value: bytes
    page: int | None


class PageContents(NamedTuple):
    """What can be read of a branch or a leaf that may be damaged."""

    nodes: list[Node]
    is_branch: bool
    is_intact: bool  # the nodes fill the used part of the page, with no gap or overlap


class Subtree(NamedTuple):
    """A page under a branch, whose keys must lie from `low` up to, and without, `high`."""

    number: int
    low: bytes
    high: bytes


class Pages:
    """The pages of an open data file, read with plain file reads.

    `size` is the page size, guessed if both roots are damaged, and `length` is the file's, in
    bytes.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.length = file, file.seek(0, os.SEEK_END)
        self.start = self._read(0, _PAGE_SIZES[-1] + _ROOT.size).ljust(1 << 16, b"\0")
        self.length = file.seek(0, os.SEEK_END)  # again: the roots may be of a later commit
        # The second root starts one page in. Failing that, the first root states the page size.
        sizes = [size for size in _PAGE_SIZES if self.start[size + 16 : size + 20] == MAGIC]
        sizes += {Root.unpack(self.start, 0).page_size}.intersection(_PAGE_SIZES)
        self.size = sizes[0] if sizes else min(mmap.PAGESIZE, _PAGE_SIZES[-1])
        self.roots = [Root.unpack(self.start, at) for at in (0, self.size)]

    def _read(self, offset: int, length: int) -> bytes:
        """Returns `length` bytes of the file, or fewer where it ends or the disk fails."""
        try:
            self.file.seek(min(offset, self.length))
            return self.file.read(max(0, min(length, self.length - offset)))
        except OSError:
            return b""

    def version_problem(self) -> str | None:
        """Says that the file has an unknown LMDB data version, as the rest of a sentence; or None.

        Roots that disagree about the version are damaged, which is left to the other checks.
        """
        first, second = self.roots
        later_magic, later_version = _LATER_START.unpack_from(self.start)
        if first.magic == second.magic == MAGIC:
            if first.data_version != second.data_version or first.data_version == DATA_VERSION:
                return None
            version = first.data_version
        elif later_magic == MAGIC and MAGIC not in (first.magic, second.magic):
            version = later_version
        else:
            return None
        return (
            f"has LMDB data version {version}, and this lshdb knows the page layout of version "
            f"{DATA_VERSION} only; it is a foreign database, or needs a newer lshdb"
        )

    def is_foreign(self) -> bool:
        """Returns whether the file neither begins as LMDB's do, nor has LMDB's magic in a root."""
        first = (_HEADER.pack(0, _META, 0, 0) + MAGIC)[: self.length]
        return not self.start.startswith(first) and all(root.magic != MAGIC for root in self.roots)

    def is_leaf(self, number: int) -> bool:
        """Returns whether the page's header says that it is a leaf, and bears the right number."""
        header = self._read(number * self.size, _HEADER.size).ljust(_HEADER.size, b"\0")
        own_number, kind, _, _ = _HEADER.unpack(header)
        return bool(own_number == number and kind == _LEAF)

    def nodes(self, number: int, values: bool = True) -> PageContents:
        """Parses a page as a branch or a leaf, and skips the nodes that lie out of bounds.

        Unless `values` is true, a value on overflow pages is not read, and comes as empty.
        """
        page = self._read(number * self.size, self.size).ljust(self.size, b"\0")
        _, kind, lower, upper = _HEADER.unpack_from(page)
        count = max(0, min(lower, self.size) - _HEADER.size) // 2
        nodes, extents = [], []
        for at in struct.unpack_from(f"<{count}H", page, _HEADER.size):
            if not upper <= at <= self.size - _NODE.size:  # the middle may hold deleted nodes
                continue
            length, flags, key_length = _NODE.unpack_from(page, at)
            start = at + _NODE.size + key_length
            key = page[at + _NODE.size : start]
            if kind == _BRANCH:
                end, node = start, Node(key, b"", length | flags << 32)
            elif flags & _SPILLED:
                end, first = start + 8, int.from_bytes(page[start : start + 8], "little")
                value = self._read(first * self.size + _HEADER.size, length) if values else b""
                node = Node(key, value, first)
            else:
                end, node = start + length, Node(key, page[start : start + length], None)
            nodes.append(node)
            extents.append((at, end + end % 2))  # nodes are padded to an even length
        joints = pairwise([(0, upper), *sorted(extents), (self.size, 0)])
        is_intact = all(end == next_start for (_, end), (next_start, _) in joints)
        return PageContents(nodes, kind == _BRANCH, is_intact)

    def children(self, number: int, low: bytes, high: bytes) -> list[Subtree]:
        """Returns the pages under a branch whose keys run from `low` to `high`.

        The list is empty if the page is damaged, or is no branch.
        """
        nodes, branch, is_intact = self.nodes(number, values=False)
        ranges = list(pairwise([low, *(node.key for node in nodes[1:]), high]))
        if not (nodes and branch and is_intact and all(start < stop for start, stop in ranges)):
            return []
        return [Subtree(node.page or 0, *keys) for node, keys in zip(nodes, ranges, strict=True)]

    def free_lists(self, number: int, depth: int = 0) -> Iterator[tuple[int, list[int]]]:
        """Yields each commit, newest first, with the pages that it freed.

        `number` is a page of the tree of free lists. Raises `ValueError` on damage.
        """
        if number == NO_PAGE:
            return
        nodes, branch, is_intact = self.nodes(number)
        if not is_intact or not nodes or depth > DEEPEST:
            raise ValueError(f"page {number} is damaged")
        for key, value, child in reversed(nodes):
            if branch:
                yield from self.free_lists(child or 0, depth + 1)
                continue
            count = int.from_bytes(value[:8], "little")
            if len(value) < 8 + 8 * count:
                raise ValueError(f"page {number} is damaged")
            yield int.from_bytes(key, "little"), list(struct.unpack_from(f"<{count}Q", value, 8))

    def free(self, root: Root) -> set[int] | None:
        """Returns the pages that a commit does not use, or None if their lists are damaged."""
        free, newest = set[int](), 0
        try:
            for commit, numbers in self.free_lists(root.free):
                newest, expected = newest or commit, len(free) + len(numbers)
                free.update(numbers)
                if len(free) != expected or max(numbers, default=0) > root.last_page:
                    return None
        except ValueError:
            return None
        complete = len(free) + root.pages_in_use == root.last_page + 1
        return free if complete and newest in (0, root.commit) else None

    def _last_freed(self, root: Root) -> list[int]:
        """Returns the pages in the root's newest free list; none if that is damaged."""
        try:
            return next(self.free_lists(root.free), (0, []))[1]
        except ValueError:
            return []

    def _last_list(self, number: int) -> int:
        """Returns the newest commit that has a free list under this page; 0 on damage."""
        for _ in range(DEEPEST):
            nodes, branch, is_intact = self.nodes(number, values=False)
            if not is_intact or not nodes:
                break
            if not branch:
                return int.from_bytes(nodes[-1].key, "little")
            number = nodes[-1].page or 0
        return 0

    def legible_roots(self) -> list[Root]:
        """Returns the roots that still look like roots, by their magic or their page size."""
        return [root for root in self.roots if root.magic == MAGIC or root.page_size == self.size]

    def newest_root(self) -> Root | None:
        """Returns the root of the last commit, or None if no legible root has any records.

        Commit numbers have no checksum. So the root with the lower number wins if its free lists
        are newer, and show that it freed the other's top page.
        """
        roots = [root for root in self.legible_roots() if root.records != NO_PAGE]
        roots.sort(key=lambda root: root.commit)
        if len(roots) == 2:
            lower, higher = roots
            # The cheap test is first: the lists can be long, and every opening comes here.
            has_newer_lists = self._last_list(lower.free) > self._last_list(higher.free)
            if has_newer_lists and higher.records in self._last_freed(lower):
                return lower
        return roots[-1] if roots else None

    def root_problem(self) -> str | None:
        """Describes damage to the roots that would mislead LMDB, or returns None.

        `lmdb.verify` sees only some such damage.
        """
        newest = self.newest_root()
        if any((root.magic, root.page_size) != (MAGIC, self.size) for root in self.roots):
            return "one of the two roots is damaged"
        chosen_by_lmdb = self.roots[max(root.commit for root in self.roots) % 2]
        if newest is not None and newest != chosen_by_lmdb:
            return "a damaged commit number hides the last commit"
        if newest is not None and newest.flags != _TREE_FLAGS:
            return "the root has options that lshdb never sets"
        return None

    def pointer_problem(self) -> str | None:
        """Walks the tree of records, and describes the first bad pointer, or returns None.

        Each pointer must lead to a page in use, with the right keys, that no other leads to.
        """
        root = self.newest_root()
        if root is None or (barred := self.free(root)) is None:
            return "the lists of free pages are damaged"
        waiting: list[tuple[int, bytes | None, bytes]] = [(root.records, b"", END)]
        while waiting:
            number, low, high = waiting.pop()  # `low` is None for an overflow page
            page = self._read(number * self.size, self.size).ljust(self.size, b"\0")
            own, kind, lower, upper = _HEADER.unpack_from(page)
            if own != number or number in barred:
                return f"page {number} is in the tree, yet free, shared or overwritten"
            barred.add(number)
            if low is None:
                # Here the two fields are one count of pages. `lmdb.verify` reads only the first.
                end = number + (lower | upper << 16)
                sound = kind == _OVERFLOW and end * self.size <= self.length
            elif kind == _BRANCH:
                children = self.children(number, low, high)  # less any that lie out of bounds
                sound = 0 < len(children) == (lower - _HEADER.size) // 2
                for child, is_plain in zip(children, self._plain_leaves(children), strict=True):
                    if is_plain and child.number not in barred:
                        barred.add(child.number)
                    else:
                        waiting.append(child)
            else:
                leaf = _skim(page)
                sound = kind == _LEAF and leaf is not None and low <= leaf.first <= leaf.last < high
                if sound and leaf is not None and leaf.has_overflow:
                    nodes = self.nodes(number, values=False).nodes
                    waiting += [(node.page, None, END) for node in nodes if node.page is not None]
            if not sound:
                return f"page {number} is damaged, or out of place"
        return None

    def _plain_leaves(self, children: list[Subtree]) -> list[bool]:
        """Returns for each child whether it is a sound leaf with no value on overflow pages.

        A leaf is sound if it bears its own number, and its first and last keys are in its range.
        Nearly all pages are such, so those of a branch are judged together, in NumPy.
        """
        if not children:
            return []
        size, numbers = self.size, np.array([child.number for child in children], np.int64)
        data = self._read_pages(numbers.tolist())
        octets, starts = np.frombuffer(data, np.uint8), np.arange(0, len(data), size)
        words = octets.view("<u2").reshape(len(children), -1)
        # The fields of `_HEADER`, as a column each.
        own, kinds, lowers = words.view("<i8")[:, 0], words[:, 5], words[:, 6].astype(np.int64)
        plain = (own == numbers) & (kinds == _LEAF) & (lowers >= _HEADER.size + 2)
        plain &= lowers <= size

        # A row of node offsets for each page. Short rows are padded with their last offset.
        lasts = np.where(plain, lowers, _HEADER.size + 2) // 2 - 1
        slots = np.minimum(np.arange(_HEADER.size // 2, lasts.max() + 1), lasts[:, None])
        offsets = words.take(slots + starts[:, None] // 2)
        plain &= offsets.max(axis=1) <= size - _NODE.size
        nodes = starts[:, None] + np.minimum(offsets, size - _NODE.size)
        plain &= ~octets.take(nodes + 4).any(axis=1)  # their flags

        # Where each page's first and last keys start and end. A key follows its 16-bit length.
        keys = nodes[:, [0, -1]] + _NODE.size
        ends = keys + octets[keys - 2] + 256 * octets[keys - 1].astype(np.int64)
        plain &= ends.max(axis=1) <= starts + size
        columns = children, plain.tolist(), *keys.T.tolist(), *ends.T.tolist()
        return [
            fits and low <= data[first:first_end] <= data[last:last_end] < high
            for (_, low, high), fits, first, last, first_end, last_end in zip(*columns, strict=True)
        ]

    def _read_pages(self, numbers: list[int]) -> bytes:
        """Returns the pages end to end, with zeros for what cannot be read.

        Consecutive pages are read in one call.
        """
        cuts = [at for at in range(1, len(numbers)) if numbers[at] != numbers[at - 1] + 1]
        parts = []
        for start, stop in pairwise([0, *cuts, len(numbers)]):
            length = (stop - start) * self.size
            parts.append(self._read(numbers[start] * self.size, length).ljust(length, b"\0"))
        return b"".join(parts)


class _LeafSummary(NamedTuple):
    """A leaf's first and last keys, and whether any of its values is on overflow pages."""

    first: bytes
    last: bytes
    has_overflow: bool


def _skim(leaf: bytes) -> _LeafSummary | None:
    """Summarises a leaf page without parsing all its nodes. Returns None if it is unreadable."""

    def key_at(node: int) -> bytes:
        start = node + _NODE.size
        length = leaf[start - 2] | leaf[start - 1] << 8
        return leaf[start : start + length]

    try:
        _, _, lower, _ = _HEADER.unpack_from(leaf)
        count = (lower - _HEADER.size) // 2
        offsets = struct.unpack_from(f"<{count}H", leaf, _HEADER.size)
        # Flags are 4 bytes into a node. One offset is repeated, so that a tuple always results.
        flags = itemgetter(offsets[0], *offsets)(leaf[4:])
        return _LeafSummary(key_at(offsets[0]), key_at(offsets[-1]), any(flags))
    except (IndexError, struct.error):
        return None
