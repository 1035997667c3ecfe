# Windows: the counting loop of a `Ranking`, for each width of counter, and `rank` itself.

cdef int harvest(Ranking ranking, const Counter *counters, size_t start, size_t size) except -1 nogil:
    cdef Sieve *sieve = &ranking.sieve
    cdef size_t at = 0, in_vain = 0, slot, size_class
    cdef uint64_t passed
    sieve.allowed = ranking.allowed.data + start // 8 if ranking.allowed.size else NULL
    sieve.classes = NULL
    if ranking.by_size and ranking.sizes.classify(start, start + size, NULL):
        sieve.classes = ranking.sizes.classes + start
    while not ranking.finished:
        if Counter is uint8_t:
            at = loops.sift8(counters, at, size, sieve, &passed)
        elif Counter is uint16_t:
            at = loops.sift16(counters, at, size, sieve, &passed)
        else:
            at = loops.sift32(counters, at, size, sieve, &passed)
        if at == size:
            break
        while passed:
            slot, passed = at + trailing_zeros(passed), passed & (passed - 1)
            size_class = sieve.classes[slot] if sieve.classes else ANY_SIZE
            in_vain += ranking.offer(start + slot, counters[slot], size_class)
        if in_vain >= PATIENCE and ranking.by_size and not sieve.classes:
            ranking.sizes.classify(start, start + size, ranking.table.tree)
            sieve.classes = ranking.sizes.classes + start
        at += 64
    return 0


cdef int count_bundle(Ranking ranking, Counter *counters, size_t window, Bundle *bundle, const int *numbers, size_t words) except -1 nogil:
    """Counts the first words of these cursors' bitmaps together, and then the rest of the window."""
    cdef Cursor *cursor
    cdef size_t i
    if Counter is uint8_t:
        loops.add_bundle8(counters, bundle, words)
    elif Counter is uint16_t:
        loops.add_bundle16(counters, bundle, words)
    for i in range(bundle.count):
        cursor = &ranking.lists.cursors[numbers[i]]
        cursor.ids.data, cursor.ids.base = cursor.ids.data + 8 * words, cursor.ids.base + 64 * words
        move_on(cursor, ranking.lists.rows)
        add_window(counters, window << ranking.shift, 1u << ranking.shift, cursor, ranking.lists.rows, <Counter>bundle.steps[i])
        ranking.enqueue(numbers[i], window + 1)
    bundle.count = 0
    return 0


cdef int count_window(Ranking ranking, Counter *counters, size_t window, size_t size) except -1 nogil:
    cdef size_t start = window << ranking.shift, width = <size_t>1 << ranking.shift
    cdef int number, following = ranking.waiting[window]
    cdef bint promising = ranking.is_promising(following, start, start + size)
    cdef Cursor *cursor
    cdef QueryTerm *term
    cdef Bundle bundle
    cdef int bundled[BUNDLE]
    # The last window ends with the block of sizes, and its bitmaps up to that much sooner.
    cdef size_t words = (size if size == width else size - min(size, <size_t>SIZES_PER_BLOCK)) // 512 * 8
    bundle.count = 0
    if promising:
        memset(counters, 0, size * sizeof(Counter))
    while following >= 0:
        number, cursor = following, &ranking.lists.cursors[following]
        following, term = cursor.next, &ranking.terms[cursor.key]
        if term.deferred:
            continue
        if not promising:
            seek(cursor, ranking.lists.rows, start + width)
        elif sizeof(Counter) < 4 and begins_with_words(cursor, start, words):
            bundled[bundle.count], bundle.bitmaps[bundle.count] = number, cursor.ids.data
            bundle.steps[bundle.count], bundle.count = term.step, bundle.count + 1
            if bundle.count == BUNDLE:
                count_bundle(ranking, counters, window, &bundle, bundled, words)
            continue
        else:
            add_window(counters, start, width, cursor, ranking.lists.rows, <Counter>term.step)
        ranking.enqueue(number, window + 1)
    if bundle.count:
        count_bundle(ranking, counters, window, &bundle, bundled, words)
    return harvest(ranking, counters, start, size) if promising else 0


cdef int count_windows(Ranking ranking, Counter *counters) except -1 nogil:
    cdef size_t ids = (ranking.sizes.count * SIZES_PER_BLOCK + 63) // 64 * 64, window, i
    ranking.shift = window_bits - (sizeof(Counter) > 1)
    ranking.windows = (ids >> ranking.shift) + 1
    ranking.waiting = <int *>grown(ranking.waiting, &ranking.window_room, ranking.windows, sizeof(int))
    memset(ranking.waiting, 0xFF, ranking.windows * sizeof(int))
    for i in range(SIZE_CLASSES + 1):
        ranking.needs[i] = min(ranking.scorer.least, ranking.scorer.most + 1)
    ranking.plan()
    for i in range(ranking.lists.count):
        if ranking.terms[ranking.lists.cursors[i].key].step:
            ranking.enqueue(i, 0)
    for window in range(ranking.windows):
        if ranking.bar_rose:
            ranking.plan()
        if ranking.finished:
            break
        if ranking.waiting[window] >= 0:
            count_window(ranking, counters, window, min(<size_t>1 << ranking.shift, ids - (window << ranking.shift)))
    return 0


cdef inline Py_ssize_t append_matches(Memory found, const Best *best) except -1 nogil:
    """Returns how many there are in all."""
    if best.count:
        memcpy(found.extend(best.count * sizeof(Match)), best.matches, best.count * sizeof(Match))
    return found.used // sizeof(Match)


cdef object NO_MATCHES = empty(0, MATCH)


cdef object matches_between(Memory found, size_t first, size_t stop):
    if first == stop:
        return NO_MATCHES
    matches = empty(stop - first, MATCH)
    memcpy(span(matches).data, <Match *>found.room.data + first, (stop - first) * sizeof(Match))
    return matches


cdef int open_query(Query *query, keys, int metric, weights) except -1:
    query.keys, query.weighted, query.weights = span(keys), weights is not None, NULL
    query.scorer = Scorer(metric, query.keys.size // 8, 1, 0, 0, REMOVED, 0, 0, NULL, 0)
    if isinstance(weights, int):
        query.sets = weights
    elif weights is not None:
        query.weights = <double *>span(weights).data
        if weights.dtype != F64 or span(weights).size != query.keys.size:
            raise ValueError("the arrays do not fit each other")
    return 0


def rank(tuple runs, Sizes sizes, tree, list queries, int metric, k, double threshold,
         skip=None, weights=None, allowed=None):
    cdef Ranking ranking = Ranking(runs, sizes, tree, metric, k, threshold, skip, False, allowed)
    cdef size_t count = len(queries), i
    cdef Memory memory = Memory(), found = Memory()
    cdef Query *batch = <Query *>memory.extend(count * (sizeof(Query) + sizeof(size_t)))
    cdef size_t *ends = <size_t *>(batch + count)
    for i in range(count):
        open_query(&batch[i], queries[i], metric, weights and weights[i])
    with nogil:
        for i in range(count):
            ranking.run(&batch[i])
            ends[i] = append_matches(found, &ranking.best)
    return [matches_between(found, ends[i - 1] if i else 0, ends[i]) for i in range(count)]
