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
NO_PAGE = (1 << 64) - 1
END = b"\xff" * 512  # after every key
DEEPEST = 32

_HEADER = struct.Struct("<Q2xHHH")  # the page's number, its kind, and the ends of its unused middle
_ROOT = struct.Struct("<16x4s20xIH2x3Q8xQ4xH2x3Q8xQQQ")
_NODE = struct.Struct("<IHH")  # the value's length or the child's number, flags, the key's length
_BRANCH, _LEAF, _OVERFLOW, _META = 1, 2, 4, 8
_SPILLED = 1  # the value has pages of its own
_PAGE_SIZES = (4096, 8192, 16384, 32768)
_TREE_FLAGS = 8, 0  # the free lists have integer keys, and the records none of LMDB's options


class Root(NamedTuple):
    magic: bytes
    page_size: int
    free: int
    records: int
    last_page: int
    commit: int
    pages_in_use: int
    leaves: int
    flags: tuple[int, int]

    @classmethod
    def unpack(cls, data: bytes, at: int) -> "Root":
        magic, size, *trees, last_page, commit = _ROOT.unpack_from(data, at)
        # Each tree has its flags, its counts of branch, leaf and overflow pages, and its top page.
        free, records = trees[:5], trees[5:]
        in_use, flags = 2 + sum(free[1:4] + records[1:4]), (free[0], records[0])
        return cls(magic, size, free[4], records[4], last_page, commit, in_use, records[2], flags)


class Node(NamedTuple):
    """`page` is a branch's child, or where a leaf's value starts if that is not the leaf itself."""

    key: bytes
    value: bytes
    page: int | None


