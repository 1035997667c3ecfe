"""Gathering and sorting the entries of a run, each a key and the id of a set that has it."""

from collections.abc import Iterable

import numpy as np

from lshdb.kernels.layout import ENTRY, REMOVED, Entries
from lshdb.kernels.sources import Ids, Ragged


def sort_entries(entries: Entries) -> Entries:
    """Returns the entries sorted by key, then additions before removals, then id.

    A removal, which has `REMOVED` set in its id, is dropped together with one addition of the same
    key and id. The argument may be overwritten.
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
    """Returns an entry for each key of each set, sorted stably by the key's top byte alone.

    A part has a row of keys for each of some sets, and those sets' ids. `sort_groups` finishes the
    sorting, a range of top bytes at a time.
    """
    gathered: list[Entries] = [np.empty(0, ENTRY)]
    for keys, ids in parts:
        gathered.append(np.empty(keys.offsets[-1] - keys.offsets[0], ENTRY))
        gathered[-1]["key"] = keys.values[keys.offsets[0] : keys.offsets[-1]]
        gathered[-1]["id"] = np.repeat(ids, keys.sizes())
    entries = np.concatenate(gathered)
    return np.asarray(entries[(entries["key"] >> np.uint64(56)).argsort(kind="stable")])


def sort_groups(groups: Iterable[Entries], first: int, stop: int) -> Entries:
    """Merges the entries whose key's top byte is in `range(first, stop)`, as `sort_entries` does.

    Each group is a result of `group_entries`.
    """
    parts: list[Entries] = [np.empty(0, ENTRY)]
    for entries in groups:
        start, end = (entries["key"] >> np.uint64(56)).searchsorted([first, stop])
        parts.append(entries[start:end])
    return sort_entries(np.concatenate(parts))


def changed_entries(before: Ragged, after: Ragged, ids: Ids) -> Entries:
    """Returns the removals and additions that turn each set's keys into its new ones.

    `before` and `after` have a row of ascending keys for each of the distinct `ids`. The result is
    sorted as by `sort_entries`.
    """
    return sort_entries(group_entries([(before, ids | np.uint32(REMOVED)), (after, ids)]))


def edited_rows(rows: Ragged, removed: Ragged, added: Ragged) -> Ragged:
    """Returns each row less its row of `removed`, and then with its row of `added`.

    The keys of every row ascend, in the arguments and in the result.
    """
    edits = zip(rows.rows(), removed.rows(), added.rows(), strict=True)
    return Ragged.of([np.union1d(np.setdiff1d(row, gone), new) for row, gone, new in edits])
