# Joining: the exact Jaccard join, by prefix filtering. lshdb.kernels.reference.joining has the method.

cdef enum:
    FARTHEST = (1 << 24) - 1  # as in the twin
    COLUMN_BITS = 0xFFF << 8
    BINDING = 0x2545F491
    FOOTPRINT_WORDS = 4
    GRADES = 64
    LOOK_AHEAD = 24  # counters that are on their way into the cache


cdef Py_ssize_t hash_cells(
    Sources cells, size_t row, Span salts, bint needs_first, bint binds, Memory hashes
) except -1 nogil:
    """Appends the row's hashes, and returns their count."""
    cdef size_t start = hashes.used, columns = salts.size // 8, total = 0, filled = 0, column, count, i
    cdef uint64_t bond = 0
    cdef uint64_t *runs = NULL
    for column in range(columns):
        count = hash_in_order(cells.spans[cells.count // columns * column + row], hashes, &cells.scratch)
        if needs_first and column == count == 0:
            break
        runs = <uint64_t *>(hashes.room.data + start)
        for i in range(total, total + count):
            runs[i] = runs[i] & ~<uint64_t>COLUMN_BITS ^ load64(salts.data + 8 * column)
        bond += runs[total] if count == 1 else 0
        total, filled = total + count, filled + (count > 0)
    for i in range(total if binds and filled > 1 else 0):
        runs[i] ^= bond * <uint64_t>BINDING & ~<uint64_t>COLUMN_BITS
    return total


def hash_rows(sources, salts, bint needs_first, bint binds):
    cdef Sources cells = Sources(sources)
    cdef Rows sets = Rows(), sequences = Rows()
    cdef Span marks = span(salts)
    cdef size_t columns = marks.size // 8, row, total, count
    if columns == 0 or cells.count % columns:
        raise ValueError("the arrays do not fit each other")
    with nogil:
        sets.values.spare(2 * cells.total)
        for row in range(cells.count // columns):
            total = hash_cells(cells, row, marks, needs_first, binds, sequences.values)
            count = sort_distinct(
                <uint64_t *>sequences.values.spare(0) - total, total,
                <uint64_t *>sets.values.spare(8 * total + 8), &cells.scratch.slots,
            )
            sets.values.used += 8 * count
            sequences.values.used -= 8 * total if total <= 2 * count else 0
            sets.end_row()
            sequences.end_row()
    return sets.ragged(), sequences.ragged()


cdef inline size_t slot_of(uint64_t hash, size_t slots) noexcept nogil:
    return (hash >> 32) * slots >> 32


def count_hashes(const uint64_t[::1] hashes, uint16_t[::1] counts, size_t part, size_t parts):
    cdef size_t slots = len(counts), total = len(hashes), at = 0, held, slot, i
    cdef size_t first = slots * part // parts, width = slots * (part + 1) // parts - first
    cdef uint32_t ours[4096]
    with nogil:
        while at < total:
            held = 0
            for i in range(at, min(at + 4096, total)):
                ours[held] = slot = slot_of(hashes[i], slots)
                held += slot - first < width
            for i in range(held):
                prefetch(&counts[ours[min(i + LOOK_AHEAD, held - 1)]])
                counts[ours[i]] += counts[ours[i]] != 0xFFFF
            at += 4096


cdef inline int grade_of(uint32_t count) noexcept nogil:
    cdef int shift = max(bit_length(count) - 3, 0)
    return 4 * shift + (count >> shift)


cdef inline size_t prefix_length(size_t size, double threshold) noexcept nogil:
    cdef size_t length = min(size, <size_t>((1 - threshold) * size) + 2)
    while length and <double>(size - length + 1) / size < threshold:
        length -= 1
    return length


cdef inline uint64_t prefix_key(uint64_t hash, size_t size, size_t place, double threshold) noexcept nogil:
    cdef double reach = (size - place) * (1 + threshold) / threshold - size + 0.01
    return (hash | FARTHEST) - <uint64_t>min(reach, <double>FARTHEST)


cdef size_t write_prefix(
    const uint64_t *hashes, size_t size, const uint16_t *counts, size_t slots, double threshold,
    uint8_t *grades, uint64_t *keys,
) noexcept nogil:
    """A counting sort by grade, of which only the front is written. Returns how many keys."""
    cdef size_t length = prefix_length(size, threshold), alone = 0, place = 0, i
    cdef uint32_t places[GRADES]
    for i in range(size):
        prefetch(counts + slot_of(hashes[min(i + LOOK_AHEAD, size - 1)], slots))
        grades[i] = grade_of(counts[slot_of(hashes[i], slots)])
        alone += grades[i] <= 1
        if alone == length:
            return 0
    memset(places, 0, sizeof(places))
    for i in range(size):
        places[grades[i]] += 1
    for i in range(<size_t>GRADES):
        places[i], place = place, place + places[i]
    for i in range(size):
        place = places[grades[i]]
        places[grades[i]] += 1
        if alone <= place < length:
            keys[place - alone] = prefix_key(hashes[i], size, place, threshold)
    return length - min(alone, length)


def cut_prefixes(const uint64_t[::1] hashes, const uint64_t[::1] bounds, const uint16_t[::1] counts,
                 double threshold):
    cdef size_t sets = len(bounds) - 1, room = 0, largest = 0, used = 0, size, i, at
    for i in range(sets):
        if not bounds[i] <= bounds[i + 1] <= <size_t>len(hashes):
            raise ValueError("the arrays do not fit each other")
        size = bounds[i + 1] - bounds[i]
        room, largest = room + prefix_length(size, threshold), max(largest, size)
    found, counted = empty(room + 1, U64), empty(sets, U32)
    marks, scratch = empty(sets * FOOTPRINT_WORDS, U64), empty(largest + 1, BOOL)
    cdef uint64_t *keys = <uint64_t *>span(found).data
    cdef uint64_t *footprint = <uint64_t *>span(marks).data
    cdef uint32_t *lengths = <uint32_t *>span(counted).data
    cdef uint8_t *grades = span(scratch).data
    with nogil:
        memset(footprint, 0, 8 * FOOTPRINT_WORDS * sets)
        for i in range(sets):
            size, lengths[i] = bounds[i + 1] - bounds[i], 0
            if size:
                lengths[i] = write_prefix(
                    &hashes[bounds[i]], size, &counts[0], counts.shape[0], threshold, grades, keys + used
                )
            if lengths[i]:
                for at in range(bounds[i], bounds[i + 1]):
                    footprint[hashes[at] >> 6 & (FOOTPRINT_WORDS - 1)] ^= <uint64_t>1 << (hashes[at] & 63)
            used, footprint = used + lengths[i], footprint + FOOTPRINT_WORDS
    return found[:used], counted, marks


cdef inline int bits_apart(const uint64_t *ours, const uint64_t *theirs) noexcept nogil:
    """Between two footprints; 256 counts as 0. The words share the last steps of a bit count."""
    cdef uint64_t ones = 0x0101010101010101, total = 0, bits
    cdef int word
    for word in range(<int>FOOTPRINT_WORDS):
        bits = ours[word] ^ theirs[word]
        bits -= bits >> 1 & 0x55 * ones
        bits = (bits & 0x33 * ones) + (bits >> 2 & 0x33 * ones)
        total += (bits + (bits >> 4)) & 0x0F * ones
    return total * ones >> 56


cdef inline size_t shared_if_enough(
    const uint64_t *ours, size_t size, const uint64_t *theirs, size_t other, size_t need
) noexcept nogil:
    """The overlap of two sorted sets; or less, once it cannot come to `need`."""
    cdef size_t shared = 0, i = 0, at = 0
    cdef uint64_t left, right
    if size == other and memcmp(ours, theirs, 8 * size) == 0:
        return size
    while i < size and at < other and shared + min(size - i, other - at) >= need:
        left, right = ours[i], theirs[at]
        shared += left == right
        i += left <= right
        at += right <= left
    return shared


@cython.final
@cython.initializedcheck(False)
cdef class Partners:
    cdef const uint64_t[::1] hashes, bounds, prefixes, prefix_bounds, footprints, keys, buckets
    cdef const uint32_t[::1] ids
    cdef uint32_t[::1] hops
    cdef double threshold, share  # two sets need `share` of their sizes' sum in common

    cdef const uint8_t *skip
    cdef uint64_t *seen  # a bit for each set, on while it is among the `tried`
    cdef Match *tried  # this query's candidates, after the matches of the queries before it
    cdef size_t count, room

    def __cinit__(self, table):
        self.hashes, self.bounds, self.footprints = table.hashes, table.bounds, table.footprints
        self.prefixes, self.prefix_bounds = table.prefixes, table.prefix_bounds
        self.keys, self.ids, self.buckets, self.hops = table.keys, table.ids, table.buckets, table.hops
        self.threshold, self.share = table.threshold, table.threshold / (1 + table.threshold)
        self.seen = <uint64_t *>calloc(len(self.bounds) // 64 + 1, 8)
        if self.seen == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.seen)
        free(self.tried)

    cdef inline size_t list_start(self, uint64_t lowest) noexcept nogil:
        cdef size_t bucket = slot_of(lowest, self.buckets.shape[0] - 1)
        cdef size_t low = self.buckets[bucket], high = self.buckets[bucket + 1], middle
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.keys[middle] < lowest else (low, middle)
        return low

    cdef inline size_t hop(self, size_t at, uint64_t highest) noexcept nogil:
        """Passes the skipped sets from here on, and notes how many for the next visit."""
        cdef size_t start = at
        while at < <size_t>self.keys.shape[0] and self.keys[at] <= highest and self.skip[self.ids[at]]:
            at += 1 + self.hops[at]
        if at - start > 4:
            self.hops[start] = min(at - start - 1, <size_t>REMOVED)
        return at

    cdef inline bint is_near(self, size_t id, size_t size, size_t other) noexcept nogil:
        cdef const uint64_t *ours = &self.footprints[FOOTPRINT_WORDS * id]
        cdef const uint64_t *theirs = &self.footprints[FOOTPRINT_WORDS * other]
        cdef long long sizes = size + self.bounds[other + 1] - self.bounds[other]
        return bits_apart(ours, theirs) <= (1 - 2 * self.share) * sizes + 0.01

    cdef int measure(self, size_t id, size_t size, size_t other, size_t reach) except -1 nogil:
        """Notes the other set as tried, if it is new and within reach. 1 if it matches."""
        cdef size_t theirs = self.bounds[other + 1] - self.bounds[other], shared
        if min(theirs, <size_t>FARTHEST) > reach or self.seen[other // 64] >> other % 64 & 1:
            return 0
        cdef size_t need = <size_t>(self.share * (size + theirs) + 0.99)
        if self.count == self.room:
            self.tried = <Match *>resized(self.tried, (2 * self.room + 64) * sizeof(Match))
            self.room = 2 * self.room + 64
        shared = shared_if_enough(
            &self.hashes[self.bounds[id]], size, &self.hashes[self.bounds[other]], theirs, need
        )
        self.tried[self.count] = Match(score(JACCARD, shared, size, theirs), other, shared, theirs)
        self.seen[other // 64] |= <uint64_t>1 << other % 64
        self.count += 1
        return self.tried[self.count - 1].score >= self.threshold

    cdef int try_lists(self, size_t id, size_t least, bint one) except -1 nogil:
        """Measures the sets from `least` on that share a key within both reaches; or until `one`."""
        cdef size_t size = self.bounds[id + 1] - self.bounds[id], i, at, other
        cdef uint64_t key, highest
        for i in range(self.prefix_bounds[id], self.prefix_bounds[id + 1]):
            key = self.prefixes[i]
            highest = (key | FARTHEST) - min(size, <size_t>FARTHEST)
            at = self.list_start((key | FARTHEST) - FARTHEST)
            while at < <size_t>self.keys.shape[0] and self.keys[at] <= highest:
                other = self.ids[at]
                if self.skip != NULL and self.skip[other]:
                    at = self.hop(at, highest)
                    continue
                if self.is_near(id, size, other) and other >= least and other != id:
                    if self.measure(id, size, other, ~key & FARTHEST) and one:
                        return 0
                at += 1
        return 0

    cdef int gather(self, size_t id, size_t least, bint one) except -1 nogil:
        """Appends the set's matches, best first."""
        cdef size_t first = self.count, kept = self.count, i
        if id + 1 >= <size_t>self.bounds.shape[0]:
            with gil:
                raise ValueError("the arrays do not fit each other")
        self.try_lists(id, least, one)
        for i in range(first, self.count):
            self.seen[self.tried[i].id // 64] = 0
            if self.tried[i].score >= self.threshold:
                self.tried[kept], kept = self.tried[i], kept + 1
        self.count = kept
        if kept > first:
            sort_best_first(self.tried + first, kept - first)
        return 0

    cdef list listed(self, size_t first, size_t stop):
        return [(match.score, match.id, match.overlap, match.size) for match in self.tried[first:stop]]

    def any(self, const uint32_t[::1] ids):
        result = empty(len(ids), BOOL)
        cdef uint8_t *found = span(result).data
        cdef Py_ssize_t i
        self.skip = NULL
        with nogil:
            for i in range(ids.shape[0]):
                self.count = 0
                self.gather(ids[i], 0, True)
                found[i] = self.count
        return result

    def later(self, const uint32_t[::1] ids, size_t enough):
        cdef uint64_t[::1] ends = empty(len(ids) + 1, U64)
        cdef Py_ssize_t done = 0, i
        self.skip, self.count, ends[0] = NULL, 0, 0
        with nogil:
            while done < ids.shape[0] and self.count < enough:
                self.gather(ids[done], ids[done] + 1, False)
                done += 1
                ends[done] = self.count
        return [self.listed(ends[i], ends[i + 1]) for i in range(done)]

    def remaining(self, size_t id, skip):
        cdef Span flags = span(skip)
        if flags.size + 1 < <size_t>self.bounds.shape[0]:
            raise ValueError("the arrays do not fit each other")
        self.skip, self.count = flags.data, 0
        self.gather(id, 0, False)
        return self.listed(0, self.count)
