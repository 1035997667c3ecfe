# Cursors over posting lists: counting their ids into a window of counters, and seeking an id.
#
# Uses base: bits, sorting, vector
# Uses storage: blocks

cdef struct PostingCursor:
    # A place in the ids that one run adds to one key, or removes from it. They may fill many rows.
    PostingRow ids  # what is left of the current row
    uint64_t id  # the next id; in a bitmap, at most that
    uint32_t row, stop  # the rows to come, in `ProbedLists.rows`
    uint32_t key  # its place in the query
    int sibling, next  # for a ranking: the key's next cursor, and the next that waits for a window


cdef inline uint64_t row_first_id(const PostingRow *ids) noexcept nogil:
    """Returns the first id of an array, or the id that a bitmap's first bit stands for."""
    return ids.base + (load_field(ids.data, ids.width) if ids.width else 0)


cdef uint64_t EXHAUSTED = <uint64_t>1 << 62  # a cursor's id after its last

ctypedef fused Count:
    # The type of a counter. A function that takes one is compiled for each width.
    uint8_t
    uint16_t
    uint32_t


cdef inline void refresh_cursor(PostingCursor *cursor, const PostingRow *rows) noexcept nogil:
    """Updates the cursor's id after some of its row was consumed, moving to the next row if all
    was.
    """
    if cursor.ids.data < cursor.ids.end:
        cursor.id = row_first_id(&cursor.ids)
    elif cursor.row < cursor.stop:
        cursor.ids, cursor.row = rows[cursor.row], cursor.row + 1
        cursor.id = row_first_id(&cursor.ids)
    else:
        cursor.id = EXHAUSTED


cdef inline void add_array(
    Count *counters, uint64_t start, size_t size, PostingRow *ids, int width, Count step
) noexcept nogil:
    """Adds the step to the counter of each id in the window, and moves the array past those ids.

    The window is the `size` ids from `start` on.
    """
    cdef const uint8_t *at = ids.data
    cdef const uint8_t *end = ids.end
    cdef uint64_t shift = ids.base - start, slot
    while at < end:
        slot = load_field(at, width) + shift
        if slot >= size:
            break
        counters[slot] += step
        prefetch(at + AHEAD_BYTES)
        at += width
    ids.data = at


cdef inline void add_bitmap(
    Count *counters, size_t size, PostingRow *ids, Count step
) noexcept nogil:
    """Adds the step to the counter of each of the next `size` bits that is set, and moves past
    them.
    """
    cdef size_t words = min(<size_t>(ids.end - ids.data) // 8, size // 64)
    if Count is uint8_t:
        loops.add_bits8(counters, ids.data, words, step)
    elif Count is uint16_t:
        loops.add_bits16(counters, ids.data, words, step)
    else:
        loops.add_bits32(counters, ids.data, words, step)
    ids.data, ids.base = ids.data + 8 * words, ids.base + 64 * words


cdef inline void add_window(
    Count *counters, uint64_t start, size_t size, PostingCursor *cursor, const PostingRow *rows,
    Count step,
) noexcept nogil:
    """Counts the cursor's ids that lie in the window of `size` ids from `start`, and moves on.

    Each adds the step to its counter, or takes it off if it is a removal.
    """
    cdef PostingRow *ids = &cursor.ids
    if ids.negative:
        step = -step
    while cursor.id - start < size:
        if ids.width == 2:  # a constant width spares the loop a variable shift
            add_array(counters, start, size, ids, 2, step)
        elif ids.width == 3:
            add_array(counters, start, size, ids, 3, step)
        elif ids.width == 4:
            add_array(counters, start, size, ids, 4, step)
        elif ids.width:
            add_array(counters, start, size, ids, 1, step)
        else:
            add_bitmap(counters + (ids.base - start), start + size - ids.base, ids, step)
        refresh_cursor(cursor, rows)


cdef inline size_t row_length(const PostingRow *ids) noexcept nogil:
    """Returns the number of an array's ids or a bitmap's words. Each takes as long to count."""
    cdef uint32_t size = ids.end - ids.data
    if ids.width == 3:
        return size // 3
    # The other widths are 1, 2, 4, and 8 for a bitmap's word. A shift is quicker than a division.
    return size >> (ids.width // 2 if ids.width else 3)


cdef inline bint begins_with_words(
    const PostingCursor *cursor, uint64_t id, size_t words
) noexcept nogil:
    """Returns whether the cursor is at this id in a bitmap of additions, with `words` words left.
    """
    if cursor.ids.width or cursor.ids.negative:
        return False
    return cursor.id == id and row_length(&cursor.ids) >= words


cdef void seek_id(PostingCursor *cursor, const PostingRow *rows, uint64_t id) noexcept nogil:
    """Moves the cursor past the ids below this one; in a bitmap, past the words with only such."""
    cdef PostingRow *ids = &cursor.ids
    cdef size_t passed
    while cursor.row < cursor.stop and row_first_id(&rows[cursor.row]) <= id:
        cursor.ids, cursor.row = rows[cursor.row], cursor.row + 1
    if ids.width:
        ids.data += ids.width * lower_bound(ids.data, ids.width, row_length(ids), id - ids.base, 0)
    else:
        passed = min((id - ids.base) // 64, row_length(ids))
        ids.data, ids.base = ids.data + 8 * passed, ids.base + 64 * passed
    refresh_cursor(cursor, rows)


cdef inline bint key_has_id(
    PostingCursor *cursors, const PostingRow *rows, int number, uint64_t id
) noexcept nogil:
    """Returns whether a key leads to the id: whether its additions outnumber its removals.

    The key's cursors are `cursors[number]` and its siblings. They only move forward, so ask in
    ascending order of id.
    """
    cdef int balance = 0, held
    cdef size_t bit
    cdef PostingCursor *cursor
    while number >= 0:
        cursor = &cursors[number]
        if cursor.id <= id:
            if (
                cursor.ids.width
                or (id - cursor.id) // 8 >= <size_t>(cursor.ids.end - cursor.ids.data)
            ):
                seek_id(cursor, rows, id)
            if cursor.id <= id:
                bit = id - cursor.id
                held = 1 if cursor.ids.width else cursor.ids.data[bit // 8] >> bit % 8 & 1
                balance += -held if cursor.ids.negative else held
        number = cursor.sibling
    return balance > 0


cdef inline size_t id_count(const PostingRow *ids) noexcept nogil:
    """Returns the number of ids that are left in a row."""
    return row_length(ids) if ids.width else loops.count_bits(ids.data, row_length(ids))


cdef long long net_id_count(const PostingCursor *cursor, const PostingRow *rows) noexcept nogil:
    """Returns the number of ids that the cursor has left, negated if they are removals."""
    cdef long long count = id_count(&cursor.ids)
    cdef size_t row
    for row in range(cursor.row, cursor.stop):
        count += id_count(&rows[row])
    return -count if cursor.ids.negative else count
