# Prepares the entries of a run: gathers them, sorts them, and cancels removals against additions.
#
# An entry whose id has the bit REMOVED is a removal, so it sorts after the additions of its key.
#
# Uses base: arrays, bits, errors, memory, sorting

cdef enum:
    TWO_PASS_MIN = 1024  # from so many entries on, two passes do nearly all the sorting
    WIDE_DIGIT_BITS = 11  # the most bits that each of those passes goes by


cdef size_t cancel_removals(Entry *entries, Entry *spare, size_t count) noexcept nogil:
    """Drops each removal together with one addition of its key and id. Returns the new count.

    The entries must be sorted, and stay so. A removal with no addition here is kept, since it
    cancels one in an older run. `spare` is scratch room for `count` entries.
    """
    cdef size_t kept = 0, first = 0, i = 0, addition, end, removals
    while i < count:
        if entries[i].id < REMOVED:
            if i == 0 or entries[i].key != entries[i - 1].key:
                first = kept
            entries[kept] = entries[i]
            kept, i = kept + 1, i + 1
            continue
        # entries[first:kept] are the additions of this key, unless it has none.
        if first == kept or entries[first].key != entries[i].key:
            first = kept
        addition, end, kept, removals = first, kept, first, 0
        # Merge them with its removals. Those that find no addition wait in `spare`, to go last.
        key = entries[i].key
        while i < count and entries[i].key == key:
            while addition < end and entries[addition].id < entries[i].id - REMOVED:
                entries[kept] = entries[addition]
                kept, addition = kept + 1, addition + 1
            if addition < end and entries[addition].id == entries[i].id - REMOVED:
                addition += 1
            else:
                spare[removals] = entries[i]
                removals += 1
            i += 1
        memmove(entries + kept, entries + addition, (end - addition) * sizeof(Entry))
        kept += end - addition
        memcpy(entries + kept, spare, removals * sizeof(Entry))
        first = kept = kept + removals
    return kept


cdef void order_by_top_bits(
    Entry *entries, Entry *spare, size_t count, uint64_t least, int shift, int bits
) noexcept nogil:
    """Sorts entries, stably, by `(key - least) >> shift`, which has two digits of `bits` bits.

    This is a least-significant-digit radix sort: one pass into `spare`, and one back.
    """
    cdef size_t low[1 << WIDE_DIGIT_BITS]
    cdef size_t high[1 << WIDE_DIGIT_BITS]
    cdef size_t mask = (1 << bits) - 1, below_low = 0, below_high = 0, top, at, i
    memset(low, 0, (mask + 1) * sizeof(size_t))
    memset(high, 0, (mask + 1) * sizeof(size_t))
    for i in range(count):
        top = (entries[i].key - least) >> shift
        low[top & mask] += 1
        high[top >> bits] += 1
    for i in range(mask + 1):
        low[i], below_low = below_low, below_low + low[i]
        high[i], below_high = below_high, below_high + high[i]
    for i in range(count):
        top = (entries[i].key - least) >> shift & mask
        at = low[top]
        spare[at], low[top] = entries[i], at + 1
    for i in range(count):
        top = (spare[i].key - least) >> shift >> bits
        at = high[top]
        entries[at], high[top] = spare[i], at + 1


cdef inline bint precedes(const Entry *left, const Entry *right) noexcept nogil:
    """Returns whether `left` sorts before `right`. It does not branch, as equal keys are common."""
    return (left.key < right.key) | ((left.key == right.key) & (left.id < right.id))


