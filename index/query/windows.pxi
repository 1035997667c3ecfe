# The counting loop of a ranking, compiled for each width of counter, and the kernel `rank`.
#
# Uses base: arrays, bits, errors, memory, scores, sorting, vector
# Uses storage: cursors, runs
# Uses query: bounds, probing, ranking

cdef enum:
    MANY_CURSORS = 4000  # from so many on, windows are wide
    WIDENING_BITS = 6  # a wide window has 2 ** WIDENING_BITS times the ids


cdef inline bint is_crowded(Ranker ranking) noexcept nogil:
    """Returns whether a ranking by bounds must stop, having found all that it may."""
    return ranking.scorer.bounds and ranking.best.count == ranking.best.k


cdef int offer_window(
    Ranker ranking, const Count *counters, size_t start, size_t size
) except -1 nogil:
    """Offers the ranking each set of a counted window whose counter passes the sieve.

    The window's size classes are read only once several sets have been offered in vain.
    """
    cdef Sieve *sieve = &ranking.sieve
    cdef size_t at = 0, in_vain = 0, slot, size_class
    cdef uint64_t passed
    sieve.allowed = ranking.allowed.data + start // 8 if ranking.allowed.size else NULL
    sieve.classes = NULL
    if ranking.by_size and ranking.sizes.classify(start, start + size, NULL):
        sieve.classes = ranking.sizes.classes + start
    while not (ranking.finished or is_crowded(ranking)):
        if Count is uint8_t:
            at = loops.sift8(counters, at, size, sieve, &passed)
        elif Count is uint16_t:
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


cdef int count_bundle(
    Ranker ranking, Count *counters, size_t window, Bundle *bundle, const int *numbers, size_t words
) except -1 nogil:
    """Counts a bundle of bitmaps into the window, and empties the bundle.

    Their first `words` words are counted together, and the rest cursor by cursor. `numbers` has the
    cursor of each bitmap.
    """
    cdef size_t start = window << ranking.shift, width = <size_t>1 << ranking.shift, i
    cdef PostingCursor *cursor
    if Count is uint8_t:
        loops.add_bundle8(counters, bundle, words)
    elif Count is uint16_t:
        loops.add_bundle16(counters, bundle, words)
    for i in range(bundle.count):
        cursor = &ranking.lists.cursors[numbers[i]]
        cursor.ids.data, cursor.ids.base = cursor.ids.data + 8 * words, cursor.ids.base + 64 * words
        refresh_cursor(cursor, ranking.lists.rows)
        add_window(counters, start, width, cursor, ranking.lists.rows, <Count>bundle.steps[i])
        ranking.enqueue(numbers[i], window + 1)
    bundle.count = 0
    return 0


