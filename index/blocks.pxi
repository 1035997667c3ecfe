# Blocks of a run: encoding and decoding. lshdb.kernels.layout describes the bytes.

cdef enum:
    HEADER = 17
    TAGGED = 0x8000
    NEGATIVE = 1
    BITMAP = 2

cdef size_t LONGEST_ARRAY = layout.LONGEST_ARRAY, SPARSEST_BITMAP = layout.SPARSEST_BITMAP
cdef size_t SHORTEST_BITMAP = layout.SHORTEST_BITMAP

cdef struct Block:
    uint64_t first_key
    uint32_t first_id
    size_t rows, list_bytes
    int key_shift, key_width, id_width
    const uint8_t *keys
    const uint8_t *ends
    const uint8_t *lists

cdef struct IdList:
    const uint8_t *data
    const uint8_t *end
    uint64_t base  # added to each id of an array; the id of the first bit of a bitmap
    int width  # bytes an id; 0 for a bitmap
    bint negative


cdef inline int open_block(Span source, Block *block) except -1 nogil:
    if source.size < HEADER:
        damaged("a block is cut short")
    block.first_key, block.first_id = load64(source.data), load32(source.data + 8)
    block.rows = load16(source.data + 12)
    block.key_shift, block.key_width, block.id_width = source.data[14], source.data[15], source.data[16]
    cdef size_t front = HEADER + block.rows * (block.key_width + 2)
    if not (
        block.rows and front <= source.size and block.key_shift < 64
        and 1 <= block.key_width <= 8 and 1 <= block.id_width <= 4
    ):
        damaged("a block has a wrong header")
    block.keys = source.data + HEADER
    block.ends = block.keys + block.rows * block.key_width
    block.lists, block.list_bytes = source.data + front, source.size - front
    return 0


cdef inline uint64_t key_at(const Block *block, size_t row) noexcept nogil:
    cdef uint64_t field = load_field(block.keys + row * block.key_width, block.key_width)
    return block.first_key + (field << block.key_shift)


cdef inline int open_list(const Block *block, size_t row, IdList *ids) except -1 nogil:
    cdef size_t start = load16(block.ends + 2 * row - 2) % TAGGED if row else 0
    cdef size_t mark = load16(block.ends + 2 * row), stop = mark % TAGGED
    cdef int tag = 0
    if not start < stop <= block.list_bytes:
        damaged("a block has a wrong offset")
    if mark >= TAGGED:
        tag, start = block.lists[start], start + 1
    ids.data, ids.end = block.lists + start, block.lists + stop
    ids.base, ids.width, ids.negative = block.first_id, block.id_width, tag & NEGATIVE
    if tag & BITMAP and stop - start >= 12 and (stop - start) % 8 == 4 and tag <= BITMAP | NEGATIVE:
        ids.base, ids.width = <uint64_t>load32(ids.data) * 64, 0
        ids.data += 4
    elif tag > NEGATIVE or start == stop or <uint32_t>(stop - start) % <uint32_t>block.id_width:
        damaged("a block has a malformed list")
    return 0


cdef inline int decode_list(IdList *ids, uint64_t key, Memory entries) except -1 nogil:
    """Appends the list's entries."""
    cdef uint32_t sign = REMOVED if ids.negative else 0
    cdef uint64_t word, id, every = 0, base = ids.base
    cdef const uint8_t *at = ids.data
    cdef Entry *target = <Entry *>entries.spare((ids.end - at) * (1 if ids.width else 8) * sizeof(Entry))
    cdef size_t count = 0
    while ids.width and at < ids.end:
        id = base + load_field(at, ids.width)
        target[count] = Entry(key, id | sign)
        count, every, at = count + 1, every | id, at + ids.width
    while at < ids.end:
        word = load64(at)
        while word:
            id = base + trailing_zeros(word)
            target[count] = Entry(key, id | sign)
            count, every, word = count + 1, every | id, word & (word - 1)
        at, base = at + 8, base + 64
    if every >= REMOVED:
        damaged("a block has an id out of range")
    entries.used += count * sizeof(Entry)
    return 0


