# Sorting and searching of hashes, and of entries, which pair a key with an id.
#
# Uses base: bits, memory

cdef packed struct Entry:
    uint64_t key
    uint32_t id

cdef enum:
    INSERTION_SORT_MAX = 24  # stretches up to this long are sorted by insertion
    DIGIT_BITS = 10

cdef uint32_t REMOVED = layout.REMOVED


cdef inline void insert_sorted(const Entry *source, Entry *target, size_t count) noexcept nogil:
    cdef size_t i, at
    cdef Entry entry
    for i in range(count):
        entry, at = source[i], i
        while at and (
            target[at - 1].key > entry.key
            or (target[at - 1].key == entry.key and target[at - 1].id > entry.id)
        ):
            target[at] = target[at - 1]
            at -= 1
        target[at] = entry


cdef inline size_t radix_digit(const Entry *entry, bint by_id, int shift, size_t mask) noexcept nogil:
    return ((entry.id if by_id else entry.key) >> shift) & mask


cdef void radix_sort(Entry *entries, Entry *spare, size_t count) noexcept nogil:
    """Most significant digit first. Stable, so ids that arrive in order cost no pass."""
    if count <= INSERTION_SORT_MAX:
        insert_sorted(entries, entries, count)
        return
    cdef uint64_t varying = 0
    cdef size_t i
    for i in range(count):
        varying |= entries[i].key ^ entries[0].key
    cdef bint by_id = varying == 0, unsorted = False
    if by_id:
        for i in range(1, count):
            varying |= entries[i].id ^ entries[0].id
            unsorted |= entries[i].id < entries[i - 1].id
        if not unsorted:
            return

    cdef int bits = min(DIGIT_BITS, bit_length(count), bit_length(varying))
    cdef int shift = bit_length(varying) - bits
    cdef size_t mask = (1 << bits) - 1, bucket, start = 0, settled = 0
    cdef size_t ends[1 << DIGIT_BITS]
    memset(ends, 0, (mask + 1) * sizeof(size_t))
    for i in range(count):
        ends[radix_digit(&entries[i], by_id, shift, mask)] += 1
    for bucket in range(mask + 1):
        ends[bucket], start = start, start + ends[bucket]
    for i in range(count):
        bucket = radix_digit(&entries[i], by_id, shift, mask)
        spare[ends[bucket]] = entries[i]
        ends[bucket] += 1

    start = 0
    for bucket in range(mask + 1):
        if ends[bucket] - start > INSERTION_SORT_MAX:
            insert_sorted(spare + settled, entries + settled, start - settled)
            settled = ends[bucket]
            radix_sort(spare + start, entries + start, settled - start)
            memcpy(entries + start, spare + start, (settled - start) * sizeof(Entry))
        start = ends[bucket]
    insert_sorted(spare + settled, entries + settled, count - settled)


cdef inline size_t sort_unique_keys(Entry *entries, size_t count) noexcept nogil:
    """Sorts, and keeps the least id of each key. Needs as many entries again to spare."""
    cdef size_t kept = 0, i
    radix_sort(entries, entries + count, count)
    for i in range(count):
        if kept == 0 or entries[i].key != entries[kept - 1].key:
            entries[kept] = entries[i]
            kept += 1
    return kept


cdef Py_ssize_t sort_by_radix(const uint64_t *hashes, size_t count, uint64_t *target, Allocation *room) except -1 nogil:
    cdef Entry *entries = <Entry *>reserve(room, 2 * count * sizeof(Entry))
    cdef size_t i
    for i in range(count):
        entries[i] = Entry(hashes[i], 0)
    count = sort_unique_keys(entries, count)
    for i in range(count):
        target[i] = entries[i].key
    return count


cdef Py_ssize_t sort_distinct(const uint64_t *hashes, size_t count, uint64_t *target, Allocation *room) except -1 nogil:
    """Writes the distinct hashes, ascending, and one word more. The target may be the source.

    Hashes are uniform, so each goes straight to about its place in a sparse ordered table.
    """
    cdef int bits = bit_length(count) + 1
    cdef size_t size = (<size_t>1 << bits) + 16, patience = 4 * count, kept = 0, at, i
    cdef uint64_t *slots = <uint64_t *>reserve(room, 8 * size)
    cdef uint64_t hash, held
    memset(slots, 0xFF, 8 * size)
    for i in range(count):
        hash = hashes[i]
        at = hash >> (64 - bits)
        held = slots[at]
        while min(held ^ hash, ~held) != 0:  # neither a repeat nor a vacant slot
            slots[at], hash = min(held, hash), max(held, hash)
            at, patience = at + 1, patience - 1
            if at == size or patience == 0:
                return sort_by_radix(hashes, count, target, room)
            held = slots[at]
        if ~hash == 0:
            return sort_by_radix(hashes, count, target, room)
        slots[at] = hash
    for at in range(size):
        target[kept] = slots[at]
        kept += ~slots[at] != 0
    return kept


cdef inline size_t lower_bound(
    const uint8_t *fields, int width, size_t count, uint64_t wanted, size_t guess
) noexcept nogil:
    """The first of `count` sorted fields that is `wanted` or more, searching out from a guess."""
    cdef size_t low = 0, high = count, step = 4, half
    if load_field(fields + guess * width, width) < wanted:
        low = guess + 1
        while low + step < count and load_field(fields + (low + step) * width, width) < wanted:
            low, step = low + step + 1, 4 * step
        high = min(low + step, count)
    else:
        high = guess
        while high > step and load_field(fields + (high - step) * width, width) >= wanted:
            high, step = high - step, 4 * step
        low = high - step if high > step else 0
    count = high - low
    while count > 1:
        half = count // 2
        low += half if load_field(fields + (low + half - 1) * width, width) < wanted else 0
        count -= half
    return low + (count == 1 and load_field(fields + low * width, width) < wanted)


cdef inline size_t interpolate(uint64_t key, uint64_t low, uint64_t high, size_t count) noexcept nogil:
    """Keys are hashes, so their place among `count` others is nearly proportional."""
    cdef double share = <long long>((key - low) >> 1) / (<long long>((high - low) >> 1) + 1.0)
    return min(<size_t>(min(share, 1.0) * count), count - 1)
