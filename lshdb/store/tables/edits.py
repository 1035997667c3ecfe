"""Edits of sets' elements: noting them one by one, and applying them in batches."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import accumulate, chain

import numpy as np

from lshdb import kernels, limits
from lshdb.errors import CorruptError
from lshdb.kernels.layout import I64, U32, U64, Entries, Hashes, SignatureValues
from lshdb.kernels.sources import Ragged
from lshdb.kernels.values import ValueLike
from lshdb.store.engine.keyspace import NUMBERED, POSTINGS, SIGNATURES
from lshdb.store.tables import members
from lshdb.store.tables.view import View

_BATCH_MEMBERS = 1 << 18  # a batch holds its sets' hashes and band keys, old and new
_SET_WEIGHT = 200  # what a set's band keys add to that


class SetEdit:
    """The elements that a transaction has added to one set and discarded from it, but not stored.

    A hash that is in both `removed` and `added` has its element replaced, as 7 by "7". `id` is -1
    for a set that is not stored yet.
    """

    __slots__ = ("added", "has_changed", "id", "removed", "size", "stored_size")

    def __init__(self, id: int, stored_size: int) -> None:
        self.id, self.stored_size, self.size = id, stored_size, stored_size
        self.added: dict[int, ValueLike] = {}  # by hash
        self.removed: set[int] = set()  # hashes of stored members
        self.has_changed = False  # even if it was changed back, which still ends a stored text

    def _stored(self, view: View, hashes: Hashes) -> list[bool]:
        """Returns for each of the ascending hashes whether the stored set holds it."""
        if not self.stored_size:
            return [False] * len(hashes)
        return members.holds(view, self.id, hashes)

    def add(self, view: View, hashes: Hashes, elements: Sequence[ValueLike]) -> int:
        """Adds elements, whose hashes ascend, and returns how many of them were new."""
        added, stored, count = self.added, self._stored(view, hashes), 0
        for position, hash in enumerate(hashes.tolist()):
            if hash not in added and (not stored[position] or hash in self.removed):
                added[hash] = elements[position]
                count += 1
        if count:
            self.has_changed = True
            self.size += count
            limits.check_set_size(self.size)
        return count

    def discard(self, view: View, hashes: Hashes) -> int:
        """Discards the elements with these ascending hashes, and returns how many the set held."""
        stored, count = self._stored(view, hashes), 0
        for position, hash in enumerate(hashes.tolist()):
            if hash in self.added:
                del self.added[hash]
                count += 1
            elif stored[position] and hash not in self.removed:
                self.removed.add(hash)
                count += 1
        if count:
            self.has_changed = True
            self.size -= count
        return count

    def added_source(self) -> bytes:
        """Returns the added elements as a source, the bytes that the batch kernels take."""
        return kernels.element_source(list(self.added.values()))


def batches(edits: Iterable[SetEdit]) -> Iterator[list[SetEdit]]:
    """Yields the edits in lists whose sets' hashes take little memory."""
    batch, weight = [], 0
    for edit in edits:
        batch.append(edit)
        weight += edit.stored_size + _SET_WEIGHT
        if weight > _BATCH_MEMBERS:
            yield batch
            batch, weight = [], 0
    if batch:
        yield batch


def apply(view: View, edits: list[SetEdit]) -> Iterator[tuple[int, Entries]]:
    """Rewrites the members and buffers of stored sets, and yields their changed entries by table.

    The ids must ascend. It changes no size.
    """
    whole, is_buffered = [], view.scheme.is_buffered
    for edit in edits:
        if is_buffered(edit.stored_size) and is_buffered(edit.size):
            yield from _apply_through_buffers(view, edit)
        else:
            whole.append(edit)
    if whole:
        yield from _apply_to_whole_sets(view, whole)


def _rows(hashes: list[Collection[int]]) -> Ragged:
    """Returns a row with each collection of hashes, ascending."""
    offsets = np.array([0, *accumulate(map(len, hashes))], I64)
    return Ragged(np.array([*chain.from_iterable(map(sorted, hashes))], U64), offsets)


def _apply_to_whole_sets(view: View, edits: list[SetEdit]) -> Iterator[tuple[int, Entries]]:
    """Does what `apply` does by reading all of each set's hashes, and sketching it anew."""
    scheme, ids = view.scheme, np.array([edit.id for edit in edits], U32)
    removed, added = _rows([edit.removed for edit in edits]), _rows([edit.added for edit in edits])
    before = members.hashes_of_sets(view, ids)
    if before.sizes().tolist() != [edit.stored_size for edit in edits]:
        raise CorruptError("the index is damaged: the members of a set do not add up")
    after = kernels.edited_rows(before, removed, added)
    members.edit_sets(view, ids, removed, [edit.added_source() for edit in edits])
    old_keys = scheme.keys_of(before)
    for table, keys in scheme.keys_of(after).items():
        yield table, kernels.changed_entries(old_keys[table], keys, ids)
    for position, edit in enumerate(edits):
        if scheme.is_buffered(edit.size):
            buffers = scheme.buffers(after.row(position))
            view.put(NUMBERED.pack(SIGNATURES, edit.id), buffers.tobytes())
        elif scheme.is_buffered(edit.stored_size):
            view.remove(NUMBERED.pack(SIGNATURES, edit.id))


def _apply_through_buffers(view: View, edit: SetEdit) -> Iterator[tuple[int, Entries]]:
    """Does what `apply` does for one large set, in a time that does not depend on its size."""
    scheme, ids = view.scheme, np.array([edit.id], U32)
    members.edit_sets(view, ids, _rows([edit.removed]), [edit.added_source()])
    lost = _rows([edit.removed - edit.added.keys()])
    gained = _rows([edit.added.keys() - edit.removed])
    if scheme.config.postings:
        yield POSTINGS, kernels.changed_entries(lost, gained, ids)
    old, new = _update_buffers(view, edit, gained.values, lost.values)
    for table in scheme.bands:
        before = Ragged.of([scheme.band_keys(table, old, edit.stored_size)])
        after = Ragged.of([scheme.band_keys(table, new, edit.size)])
        yield table, kernels.changed_entries(before, after, ids)


def _update_buffers(
    view: View, edit: SetEdit, added: Hashes, removed: Hashes
) -> tuple[SignatureValues, SignatureValues]:
    """Brings a large set's buffers up to its members, and returns its old and new signatures.

    Buffers that run empty are rebuilt from the members, which counts as a fault.
    """
    scheme, family = view.scheme, view.scheme.family
    old = view.buffers(edit.id)
    buffers = old.copy()
    family.update_buffers(buffers, added, True)  # first, so that fewer run empty
    if family.update_buffers(buffers, removed, False) >= 0:
        view.state.faults += 1
        hashes = members.hashes_of_sets(view, np.array([edit.id], U32)).values
        if len(hashes) != edit.size:
            raise CorruptError(f"the index is damaged: the members of set {edit.id} do not add up")
        buffers = scheme.buffers(hashes)
    if not np.array_equal(buffers, old):
        view.put(NUMBERED.pack(SIGNATURES, edit.id), buffers.tobytes())
    return family.buffered_signature(old), family.buffered_signature(buffers)
