# Probing: finding the id lists of some keys in the runs of a table.

@cython.final
cdef class Blocks:
    cdef object name
    cdef Span *spans
    cdef size_t count
    cdef dict owners

    def __cinit__(self, name, size_t count):
        self.name, self.count, self.owners = name, count, {}
        self.spans = <Span *>calloc(count + 1, sizeof(Span))
        if self.spans == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.spans)

    cdef inline int load(self, size_t number, void *fetch, Span *block) except -1 nogil:
        if number >= self.count:
            damaged("an id is out of range")
        block[0] = self.spans[number]
        # Another thread may be halfway through filling the slot, so test both fields.
        if block.data == NULL or block.size == 0:
            self.fill(number, fetch, block)
        return 0

    # Apart from `load`, because a function with a Python local takes the GIL at every return.
    cdef int fill(self, size_t number, void *fetch, Span *block) except -1 with gil:
        owner = self.owners.setdefault(number, (<object>fetch)(self.name, number))
        self.spans[number] = block[0] = span(owner)
        return 0


@cython.final
cdef class Run:
    cdef Blocks blocks
    cdef object owner
    cdef const uint8_t *fences

    def __cinit__(self, name, fences):
        cdef Span source = span(fences)
        self.blocks, self.owner, self.fences = Blocks(name, source.size // 8), fences, source.data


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


cdef struct Lists:
    IdList *items
    size_t count, room

cdef struct Lookup:
    uint64_t key
    size_t number, row
    Span source
    Block block

cdef enum:
    BATCH = 16


cdef inline int collect(Run run, void *fetch, Lookup *lookup, Lists *found) except -1 nogil:
    """Appends the key's lists from `lookup.row` on, into the next blocks if they go on there."""
    while lookup.row < lookup.block.rows and key_at(&lookup.block, lookup.row) == lookup.key:
        if found.count == found.room:
            found.room = 2 * found.room + 256
            found.items = <IdList *>resized(found.items, found.room * sizeof(IdList))
        open_list(&lookup.block, lookup.row, &found.items[found.count])
        prefetch(found.items[found.count].data)
        found.count, lookup.row = found.count + 1, lookup.row + 1
        if lookup.row == lookup.block.rows and lookup.number + 1 < run.blocks.count:
            lookup.number, lookup.row = lookup.number + 1, 0
            run.blocks.load(lookup.number, fetch, &lookup.source)
            open_block(lookup.source, &lookup.block)
    return 0


cdef int probe(Run run, void *fetch, const uint8_t *keys, size_t count, Lists *found) except -1 nogil:
    """Looks up at most BATCH keys in stages, so that their cache misses overlap."""
    cdef Lookup lookups[BATCH]
    cdef Lookup *lookup
    cdef Block *block
    cdef size_t blocks = run.blocks.count, active = 0, i
    if blocks == 0:
        return 0
    cdef uint64_t last = load64(run.fences + 8 * (blocks - 1)), fence
    for i in range(count):
        lookup = &lookups[active]
        lookup.key, lookup.number = load64(keys + 8 * i), 0
        if lookup.key <= last:
            if blocks > 1:
                lookup.row = interpolate(lookup.key, 0, last, blocks)
                lookup.number = lower_bound(run.fences, 8, blocks, lookup.key, lookup.row)
            run.blocks.load(lookup.number, fetch, &lookup.source)
            prefetch(lookup.source.data)
            active += 1
    for i in range(active):
        lookup, block = &lookups[i], &lookups[i].block
        open_block(lookup.source, block)
        fence = load64(run.fences + 8 * lookup.number)
        lookup.row = interpolate(max(lookup.key, block.first_key), block.first_key, fence, block.rows)
        prefetch(block.keys + lookup.row * block.key_width)
        prefetch(block.ends + 2 * lookup.row)
    for i in range(active):
        lookup, block = &lookups[i], &lookups[i].block
        fence = (max(lookup.key, block.first_key) - block.first_key) >> block.key_shift
        lookup.row = lower_bound(block.keys, block.key_width, block.rows, fence, lookup.row)
        prefetch(block.ends + 2 * lookup.row)
    for i in range(active):
        collect(run, fetch, &lookups[i], found)
    return 0
