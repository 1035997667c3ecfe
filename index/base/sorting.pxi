# Sorting and searching of hashes, and of entries, which pair a key with an id.
#
# Uses base: bits, memory

cdef packed struct Entry:
    # One posting: a key that leads to a set. It has the layout of `layout.ENTRY`.
    uint64_t key
    uint32_t id

cdef enum:
    INSERTION_SORT_MAX = 24  # stretches up to this long are sorted by insertion
    DIGIT_BITS = 10  # the most bits that one pass of the radix sort goes by

cdef uint32_t REMOVED = layout.REMOVED


cdef inline void insert_sorted(const Entry *source, Entry *target, size_t count) noexcept nogil:
    """Copies entries into `target` in order of key and id, by insertion. It may be the source."""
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


cdef inline size_t radix_digit(
    const Entry *entry, bint by_id, int shift, size_t mask
) noexcept nogil:
    """Returns the bits of the entry's key, or of its id, that a pass of the sort goes by."""
    return ((entry.id if by_id else entry.key) >> shift) & mask


cdef inline void distribute(
    const Entry *entries, Entry *target, size_t count, bint by_id, int shift, size_t mask,
    size_t *ends,
) noexcept nogil:
    """Copies entries into a bucket for each digit, stably, and notes where each bucket ends."""
    cdef size_t start = 0, bucket, i
    memset(ends, 0, (mask + 1) * sizeof(size_t))
    for i in range(count):
        ends[radix_digit(&entries[i], by_id, shift, mask)] += 1
    for bucket in range(mask + 1):
        ends[bucket], start = start, start + ends[bucket]
    for i in range(count):
        bucket = radix_digit(&entries[i], by_id, shift, mask)
        target[ends[bucket]] = entries[i]
        ends[bucket] += 1


cdef void radix_sort(Entry *entries, Entry *spare, size_t count) noexcept nogil:
    """Sorts entries in place by key and then id. `spare` is scratch room for as many.

    This is a most-significant-digit radix sort, which starts at the highest bit that varies. It is
    stable, so ids that arrive in order cost no pass.
    """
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
    cdef size_t mask = (1 << bits) - 1, bucket, start = 0, settled = 0
    cdef size_t ends[1 << DIGIT_BITS]
    distribute(entries, spare, count, by_id, bit_length(varying) - bits, mask, ends)
    # A long bucket is sorted by itself, and the short ones between two such in one insertion sort.
    for bucket in range(mask + 1):
        if ends[bucket] - start > INSERTION_SORT_MAX:
            insert_sorted(spare + settled, entries + settled, start - settled)
            settled = ends[bucket]
            radix_sort(spare + start, entries + start, settled - start)
            memcpy(entries + start, spare + start, (settled - start) * sizeof(Entry))
        start = ends[bucket]
    insert_sorted(spare + settled, entries + settled, count - settled)


cdef inline size_t sort_unique_keys(Entry *entries, size_t count) noexcept nogil:
    """Sorts entries, keeps the one with the least id for each key, and returns their number.

    The array needs room for twice `count` entries.
    """
    cdef size_t kept = 0, i
    radix_sort(entries, entries + count, count)
    for i in range(count):
        if kept == 0 or entries[i].key != entries[kept - 1].key:
            entries[kept] = entries[i]
            kept += 1
    return kept


cdef Py_ssize_t sort_by_radix(
    const uint64_t *hashes, size_t count, uint64_t *target, Allocation *room
) except -1 nogil:
    """Writes the distinct hashes to `target`, ascending, and returns their number.

    This is the fallback of `sort_distinct`, for hashes that are too crowded for its table.
    """
    cdef Entry *entries = <Entry *>reserve(room, 2 * count * sizeof(Entry))
    cdef size_t i
    for i in range(count):
        entries[i] = Entry(hashes[i], 0)
    count = sort_unique_keys(entries, count)
    for i in range(count):
        target[i] = entries[i].key
    return count


cdef Py_ssize_t sort_distinct(
    const uint64_t *hashes, size_t count, uint64_t *target, Allocation *room
) except -1 nogil:
    """Writes the distinct hashes to `target`, ascending, and returns their number.

    The target may be the source, and needs room for one word more than that number.

    This is an ordered hash table (Amble and Knuth, "Ordered Hash Tables", 1974). Hashes are
    uniform, so their top bits give nearly their place in a sparse table, and a collision pushes the
    greater one along. The invariant: the occupied slots are ascending.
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
        if ~hash == 0:  # it would look like a vacant slot
            return sort_by_radix(hashes, count, target, room)
        slots[at] = hash
    for at in range(size):  # every slot is written and then kept or not, to avoid a branch
        target[kept] = slots[at]
        kept += ~slots[at] != 0
    return kept


cdef inline size_t lower_bound(
    const uint8_t *fields, int width, size_t count, uint64_t wanted, size_t guess
) noexcept nogil:
    """Returns the index of the first sorted field that is `wanted` or more, or else `count`.

    Each field has `width` bytes. The search gallops out from the index `guess`, then bisects.
    """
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


cdef inline size_t interpolate(
    uint64_t key, uint64_t low, uint64_t high, size_t count
) noexcept nogil:
    """Returns the likely index of a key among `count` sorted ones from `low` to `high`.

    Keys are hashes, so a key's place is nearly proportional to its value.
    """
    cdef double share = <long long>((key - low) >> 1) / (<long long>((high - low) >> 1) + 1.0)
    return min(<size_t>(min(share, 1.0) * count), count - 1)
