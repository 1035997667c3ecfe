# Ranking: counting how many of the probed lists hold each id, and keeping the best.
#
# Ids are counted a window at a time. The counters then stay in the first-level cache, and a
# window that too few lists reach costs next to nothing.

cdef enum:
    WINDOW = 8192
    CONTAINMENT = 0  # the metrics, as in lshdb.kernels.layout
    COVERAGE, JACCARD, COSINE, OVERLAP
    SIZES_PER_BLOCK = 1000
    CLASSES = -1

cdef packed struct Match:
    double score
    uint32_t id, overlap, size

ctypedef fused Counter:
    uint16_t
    uint32_t


cpdef double score(int metric, double overlap, double query, double size) noexcept nogil:
    cdef double root
    if overlap == 0:
        return 0
    if metric == CONTAINMENT:
        return overlap / query
    if metric == COVERAGE:
        return overlap / size
    if metric == JACCARD:
        return overlap / (query + size - overlap)
    if metric == OVERLAP:
        return overlap
    root = sqrt(query * size)
    return overlap / root if root == floor(root) else sqrt(overlap * overlap / (query * size))


cdef inline bint worse(const Match *a, const Match *b) noexcept nogil:
    return a.score < b.score or (a.score == b.score and a.id > b.id)


cdef void sink(Match *heap, size_t count, size_t at) noexcept nogil:
    """Restores a heap whose root is its worst match."""
    cdef Match match = heap[at]
    cdef size_t child
    while 2 * at + 1 < count:
        child = 2 * at + 1
        child += child + 1 < count and worse(&heap[child + 1], &heap[child])
        if not worse(&heap[child], &match):
            break
        heap[at], at = heap[child], child
    heap[at] = match