cdef size_t sort_and_cancel(Entry *entries, Entry *spare, size_t count) noexcept nogil:
    """Sorts entries in place, cancels removals against additions, and returns the new count.

    Keys are hashes and ids arrive in order, so after a sort by the top bits few neighbours are out
    of order, and only their stretches are sorted again.
    """
    if count < TWO_PASS_MIN:
        radix_sort(entries, spare, count)
        return cancel_removals(entries, spare, count)
    cdef uint64_t least = entries[0].key, most = least, top
    cdef uint32_t ids = 0
    cdef size_t start, i
    for i in range(count):
        least, most = min(least, entries[i].key), max(most, entries[i].key)
        ids |= entries[i].id
    cdef int bits = min(<int>WIDE_DIGIT_BITS, bit_length(count) // 2 + 3)
    cdef int shift = max(0, bit_length(most - least) - 2 * bits)
    order_by_top_bits(entries, spare, count, least, shift, bits)
    i = 1
    while i < count:
        if precedes(&entries[i], &entries[i - 1]):  # sort all that share its top bits
            start, top = i - 1, (entries[i].key - least) >> shift
            while start and (entries[start - 1].key - least) >> shift == top:
                start -= 1
            while i < count and (entries[i].key - least) >> shift == top:
                i += 1
            radix_sort(entries + start, spare, i - start)
        i += 1
    return cancel_removals(entries, spare, count) if ids >= REMOVED else count


def sort_entries(entries):
    """Returns the entries sorted, less the removals and additions that cancel. Overwrites them."""
    cdef ByteSpan target = span(entries, PyBUF_WRITABLE)
    cdef size_t count = target.size // sizeof(Entry)
    scratch = empty(count, ENTRY)
    cdef Entry *spare = <Entry *>span(scratch).data
    with nogil:
        count = sort_and_cancel(<Entry *>target.data, spare, count)
    return entries[:count]


cdef struct KeysOfSets:
    # A row of keys for each of some sets, and the u32 id of each set.
    RaggedView keys
    const uint8_t *ids


cdef void group_by_top_byte(const KeysOfSets *postings, size_t count, Entry *target) noexcept nogil:
    """Writes an entry for each key of each set, in order of the key's top byte (a counting sort).
    """
    cdef size_t ends[256]
    cdef size_t start = 0, part, row, i
    cdef RaggedView keys
    cdef uint32_t id
    memset(ends, 0, sizeof(ends))
    for part in range(count):
        keys = postings[part].keys
        for i in range(keys.offsets[0], keys.offsets[keys.count]):
            ends[keys.values[i] >> 56] += 1
    for i in range(256):
        ends[i], start = start, start + ends[i]
    for part in range(count):
        keys = postings[part].keys
        for row in range(keys.count):
            id = load32(postings[part].ids + 4 * row)
            for i in range(keys.offsets[row], keys.offsets[row + 1]):
                start = ends[keys.values[i] >> 56]
                ends[keys.values[i] >> 56] = start + 1
                target[start] = Entry(keys.values[i], id)


def group_entries(parts):
    """Returns the entries of some pairs (`Ragged` of keys, ids), ordered by the key's top byte."""
    cdef tuple held = tuple(parts)
    cdef ByteBuffer memory = ByteBuffer()
    cdef KeysOfSets *postings = <KeysOfSets *>memory.extend(len(held) * sizeof(KeysOfSets))
    cdef size_t count = 0, total = 0
    for keys, ids in held:
        postings[count] = KeysOfSets(open_ragged(keys), span(ids).data)
        if span(ids).size != 4 * postings[count].keys.count:
            raise_misfit()
        count, total = count + 1, total + postings[count].keys.total
    result = empty(total, ENTRY)
    cdef Entry *target = <Entry *>span(result).data
    if total * sizeof(Entry) < GIL_WORTH_BYTES:
        group_by_top_byte(postings, count, target)
    else:
        with nogil:
            group_by_top_byte(postings, count, target)
    return result


cdef inline size_t before_top_byte(ByteSpan group, size_t byte) noexcept nogil:
    """Returns the offset in bytes of a group's first entry whose top byte is `byte` or more."""
    cdef size_t low = 0, high = group.size // sizeof(Entry), middle
    while low < high:
        middle = (low + high) // 2
        if (<Entry *>group.data)[middle].key >> 56 < byte:
            low = middle + 1
        else:
            high = middle
    return low * sizeof(Entry)


def sort_groups(groups, size_t first, size_t stop):
    """Returns `sort_entries` of the entries whose top byte is in `range(first, stop)`.

    Each group is a result of `group_entries`, so threads can sort different ranges at once.
    """
    cdef tuple held = tuple(groups)
    cdef ByteBuffer memory = ByteBuffer()
    cdef ByteSpan *parts = <ByteSpan *>memory.extend(len(held) * sizeof(ByteSpan))
    cdef size_t count = 0, total = 0, start, i
    cdef ByteSpan group
    for entries in held:
        group = span(entries)
        start = before_top_byte(group, first)
        parts[count] = ByteSpan(
            group.data + start, max(start, before_top_byte(group, stop)) - start
        )
        count, total = count + 1, total + parts[count].size // sizeof(Entry)
    result, scratch = empty(total, ENTRY), empty(total, ENTRY)
    cdef uint8_t *target = span(result).data
    cdef Entry *spare = <Entry *>span(scratch).data
    with nogil:
        start = 0
        for i in range(count):
            memcpy(target + start, parts[i].data, parts[i].size)
            start += parts[i].size
        total = sort_and_cancel(<Entry *>target, spare, total)
    return result[:total]


cdef size_t row_changes(
    RaggedView before, RaggedView after, size_t row, uint32_t id, Entry *target
) noexcept nogil:
    """Writes an entry for each key that is in only one of two sorted rows. Returns their number."""
    cdef size_t old = before.offsets[row], old_end = before.offsets[row + 1]
    cdef size_t new = after.offsets[row], new_end = after.offsets[row + 1], count = 0
    while old < old_end or new < new_end:
        if new == new_end or (old < old_end and before.values[old] < after.values[new]):
            target[count] = Entry(before.values[old], id | REMOVED)
            count, old = count + 1, old + 1
        elif old == old_end or after.values[new] < before.values[old]:
            target[count] = Entry(after.values[new], id)
            count, new = count + 1, new + 1
        else:
            old, new = old + 1, new + 1
    return count


def changed_entries(before, after, ids):
    """Returns the sorted removals and additions that turn each set's keys into its new ones."""
    cdef RaggedView old = open_ragged(before), new = open_ragged(after)
    cdef ByteSpan id_bytes = span(ids)
    cdef ByteBuffer entries = ByteBuffer()
    cdef Entry *target
    cdef size_t row, most
    if not old.count == new.count == id_bytes.size // 4:
        raise_misfit()
    for row in range(old.count):
        most = ragged_row_size(old, row) + ragged_row_size(new, row)
        target = <Entry *>entries.spare(most * sizeof(Entry))
        entries.used += sizeof(Entry) * row_changes(
            old, new, row, load32(id_bytes.data + 4 * row), target
        )
    return sort_entries(entries.array(ENTRY))


cdef size_t edit_row(
    RaggedView rows, RaggedView removed, RaggedView added, size_t row, uint64_t *target
) noexcept nogil:
    """Writes one sorted row less its removed keys and with its added ones. Returns its length."""
    cdef size_t gone = removed.offsets[row], gone_end = removed.offsets[row + 1]
    cdef size_t new = added.offsets[row], new_end = added.offsets[row + 1], count = 0, i
    cdef uint64_t key
    for i in range(rows.offsets[row], rows.offsets[row + 1]):
        key = rows.values[i]
        while new < new_end and added.values[new] <= key:
            target[count] = added.values[new]
            count, new = count + 1, new + 1
        while gone < gone_end and removed.values[gone] < key:
            gone += 1
        if (gone == gone_end or removed.values[gone] != key) and (
            count == 0 or target[count - 1] != key
        ):
            target[count] = key
            count += 1
    memcpy(target + count, added.values + new, 8 * (new_end - new))
    return count + new_end - new


def edited_rows(rows, removed, added):
    """Returns each sorted row less its row of `removed`, and then with its row of `added`."""
    cdef RaggedView old = open_ragged(rows), gone = open_ragged(removed), new = open_ragged(added)
    cdef RaggedBuilder result = RaggedBuilder()
    cdef size_t row
    if not old.count == gone.count == new.count:
        raise_misfit()
    result.values.spare(8 * (old.total + new.total))
    for row in range(old.count):
        result.values.used += 8 * edit_row(old, gone, new, row, <uint64_t *>result.values.spare(0))
        result.end_row()
    return result.ragged()
