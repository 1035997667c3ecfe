"""Groups: rows of a block that pack the short lists of several keys. `layout` has the bytes."""

from itertools import pairwise

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels import layout
from lshdb.kernels.layout import GROUP, GROUP_HEADER, LAST_KEY, REMOVED, WIDEST_FIELD, Entries


def find_groups(entries: Entries) -> list[tuple[int, int]]:
    """Returns the start and the end of each stretch of sorted entries that becomes a group.

    A group has whole lists of additions: several with `WIDEST_FIELD` ids in all, or a single one
    that is short for the number of sets. Each group takes as many lists as it can.
    """
    ids, gaps = entries["id"] % REMOVED, np.diff(entries["key"])
    longest = min(int(ids.max() - ids.min()) // layout.SETS_PER_GROUP_ID, layout.MAX_GROUP_IDS)
    removed = entries["id"] >= REMOVED
    starts = np.flatnonzero(np.r_[True, (gaps != 0) | (removed[1:] != removed[:-1])])
    # Whether each list may share a group with the one before it.
    follows = np.r_[False, gaps >> np.uint64(WIDEST_FIELD) == 0] & ~removed
    joins, is_removal = [*follows[starts].tolist(), False], removed[starts].tolist()
    bounds, groups, first = [*starts.tolist(), len(entries)], [], 0
    while first < len(starts):
        stop = first + 1
        while (
            joins[stop]
            and stop - first < layout.MAX_GROUP_KEYS
            and bounds[stop + 1] - bounds[first] <= WIDEST_FIELD
        ):
            stop += 1
        count = bounds[stop] - bounds[first]
        if not is_removal[first] and layout.MIN_GROUP_IDS <= count <= max(longest, WIDEST_FIELD):
            groups.append((bounds[first], bounds[stop]))
            first = stop
        else:
            first += 1
    return groups


def pack_group(entries: Entries, key_shift: int, first_id: int) -> bytes:
    """Returns the bytes of a group of these entries, in a block with this shift and first id."""
    backwards = entries[::-1].tolist()
    starts, key_gaps, last_ids, id_gaps = 1, [], [backwards[0][1] - first_id], []
    for place, ((later_key, later_id), (key, id)) in enumerate(pairwise(backwards), 1):
        if key == later_key:
            id_gaps.append(later_id - id)
        else:
            starts |= 1 << place
            key_gaps.append((later_key - key) >> key_shift)
            last_ids.append(id - first_id)
    bits, length = (starts, len(entries)) if key_gaps else (0, 0)
    widths = []
    for fields in (key_gaps, last_ids, id_gaps):
        widths.append(max(fields, default=0).bit_length())
        for field in fields:
            bits, length = bits | field << length, length + widths[-1]
    key_bits, last_bits, gap_bits = widths
    packed_widths = key_bits | last_bits << 6 | gap_bits << 11
    header = GROUP_HEADER.pack(GROUP | len(key_gaps) << 3, len(entries), packed_widths)
    return header + bits.to_bytes((length + 7) // 8, "little")


def unpack_group(group: bytes, key: int, key_shift: int) -> tuple[list[int], list[int]]:
    """Returns the key of each entry of a group, and its id less the block's first, in order.

    `key` is the row's. Raises `CorruptError` if the group is malformed.
    """
    tag, count, widths = GROUP_HEADER.unpack_from(group.ljust(GROUP_HEADER.size, b"\0"))
    lists, key_bits, last_bits, gap_bits = (
        (tag >> 3) + 1,
        widths & 63,
        widths >> 6 & 31,
        widths >> 11,
    )
    start_bits = count if lists > 1 else 0
    bits = int.from_bytes(group[GROUP_HEADER.size :], "little")
    starts = bits & (1 << start_bits) - 1 if lists > 1 else 1
    length = start_bits + (lists - 1) * key_bits + lists * last_bits + (count - lists) * gap_bits
    if (
        tag & 7 != GROUP
        or lists > count
        or max(key_bits, start_bits) > WIDEST_FIELD
        or len(group) != GROUP_HEADER.size + (length + 7) // 8
        or not starts & 1
        or starts.bit_count() != lists
    ):
        raise CorruptError("the index is damaged: a block has a malformed group")
    bits >>= start_bits
    arrays = []
    for number, width in ((lists - 1, key_bits), (lists, last_bits), (count - lists, gap_bits)):
        arrays.append([bits >> place * width & (1 << width) - 1 for place in range(number)])
        bits >>= number * width
    key_gaps, last_ids, id_gaps = map(iter, arrays)
    keys, ids = [key], [next(last_ids)]
    for place in range(1, count):
        is_new = starts >> place & 1
        keys.append((keys[-1] - (next(key_gaps) << key_shift)) & LAST_KEY if is_new else keys[-1])
        ids.append(next(last_ids) if is_new else ids[-1] - next(id_gaps))
    return keys[::-1], ids[::-1]
