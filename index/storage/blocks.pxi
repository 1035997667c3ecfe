# Decodes the blocks of a run. lshdb.kernels.layout describes the bytes.
#
# A block is a sequence of rows. Each has a key and some of its ids, as an array or a bitmap; or
# it is a group, with the short lists of several keys.
#
# Uses base: arrays, bits, errors, memory, sorting
# Uses storage: groups

cdef enum:
    BLOCK_HEADER = 17
    TAGGED = 0x8000  # in a row's offset: its list begins with a tag, which has these flags
    REMOVALS = 1  # the ids are removals
    BITMAP = 2  # the list is a u32, the number of its first word, and then u64 words of bits
    PAGE = 8  # the list is a u16, the high bits of all its ids, and then the low 16 of each

cdef packed struct PackedBlockHeader:
    # The first BLOCK_HEADER bytes of a block.
    uint64_t first_key
    uint32_t first_id
    uint16_t rows
    uint8_t key_shift, key_width, id_width

cdef struct BlockView:
    # A block's header, and where its three sections start: the keys, the rows' ends, and the lists.
    uint64_t first_key
    uint32_t first_id
    size_t rows, list_bytes
    int key_shift, key_width, id_width
    const uint8_t *keys
    const uint8_t *ends
    const uint8_t *lists

cdef struct PostingRow:
    # The ascending ids of one row, from `data` to `end`.
    const uint8_t *data
    const uint8_t *end
    uint64_t base  # added to each id of an array; the id of the first bit of a bitmap
    int width  # bytes an id; 0 for a bitmap
    bint negative  # whether they are removals


cdef inline int open_block(ByteSpan source, BlockView *block) except -1 nogil:
    """Reads a block's header into `block`. Raises CorruptError if it does not fit the bytes."""
    if source.size < BLOCK_HEADER:
        raise_damaged("a block is cut short")
    cdef const PackedBlockHeader *header = <PackedBlockHeader *>source.data
    block.first_key, block.first_id, block.rows = header.first_key, header.first_id, header.rows
    block.key_shift, block.key_width = header.key_shift, header.key_width
    block.id_width = header.id_width
    cdef size_t front = BLOCK_HEADER + block.rows * (block.key_width + 2)
    if not (
        block.rows and front <= source.size and block.key_shift < 64
        and 1 <= block.key_width <= 8 and 1 <= block.id_width <= 4
    ):
        raise_damaged("a block has a wrong header")
    block.keys = source.data + BLOCK_HEADER
    block.ends = block.keys + block.rows * block.key_width
    block.lists, block.list_bytes = source.data + front, source.size - front
    return 0


cdef inline uint64_t key_at(const BlockView *block, size_t row) noexcept nogil:
    """Returns the key of a row."""
    cdef uint64_t field = load_field(block.keys + row * block.key_width, block.key_width)
    return block.first_key + (field << block.key_shift)


cdef inline size_t row_start(const BlockView *block, size_t row) noexcept nogil:
    """Returns the offset among the lists at which a row starts. It is not checked."""
    return load16(block.ends + 2 * row - 2) % TAGGED if row else 0


cdef inline int open_row(
    const BlockView *block, size_t row, PostingRow *ids, GroupReader *group
) except -1 nogil:
    """Opens a row as a `group` and returns True, or points `ids` at its list and returns False.

    Raises CorruptError if the row is malformed.
    """
    cdef size_t start = row_start(block, row)
    cdef size_t mark = load16(block.ends + 2 * row), stop = mark % TAGGED
    cdef int tag = 0
    if not start < stop <= block.list_bytes:
        raise_damaged("a block has a wrong offset")
    if mark >= TAGGED:
        tag = block.lists[start]
        if tag & GROUP:
            open_group(
                block.lists + start, stop - start, key_at(block, row), block.key_shift, group
            )
            return True
        start += 1
    ids.data, ids.end = block.lists + start, block.lists + stop
    ids.base, ids.width, ids.negative = block.first_id, block.id_width, tag & REMOVALS
    if tag & BITMAP and stop - start >= 12 and (stop - start) % 8 == 4 and tag <= BITMAP | REMOVALS:
        ids.base, ids.width = <uint64_t>load32(ids.data) * 64, 0
        ids.data += 4
    elif tag == PAGE and stop - start >= 4 and (stop - start) % 2 == 0:
        ids.base, ids.width = <uint64_t>load16(ids.data) << 16, 2
        ids.data += 2
    elif tag > REMOVALS or start == stop or <uint32_t>(stop - start) % <uint32_t>block.id_width:
        raise_damaged("a block has a malformed list")
    return False


