# Probing: finding the id lists of some keys in the runs of a table.

cdef enum:
    SIZES_PER_BLOCK = 1000
    BATCH = 32


cdef class Blocks:
    """Numbered records. Each is looked up once, and checked unless it is flagged as checked."""

    cdef bytes owner
    cdef Span name
    cdef Span *spans
    cdef size_t count
    cdef uint8_t *checked  # or NULL

    cdef int prepare(self, bytes name, size_t count) except -1:
        self.owner, self.name, self.count = name, span(name), count
        if self.name.size > LONGEST_KEY:
            raise ValueError("the name is too long")
        self.spans = <Span *>calloc(count + 1, sizeof(Span))
        if self.spans == NULL:
            raise MemoryError
        return 0

    def __dealloc__(self):
        free(self.spans)

    @cython.final
    cdef inline int load(self, size_t number, void *tree, Span *block) except -1 nogil:
        if number >= self.count:
            damaged("an id is out of range")
        block[0] = self.spans[number]
        # Another thread may be halfway through filling the slot, so test both fields.
        if block.data == NULL or block.size == 0:
            (<Tree>tree).require(self.name, number, block, not (self.checked and self.checked[number]))
            self.spans[number] = block[0]
            if self.checked:
                self.checked[number] = True
        return 0


@cython.final
cdef class Sizes(Blocks):
    cdef uint8_t *classes  # a byte an id, for the vector loops; filled a block at a time
    cdef uint8_t *classified

    def __cinit__(self, bytes name not None, size_t count):
        self.prepare(name, count)
        self.classes = <uint8_t *>resized(NULL, count * (SIZES_PER_BLOCK + 1) + 64)
        self.classified = self.classes + count * SIZES_PER_BLOCK + 64
        memset(self.classified - 64, 0, 64 + count)

    def __dealloc__(self):
        free(self.classes)

    cdef inline const uint8_t *block(self, size_t number, void *tree) except NULL nogil:
        cdef Span block
        self.load(number, tree, &block)
        if block.size != 4 * SIZES_PER_BLOCK:
            damaged("a block of sizes is cut short")
        return block.data

    cdef inline Py_ssize_t size(self, size_t id, void *tree) except -1 nogil:
        return load32(self.block(id // SIZES_PER_BLOCK, tree) + 4 * (id % SIZES_PER_BLOCK))

    cdef int classify(self, size_t start, size_t stop, void *tree) except -1 nogil:
        """Whether `classes` covers these ids. With `tree` it reads what that takes."""
        cdef size_t number
        for number in range(start // SIZES_PER_BLOCK, min((stop - 1) // SIZES_PER_BLOCK + 1, self.count)):
            if not is_published(&self.classified[number]):
                if tree == NULL:
                    return False
                loops.classify(self.classes + number * SIZES_PER_BLOCK, self.block(number, tree), SIZES_PER_BLOCK)
                publish(&self.classified[number])
        return True


@cython.final
cdef class Run(Blocks):
    cdef object owners
    cdef const uint8_t *fences
    cdef uint64_t floor

    def __cinit__(self, bytes name not None, fences, uint64_t floor, checked):
        cdef Span source = span(fences), flags = span(checked, PyBUF_WRITABLE)
        if flags.size < source.size // 8:
            raise ValueError("the arrays do not fit each other")
        self.prepare(name, source.size // 8)
        self.owners, self.fences, self.floor, self.checked = (fences, checked), source.data, floor, flags.data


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


cdef inline void *grown(void *items, size_t *room, size_t count, size_t item_size) except NULL nogil:
    """The array, with room for more than `count` items."""
    if count < room[0]:
        return items
    items = resized(items, (2 * count + 64) * item_size)
    room[0] = 2 * count + 64
    return items


cdef struct Cursor:
    # A place in the ids that one run adds to one key, or removes from it. They may fill many rows.
    IdList ids  # what is left of the current row
    uint64_t id  # the next id; in a bitmap, at most that
    uint32_t row, stop  # the rows to come, in `Lists.rows`
    uint32_t key  # its place in the query
    int sibling, next  # for a ranking: the key's next cursor, and the next that waits for a window

cdef struct Lists:
    IdList *rows
    Cursor *cursors
    size_t row_count, row_room, count, room

cdef struct Lookup:
    uint64_t key
    size_t place, number, row
    Span source
    Block block


cdef void free_lists(Lists *lists) noexcept nogil:
    free(lists.rows)
    free(lists.cursors)


cdef inline int collect(Run run, void *tree, Lookup *lookup, Lists *found) except -1 nogil:
    """Appends the key's lists from `lookup.row` on, into the next blocks if they go on there."""
    cdef Cursor *cursor = NULL
    cdef IdList ids
    while lookup.row < lookup.block.rows and key_at(&lookup.block, lookup.row) == lookup.key:
        open_list(&lookup.block, lookup.row, &ids)
        prefetch(ids.data)
        if cursor == NULL or cursor.ids.negative != ids.negative:
            found.cursors = <Cursor *>grown(found.cursors, &found.room, found.count, sizeof(Cursor))
            cursor, found.count = &found.cursors[found.count], found.count + 1
            cursor.ids, cursor.key, cursor.row = ids, lookup.place, found.row_count
        else:
            found.rows = <IdList *>grown(found.rows, &found.row_room, found.row_count, sizeof(IdList))
            found.rows[found.row_count], found.row_count = ids, found.row_count + 1
        cursor.stop, lookup.row = found.row_count, lookup.row + 1
        if lookup.row == lookup.block.rows and lookup.number + 1 < run.count:
            lookup.number, lookup.row = lookup.number + 1, 0
            run.load(lookup.number, tree, &lookup.source)
            open_block(lookup.source, &lookup.block)
    return 0


cdef int probe_batch(Run run, void *tree, Span keys, size_t first, size_t stop, Lists *found) except -1 nogil:
    """Looks up at most BATCH keys in stages, so that their cache misses overlap."""
    cdef Lookup lookups[BATCH]
    cdef Lookup *lookup
    cdef Block *block
    cdef const uint8_t *guess
    cdef size_t blocks = run.count, active = 0, i
    if blocks == 0:
        return 0
    cdef uint64_t last = load64(run.fences + 8 * (blocks - 1)), fence
    for i in range(first, stop):
        lookup = &lookups[active]
        lookup.key, lookup.place = load64(keys.data + 8 * i), i
        if run.floor <= lookup.key <= last:
            lookup.number, active = interpolate(lookup.key, 0, last, blocks), active + 1
            prefetch(run.fences + 8 * lookup.number)
            prefetch(run.spans + lookup.number)
    for i in range(active if blocks > 1 else 0):
        lookup = &lookups[i]
        lookup.number = lower_bound(run.fences, 8, blocks, lookup.key, lookup.number)
        prefetch(run.spans + lookup.number)
    for i in range(active):
        run.load(lookups[i].number, tree, &lookups[i].source)
        prefetch(lookups[i].source.data)
    for i in range(active):
        lookup, block = &lookups[i], &lookups[i].block
        open_block(lookup.source, block)
        fence = load64(run.fences + 8 * lookup.number)
        lookup.row = interpolate(max(lookup.key, block.first_key), block.first_key, fence, block.rows)
        guess = block.keys + lookup.row * block.key_width
        prefetch(guess - 64)
        prefetch(guess)
        prefetch(guess + 64)
    for i in range(active):
        lookup, block = &lookups[i], &lookups[i].block
        fence = (max(lookup.key, block.first_key) - block.first_key) >> block.key_shift
        lookup.row = lower_bound(block.keys, block.key_width, block.rows, fence, lookup.row)
        if lookup.row < block.rows and key_at(block, lookup.row) == lookup.key:
            prefetch(block.ends + 2 * lookup.row)
    for i in range(active):
        collect(run, tree, &lookups[i], found)
    return 0


cdef struct Table:
    void **runs  # each a Run, oldest first
    size_t count
    void *tree


cdef Table table_of(tuple runs, tree) except *:
    """Valid while both arguments live."""
    if not isinstance(tree, Tree):
        raise TypeError("expected a Tree")
    for run in runs:
        <Run?>run
    return Table(<void **>PySequence_Fast_ITEMS(runs), len(runs), <void *>tree)


cdef int probe(Table table, Span keys, Lists *found) except -1 nogil:
    """Replaces what was found with a cursor at the start of each of the keys' lists."""
    cdef size_t count = keys.size // 8, run, batch, i
    found.count = found.row_count = 0
    for run in range(table.count):
        for batch in range((count + BATCH - 1) // BATCH):
            i = batch * BATCH
            probe_batch(<Run>table.runs[run], table.tree, keys, i, min(i + BATCH, count), found)
    for i in range(found.count):
        found.cursors[i].id = first_id(&found.cursors[i].ids)
    return 0


cdef inline uint64_t first_id(const IdList *ids) noexcept nogil:
    return ids.base + (load_field(ids.data, ids.width) if ids.width else 0)