cdef int decode_block(Span source, uint64_t low, uint64_t high, Memory entries) except -1 nogil:
    cdef Block block
    cdef IdList ids
    cdef size_t row
    cdef uint64_t key
    open_block(source, &block)
    for row in range(block.rows):
        key = key_at(&block, row)
        if low <= key <= high:
            open_list(&block, row, &ids)
            decode_list(&ids, key, entries)
    return 0


def decode_blocks(list blocks, uint64_t low, uint64_t high):
    cdef size_t count = len(blocks), total = 0, i
    cdef Memory spans = Memory(), entries = Memory()
    cdef Span *sources = <Span *>spans.extend(count * sizeof(Span))
    for i in range(count):
        sources[i] = span(blocks[i])
        total += sources[i].size
    with nogil:
        entries.spare(2 * total)
        for i in range(count):
            decode_block(sources[i], low, high, entries)
    return entries.array(ENTRY)


cdef struct Row:
    const Entry *entries
    uint32_t count
    uint32_t words  # 0 for an array


cdef inline int byte_length(uint64_t number) noexcept nogil:
    return (bit_length(number | 1) + 7) // 8


cdef inline Row next_row(const Entry *entries, size_t count, bint new_page) noexcept nogil:
    """The row that starts here. A page is a key's ids that agree in all but the low 16 bits."""
    cdef size_t start = 0, stop, words
    while True:
        stop = start + 1
        while (
            stop < count and entries[stop].key == entries[0].key
            and entries[stop].id >> 16 == entries[start].id >> 16
            and (stop < LONGEST_ARRAY or start or new_page)
        ):
            stop += 1
        words = (entries[stop - 1].id >> 6) - (entries[start].id >> 6) + 1
        if (start or new_page) and stop - start >= max(SHORTEST_BITMAP, words * SPARSEST_BITMAP):
            return Row(entries, start, 0) if start else Row(entries, stop, words)
        if (
            stop >= LONGEST_ARRAY or stop == count or entries[stop].key != entries[0].key
            or (entries[stop].id ^ entries[0].id) >= REMOVED
        ):
            return Row(entries, min(stop, LONGEST_ARRAY), 0)
        start = stop


cdef inline size_t row_bytes(Row row, int id_width) noexcept nogil:
    if row.words:
        return 5 + 8 * row.words
    return (row.entries.id >= REMOVED) + row.count * id_width


