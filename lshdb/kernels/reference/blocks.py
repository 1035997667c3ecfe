"""Blocks of a run: encoding and decoding. `layout` describes the bytes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb.errors import CorruptError
from lshdb.kernels import layout
from lshdb.kernels.layout import (
    BITMAP,
    BLOCK_HEADER,
    ENTRY,
    GROUP,
    PAGE,
    REMOVALS,
    REMOVED,
    TAGGED,
    U64,
    Buffer,
    Entries,
    Flags,
    Hashes,
)
from lshdb.kernels.reference.groups import find_groups, pack_group, unpack_group

IntegerArray = NDArray[Any]


def encode_blocks(entries: Entries, limit: int, groups: bool = False) -> list[tuple[int, bytes]]:
    """Encodes entries, as `sort_entries` orders them, and returns each block after its last key.

    A block takes at most `limit` bytes, unless it has only one row. With `groups`, short lists are
    packed into groups.
    """
    if not len(entries):
        return []
    ids = (entries["id"] % REMOVED).astype(np.int64)
    key_bits = int(np.bitwise_or.reduce(entries["key"])) | 1 << 63
    key_shift = (key_bits & -key_bits).bit_length() - 1  # the low bits that are 0 in every key
    first_id = int(ids.min())
    id_width = int(_byte_lengths(ids.max(keepdims=True) - first_id)[0])

    starts, tags = _row_starts(entries, groups and id_width > 2)
    if groups:
        starts, tags = _with_groups(starts, tags, find_groups(entries))
    stops = np.r_[starts[1:], len(entries)]
    keys = entries["key"][stops - 1]
    fields = _pack_integers(ids - first_id, id_width)
    lists = []
    for start, stop, tag in zip(starts.tolist(), stops.tolist(), tags.tolist(), strict=True):
        if tag == GROUP:
            lists.append(pack_group(entries[start:stop], key_shift, first_id))
        elif tag == PAGE:
            halves = np.r_[ids[start] >> 16, ids[start:stop] & 0xFFFF]
            lists.append(bytes([tag]) + _pack_integers(halves, 2))
        elif tag & BITMAP:
            lists.append(bytes([tag]) + _pack_bitmap(ids[start:stop]))
        else:
            array = fields[start * id_width : stop * id_width]
            lists.append(bytes([tag]) + array if tag else array)
    lengths = np.array([len(packed) for packed in lists])

    blocks, first = [], 0
    while first < len(keys):
        deltas = (keys[first : first + TAGGED // 4] - keys[first]) >> key_shift
        widths, ends = _byte_lengths(deltas), lengths[first : first + len(deltas)].cumsum()
        sizes = BLOCK_HEADER.size + np.arange(1, len(deltas) + 1) * (widths + 2) + ends
        rows = max(1, int((sizes <= min(limit, TAGGED - 1)).sum()))
        width, stop = int(widths[rows - 1]), first + rows
        header = BLOCK_HEADER.pack(keys[first], first_id, rows, key_shift, width, id_width)
        marks = _pack_integers(ends[:rows] + np.where(tags[first:stop] > 0, TAGGED, 0), 2)
        body = _pack_integers(deltas[:rows], width) + marks + b"".join(lists[first:stop])
        blocks.append((int(keys[stop - 1]), header + body))
        first = stop
    return blocks


def _row_starts(entries: Entries, narrows: bool) -> tuple[IntegerArray, IntegerArray]:
    """Divides sorted entries into rows, and returns where each starts, and its tag.

    A page is a key's ids that agree in all but the low 16 bits. A dense page is one bitmap. If
    `narrows`, a long one of additions is one array of those bits. The stretches between such pages
    are cut into arrays.
    """
    keys, ids = entries["key"], entries["id"].astype(np.int64)
    new_list = np.r_[True, (keys[1:] != keys[:-1]) | (np.diff(ids // REMOVED) != 0)]
    new_page = new_list | np.r_[True, np.diff(ids >> 16) != 0]
    pages = np.flatnonzero(new_page)
    counts = np.diff(np.r_[pages, len(ids)])
    words = (ids[pages + counts - 1] >> 6) - (ids[pages] >> 6) + 1
    least = np.maximum(layout.MIN_BITMAP_IDS, words * layout.MIN_IDS_PER_WORD)
    is_long = narrows & (counts >= layout.MIN_PAGE_IDS) & (ids[pages] < REMOVED)
    tags = np.repeat(np.where(counts >= least, BITMAP, np.where(is_long, PAGE, 0)), counts)
    whole = tags > 0
    new_stretch = new_list | new_page & (whole | np.r_[False, whole[:-1]])
    position = np.arange(len(ids))
    position -= np.maximum.accumulate(np.where(new_stretch, position, 0))
    starts = np.flatnonzero(new_stretch | ~whole & (position % layout.MAX_ARRAY_IDS == 0))
    return starts, tags[starts] | np.where(ids[starts] >= REMOVED, REMOVALS, 0)


def _with_groups(
    starts: IntegerArray, tags: IntegerArray, groups: list[tuple[int, int]]
) -> tuple[IntegerArray, IntegerArray]:
    """Returns the rows' starts and tags, with groups in place of the rows that they cover.

    Each group is given by its first entry and its end.
    """
    kept, tags = np.ones(len(starts), bool), tags.copy()
    for first, stop in starts.searchsorted(np.array(groups, np.int64).reshape(-1, 2)).tolist():
        kept[first + 1 : stop], tags[first] = False, GROUP
    return starts[kept], tags[kept]


def _byte_lengths(numbers: IntegerArray) -> IntegerArray:
    """Returns how many bytes each number needs, from 1 to 8."""
    return 1 + np.searchsorted(256 ** np.arange(1, 8, dtype=U64), numbers.astype(U64), "right")


def _pack_integers(numbers: IntegerArray, width: int) -> bytes:
    """Returns the numbers end to end, each little-endian in `width` bytes."""
    return numbers.astype(U64).view(np.uint8).reshape(-1, 8)[:, :width].tobytes()


def _pack_bitmap(ids: IntegerArray) -> bytes:
    """Returns ascending ids as a bitmap: the u32 number of its first word, then the u64 words."""
    word = int(ids[0]) // 64
    bits = np.zeros((ids[-1] // 64 - word + 1) * 64, bool)
    bits[ids - 64 * word] = True
    return word.to_bytes(4, "little") + np.packbits(bits, bitorder="little").tobytes()


def _require(condition: Any, fault: str) -> None:
    """Raises `CorruptError`, naming the fault, unless every item of the condition is true."""
    if not np.all(condition):
        raise CorruptError(f"the index is damaged: {fault}")


def _unpack_integers(data: IntegerArray, starts: IntegerArray, width: int) -> Hashes:
    """Returns the little-endian numbers of `width` bytes that begin at `starts` in the data."""
    words = np.zeros((len(starts), 8), np.uint8)
    words[:, :width] = data[starts[:, None] + np.arange(width)]
    return words.view(U64)[:, 0]


class Block:
    """A block with its header checked and its keys decoded. Its lists are decoded on demand.

    `keys` has each row's key, and `marks` the offset at which its list ends, with the `TAGGED` bit.
    `lists` is the bytes of the lists, in which an id takes `width` bytes.
    """

    def __init__(self, block: Buffer) -> None:
        _require(len(block) >= BLOCK_HEADER.size, "a block is cut short")
        first_key, self.first_id, rows, shift, width, self.width = BLOCK_HEADER.unpack_from(block)
        data = np.frombuffer(block, np.uint8)[BLOCK_HEADER.size :]
        sound = 0 < rows * (width + 2) <= len(data) and shift < 64
        _require(sound and 1 <= width <= 8 and 1 <= self.width <= 4, "a block has a wrong header")
        self.keys = np.uint64(first_key) + (
            _unpack_integers(data, np.arange(rows) * width, width) << shift
        )
        self.marks = _unpack_integers(data, rows * width + 2 * np.arange(rows), 2).astype(np.int64)
        self.lists, self.key_shift = data[rows * (width + 2) :], shift

    def entries(self, chosen: Flags) -> Entries:
        """Decodes the rows flagged in `chosen`, and returns their entries in the order stored."""
        keys, tagged = self.keys[chosen], self.marks[chosen] >= TAGGED
        starts, stops = np.r_[0, self.marks[:-1]][chosen] % TAGGED, self.marks[chosen] % TAGGED
        _require((starts < stops) & (stops <= len(self.lists)), "a block has a wrong offset")
        tags = np.where(tagged, self.lists[starts], 0)
        starts = np.where(tagged, starts + 1, starts)
        grouped, lengths = tags & GROUP > 0, stops - starts
        dense, paged = ~grouped & (tags & BITMAP > 0), tags == PAGE
        complete = np.where(dense, (lengths >= 12) & (lengths % 8 == 4), lengths % self.width == 0)
        sound = complete & (lengths > 0) & (tags <= BITMAP | REMOVALS)
        sound |= paged & (lengths >= 4) & (lengths % 2 == 0)
        _require(sound | grouped, "a block has a malformed list")

        counts = np.where(dense | grouped | paged, 0, lengths // self.width)
        array_rows = np.repeat(np.arange(len(keys)), counts)  # the row of each id not in a bitmap
        within = np.arange(len(array_rows)) - (counts.cumsum() - counts)[array_rows]
        fields = _unpack_integers(self.lists, starts[array_rows] + within * self.width, self.width)
        rows, ids = [array_rows], [fields.astype(np.int64) + self.first_id]
        for row in np.flatnonzero(dense):
            bitmap = self.lists[starts[row] : stops[row]]
            bits = np.flatnonzero(np.unpackbits(bitmap[4:], bitorder="little"))
            ids.append(bits + 64 * int.from_bytes(bitmap[:4].tobytes(), "little"))
            rows.append(np.full(len(bits), row))
        for row in np.flatnonzero(paged):
            halves = self.lists[starts[row] : stops[row]].view("<u2").astype(np.int64)
            ids.append(halves[1:] + (halves[0] << 16))
            rows.append(np.full(len(halves) - 1, row))
        key_of = [keys[row] for row in rows]
        for row in np.flatnonzero(grouped):
            group = self.lists[starts[row] - 1 : stops[row]].tobytes()
            group_keys, group_ids = unpack_group(group, keys.item(row), self.key_shift)
            key_of.append(np.array(group_keys, U64))
            ids.append(np.array(group_ids, np.int64) + self.first_id)
            rows.append(np.full(len(group_ids), row))
        row_of, id_of = np.concatenate(rows), np.concatenate(ids)
        _require((id_of >= 0) & (id_of < REMOVED), "a block has an id out of range")
        entries = np.empty(len(id_of), ENTRY)
        entries["key"] = np.concatenate(key_of)
        entries["id"] = id_of + np.where(tags[row_of] & REMOVALS, REMOVED, 0)
        return np.asarray(entries[row_of.argsort(kind="stable")])

    def entries_under(self, keys: Hashes) -> Entries:
        """Returns the entries that have any of the sorted keys, of which there is at least one."""
        chosen = _is_among(self.keys, keys)
        rows = self.keys.searchsorted(keys)  # where each key would be in a group
        chosen[rows[rows < len(chosen)]] = True
        entries = self.entries(chosen)
        return np.asarray(entries[_is_among(entries["key"], keys)])


def _is_among(wanted: Hashes, keys: Hashes) -> Flags:
    """Returns for each wanted key whether the sorted keys have it."""
    return np.asarray(keys[np.minimum(keys.searchsorted(wanted), len(keys) - 1)] == wanted)


def decode_blocks(blocks: list[Buffer], low: int, high: int) -> Entries:
    """Returns the blocks' entries with keys from `low` to `high` inclusive, in the order stored."""
    parts: list[Entries] = [np.empty(0, ENTRY)]
    for block in map(Block, blocks):
        # The first row beyond `high` may be a group with smaller keys.
        chosen = (block.keys >= np.uint64(low)) & np.r_[True, block.keys[:-1] <= np.uint64(high)]
        entries = block.entries(chosen)
        keys = entries["key"]
        parts.append(entries[(keys >= np.uint64(low)) & (keys <= np.uint64(high))])
    return np.concatenate(parts)