class Pages:
    def __init__(self, file: BinaryIO) -> None:
        self.file, self.length = file, file.seek(0, os.SEEK_END)
        self.start = self._read(0, _PAGE_SIZES[-1] + _ROOT.size).ljust(1 << 16, b"\0")
        self.length = file.seek(0, os.SEEK_END)  # again: the roots may be of a later commit
        sizes = [size for size in _PAGE_SIZES if self.start[size + 16 : size + 20] == MAGIC]
        sizes += {Root.unpack(self.start, 0).page_size}.intersection(_PAGE_SIZES)
        self.size = sizes[0] if sizes else min(mmap.PAGESIZE, _PAGE_SIZES[-1])
        self.roots = [Root.unpack(self.start, at) for at in (0, self.size)]

    def _read(self, offset: int, length: int) -> bytes:
        """Fewer bytes, or none, where the file ends or the disk fails."""
        try:
            self.file.seek(min(offset, self.length))
            return self.file.read(max(0, min(length, self.length - offset)))
        except OSError:
            return b""

    def is_foreign(self) -> bool:
        """Whether the file does not even begin as LMDB's do."""
        first = (_HEADER.pack(0, _META, 0, 0) + MAGIC)[: self.length]
        return not self.start.startswith(first) and all(root.magic != MAGIC for root in self.roots)

    def is_leaf(self, number: int) -> bool:
        header = self._read(number * self.size, _HEADER.size).ljust(_HEADER.size, b"\0")
        return _HEADER.unpack(header)[:2] == (number, _LEAF)

    def nodes(self, number: int, values: bool = True) -> tuple[list[Node], bool, bool]:
        """What the page seems to hold; whether it is a branch; whether the nodes just fill it."""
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
            extents.append((at, end + end % 2))
        joints = pairwise([(0, upper), *sorted(extents), (self.size, 0)])
        return nodes, kind == _BRANCH, all(left[1] == right[0] for left, right in joints)

    def children(self, number: int, low: bytes, high: bytes) -> list[tuple[int, bytes, bytes]]:
        """The pages under a branch, each with the range of its keys; none if it is damaged."""
        nodes, branch, tidy = self.nodes(number, values=False)
        ranges = list(pairwise([low, *(node.key for node in nodes[1:]), high]))
        if not (nodes and branch and tidy and all(start < stop for start, stop in ranges)):
            return []
        return [(node.page or 0, *keys) for node, keys in zip(nodes, ranges, strict=True)]

    def free_lists(self, number: int, depth: int = 0) -> Iterator[tuple[int, list[int]]]:
        """Commits, newest first, with the pages that each freed. Raises ValueError on damage."""
        if number == NO_PAGE:
            return
        nodes, branch, tidy = self.nodes(number)
        if not tidy or not nodes or depth > DEEPEST:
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
        """The pages that the commit does not use; None if their lists are damaged."""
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
        try:
            return next(self.free_lists(root.free), (0, []))[1]
        except ValueError:
            return []

    def _last_list(self, number: int) -> int:
        """The newest commit that has a list of free pages under this page; 0 if it is damaged."""
        for _ in range(DEEPEST):
            nodes, branch, tidy = self.nodes(number, values=False)
            if not tidy or not nodes:
                break
            if not branch:
                return int.from_bytes(nodes[-1].key, "little")
            number = nodes[-1].page or 0
        return 0

    def legible_roots(self) -> list[Root]:
        return [root for root in self.roots if root.magic == MAGIC or root.page_size == self.size]

    def newest_root(self) -> Root | None:
        """Commit numbers have no checksum, so the free lists may outvote them."""
        roots = [root for root in self.legible_roots() if root.records != NO_PAGE]
        roots.sort(key=lambda root: root.commit)
        if len(roots) == 2:
            older, newer = (self._last_list(root.free) for root in roots)
            # The lists themselves can be long, and every opening comes here.
            if older > newer and roots[1].records in self._last_freed(roots[0]):
                return roots[0]
        return roots[-1] if roots else None

    def root_problem(self) -> str | None:
        """What would mislead LMDB from the start. `lmdb.verify` sees only some of it."""
        newest = self.newest_root()
        if any((root.magic, root.page_size) != (MAGIC, self.size) for root in self.roots):
            return "one of the two roots is damaged"
        if newest is not None and newest != self.roots[max(r.commit for r in self.roots) % 2]:
            return "a damaged commit number hides the last commit"
        if newest is not None and newest.flags != _TREE_FLAGS:
            return "the root has options that lshdb never sets"
        return None

    def pointer_problem(self) -> str | None:
        """Each pointer must lead to a page in use, with the right keys, that no other leads to."""
        root = self.newest_root()
        if root is None or (barred := self.free(root)) is None:
            return "the lists of free pages are damaged"
        waiting: list[tuple[int, bytes | None, bytes]] = [(root.records, b"", END)]
        while waiting:
            number, low, high = waiting.pop()  # the pages of a value have no `low`
            page = self._read(number * self.size, self.size).ljust(self.size, b"\0")
            own, kind, lower, upper = _HEADER.unpack_from(page)
            if own != number or number in barred:
                return f"page {number} is in the tree, yet free, shared or overwritten"
            barred.add(number)
            if low is None:
                end = number + (lower | upper << 16)  # `lmdb.verify` reads only the first page
                sound = kind == _OVERFLOW and end * self.size <= self.length
            elif kind == _BRANCH:
                sound = bool(children := self.children(number, low, high))
                for child, is_plain in zip(children, self._plain_leaves(children), strict=True):
                    if is_plain and child[0] not in barred:
                        barred.add(child[0])
                    else:
                        waiting.append(child)
            else:
                keys, spills = _skim(page)
                sound = kind == _LEAF and bool(keys) and low <= keys[0] <= keys[1] < high
                if sound and spills:
                    nodes = self.nodes(number, values=False)[0]
                    waiting += [(node.page, None, END) for node in nodes if node.page is not None]
            if not sound:
                return f"page {number} is damaged, or out of place"
        return None

    def _plain_leaves(self, children: list[tuple[int, bytes, bytes]]) -> list[bool]:
        """Which are leaves that `_skim` would pass, with no value on pages of its own.

        Nearly all pages are such, so those of a branch are judged together.
        """
        if not children:
            return []
        size, numbers = self.size, np.array([child[0] for child in children], np.int64)
        data = self._read_pages(numbers.tolist())
        octets, starts = np.frombuffer(data, np.uint8), np.arange(0, len(data), size)
        words = octets.view("<u2").reshape(len(children), -1)
        own, kinds, lowers = words.view("<i8")[:, 0], words[:, 5], words[:, 6].astype(np.int64)
        plain = (own == numbers) & (kinds == _LEAF) & (lowers >= _HEADER.size + 2)
        plain &= lowers <= size

        # A row of offsets for each page, filled up with its last.
        lasts = np.where(plain, lowers, _HEADER.size + 2) // 2 - 1
        slots = np.minimum(np.arange(_HEADER.size // 2, lasts.max() + 1), lasts[:, None])
        offsets = words.take(slots + starts[:, None] // 2)
        plain &= offsets.max(axis=1) <= size - _NODE.size
        nodes = starts[:, None] + np.minimum(offsets, size - _NODE.size)
        plain &= ~octets.take(nodes + 4).any(axis=1)  # their flags

        keys = nodes[:, [0, -1]] + _NODE.size
        ends = keys + octets[keys - 2] + 256 * octets[keys - 1].astype(np.int64)
        plain &= ends.max(axis=1) <= starts + size
        columns = children, plain.tolist(), *keys.T.tolist(), *ends.T.tolist()
        return [
            fits and low <= data[first:first_end] <= data[last:last_end] < high
            for (_, low, high), fits, first, last, first_end, last_end in zip(*columns, strict=True)
        ]

    def _read_pages(self, numbers: list[int]) -> bytes:
        """End to end, with zeros for what cannot be read. Neighbours take one call."""
        cuts = [at for at in range(1, len(numbers)) if numbers[at] != numbers[at - 1] + 1]
        parts = []
        for start, stop in pairwise([0, *cuts, len(numbers)]):
            length = (stop - start) * self.size
            parts.append(self._read(numbers[start] * self.size, length).ljust(length, b"\0"))
        return b"".join(parts)


def _skim(leaf: bytes) -> tuple[list[bytes], bool]:
    """The first and last keys, if they can be read, and whether any value has pages of its own."""
    try:
        count = (_HEADER.unpack_from(leaf)[2] - _HEADER.size) // 2
        offsets = struct.unpack_from(f"<{count}H", leaf, _HEADER.size)
        first, last = offsets[0] + _NODE.size, offsets[-1] + _NODE.size
        keys = [
            leaf[first : first + (leaf[first - 2] | leaf[first - 1] << 8)],
            leaf[last : last + (leaf[last - 2] | leaf[last - 1] << 8)],
        ]
        return keys, any(itemgetter(offsets[0], *offsets)(leaf[4:]))  # the nodes' flags
    except (IndexError, struct.error):
        return [], False
