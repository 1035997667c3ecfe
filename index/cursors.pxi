# Cursors: counting the ids of a list, and seeking one in it.

cdef object F64 = layout.F64
cdef uint64_t EXHAUSTED = <uint64_t>1 << 62  # a cursor's id after its last

ctypedef fused Counter:
    uint8_t
    uint16_t
    uint32_t


cdef inline void move_on(Cursor *cursor, const IdList *rows) noexcept nogil:
    """Sets the cursor's id after its row has been consumed, in part or whole."""
    if cursor.ids.data < cursor.ids.end:
        cursor.id = first_id(&cursor.ids)
    elif cursor.row < cursor.stop:
        cursor.ids, cursor.row = rows[cursor.row], cursor.row + 1
        cursor.id = first_id(&cursor.ids)
    else:
        cursor.id = EXHAUSTED


cdef inline void add_array(Counter *counters, uint64_t start, size_t size, IdList *ids, int width, Counter step) noexcept nogil:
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


cdef inline void add_bitmap(Counter *counters, size_t size, IdList *ids, Counter step) noexcept nogil:
    cdef size_t words = min(<size_t>(ids.end - ids.data) // 8, size // 64)
    if Counter is uint8_t:
        loops.add_bits8(counters, ids.data, words, step)
    elif Counter is uint16_t:
        loops.add_bits16(counters, ids.data, words, step)
    else:
        loops.add_bits32(counters, ids.data, words, step)
    ids.data, ids.base = ids.data + 8 * words, ids.base + 64 * words


cdef inline void add_window(
    Counter *counters, uint64_t start, size_t size, Cursor *cursor, const IdList *rows, Counter step
) noexcept nogil:
    """Adds the step for each of its ids in the window, or takes it off, and moves past them."""
    cdef IdList *ids = &cursor.ids
    if ids.negative:
        step = -step
    while cursor.id - start < size:
        if ids.width == 2:  # a constant width spares the loop a variable shift
            add_array(counters, start, size, ids, 2, step)
        elif ids.width == 3:
            add_array(counters, start, size, ids, 3, step)
        elif ids.width:
            add_array(counters, start, size, ids, ids.width, step)
        else:
            add_bitmap(counters + (ids.base - start), start + size - ids.base, ids, step)
        move_on(cursor, rows)


cdef inline size_t row_length(const IdList *ids) noexcept nogil:
    """Its ids, or a bitmap's words: either takes about as long to count."""
    cdef uint32_t size = ids.end - ids.data
    if ids.width == 3:
        return size // 3
    return size >> (ids.width // 2 if ids.width else 3)


cdef inline bint begins_with_words(const Cursor *cursor, uint64_t id, size_t words) noexcept nogil:
    """Whether it is a bitmap of additions, with this many words from the id on."""
    return not (cursor.ids.width or cursor.ids.negative) and cursor.id == id and row_length(&cursor.ids) >= words


cdef void seek(Cursor *cursor, const IdList *rows, uint64_t id) noexcept nogil:
    """Moves past the ids below this one; in a bitmap, past the words that hold only such."""
    cdef IdList *ids = &cursor.ids
    cdef size_t passed
    while cursor.row < cursor.stop and first_id(&rows[cursor.row]) <= id:
        cursor.ids, cursor.row = rows[cursor.row], cursor.row + 1
    if ids.width:
        ids.data += ids.width * lower_bound(ids.data, ids.width, row_length(ids), id - ids.base, 0)
    else:
        passed = min((id - ids.base) // 64, row_length(ids))
        ids.data, ids.base = ids.data + 8 * passed, ids.base + 64 * passed
    move_on(cursor, rows)


cdef inline bint holds(Cursor *cursors, const IdList *rows, int number, uint64_t id) noexcept nogil:
    """Whether a key has the id, by its cursors from this one on. Ask in the order of the ids."""
    cdef int balance = 0, held
    cdef size_t bit
    cdef Cursor *cursor
    while number >= 0:
        cursor = &cursors[number]
        if cursor.id <= id:
            if cursor.ids.width or (id - cursor.id) // 8 >= <size_t>(cursor.ids.end - cursor.ids.data):
                seek(cursor, rows, id)
            if cursor.id <= id:
                bit = id - cursor.id
                held = 1 if cursor.ids.width else cursor.ids.data[bit // 8] >> bit % 8 & 1
                balance += -held if cursor.ids.negative else held
        number = cursor.sibling
    return balance > 0


cdef inline size_t id_count(const IdList *ids) noexcept nogil:
    return row_length(ids) if ids.width else loops.count_bits(ids.data, row_length(ids))


cdef long long balance_of(const Cursor *cursor, const IdList *rows) noexcept nogil:
    """The number of its ids; less than nothing, if they are removals."""
    cdef long long count = id_count(&cursor.ids)
    cdef size_t row
    for row in range(cursor.row, cursor.stop):
        count += id_count(&rows[row])
    return -count if cursor.ids.negative else count


def frequencies(tuple runs, tree, keys):
    cdef Table table = table_of(runs, tree)
    cdef Span source = span(keys)
    cdef size_t count = source.size // 8, first = 0, batch, i
    cdef Lists found = Lists(NULL, NULL, 0, 0, 0, 0)
    result = empty(count, I64)
    cdef long long *counts = <long long *>span(result).data
    memset(counts, 0, 8 * count)
    try:
        with nogil:
            while first < count:
                batch = min(count - first, 1024u)
                probe(table, Span(source.data + 8 * first, 8 * batch), &found)
                for i in range(found.count):
                    counts[first + found.cursors[i].key] += balance_of(&found.cursors[i], found.rows)
                first += batch
        return result
    finally:
        free_lists(&found)


cdef int mark_row(uint64_t *bitmap, size_t words, IdList ids) except -1 nogil:
    """Sets the bits of its ids, or clears them if they are removals."""
    cdef size_t length = row_length(&ids), i
    cdef uint64_t id, bits
    for i in range(length):
        if ids.width:
            id = ids.base + load_field(ids.data + i * ids.width, ids.width)
            bits = <uint64_t>1 << id % 64
        else:
            id, bits = ids.base + 64 * i, load64(ids.data + 8 * i)
        if id // 64 >= words:
            damaged("an id is out of range")
        bitmap[id // 64] = bitmap[id // 64] & ~bits if ids.negative else bitmap[id // 64] | bits
    return 0


def holders(tuple runs, tree, keys, size_t words):
    cdef Table table = table_of(runs, tree)
    cdef Span source = span(keys)
    cdef Lists found = Lists(NULL, NULL, 0, 0, 0, 0)
    cdef Cursor *cursor
    cdef size_t run, i, row
    cdef int negative
    result = empty(words, U64)
    cdef uint64_t *bitmap = <uint64_t *>span(result).data
    memset(bitmap, 0, 8 * words)
    try:
        for run in range(table.count):
            probe(Table(table.runs + run, 1, table.tree), source, &found)
            for negative in range(1, -1, -1):  # an id may leave one key and join another
                for i in range(found.count):
                    cursor = &found.cursors[i]
                    if cursor.ids.negative == negative:
                        mark_row(bitmap, words, cursor.ids)
                        for row in range(cursor.row, cursor.stop):
                            mark_row(bitmap, words, found.rows[row])
        return result
    finally:
        free_lists(&found)
