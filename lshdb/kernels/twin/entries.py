"""Entries (key, id): gathering, sorting and cancelling."""

import numpy as np

from lshdb.kernels.layout import ENTRY, REMOVED, U32, Entries, Hashes


def gather_entries(keys: list[Hashes], ids: list[int]) -> Entries:
    """Pairs every key of `keys[i]` with `ids[i]`."""
    lengths = [len(array) for array in keys]
    entries = np.empty(sum(lengths), ENTRY)
    if keys:
        entries["key"] = np.concatenate(keys)
        entries["id"] = np.repeat(np.array(ids, U32), lengths)
    return entries


def sort_entries(entries: Entries) -> Entries:
    """Sorts by key and id, dropping each removal together with one addition of its id.

    May overwrite its argument.
    """
    if not len(entries):
        return entries
    entries = entries[np.lexsort((entries["id"] % REMOVED, entries["key"]))]
    keys, ids = entries["key"], entries["id"] % REMOVED
    starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]) | (ids[1:] != ids[:-1])])
    balance = np.add.reduceat(np.where(entries["id"] >= REMOVED, -1, 1), starts)
    left = entries[starts]
    left["id"] = ids[starts] + np.where(balance < 0, REMOVED, 0)
    left = np.repeat(left, abs(balance).astype(int))
    return np.asarray(left[np.lexsort((left["id"], left["key"]))])