cdef inline void prefetch_cursor(Ranker ranking, int number) noexcept nogil:
    """Prefetches the first ids of a waiting cursor, and the cursor that waits behind it."""
    cdef const PostingCursor *cursor = &ranking.lists.cursors[number]
    cdef size_t line
    for line in range(min(<size_t>(cursor.ids.end - cursor.ids.data) // 64 + 1, 16u)):
        prefetch(cursor.ids.data + 64 * line)
    prefetch(&ranking.lists.cursors[max(cursor.next, 0)])


cdef int count_window(Ranker ranking, Count *counters, size_t window, size_t size) except -1 nogil:
    """Counts the cursors that wait for a window of `size` ids, and offers the sets that pass.

    If no set of the window could pass, the cursors skip it. Each then waits for its next window.
    """
    cdef size_t start = window << ranking.shift, width = <size_t>1 << ranking.shift
    cdef int number, following = ranking.waiting[window]
    cdef bint promising = ranking.is_promising(following, start, start + size)
    cdef PostingCursor *cursor
    cdef QueryTerm *term
    cdef Bundle bundle
    cdef int bundled[BUNDLE]
    # The last window ends with the block of sizes, and its bitmaps up to that much sooner.
    cdef size_t covered = size if size == width else size - min(size, <size_t>SIZES_PER_BLOCK)
    cdef size_t words = covered // 512 * 8  # a bundle takes eight words at a time
    bundle.count = 0
    if promising:
        memset(counters, 0, size * sizeof(Count))
    while following >= 0:
        number, cursor = following, &ranking.lists.cursors[following]
        following, term = cursor.next, &ranking.terms[cursor.key]
        if following >= 0 and ranking.shift > window_bits:
            prefetch_cursor(ranking, following)
        if term.deferred:
            continue
        if not promising:
            seek_id(cursor, ranking.lists.rows, start + width)
        elif sizeof(Count) < 4 and begins_with_words(cursor, start, words):
            bundled[bundle.count], bundle.bitmaps[bundle.count] = number, cursor.ids.data
            bundle.steps[bundle.count], bundle.count = term.step, bundle.count + 1
            if bundle.count == BUNDLE:
                count_bundle(ranking, counters, window, &bundle, bundled, words)
            continue
        else:
            add_window(counters, start, width, cursor, ranking.lists.rows, <Count>term.step)
        ranking.enqueue(number, window + 1)
    if bundle.count:
        count_bundle(ranking, counters, window, &bundle, bundled, words)
    return offer_window(ranking, counters, start, size) if promising else 0


cdef int count_windows(Ranker ranking, Count *counters) except -1 nogil:
    """Counts each window that may have a match, in order, until no further set can be one.

    `counters` has room for an ordinary window. The cursors of a large query do not fit the cache,
    and each visit to one costs as much as a hundred ids. So it gets fewer and wider windows, whose
    counters are in the second-level cache.
    """
    cdef uint8_t *memory
    cdef size_t ids = (ranking.sizes.count * SIZES_PER_BLOCK + 63) // 64 * 64, window, size, i
    ranking.shift = window_bits if sizeof(Count) == 1 else window_bits - 1
    if ranking.lists.count >= MANY_CURSORS and ids > 8u << ranking.shift:
        ranking.shift += WIDENING_BITS
        memory = reserve(&ranking.wide_counters, (sizeof(Count) << ranking.shift) + 64)
        counters = <Count *>(memory + (0 - <size_t>memory) % 64)
    ranking.windows = (ids >> ranking.shift) + 1
    ranking.waiting = <int *>grow_array(
        ranking.waiting, &ranking.window_room, ranking.windows, sizeof(int)
    )
    memset(ranking.waiting, 0xFF, ranking.windows * sizeof(int))  # -1: no cursor waits
    for i in range(<size_t>SIZE_CLASSES + 1):
        ranking.needs[i] = min(ranking.scorer.least, ranking.scorer.most + 1)
    ranking.plan()
    for i in range(ranking.lists.count):
        if ranking.terms[ranking.lists.cursors[i].key].step:
            ranking.enqueue(i, 0)
    for window in range(ranking.windows):
        if ranking.bar_rose:
            ranking.plan()
        if ranking.finished or is_crowded(ranking):
            break
        if ranking.waiting[window] >= 0 or ranking.sieve.least == 0:
            size = min(<size_t>1 << ranking.shift, ids - (window << ranking.shift))
            count_window(ranking, counters, window, size)
    return 0


cdef int sort_kept(TopK *best) except -1 nogil:
    """Sorts the matches that a ranking has kept, best first.

    Fewer than k are still in order of id, so a stable radix sort of their scores will do.
    """
    cdef size_t count = best.count, i
    if count == best.k or count <= INSERTION_SORT_MAX:
        sort_best_first(best.matches, count)
        return 0
    cdef Entry *order = <Entry *>reallocate(NULL, count * (sizeof(Entry) + sizeof(ScoredId)))
    cdef ScoredId *unsorted = <ScoredId *>(order + count)  # and before that, the sort's scratch
    for i in range(count):  # no score is negative, so its bits sort as it does
        order[i] = Entry(~load64(<uint8_t *>&best.matches[i].score), i)
    radix_sort(order, order + count, count)
    memcpy(unsorted, best.matches, count * sizeof(ScoredId))
    for i in range(count):
        best.matches[i] = unsorted[order[i].id]
    free(order)
    return 0


cdef int run_query(Ranker ranking, const RankQuery *query) except -1 nogil:
    """Ranks the sets for one query, and leaves its matches in `ranking.best`, best first."""
    cdef uint8_t memory[2 * WINDOW_BYTES + 64]
    cdef uint8_t *counters = memory + (0 - <size_t>memory) % 64  # aligned to a cache line
    ranking.best.count = ranking.unsettled.count = ranking.settled.count = 0
    probe(ranking.table, query.keys, &ranking.lists)
    ranking.make_terms(query.keys.size // 8)
    ranking.scorer = query.scorer
    if query.weighted:
        ranking.weigh_terms(query)
        ranking.count_in_units()
    ranking.order_terms()
    if ranking.scorer.most < 0xFF:
        count_windows(ranking, counters)
    elif ranking.scorer.most < 0xFFFF:
        count_windows(ranking, <uint16_t *>counters)
    else:
        count_windows(ranking, <uint32_t *>counters)
    if query.weighted:
        ranking.settle()
    if not is_crowded(ranking):
        sort_kept(&ranking.best)
    return 0


cdef inline Py_ssize_t append_matches(ByteBuffer found, const TopK *best) except -1 nogil:
    """Appends the best matches to `found`, and returns how many that holds in all."""
    if best.count:
        memcpy(
            found.extend(best.count * sizeof(ScoredId)), best.matches, best.count * sizeof(ScoredId)
        )
    return found.used // sizeof(ScoredId)


cdef object NO_MATCHES = empty(0, MATCH)


cdef object matches_between(ByteBuffer found, size_t first, size_t stop):
    """Returns the matches from index `first` to `stop` of `found`, as an array."""
    if first == stop:
        return NO_MATCHES
    matches = empty(stop - first, MATCH)
    memcpy(
        span(matches).data, <ScoredId *>found.room.data + first, (stop - first) * sizeof(ScoredId)
    )
    return matches


cdef int open_query(RankQuery *query, keys, int metric, weights) except -1:
    """Fills in a query from its keys and weights, which must outlive it.

    `weights` is None, an array with one for each key, or the number of sets, which asks for IDF.
    """
    query.keys, query.weighted, query.weights = span(keys), weights is not None, NULL
    query.scorer = ScoreModel(
        metric=metric, query=query.keys.size // 8, least=1, most=0, smallest=0, largest=REMOVED,
        unit=0, total=0, shares=NULL, padding=0, bounds=False,
    )
    if isinstance(weights, int):
        query.sets = weights
    elif weights is not None:
        query.weights = <double *>span(weights).data
        if weights.dtype != F64 or span(weights).size != query.keys.size:
            raise_misfit()
    return 0


def rank(tuple runs, Sizes sizes, tree, list queries, int metric, k, double threshold,
         skip=None, weights=None, allowed=None):
    """Returns, for each query of sorted and distinct keys, its best `k` matches, best first.

    A set's overlap is the number of the keys that lead to it, or their weight. Sets below the
    threshold, flagged in `skip` or missing from `allowed` are left out. A `k` of None is no limit.
    """
    cdef Ranker ranking = Ranker(runs, sizes, tree, metric, k, threshold, skip, False, allowed)
    cdef size_t count = len(queries), i
    cdef ByteBuffer memory = ByteBuffer(), found = ByteBuffer()
    cdef RankQuery *batch = <RankQuery *>memory.extend(count * (sizeof(RankQuery) + sizeof(size_t)))
    cdef size_t *ends = <size_t *>(batch + count)
    for i in range(count):
        open_query(&batch[i], queries[i], metric, weights and weights[i])
    with nogil:
        for i in range(count):
            run_query(ranking, &batch[i])
            ends[i] = append_matches(found, &ranking.best)
    return [matches_between(found, ends[i - 1] if i else 0, ends[i]) for i in range(count)]