cdef inline int decode_list(PostingRow *ids, uint64_t key, ByteBuffer entries) except -1 nogil:
    """Appends an entry with this key for each id of the list."""
    cdef uint32_t sign = REMOVED if ids.negative else 0
    cdef uint64_t word, id, all_bits = 0, base = ids.base
    cdef const uint8_t *at = ids.data
    cdef size_t most = (ids.end - at) * (1 if ids.width else 8)
    cdef Entry *target = <Entry *>entries.spare(most * sizeof(Entry))
    cdef size_t count = 0
    while ids.width and at < ids.end:  # an array
        id = base + load_field(at, ids.width)
        target[count] = Entry(key, id | sign)
        count, all_bits, at = count + 1, all_bits | id, at + ids.width
    while at < ids.end:  # a bitmap
        word = load64(at)
        while word:
            id = base + trailing_zeros(word)
            target[count] = Entry(key, id | sign)
            count, all_bits, word = count + 1, all_bits | id, word & (word - 1)
        at, base = at + 8, base + 64
    if all_bits >= REMOVED:
        raise_damaged("a block has an id out of range")
    entries.used += count * sizeof(Entry)
    return 0


cdef inline int decode_group(
    GroupReader *group, uint32_t first_id, uint64_t low, uint64_t high, ByteBuffer entries
) except -1 nogil:
    """Appends the entries of a group whose keys are from `low` to `high` inclusive."""
    cdef Entry *start = <Entry *>entries.spare(group.shape.ids * sizeof(Entry))
    cdef Entry *target = start + group.shape.ids
    cdef size_t length, count = 0, i
    while True:
        if low <= group.key <= high:
            length = list_length(group)
            target, count = target - length, count + length
            unpack_list(group, first_id, <uint32_t *>target + 2, sizeof(Entry) // 4)
            for i in range(length):
                target[i].key = group.key
        if not next_list(group):
            break
    if target != start:
        memmove(start, target, count * sizeof(Entry))
    entries.used += count * sizeof(Entry)
    return 0


cdef int decode_block(
    ByteSpan source, uint64_t low, uint64_t high, ByteBuffer entries
) except -1 nogil:
    """Appends the entries of one block whose keys are from `low` to `high` inclusive."""
    cdef BlockView block
    cdef PostingRow ids
    cdef GroupReader group
    cdef size_t row
    cdef uint64_t key
    open_block(source, &block)
    for row in range(block.rows):
        key = key_at(&block, row)
        if key < low:
            continue
        if open_row(&block, row, &ids, &group):
            decode_group(&group, block.first_id, low, high, entries)
        elif key <= high:
            decode_list(&ids, key, entries)
        if key > high:
            break
    return 0


def decode_blocks(list blocks, uint64_t low, uint64_t high):
    """Returns the blocks' entries whose keys are from `low` to `high` inclusive, as stored."""
    cdef size_t count = len(blocks), total = 0, i
    cdef ByteBuffer spans = ByteBuffer(), entries = ByteBuffer()
    cdef ByteSpan *sources = <ByteSpan *>spans.extend(count * sizeof(ByteSpan))
    for i in range(count):
        sources[i] = span(blocks[i])
        total += sources[i].size
    with nogil:
        entries.spare(3 * total)
        for i in range(count):
            decode_block(sources[i], low, high, entries)
    return entries.array(ENTRY)
