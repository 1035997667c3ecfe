# Probing: finds the posting lists of some keys in the runs of a table.
#
# Uses base: arrays, bits, errors, memory, sorting
# Uses storage: blocks, cursors, groups, runs

cdef enum:
    PROBE_BATCH = 32  # keys that are looked up together
    MOST_SPARE_BYTES = 32 << 20  # that stay allocated for the next ranking's lists
    UNPLACED = -1  # as a row's width: its `data` and `end` are still offsets in `unpacked`


cdef struct ProbedLists:
    # The result of a probe: `count` cursors, and the rows after the first of each.
    PostingRow *rows
    PostingCursor *cursors
    size_t row_count, row_room, count, room
    Allocation unpacked  # the lists that were found in groups, as u32
    size_t unpacked_bytes

cdef struct KeyLookup:
    # The search for one key in one run, as it goes through the stages of `probe_batch`.
    uint64_t key
    size_t place  # of the key in the query
    size_t number, row  # the block and the row in it: first a guess, then the answer
    ByteSpan source
    BlockView block


cdef inline ProbedLists no_lists() noexcept nogil:
    """Returns an empty result, for `probe` to fill and `free_lists` to free."""
    return ProbedLists(NULL, NULL, 0, 0, 0, 0, Allocation(NULL, 0), 0)


cdef void free_lists(ProbedLists *lists) noexcept nogil:
    """Frees the memory of a probe's result."""
    free(lists.rows)
    free(lists.cursors)
    free(lists.unpacked.data)


# A large query fills megabytes, and the page faults of fresh memory would be a quarter of its time.
cdef ProbedLists spare_lists = no_lists()  # guarded by the GIL


cdef inline size_t held_bytes(const ProbedLists *lists) noexcept:
    """Returns the size of the memory of a probe's result."""
    return (
        lists.row_room * sizeof(PostingRow) + lists.room * sizeof(PostingCursor)
        + lists.unpacked.size
    )


cdef ProbedLists take_spare_lists() noexcept:
    """Returns a result for `probe` to fill, with the memory that `recycle_lists` has kept."""
    global spare_lists
    cdef ProbedLists lists = spare_lists
    spare_lists = no_lists()
    return lists


cdef void recycle_lists(ProbedLists lists) noexcept:
    """Keeps the memory of a probe's result, or frees it if it is too large or more is kept."""
    global spare_lists
    if held_bytes(&spare_lists) < held_bytes(&lists) <= MOST_SPARE_BYTES:
        lists, spare_lists = spare_lists, lists
    free_lists(&lists)


cdef inline PostingCursor *new_cursor(
    ProbedLists *found, PostingRow ids, size_t place
) except NULL nogil:
    """Appends and returns a cursor with one row, for the key at this place in the query."""
    found.cursors = <PostingCursor *>grow_array(
        found.cursors, &found.room, found.count, sizeof(PostingCursor)
    )
    cdef PostingCursor *cursor = &found.cursors[found.count]
    cursor.ids, cursor.key, found.count = ids, place, found.count + 1
    cursor.row = cursor.stop = found.row_count
    return cursor


cdef inline int collect_from_group(
    GroupReader group, const KeyLookup *lookup, ProbedLists *found
) except -1 nogil:
    """Unpacks the key's list, if the group has one, and appends a cursor for it."""
    cdef uint64_t key = lookup.key
    while group.key > key and next_list(&group):
        pass
    if group.key != key:
        return 0
    cdef size_t start = found.unpacked_bytes, stop = start + 4 * list_length(&group)
    cdef uint8_t *target = reserve(&found.unpacked, stop) + start
    unpack_list(&group, lookup.block.first_id, <uint32_t *>target, 1)
    found.unpacked_bytes = stop
    new_cursor(
        found, PostingRow(<uint8_t *>start, <uint8_t *>stop, 0, UNPLACED, False), lookup.place
    )
    return 0


cdef inline int collect_lists(
    Run run, void *tree, KeyLookup *lookup, ProbedLists *found
) except -1 nogil:
    """Appends the key's rows from `lookup.row` on, going into the next blocks if they do.

    Its additions get one cursor, and its removals another.
    """
    cdef PostingCursor *cursor = NULL
    cdef PostingRow ids
    cdef GroupReader group
    if lookup.row == lookup.block.rows:
        return 0
    while True:
        if open_row(&lookup.block, lookup.row, &ids, &group):
            collect_from_group(group, lookup, found)
            cursor = NULL
        elif key_at(&lookup.block, lookup.row) != lookup.key:
            return 0
        elif cursor == NULL or cursor.ids.negative != ids.negative:
            prefetch(ids.data)
            cursor = new_cursor(found, ids, lookup.place)
        else:
            prefetch(ids.data)
            found.rows = <PostingRow *>grow_array(
                found.rows, &found.row_room, found.row_count, sizeof(PostingRow)
            )
            found.rows[found.row_count], found.row_count = ids, found.row_count + 1
            cursor.stop = found.row_count
        lookup.row += 1
        if lookup.row == lookup.block.rows:
            if lookup.number + 1 == run.count or load64(run.fences + 8 * lookup.number) > lookup.key:
                return 0
            lookup.number, lookup.row = lookup.number + 1, 0
            run.load(lookup.number, tree, &lookup.source)
            open_block(lookup.source, &lookup.block)
        if key_at(&lookup.block, lookup.row) != lookup.key:
            return 0


