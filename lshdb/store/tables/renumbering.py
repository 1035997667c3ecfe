"""The dense ids that the sets take in a new generation."""

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels.layout import REMOVED, U32
from lshdb.kernels.sources import PURGED, Ids
from lshdb.store.engine.keyspace import SETS
from lshdb.store.tables.view import View


def ids_in(keys: list[bytes]) -> Ids:
    """Returns the set id that follows the table's byte in each LMDB key. All have one length."""
    return np.ndarray(len(keys), ">u4", b"".join(keys), 1, (len(keys[0]),)).astype(U32)


class Renumbering:
    """Numbers a view's live sets without gaps, in their order.

    `old_ids` lists them. `new_ids` has the new id at each old one, `PURGED` where a deleted set
    has left records, and otherwise `REMOVED`. `is_dense` says that no id changes.
    """

    def __init__(self, source: View) -> None:
        self.is_dense = source.state.sets == source.state.next_id
        deleted = source.deleted_ids()
        if source.state.sets + len(deleted) == source.state.next_id:
            self.old_ids = np.arange(source.state.next_id, dtype=U32)
        else:
            found = (ids_in(keys) for keys, _ in source.scan_batches(SETS))
            self.old_ids = np.concatenate([np.empty(0, U32), *found])
        self.new_ids = np.full(source.state.next_id + 1, REMOVED, U32)
        self.new_ids[deleted] = PURGED
        self.old_ids = self.old_ids[self.new_ids.take(self.old_ids, mode="clip") != PURGED]
        self.new_ids[self.old_ids] = np.arange(len(self.old_ids), dtype=U32)

    def apply(self, ids: Ids, fault: str = "a record belongs to no set") -> Ids:
        """Returns the new ids for old ones. Raises `CorruptError(fault)` if a set is gone."""
        # An id out of range, such as a removal that cancelled nothing, meets the last slot.
        new: Ids = self.new_ids.take(ids, mode="clip")
        if new.max(initial=0) >= REMOVED:
            raise CorruptError(f"the index is damaged: {fault}")
        return new
