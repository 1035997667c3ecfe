# Finds the sets that reach a Jaccard threshold with a given one, from a table of prefixes.
#
# A candidate shares a prefix key. It must pass a filter on size and position, and one on the two
# sets' footprints (256-bit parity sketches), before its overlap is counted. Neither loses a match.
#
# Uses base: arrays, errors, memory, scores, sorting
# Uses join: prefixes

cdef inline int bits_apart(const uint64_t *ours, const uint64_t *theirs) noexcept nogil:
    """Returns the number of bits in which two footprints differ, but 0 for all 256.

    Their sets differ in at least that many elements. The words share the last steps of a bit count.
    """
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
    """Returns the overlap of two sorted sets, or a lesser number once it cannot come to `need`."""
    cdef size_t shared = 0, i = 0, at = 0
    cdef uint64_t left, right
    if size == other and memcmp(ours, theirs, 8 * size) == 0:
        return size
    while i < size and at < other and shared + min(size - i, other - at) >= need:
        left, right = ours[i], theirs[at]
        # A merge without branches, which would be mispredicted half the time.
        shared += left == right
        i += left <= right
        at += right <= left
    return shared


@cython.final
@cython.initializedcheck(False)
cdef class Partners:
    """Finds the other sets that reach the threshold with a set, best first. For one thread.

    It reads a `PrefixTable`, whose arrays it holds under the same names.
    """
    cdef const uint64_t[::1] hashes, bounds, prefixes, prefix_bounds, footprints, keys, buckets
    cdef const uint32_t[::1] ids
    cdef uint32_t[::1] hops
    cdef double threshold, share  # two sets need `share` of their sizes' sum in common

    cdef const uint8_t *skip  # a flag for each set to leave out; or NULL
    cdef uint64_t *seen  # a bit for each set, on while it is among the `tried`
    cdef ScoredId *tried  # this query's candidates, after the matches of the queries before it
    cdef size_t count, room

    def __cinit__(self, table):
        self.hashes, self.bounds, self.footprints = table.hashes, table.bounds, table.footprints
        self.prefixes, self.prefix_bounds = table.prefixes, table.prefix_bounds
        self.keys, self.ids = table.keys, table.ids
        self.buckets, self.hops = table.buckets, table.hops
        self.threshold, self.share = table.threshold, table.threshold / (1 + table.threshold)
        self.seen = <uint64_t *>calloc(len(self.bounds) // 64 + 1, 8)
        if self.seen == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.seen)
        free(self.tried)

    cdef inline size_t list_start(self, uint64_t lowest) noexcept nogil:
        """Returns the index of the first of the table's sorted keys that is `lowest` or more."""
        cdef size_t bucket = slot_of(lowest, self.buckets.shape[0] - 1)
        cdef size_t low = self.buckets[bucket], high = self.buckets[bucket + 1], middle
        while low < high:
            middle = (low + high) // 2
            if self.keys[middle] < lowest:
                low = middle + 1
            else:
                high = middle
        return low

    cdef inline size_t hop(self, size_t at, uint64_t highest) noexcept nogil:
        """Returns the first index from `at` on whose set is not skipped, or whose key is too high.

        A long hop is noted for the next visit, so that many copies of a set take linear time.
        """
        cdef size_t start = at
        while (
            at < <size_t>self.keys.shape[0] and self.keys[at] <= highest and self.skip[self.ids[at]]
        ):
            at += 1 + self.hops[at]
        if at - start > 4:
            self.hops[start] = min(at - start - 1, <size_t>REMOVED)
        return at

    cdef inline bint is_near(self, size_t id, size_t size, size_t other) noexcept nogil:
        """Returns whether the footprints allow the set `id`, of this size, to match the other."""
        cdef const uint64_t *ours = &self.footprints[FOOTPRINT_WORDS * id]
        cdef const uint64_t *theirs = &self.footprints[FOOTPRINT_WORDS * other]
        cdef long long sizes = size + self.bounds[other + 1] - self.bounds[other]
        return bits_apart(ours, theirs) <= (1 - 2 * self.share) * sizes + 0.01

    cdef int measure(self, size_t id, size_t size, size_t other, size_t reach) except -1 nogil:
        """Counts the overlap with the other set, notes it in `tried`, and returns whether it
        matches.

        A set that was already tried, or is larger than `reach`, is passed over.
        """
        cdef size_t theirs = self.bounds[other + 1] - self.bounds[other], shared
        if min(theirs, <size_t>MAX_REACH) > reach or self.seen[other // 64] >> other % 64 & 1:
            return 0
        cdef size_t need = <size_t>(self.share * (size + theirs) + 0.99)
        self.tried = <ScoredId *>grow_array(self.tried, &self.room, self.count, sizeof(ScoredId))
        shared = shared_if_enough(
            &self.hashes[self.bounds[id]], size, &self.hashes[self.bounds[other]], theirs, need
        )
        self.tried[self.count] = ScoredId(
            score(JACCARD, shared, size, theirs), other, shared, theirs
        )
        self.seen[other // 64] |= <uint64_t>1 << other % 64
        self.count += 1
        return self.tried[self.count - 1].score >= self.threshold

    cdef int try_lists(self, size_t id, size_t least, bint stop_at_first) except -1 nogil:
        """Measures each set from the id `least` on that shares a prefix key within both reaches."""
        cdef size_t size = self.bounds[id + 1] - self.bounds[id], i, at, other
        cdef uint64_t key, highest
        for i in range(self.prefix_bounds[id], self.prefix_bounds[id + 1]):
            key = self.prefixes[i]
            highest = (key | MAX_REACH) - min(size, <size_t>MAX_REACH)
            at = self.list_start((key | MAX_REACH) - MAX_REACH)
            while at < <size_t>self.keys.shape[0] and self.keys[at] <= highest:
                other = self.ids[at]
                if self.skip != NULL and self.skip[other]:
                    at = self.hop(at, highest)
                    continue
                if self.is_near(id, size, other) and other >= least and other != id:
                    if self.measure(id, size, other, ~key & MAX_REACH) and stop_at_first:
                        return 0
                at += 1
        return 0

    cdef int gather(self, size_t id, size_t least, bint stop_at_first) except -1 nogil:
        """Appends to `tried` the set's matches from the id `least` on, best first."""
        cdef size_t first = self.count, kept = self.count, i
        if id + 1 >= <size_t>self.bounds.shape[0]:
            raise_misfit()
        self.try_lists(id, least, stop_at_first)
        for i in range(first, self.count):
            self.seen[self.tried[i].id // 64] = 0
            if self.tried[i].score >= self.threshold:
                self.tried[kept], kept = self.tried[i], kept + 1
        self.count = kept
        if kept > first:
            sort_best_first(self.tried + first, kept - first)
        return 0

    cdef list listed(self, size_t first, size_t stop):
        """Returns `tried[first:stop]` as tuples of score, id, overlap and size."""
        return [
            (match.score, match.id, match.overlap, match.size) for match in self.tried[first:stop]
        ]

    def any(self, const uint32_t[::1] ids):
        """Returns a flag for each id: whether its set has a partner."""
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
        """Returns for each id in turn its partners of higher id, until there are `enough` in all.
        """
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
        """Returns the set's partners that are not flagged in `skip`.

        A flag must stay set for all later calls on the same table.
        """
        cdef ByteSpan flags = span(skip)
        if flags.size + 1 < <size_t>self.bounds.shape[0]:
            raise_misfit()
        self.skip, self.count = flags.data, 0
        self.gather(id, 0, False)
        return self.listed(0, self.count)