cdef inline size_t find_blocks(
    Run run, ByteSpan keys, size_t first, size_t stop, KeyLookup *lookups
) noexcept nogil:
    """Starts a lookup for each key that is in the run's range, and returns their number.

    Each is given the number of the first block that could hold its key.
    """
    cdef KeyLookup *lookup
    cdef size_t blocks = run.count, active = 0, i
    cdef uint64_t last = load64(run.fences + 8 * (blocks - 1))
    for i in range(first, stop):
        lookup = &lookups[active]
        lookup.key, lookup.place = load64(keys.data + 8 * i), i
        if run.floor <= lookup.key <= last:
            lookup.number = interpolate(lookup.key, 0, last, blocks)
            prefetch(run.fences + 8 * lookup.number)
            prefetch(run.spans + lookup.number)
            active += 1
    if blocks > 1:
        for i in range(active):
            lookup = &lookups[i]
            lookup.number = lower_bound(run.fences, 8, blocks, lookup.key, lookup.number)
            prefetch(run.spans + lookup.number)
    return active


cdef inline int guess_row(Run run, KeyLookup *lookup) except -1 nogil:
    """Opens the lookup's block, guesses the key's row, and prefetches the keys around that."""
    cdef BlockView *block = &lookup.block
    open_block(lookup.source, block)
    cdef uint64_t fence = load64(run.fences + 8 * lookup.number)
    lookup.row = interpolate(max(lookup.key, block.first_key), block.first_key, fence, block.rows)
    cdef const uint8_t *guess = block.keys + lookup.row * block.key_width
    prefetch(guess - 48)
    prefetch(guess + 48)
    prefetch(guess)
    prefetch(block.ends + 2 * lookup.row)
    return 0


cdef inline void find_row(KeyLookup *lookup) noexcept nogil:
    """Moves from the guessed row to the first that could have the key, and prefetches its end."""
    cdef const BlockView *block = &lookup.block
    cdef uint64_t field = (max(lookup.key, block.first_key) - block.first_key) >> block.key_shift
    lookup.row = lower_bound(block.keys, block.key_width, block.rows, field, lookup.row)
    prefetch(block.ends + 2 * lookup.row)


cdef inline void prefetch_group(const KeyLookup *lookup) noexcept nogil:
    """Prefetches as much of the lookup's row as most groups take."""
    cdef const uint8_t *start = lookup.block.lists + row_start(&lookup.block, lookup.row)
    cdef size_t line
    for line in range(4):
        prefetch(start + 64 * line)


cdef int probe_batch(
    Run run, void *tree, ByteSpan keys, size_t first, size_t stop, ProbedLists *found
) except -1 nogil:
    """Appends cursors for the keys from `first` to `stop`, at most PROBE_BATCH, in one run.

    All keys go through each stage before the next begins, so that their cache misses overlap.
    """
    cdef KeyLookup lookups[PROBE_BATCH]
    if run.count == 0:
        return 0
    cdef size_t active = find_blocks(run, keys, first, stop, lookups), i
    for i in range(active):
        run.load(lookups[i].number, tree, &lookups[i].source)
        prefetch(lookups[i].source.data)
    for i in range(active):
        guess_row(run, &lookups[i])
    for i in range(active):
        find_row(&lookups[i])
    for i in range(active):
        prefetch_group(&lookups[i])
    for i in range(active):
        collect_lists(run, tree, &lookups[i], found)
    return 0