cdef void make_heap(Match *heap, size_t count) noexcept nogil:
    cdef size_t at
    for at in range(count // 2, 0, -1):
        sink(heap, count, at - 1)


cdef void sort_best_first(Match *matches, size_t count) noexcept nogil:
    cdef size_t last
    make_heap(matches, count)
    for last in range(count, 1, -1):
        matches[0], matches[last - 1] = matches[last - 1], matches[0]
        sink(matches, last - 1, 0)


cdef inline void add_array(Counter *counters, uint64_t start, IdList *ids, int width) noexcept nogil:
    cdef const uint8_t *at = ids.data
    cdef const uint8_t *end = ids.end
    cdef uint64_t shift = ids.base - start, slot
    cdef Counter step = <Counter>-1 if ids.negative else 1
    while at < end:
        slot = load_field(at, width) + shift
        if slot >= WINDOW:
            break
        counters[slot] += step
        at += width
    ids.data = at


cdef inline void add_list(Counter *counters, uint64_t start, IdList *ids) noexcept nogil:
    """Counts the list's ids in the window at `start`, and moves the list past them."""
    cdef size_t words
    cdef Counter step = <Counter>-1 if ids.negative else 1
    if ids.width == 2:  # a constant width spares the loop a variable shift
        add_array(counters, start, ids, 2)
    elif ids.width:
        add_array(counters, start, ids, ids.width)
    else:
        words = min(<size_t>(ids.end - ids.data) // 8, (start + WINDOW - ids.base) // 64)
        if Counter is uint16_t:
            loops.add_bits16(counters + (ids.base - start), ids.data, words, step)
        else:
            loops.add_bits32(counters + (ids.base - start), ids.data, words, step)
        ids.data, ids.base = ids.data + 8 * words, ids.base + 64 * words


@cython.final
cdef class Ranking:
    """The scratch memory and the results of one call of `rank`."""

    cdef Blocks sizes
    cdef void *fetch
    cdef Span skip
    cdef int metric
    cdef size_t k, windows
    cdef double threshold

    cdef Span shares  # empty, unless the keys are bands and these hold a layout.Estimator
    cdef size_t elements, least, smallest, largest
    cdef long long padding

    cdef Lists lists
    cdef Py_ssize_t *waiting  # for each window, the first list whose next id lies in it
    cdef Match *matches  # of every query so far; the current one's begin at `first`
    cdef size_t first, count, room
    cdef size_t query, need  # its number of keys, and the least count that can still match

    def __dealloc__(self):
        free(self.lists.items)
        free(self.waiting)
        free(self.matches)

    cdef inline int enqueue(self, size_t number, size_t earliest) except -1 nogil:
        cdef IdList *ids = &self.lists.items[number]
        cdef size_t window = (ids.base + (load_field(ids.data, ids.width) if ids.width else 0)) // WINDOW
        if not earliest <= window < self.windows:
            damaged("an id is out of range")
        prefetch(ids.data + 64)
        ids.next, self.waiting[window] = self.waiting[window], number
        return 0

    cdef inline bint has_enough_lists(self, Py_ssize_t number) noexcept nogil:
        """Whether an id could reach `need` on the lists that wait from this one on."""
        cdef size_t count = 0
        while number >= 0 and count < self.need:
            count, number = count + 1, self.lists.items[number].next
        return count == self.need

    cdef inline bint admits(self, double value) noexcept nogil:
        # Ids come in ascending order, so a tie with the worst of k loses.
        if self.count - self.first == self.k:
            return value > self.matches[self.first].score
        return value >= self.threshold

    cdef inline void raise_need(self) noexcept nogil:
        # No set scores better than one that is all overlap. An estimate has no such bound.
        while not self.shares.size and self.need <= self.query and not self.admits(
            score(self.metric, self.need, self.query, self.need)
        ):
            self.need += 1

    cdef inline double estimate(self, size_t collisions, size_t size) noexcept nogil:
        cdef uint64_t padded = max(<long long>size, self.padding)
        if self.padding == CLASSES:
            padded = <uint64_t>1 << bit_length(size - 1)
        cdef double overlap = (<double *>self.shares.data)[collisions] * (padded + self.elements)
        overlap = min(overlap, <double>size)
        if self.metric != CONTAINMENT and self.metric != OVERLAP:
            overlap = min(overlap, <double>self.elements)
        return score(self.metric, overlap, self.elements, size)

    cdef int offer(self, size_t id, size_t overlap) except -1 nogil:
        cdef Span block
        if id < self.skip.size and self.skip.data[id]:
            return 0
        self.sizes.load(id // SIZES_PER_BLOCK, self.fetch, &block)
        if block.size != 4 * SIZES_PER_BLOCK:
            damaged("a block of sizes is cut short")
        cdef size_t size = load32(block.data + 4 * (id % SIZES_PER_BLOCK))
        if overlap > self.query or size == 0:
            damaged("the runs disagree with the sets")
        cdef Match match = Match(0, id, overlap, size)
        if not self.shares.size:
            match.score = score(self.metric, overlap, self.query, size)
        elif self.smallest <= size <= self.largest:
            match.score = self.estimate(overlap, size)
        else:
            return 0
        if not self.admits(match.score):
            return 0
        if self.count - self.first == self.k:
            self.matches[self.first] = match
            sink(self.matches + self.first, self.k, 0)
        else:
            if self.count == self.room:
                self.room = 2 * self.room + 64
                self.matches = <Match *>resized(self.matches, self.room * sizeof(Match))
            self.matches[self.count] = match
            self.count += 1
            if self.count - self.first < self.k:
                return 0
            make_heap(self.matches + self.first, self.k)
        self.raise_need()
        return 0


cdef int harvest(Ranking ranking, const Counter *counters, size_t start, size_t stop) except -1 nogil:
    cdef size_t at = 0, slot
    while ranking.need <= ranking.query:
        if Counter is uint16_t:
            at = loops.next_group16(counters, at, stop, ranking.need)
        else:
            at = loops.next_group32(counters, at, stop, ranking.need)
        if at == stop:
            break
        for slot in range(at, at + 64):
            if counters[slot] >= ranking.need:
                ranking.offer(start + slot, counters[slot])
        at += 64
    return 0


cdef int count_windows(Ranking ranking, Counter *counters) except -1 nogil:
    cdef size_t window, i
    cdef Py_ssize_t number, following
    cdef IdList *ids
    cdef bint promising
    memset(ranking.waiting, 0xFF, ranking.windows * sizeof(Py_ssize_t))
    for i in range(ranking.lists.count):
        ranking.enqueue(i, 0)
    for window in range(ranking.windows):
        number = ranking.waiting[window]
        if number < 0 or ranking.need > ranking.query:
            continue
        promising = ranking.has_enough_lists(number)
        if promising:  # otherwise the counting only moves the lists on
            memset(counters, 0, WINDOW * sizeof(Counter))
        while number >= 0:
            ids = &ranking.lists.items[number]
            following = ids.next
            add_list(counters, window * WINDOW, ids)
            if ids.data < ids.end:
                ranking.enqueue(number, window + 1)
            number = following
        if promising:
            harvest(ranking, counters, window * WINDOW, WINDOW)
    return 0


cdef int rank_one(Ranking ranking, void **runs, size_t run_count, Span keys) except -1 nogil:
    cdef uint8_t memory[4 * WINDOW + 64]
    cdef uint8_t *counters = memory + (0 - <size_t>memory) % 64
    cdef size_t run, at, batch
    ranking.first, ranking.query, ranking.need = ranking.count, keys.size // 8, ranking.least
    ranking.lists.count = 0
    ranking.raise_need()
    for run in range(run_count):
        at = 0
        while at < ranking.query:
            batch = min(<size_t>BATCH, ranking.query - at)
            probe(<Run>runs[run], ranking.fetch, keys.data + 8 * at, batch, &ranking.lists)
            at += batch
    if ranking.query < 1 << 16:
        return count_windows(ranking, <uint16_t *>counters)
    return count_windows(ranking, <uint32_t *>counters)


def rank(tuple runs, Blocks sizes not None, fetch, list queries, int metric, k, double threshold,
         skip=None, estimator=None):
    cdef Ranking ranking = Ranking.__new__(Ranking)
    ranking.sizes, ranking.fetch, ranking.metric = sizes, <void *>fetch, metric
    ranking.k, ranking.threshold = REMOVED if k is None else max(1, min(k, REMOVED)), threshold
    ranking.least = 1
    if estimator is not None:
        ranking.elements, least, ranking.smallest, ranking.largest, ranking.padding, shares = estimator
        ranking.least, ranking.shares = max(1, least), span(shares)
    if skip is not None:
        ranking.skip = span(skip)
    ranking.windows = (sizes.count * SIZES_PER_BLOCK + WINDOW - 1) // WINDOW
    ranking.waiting = <Py_ssize_t *>resized(NULL, ranking.windows * sizeof(Py_ssize_t))
    for run in runs:
        <Run?>run
    cdef void **sources = <void **>PySequence_Fast_ITEMS(runs)
    cdef size_t run_count = len(runs), count = len(queries), first = 0, i
    # Each span first holds a query's keys, and then the end of its matches.
    cdef Span *spans = <Span *>resized(NULL, count * sizeof(Span))
    try:
        for i in range(count):
            spans[i] = span(queries[i])
            if estimator is not None and ranking.shares.size <= spans[i].size:
                raise ValueError("the arrays do not fit each other")
        with nogil:
            for i in range(count):
                rank_one(ranking, sources, run_count, spans[i])
                if ranking.count > ranking.first:
                    sort_best_first(ranking.matches + ranking.first, ranking.count - ranking.first)
                spans[i].size = ranking.count
        results = []
        for i in range(count):
            matches = empty(spans[i].size - first, MATCH)
            if spans[i].size > first:
                memcpy(span(matches).data, ranking.matches + first, (spans[i].size - first) * sizeof(Match))
            results.append(matches)
            first = spans[i].size
        return results
    finally:
        free(spans)
