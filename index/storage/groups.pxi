# Groups: rows that hold the short lists of several keys, as bit-packed differences.
#
# lshdb.kernels.layout describes the bytes. A group runs backwards from its last entry, since the
# row's key is its last key, and a search for any of its keys then ends at that row.
#
# Uses base: bits, errors, sorting

cdef enum:
    GROUP = 4  # in a row's tag: the row is a group, and the bits from 3 up count its further keys
    GROUP_HEADER = 5
    WIDEST_FIELD = 56  # the most bits that one unaligned word holds at any offset

cdef size_t MAX_GROUP_KEYS = layout.MAX_GROUP_KEYS, MIN_GROUP_IDS = layout.MIN_GROUP_IDS

cdef struct GroupShape:
    # A group's header: its numbers of keys and ids, and the bits that a field of each array takes.
    size_t keys, ids
    int key_bits, last_bits, gap_bits

cdef struct GroupReader:
    # A place in a group: its list with this `number`, which has this `key`.
    GroupShape shape
    const uint8_t *data
    size_t key_gaps, last_ids, id_gaps  # the bit of `data` at which each array starts
    size_t number
    uint64_t key
    uint64_t starts  # a bit for the first entry of this list, and of each to come
    int key_shift

cdef struct GroupFields:
    # A group's arrays before they are packed. `id_gaps` has room for the longest list.
    GroupShape shape
    uint64_t starts
    uint64_t key_gaps[WIDEST_FIELD + 1]
    uint64_t last_ids[WIDEST_FIELD + 1]
    uint64_t id_gaps[0x1000]

cdef struct BitWriter:
    # The end of a stream of bits: the byte at `at` has `count` bits so far, which are `pending`.
    uint8_t *at
    uint64_t pending
    size_t count