cdef int probe(RunTable table, ByteSpan keys, ProbedLists *found) except -1 nogil:
    """Replaces the contents of `found` with a cursor at the start of each list of the u64 keys."""
    cdef size_t count = keys.size // 8, run, batch, i
    cdef PostingRow *ids
    found.count = found.row_count = 0
    found.unpacked_bytes = 8  # `load_field` reads before a field
    for run in range(table.count):
        for batch in range((count + PROBE_BATCH - 1) // PROBE_BATCH):
            i = batch * PROBE_BATCH
            probe_batch(
                <Run>table.runs[run], table.tree, keys, i, min(i + PROBE_BATCH, count), found
            )
    for i in range(found.count):
        ids = &found.cursors[i].ids
        if ids.width == UNPLACED:  # only now can the unpacked lists no longer move
            ids.data = found.unpacked.data + <size_t>ids.data
            ids.end, ids.width = found.unpacked.data + <size_t>ids.end, 4
        found.cursors[i].id = row_first_id(ids)
    return 0


cdef long long count_allowed(PostingRow ids, ByteSpan allowed) except -1 nogil:
    """Returns how many of the row's ids are in the bitmap."""
    cdef size_t i
    cdef uint64_t id, bits
    cdef long long count = 0
    for i in range(row_length(&ids)):
        id = ids.base + (load_field(ids.data + i * ids.width, ids.width) if ids.width else 64 * i)
        if id // 64 >= allowed.size // 8:
            raise_damaged("an id is out of range")
        bits = load64(allowed.data + id // 64 * 8)
        count += bits >> id % 64 & 1 if ids.width else bit_count(bits & load64(ids.data + 8 * i))
    return count


cdef int count_ids(
    const ProbedLists *found, size_t number, ByteSpan allowed, long long *total
) except -1 nogil:
    """Adds a cursor's number of ids to the total, or takes it off if they are removals.

    Only those in the bitmap count, unless it has no data.
    """
    cdef const PostingCursor *cursor = &found.cursors[number]
    cdef size_t row
    if allowed.data == NULL:
        total[0] += net_id_count(cursor, found.rows)
        return 0
    cdef long long count = count_allowed(cursor.ids, allowed)
    for row in range(cursor.row, cursor.stop):
        count += count_allowed(found.rows[row], allowed)
    total[0] += -count if cursor.ids.negative else count
    return 0


def frequencies(tuple runs, tree, keys, allowed=None):
    """Returns the number of ids that each key leads to; given a bitmap, of those in it."""
    cdef RunTable table = table_of(runs, tree)
    cdef ByteSpan source = span(keys), bits = ByteSpan(NULL, 0)
    if allowed is not None:
        bits = span(allowed)
    cdef size_t count = source.size // 8, first = 0, batch, i
    cdef ProbedLists found = no_lists()
    result = empty(count, I64)
    cdef long long *counts = <long long *>span(result).data
    memset(counts, 0, 8 * count)
    try:
        with nogil:
            while first < count:
                batch = min(count - first, 1024u)
                probe(table, ByteSpan(source.data + 8 * first, 8 * batch), &found)
                for i in range(found.count):
                    count_ids(&found, i, bits, &counts[first + found.cursors[i].key])
                first += batch
        return result
    finally:
        free_lists(&found)


cdef int mark_row(uint64_t *bitmap, size_t words, PostingRow ids) except -1 nogil:
    """Sets the bit of each id in the row, or clears it if they are removals."""
    cdef size_t length = row_length(&ids), i
    cdef uint64_t id, bits
    for i in range(length):
        if ids.width:
            id = ids.base + load_field(ids.data + i * ids.width, ids.width)
            bits = <uint64_t>1 << id % 64
        else:
            id, bits = ids.base + 64 * i, load64(ids.data + 8 * i)
        if id // 64 >= words:
            raise_damaged("an id is out of range")
        if ids.negative:
            bitmap[id // 64] &= ~bits
        else:
            bitmap[id // 64] |= bits
    return 0


cdef int mark_lists(
    uint64_t *bitmap, size_t words, const ProbedLists *found, bint removals
) except -1 nogil:
    """Applies to the bitmap either all the removals that were found, or all the additions."""
    cdef const PostingCursor *cursor
    cdef size_t i, row
    for i in range(found.count):
        cursor = &found.cursors[i]
        if cursor.ids.negative == removals:
            mark_row(bitmap, words, cursor.ids)
            for row in range(cursor.row, cursor.stop):
                mark_row(bitmap, words, found.rows[row])
    return 0


def holders(tuple runs, tree, keys, size_t words):
    """Returns a bitmap of `words` words, of the ids that any of the sorted keys leads to.

    No id may have two of the keys at once.
    """
    cdef RunTable table = table_of(runs, tree)
    cdef ByteSpan source = span(keys)
    cdef ProbedLists found = no_lists()
    cdef size_t run
    result = empty(words, U64)
    cdef uint64_t *bitmap = <uint64_t *>span(result).data
    memset(bitmap, 0, 8 * words)
    try:
        for run in range(table.count):
            probe(RunTable(table.runs + run, 1, table.tree), source, &found)
            # Removals go first, since an id may leave one key and join another.
            mark_lists(bitmap, words, &found, True)
            mark_lists(bitmap, words, &found, False)
        return result
    finally:
        free_lists(&found)
