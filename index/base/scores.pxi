# The similarity metrics, and a heap that collects the best matches.
#
# Uses base: memory

cdef enum:
    CONTAINMENT, COVERAGE, JACCARD, COSINE, OVERLAP  # as in lshdb.kernels.layout

cdef packed struct ScoredId:
    double score
    uint32_t id, overlap, size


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


cdef inline bint is_worse(const ScoredId *a, const ScoredId *b) noexcept nogil:
    return a.score < b.score or (a.score == b.score and a.id > b.id)


cdef void sift_down(ScoredId *heap, size_t count, size_t at) noexcept nogil:
    """Restores a heap whose root is its worst match."""
    cdef ScoredId match = heap[at]
    cdef size_t child
    while 2 * at + 1 < count:
        child = 2 * at + 1
        child += child + 1 < count and is_worse(&heap[child + 1], &heap[child])
        if not is_worse(&heap[child], &match):
            break
        heap[at], at = heap[child], child
    heap[at] = match


cdef void make_heap(ScoredId *heap, size_t count) noexcept nogil:
    cdef size_t at
    for at in range(count // 2, 0, -1):
        sift_down(heap, count, at - 1)


cdef void sort_best_first(ScoredId *matches, size_t count) noexcept nogil:
    cdef size_t last
    make_heap(matches, count)
    for last in range(count, 1, -1):
        matches[0], matches[last - 1] = matches[last - 1], matches[0]
        sift_down(matches, last - 1, 0)


cdef struct TopK:
    # The best `k` matches that reach the threshold, of some that come in the order of their ids.
    ScoredId *matches  # a heap, once there are k
    size_t count, room, k
    double threshold


cdef inline double score_to_beat(const TopK *best) noexcept nogil:
    """No match below this will be among them."""
    return best.matches[0].score if best.count == best.k else best.threshold


cdef inline bint admits(const TopK *best, double value) noexcept nogil:
    """A tie with the worst of k loses, since that came first."""
    return value > best.matches[0].score if best.count == best.k else value >= best.threshold


cdef int keep_match(TopK *best, ScoredId match) except -1 nogil:
    """Takes a match that it admits. Returns whether the bar may have risen."""
    if best.count == best.k:
        best.matches[0] = match
        sift_down(best.matches, best.k, 0)
        return True
    best.matches = <ScoredId *>grow_array(best.matches, &best.room, best.count, sizeof(ScoredId))
    best.matches[best.count], best.count = match, best.count + 1
    if best.count == best.k:
        make_heap(best.matches, best.k)
    return best.count == best.k