cdef inline uint64_t load_bits(const uint8_t *data, size_t start, int width) noexcept nogil:
    """Returns the `width` bits from bit `start` on. Like `load_field`, it reads nothing beyond."""
    cdef size_t end = start + width + 7
    cdef uint64_t word = load64(data + end // 8 - 8)
    return word >> ((end % 8 + 57 - width) & 63) & ((<uint64_t>1 << width) - 1)


cdef inline void append_bits(
    BitWriter *writer, const uint64_t *fields, size_t count, int width
) noexcept nogil:
    """Appends the fields in `width` bits each. It needs 8 bytes to spare."""
    cdef BitWriter end = writer[0]
    cdef size_t i
    for i in range(count):
        end.pending |= fields[i] << end.count
        end.count += width
        end.at = store_field(end.at, end.pending, end.count // 8)
        end.pending, end.count = end.pending >> (end.count & 56), end.count % 8
    writer[0] = end


cdef inline size_t start_bits(const GroupShape *shape) noexcept nogil:
    """Returns the number of bits that mark where the lists start. A single list needs none."""
    return shape.ids if shape.keys > 1 else 0


cdef inline size_t group_bytes(const GroupShape *shape) noexcept nogil:
    """Returns the size of a group, with its header."""
    cdef size_t bits = start_bits(shape) + (shape.keys - 1) * shape.key_bits
    bits += shape.keys * shape.last_bits + (shape.ids - shape.keys) * shape.gap_bits
    return GROUP_HEADER + (bits + 7) // 8


cdef inline int open_group(
    const uint8_t *data, size_t size, uint64_t key, int key_shift, GroupReader *group
) except -1 nogil:
    """Puts the reader at a group's first list, whose key is the row's. Checks the header."""
    cdef GroupShape *shape = &group.shape
    if size < GROUP_HEADER:
        raise_damaged("a block has a malformed group")
    cdef uint32_t header = load32(data + 1)
    shape.keys, shape.ids = (data[0] >> 3) + 1, header & 0xFFFF
    shape.key_bits = header >> 16 & 63
    shape.last_bits, shape.gap_bits = header >> 22 & 31, header >> 27
    if (
        data[0] & 7 != GROUP or shape.keys > shape.ids or shape.key_bits > WIDEST_FIELD
        or start_bits(shape) > WIDEST_FIELD or group_bytes(shape) != size
    ):
        raise_damaged("a block has a malformed group")
    group.data, group.key_gaps = data + GROUP_HEADER, start_bits(shape)
    group.last_ids = group.key_gaps + (shape.keys - 1) * shape.key_bits
    group.id_gaps = group.last_ids + shape.keys * shape.last_bits
    group.starts = load_bits(group.data, 0, group.key_gaps) if shape.keys > 1 else 1
    if not group.starts & 1 or <size_t>bit_count(group.starts) != shape.keys:
        raise_damaged("a block has a malformed group")
    group.number, group.key, group.key_shift = 0, key, key_shift
    return 0


cdef inline bint next_list(GroupReader *group) noexcept nogil:
    """Moves to the list of the next smaller key, and returns whether there is one."""
    cdef int width = group.shape.key_bits
    group.starts &= group.starts - 1
    if group.starts == 0:
        return False
    cdef uint64_t gap = load_bits(group.data, group.key_gaps + group.number * width, width)
    group.key, group.number = group.key - (gap << group.key_shift), group.number + 1
    return True


cdef inline size_t list_length(const GroupReader *group) noexcept nogil:
    """Returns the number of ids in the reader's list."""
    cdef uint64_t later = group.starts & (group.starts - 1)
    cdef size_t stop = trailing_zeros(later) if later else group.shape.ids
    return stop - trailing_zeros(group.starts)


cdef inline int unpack_list(
    const GroupReader *group, uint32_t first_id, uint32_t *target, size_t stride
) except -1 nogil:
    """Writes the ids of the reader's list, ascending, to every `stride`th word of the target."""
    cdef int width = group.shape.gap_bits, last_bits = group.shape.last_bits
    cdef const uint8_t *data = group.data
    cdef size_t left = list_length(group) - 1
    cdef size_t bit = group.id_gaps + (trailing_zeros(group.starts) - group.number) * width
    cdef uint64_t last = load_bits(data, group.last_ids + group.number * last_bits, last_bits)
    cdef uint64_t id = last + first_id
    target[left * stride] = id
    while left:
        id -= load_bits(data, bit, width)
        left, bit = left - 1, bit + width
        target[left * stride] = id
    if (id | (last + first_id)) >= REMOVED:
        raise_damaged("a block has an id out of range")
    return 0


cdef inline size_t group_length(const Entry *entries, size_t count, size_t longest) noexcept nogil:
    """Returns how many of the entries make the next group, or 0 if they should not start one.

    A group has whole lists of additions: several with WIDEST_FIELD ids in all, or a single one
    with up to `longest`. It goes by the entry, since a branch at each key would be mispredicted.
    """
    cdef size_t taken = 0, keys = 0, at = 0, stop = min(count, <size_t>WIDEST_FIELD)
    cdef uint64_t gap = 0
    cdef bint ends
    if entries[0].id >= REMOVED:
        return 0
    while at < stop and keys < MAX_GROUP_KEYS:
        at += 1
        if at < count:
            gap = entries[at].key - entries[at - 1].key
        if at == count or entries[at].id >= REMOVED or gap >> WIDEST_FIELD:
            return at if at >= MIN_GROUP_IDS else 0
        ends = gap != 0
        keys, taken = keys + ends, at if ends else taken
    if taken:
        return taken if taken >= MIN_GROUP_IDS else 0
    if longest < count and entries[longest].key == entries[0].key and entries[longest].id < REMOVED:
        return 0
    while at < count and entries[at].key == entries[0].key and entries[at].id < REMOVED:
        at += 1
    return at


cdef inline void make_group(
    const Entry *entries, size_t count, int key_shift, uint32_t first_id, GroupFields *group
) noexcept nogil:
    """Fills in the arrays of a group of these entries, and the bits that their fields need."""
    cdef const Entry *entry = entries + count - 1
    cdef uint64_t starts = 1, any_key = 0, any_last = entry.id - first_id, any_gap = 0
    cdef uint64_t key_gap, last_id, id_gap, is_new
    cdef size_t keys = 1, at
    group.last_ids[0] = any_last
    for at in range(1, count):  # each field is written, and then kept or not, to avoid a branch
        entry -= 1
        key_gap = (entry[1].key - entry.key) >> key_shift
        is_new = key_gap != 0
        last_id, id_gap = (entry.id - first_id) & -is_new, (entry[1].id - entry.id) & (is_new - 1)
        group.key_gaps[keys - 1], group.last_ids[keys] = key_gap, last_id
        group.id_gaps[at - keys] = id_gap
        any_key, any_last, any_gap = any_key | key_gap, any_last | last_id, any_gap | id_gap
        starts, keys = starts | is_new << at % 64, keys + is_new
    group.starts = starts
    group.shape = GroupShape(
        keys, count, bit_length(any_key), bit_length(any_last), bit_length(any_gap)
    )


cdef inline void write_group(uint8_t *target, const GroupFields *group) noexcept nogil:
    """Writes a group. It needs 8 bytes to spare."""
    cdef const GroupShape *shape = &group.shape
    cdef uint64_t widths = shape.key_bits | shape.last_bits << 6 | shape.gap_bits << 11
    target = store_field(target, GROUP | (shape.keys - 1) << 3, 1)
    cdef BitWriter writer = BitWriter(store_field(target, shape.ids | widths << 16, 4), 0, 0)
    append_bits(&writer, &group.starts, shape.keys > 1, shape.ids)
    append_bits(&writer, group.key_gaps, shape.keys - 1, shape.key_bits)
    append_bits(&writer, group.last_ids, shape.keys, shape.last_bits)
    append_bits(&writer, group.id_gaps, shape.ids - shape.keys, shape.gap_bits)
