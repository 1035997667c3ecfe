"""Reading LMDB's file without LMDB, which may crash on a damaged one, and trusting no byte.

This is the layout of LMDB 0.9 on a 64-bit little-endian machine. The first two pages hold the
roots of the last two commits. Each names two B-trees: the records, and the lists of free pages.
"""

import mmap
import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import BinaryIO, NamedTuple

MAGIC = (0xBEEFC0DE).to_bytes(4, "little")
NO_PAGE = (1 << 64) - 1

_HEADER = struct.Struct("<Q2xHHH")  # the page's number, its kind, and the ends of its unused middle
_ROOT = struct.Struct("<16x4s20xI36xQ40xQQQ")
_NODE = struct.Struct("<IHH")  # the value's length or the child's number, flags, the key's length
_BRANCH, _LEAF, _OVERFLOW = 1, 2, 4
_SPILLED = 1  # the value has pages of its own
_PAGE_SIZES = (4096, 8192, 16384, 32768)
_DEEPEST = 32


class Root(NamedTuple):
    magic: bytes
    page_size: int
    free: int
    records: int
    last_page: int
    commit: int


class Node(NamedTuple):
    """`page` is a branch's child, or where a leaf's value starts if that is not the leaf itself."""

    key: bytes
    value: bytes
    page: int | None


class Pages:
    def __init__(self, file: BinaryIO) -> None:
        self.file, self.length = file, file.seek(0, os.SEEK_END)
        self.start = self._read(0, _PAGE_SIZES[-1] + _ROOT.size).ljust(1 << 16, b"\0")
        sizes = [size for size in _PAGE_SIZES if self.start[size + 16 : size + 20] == MAGIC]
        sizes += {Root(*_ROOT.unpack_from(self.start)).page_size}.intersection(_PAGE_SIZES)
        self.size = sizes[0] if sizes else min(mmap.PAGESIZE, _PAGE_SIZES[-1])
        self.roots = [Root(*_ROOT.unpack_from(self.start, at)) for at in (0, self.size)]

    def _read(self, offset: int, length: int) -> bytes:
        """Fewer bytes, or none, where the file ends or the disk fails."""
        try:
            self.file.seek(min(offset, self.length))
            return self.file.read(max(0, min(length, self.length - offset)))
        except OSError:
            return b""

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

    def free_lists(self, number: int, depth: int = 0) -> Iterator[tuple[int, list[int]]]:
        """Commits, newest first, with the pages that each freed. Raises ValueError on damage."""
        if number == NO_PAGE:
            return
        nodes, branch, tidy = self.nodes(number)
        if not tidy or not nodes or depth > _DEEPEST:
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
        return free if newest in (0, root.commit) else None

    def last_freed(self, root: Root) -> tuple[int, list[int]]:
        try:
            return next(self.free_lists(root.free), (0, []))
        except ValueError:
            return 0, []

    def legible_roots(self) -> list[Root]:
        return [root for root in self.roots if root.magic == MAGIC or root.page_size == self.size]

    def newest_root(self) -> Root | None:
        """Commit numbers have no checksum, so the free lists may outvote them."""
        roots = [root for root in self.legible_roots() if root.records != NO_PAGE]
        roots.sort(key=lambda root: root.commit)
        if len(roots) == 2:
            commit, freed = self.last_freed(roots[0])
            if roots[1].records in freed and commit > self.last_freed(roots[1])[0]:
                return roots[0]
        return roots[-1] if roots else None

    def reaches_only_live_pages(self) -> bool:
        """Whether every pointer leads to a page in use, and no two to the same one."""
        root = self.newest_root()
        if root is None or (barred := self.free(root)) is None:
            return False
        waiting = [root.records]
        while waiting:
            number = waiting.pop()
            page = self._read(number * self.size, self.size).ljust(self.size, b"\0")
            own, kind, lower, _ = _HEADER.unpack_from(page)
            if own != number or number in barred:
                return False
            barred.add(number)
            if kind == _OVERFLOW:
                continue
            try:
                offsets = struct.unpack_from(f"<{(lower - _HEADER.size) // 2}H", page, _HEADER.size)
                if kind == _BRANCH or any(page[at + 4] for at in offsets):  # the nodes' flags
                    nodes = self.nodes(number, values=False)[0]
                    waiting += [node.page for node in nodes if node.page is not None]
            except (IndexError, struct.error):
                return False
        return True

    def hides_a_commit(self) -> bool:
        """Whether LMDB would take the older root for the newer, which `lmdb.verify` cannot see."""
        taken = self.roots[max(root.commit for root in self.roots) % 2]
        return self.newest_root() not in (taken, None)
