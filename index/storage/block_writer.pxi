# Encodes sorted entries as the blocks of a run. lshdb.kernels.layout describes the bytes.
#
# Uses base: bits, memory, sorting
# Uses storage: blocks, groups

cdef size_t MAX_ARRAY_IDS = layout.MAX_ARRAY_IDS, MIN_IDS_PER_WORD = layout.MIN_IDS_PER_WORD
cdef size_t MIN_BITMAP_IDS = layout.MIN_BITMAP_IDS, MIN_PAGE_IDS = layout.MIN_PAGE_IDS
cdef size_t MAX_GROUP_IDS = layout.MAX_GROUP_IDS, SETS_PER_GROUP_ID = layout.SETS_PER_GROUP_ID

cdef struct BlockRow:
    # The entries that will make one row of a block.
    const Entry *entries
    uint32_t count
    uint32_t words  # the length of its bitmap; 0 if it is an array
    bint is_page  # whether it is an array of the low 16 bits


cdef inline int byte_length(uint64_t number) noexcept nogil:
    """Returns the bytes that it takes to store the number, which is at least one."""
    return (bit_length(number | 1) + 7) // 8


cdef inline bint starts_page(const Entry *entries, size_t at) noexcept nogil:
    """Returns whether an entry starts a page: a key's ids that share their high 16 bits."""
    if at == 0 or entries[at].key != entries[at - 1].key:
        return True
    return entries[at].id >> 16 != entries[at - 1].id >> 16


cdef inline BlockRow next_row(
    const Entry *entries, size_t count, bint new_page, bint narrows
) noexcept nogil:
    """Returns the row that starts at the first of the entries.

    As in Roaring bitmaps, a whole page that is dense enough becomes a bitmap; and if `narrows`, one
    of additions that is long enough becomes an array of 16 bits each. Other ids go into arrays of at
    most MAX_ARRAY_IDS, which end before such a page. `new_page` says whether the first entry starts
    a page.
    """
    cdef size_t start = 0, stop, words
    cdef bint is_dense, is_long
    while True:
        stop = start + 1
        while (
            stop < count and entries[stop].key == entries[0].key
            and entries[stop].id >> 16 == entries[start].id >> 16
            and (stop < MAX_ARRAY_IDS or start or new_page)
        ):
            stop += 1
        words = (entries[stop - 1].id >> 6) - (entries[start].id >> 6) + 1
        is_dense = stop - start >= max(MIN_BITMAP_IDS, words * MIN_IDS_PER_WORD)
        is_long = narrows and stop - start >= MIN_PAGE_IDS and entries[0].id < REMOVED
        if start and (is_dense or is_long):
            return BlockRow(entries, start, 0, False)
        if new_page and (is_dense or is_long):
            return BlockRow(entries, stop, words if is_dense else 0, not is_dense)
        if (
            stop >= MAX_ARRAY_IDS or stop == count or entries[stop].key != entries[0].key
            or (entries[stop].id ^ entries[0].id) >= REMOVED
        ):
            return BlockRow(entries, min(stop, MAX_ARRAY_IDS), 0, False)
        start = stop


cdef inline size_t row_bytes(BlockRow row, int id_width) noexcept nogil:
    """Returns the size of the row's list once it is written."""
    if row.words:
        return 1 + 4 + 8 * row.words  # the tag, the number of the first word, and the words
    if row.is_page:
        return 1 + 2 + 2 * row.count
    cdef size_t tag_bytes = 1 if row.entries.id >= REMOVED else 0
    return tag_bytes + row.count * id_width