cdef inline uint8_t *write_list(uint8_t *at, Row row, const Block *block) noexcept nogil:
    cdef uint32_t negative = row.entries.id >= REMOVED, first = (row.entries.id & ~REMOVED) // 64, bit
    cdef size_t i
    if row.words:
        at = store_field(store_field(at, BITMAP | negative, 1), first, 4)
        memset(at, 0, 8 * row.words)
        for i in range(row.count):
            bit = (row.entries[i].id & ~REMOVED) - 64 * first
            at[bit // 8] |= 1 << bit % 8
        return at + 8 * row.words
    at = store_field(at, NEGATIVE, negative)
    for i in range(row.count):
        at = store_field(at, (row.entries[i].id & ~REMOVED) - block.first_id, block.id_width)
    return at


cdef struct Staging:
    # The parts of a block, until its last row has settled the width of the keys.
    uint64_t keys[0x2000]  # a row takes 4 bytes or more
    uint16_t ends[0x2000]
    uint8_t lists[0x8008]


cdef void write_block(uint8_t *target, const Block *block, const Staging *parts) noexcept nogil:
    cdef uint8_t *at = store_field(target, block.first_key, 8)
    cdef uint64_t first = block.first_key
    cdef int shift = block.key_shift, width = block.key_width
    cdef size_t i
    at = store_field(store_field(at, block.first_id, 4), block.rows, 2)
    at = store_field(at, shift | width << 8 | block.id_width << 16, 3)
    for i in range(block.rows):
        at = store_field(at, (parts.keys[i] - first) >> shift, width)
    memcpy(at, parts.ends, 2 * block.rows)
    memcpy(at + 2 * block.rows, parts.lists, block.list_bytes)


cdef inline size_t take_short_rows(
    Block *block, Staging *parts, const Entry *entries, size_t at, size_t count, size_t limit
) noexcept nogil:
    """What `next_row` would give while lists are too short for a bitmap, and keys no wider.

    Most rows are such. It goes by the entry, since a branch at each row would be mispredicted.
    """
    cdef size_t rows = block.rows, used = block.list_bytes, lookahead = SHORTEST_BITMAP - 1, first = at
    cdef size_t row_size = block.key_width + 2, id_width = block.id_width, earlier = used
    cdef uint64_t first_key = block.first_key, widest = (~<uint64_t>0 >> 64 - 8 * block.key_width) << block.key_shift
    cdef uint32_t first_id = block.first_id, removed = REMOVED
    cdef Entry entry
    while at + lookahead < count and HEADER + (rows + 1) * row_size + used + id_width <= limit:
        entry = entries[at]
        if entry.id >= removed or entry.key - first_key > widest or entries[at + lookahead].key == entry.key:
            break
        store_field(parts.lists + used, entry.id - first_id, 8)
        used, at = used + id_width, at + 1
        parts.keys[rows], parts.ends[rows] = entry.key, used
        rows += (entries[at].key != entry.key) | (entries[at].id >= removed)
    if rows > block.rows:  # a row that it has only begun is left out
        block.rows, block.list_bytes = rows, parts.ends[rows - 1]
    return first + (block.list_bytes - earlier) // id_width


cdef size_t fill_block(
    Block *block, Staging *parts, const Entry *entries, size_t at, size_t count, size_t limit
) noexcept nogil:
    """Takes rows from entry `at` on while they fit; returns the first entry left over."""
    cdef Row row
    cdef int width
    cdef size_t size
    block.first_key, block.key_width, block.rows, block.list_bytes = entries[at].key, 1, 0, 0
    while at < count:
        row = next_row(
            entries + at,
            count - at,
            at == 0 or entries[at].key != entries[at - 1].key or (entries[at].id ^ entries[at - 1].id) >> 16,
        )
        width = byte_length((entries[at].key - block.first_key) >> block.key_shift)
        size = block.list_bytes + row_bytes(row, block.id_width)
        if block.rows and HEADER + (block.rows + 1) * (width + 2) + size > limit:
            break
        write_list(parts.lists + block.list_bytes, row, block)
        parts.keys[block.rows] = entries[at].key
        parts.ends[block.rows] = size + (TAGGED if row.words or entries[at].id >= REMOVED else 0)
        block.rows, block.key_width, block.list_bytes = block.rows + 1, width, size
        at = take_short_rows(block, parts, entries, at + row.count, count, limit)
    return at


cdef int encode_all(Span source, size_t limit, Staging *parts, Memory data, Memory marks) except -1 nogil:
    """Appends the blocks to `data`, and to `marks` the last key and the end of each."""
    cdef const Entry *entries = <Entry *>source.data
    cdef size_t count = source.size // sizeof(Entry), at = 0, size, i
    cdef uint64_t key_bits = <uint64_t>1 << 63
    cdef uint32_t least = REMOVED, most = 0, mask = ~REMOVED
    cdef Block block
    for i in range(count):
        key_bits |= entries[i].key
        least, most = min(least, entries[i].id & mask), max(most, entries[i].id & mask)
    block.key_shift, block.first_id, block.id_width = trailing_zeros(key_bits), least, byte_length(most - least)
    data.spare(source.size)
    while at < count:
        at = fill_block(&block, parts, entries, at, count, limit)
        size = HEADER + block.rows * (block.key_width + 2) + block.list_bytes
        write_block(data.spare(size + 8), &block, parts)
        data.used += size
        store_field(store_field(marks.extend(16), entries[at - 1].key, 8), data.used, 8)
    return 0


def encode_blocks(sorted_entries, size_t limit):
    cdef Span source = span(sorted_entries)
    cdef Memory staging = Memory(), data = Memory(), marks = Memory()
    cdef Staging *parts = <Staging *>staging.extend(sizeof(Staging))
    cdef size_t start = 0, stop, at
    with nogil:
        encode_all(source, min(limit, <size_t>TAGGED), parts, data, marks)
    blocks = []
    for at in range(0, marks.used, 16):
        stop = load64(marks.room.data + at + 8)
        blocks.append((load64(marks.room.data + at), (<char *>data.room.data)[start:stop]))
        start = stop
    return blocks
