"""Entries (key, id): gathering, sorting and cancelling."""

from collections.abc import Iterable

import numpy as np

from lshdb.kernels.layout import ENTRY, REMOVED, Entries
from lshdb.kernels.sources import Ids, Ragged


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


def group_entries(parts: Iterable[tuple[Ragged, Ids]]) -> Entries:
    """Pairs the keys of each row with the row's id, and sorts, stably, by the key's top byte."""
    gathered: list[Entries] = [np.empty(0, ENTRY)]
    for keys, ids in parts:
        gathered.append(np.empty(keys.offsets[-1] - keys.offsets[0], ENTRY))
        gathered[-1]["key"] = keys.values[keys.offsets[0] : keys.offsets[-1]]
        gathered[-1]["id"] = np.repeat(ids, keys.sizes())
    entries = np.concatenate(gathered)
    return np.asarray(entries[(entries["key"] >> np.uint64(56)).argsort(kind="stable")])


def sort_groups(groups: Iterable[Entries], first: int, stop: int) -> Entries:
    """`sort_entries` of those from `group_entries` whose top byte is in `range(first, stop)`."""
    parts: list[Entries] = [np.empty(0, ENTRY)]
    for entries in groups:
        start, end = (entries["key"] >> np.uint64(56)).searchsorted([first, stop])
        parts.append(entries[start:end])
    return sort_entries(np.concatenate(parts))