cdef inline uint8_t *write_list(uint8_t *at, BlockRow row, const BlockView *block) noexcept nogil:
    """Writes the row's ids as a bitmap or an array, and returns where they end."""
    cdef uint32_t negative = REMOVALS if row.entries.id >= REMOVED else 0
    cdef uint32_t first = (row.entries.id & ~REMOVED) // 64, bit
    cdef size_t i
    if row.words:
        at = store_field(store_field(at, BITMAP | negative, 1), first, 4)
        memset(at, 0, 8 * row.words)
        for i in range(row.count):
            bit = (row.entries[i].id & ~REMOVED) - 64 * first
            at[bit // 8] |= 1 << bit % 8
        return at + 8 * row.words
    if row.is_page:
        at = store_field(store_field(at, PAGE, 1), row.entries.id >> 16, 2)
        for i in range(row.count):
            at = store_field(at, row.entries[i].id, 2)
        return at
    if negative:
        at = store_field(at, REMOVALS, 1)
    for i in range(row.count):
        at = store_field(at, (row.entries[i].id & ~REMOVED) - block.first_id, block.id_width)
    return at


cdef struct BlockParts:
    # The parts of a block, until its last row has settled the width of the keys.
    uint64_t keys[0x2000]  # a row takes 4 bytes or more
    uint16_t ends[0x2000]
    uint8_t lists[0x8008]
    GroupFields group  # the next row, if it is a group
    size_t longest  # the most ids of a list in a group; 0 if there are to be no groups


cdef void write_block(
    uint8_t *target, const BlockView *block, const BlockParts *parts
) noexcept nogil:
    """Writes a finished block: its header, keys, ends and lists. It needs 8 bytes to spare."""
    cdef PackedBlockHeader header = PackedBlockHeader(
        block.first_key, block.first_id, block.rows,
        block.key_shift, block.key_width, block.id_width,
    )
    cdef uint8_t *at = target + BLOCK_HEADER
    cdef uint64_t first = block.first_key
    cdef int shift = block.key_shift, width = block.key_width
    cdef size_t i
    memcpy(target, &header, BLOCK_HEADER)
    for i in range(block.rows):
        at = store_field(at, (parts.keys[i] - first) >> shift, width)
    memcpy(at, parts.ends, 2 * block.rows)
    memcpy(at + 2 * block.rows, parts.lists, block.list_bytes)


cdef size_t fill_block(
    BlockView *block, BlockParts *parts, const Entry *entries, size_t at, size_t count, size_t limit
) noexcept nogil:
    """Starts a block at entry `at`, adds rows while they fit, and returns the first entry left."""
    cdef BlockRow row = BlockRow(NULL, 0, 0, False)
    cdef int width
    cdef size_t size, grouped, taken
    cdef uint64_t key
    cdef bint is_tagged, narrows = parts.longest and block.id_width > 2
    block.rows = block.list_bytes = 0
    while at < count:
        grouped = 0
        if parts.longest and (at == 0 or entries[at].key != entries[at - 1].key):
            grouped = group_length(entries + at, count - at, parts.longest)
        if grouped:
            make_group(entries + at, grouped, block.key_shift, block.first_id, &parts.group)
            taken, size, is_tagged = grouped, group_bytes(&parts.group.shape), True
        else:
            row = next_row(entries + at, count - at, starts_page(entries, at), narrows)
            taken, size = row.count, row_bytes(row, block.id_width)
            is_tagged = row.words or row.is_page or entries[at].id >= REMOVED
        key, size = entries[at + taken - 1].key, size + block.list_bytes
        if block.rows == 0:
            block.first_key = key
        width = byte_length((key - block.first_key) >> block.key_shift)
        if block.rows and BLOCK_HEADER + (block.rows + 1) * (width + 2) + size > limit:
            break
        if grouped:
            write_group(parts.lists + block.list_bytes, &parts.group)
        else:
            write_list(parts.lists + block.list_bytes, row, block)
        parts.keys[block.rows], parts.ends[block.rows] = key, size + (TAGGED if is_tagged else 0)
        block.rows, block.key_width, block.list_bytes = block.rows + 1, width, size
        at += taken
    return at


cdef int encode_all(
    ByteSpan source, size_t limit, bint groups, BlockParts *parts, ByteBuffer data, ByteBuffer marks
) except -1 nogil:
    """Appends the blocks of sorted entries to `data`, and each one's last key and end to `marks`.
    """
    cdef const Entry *entries = <Entry *>source.data
    cdef size_t count = source.size // sizeof(Entry), at = 0, size, i
    cdef uint64_t key_bits = <uint64_t>1 << 63
    cdef uint32_t least = REMOVED, most = 0, mask = ~REMOVED
    cdef BlockView block
    for i in range(count):
        key_bits |= entries[i].key
        least, most = min(least, entries[i].id & mask), max(most, entries[i].id & mask)
    block.key_shift, block.first_id = trailing_zeros(key_bits), least
    block.id_width = byte_length(most - least)
    cdef size_t longest = min((most - least) // SETS_PER_GROUP_ID, MAX_GROUP_IDS)
    parts.longest = max(longest, <size_t>WIDEST_FIELD) if groups else 0
    data.spare(source.size)
    while at < count:
        at = fill_block(&block, parts, entries, at, count, limit)
        size = BLOCK_HEADER + block.rows * (block.key_width + 2) + block.list_bytes
        write_block(data.spare(size + 8), &block, parts)
        data.used += size
        store_field(store_field(marks.extend(16), entries[at - 1].key, 8), data.used, 8)
    return 0


def encode_blocks(sorted_entries, size_t limit, bint groups=False):
    """Returns a list of (last key, block), each block of at most `limit` bytes or of one row."""
    cdef ByteSpan source = span(sorted_entries)
    cdef ByteBuffer staging = ByteBuffer(), data = ByteBuffer(), marks = ByteBuffer()
    cdef BlockParts *parts = <BlockParts *>staging.extend(sizeof(BlockParts))
    cdef size_t start = 0, stop, at
    with nogil:
        encode_all(source, min(limit, <size_t>TAGGED - 1), groups, parts, data, marks)
    blocks = []
    for at in range(0, marks.used, 16):
        stop = load64(marks.room.data + at + 8)
        blocks.append((load64(marks.room.data + at), (<char *>data.room.data)[start:stop]))
        start = stop
    return blocks
