# The similarity metrics, and a heap that collects the best matches.
#
# Uses base: memory

cdef enum:
    CONTAINMENT, COVERAGE, JACCARD, COSINE, OVERLAP  # as in lshdb.kernels.layout

cdef packed struct ScoredId:
    # A set and how well it matches a query. It has the layout of `layout.MATCH`.
    double score
    uint32_t id, overlap, size


cpdef double score(int metric, double overlap, double query, double size) noexcept nogil:
    """Returns the metric for a query and a set of these sizes that share `overlap` elements.

    A ratio of integers is rounded only once, so that 7 of 10 equals 0.7.
    """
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
    """Returns whether `a` ranks after `b`: by a lower score, or in a tie by a higher id."""
    return a.score < b.score or (a.score == b.score and a.id > b.id)


cdef void sift_down(ScoredId *heap, size_t count, size_t at) noexcept nogil:
    """Moves the match at index `at` down to its place in a heap whose root is its worst match."""
    cdef ScoredId match = heap[at]
    cdef size_t child
    while 2 * at + 1 < count:
        child = 2 * at + 1
        # The worse of the two children, chosen without a branch, which would be mispredicted.
        child += child + 1 < count and is_worse(&heap[child + 1], &heap[child])
        if not is_worse(&heap[child], &match):
            break
        heap[at], at = heap[child], child
    heap[at] = match


cdef void make_heap(ScoredId *heap, size_t count) noexcept nogil:
    """Arranges the matches as a heap whose root is the worst."""
    cdef size_t at
    for at in range(count // 2, 0, -1):
        sift_down(heap, count, at - 1)


cdef void sort_best_first(ScoredId *matches, size_t count) noexcept nogil:
    """Sorts matches in place by falling score and then rising id, with heapsort."""
    cdef size_t last
    make_heap(matches, count)
    for last in range(count, 1, -1):
        matches[0], matches[last - 1] = matches[last - 1], matches[0]
        sift_down(matches, last - 1, 0)


cdef struct TopK:
    # Collects the best `k` matches that reach the threshold. They must arrive in order of id.
    ScoredId *matches  # a heap, once there are k
    size_t count, room, k
    double threshold


cdef inline double score_to_beat(const TopK *best) noexcept nogil:
    """Returns the score below which no further match can be among the best."""
    return best.matches[0].score if best.count == best.k else best.threshold


cdef inline bint admits(const TopK *best, double value) noexcept nogil:
    """Returns whether a match with this score would be kept.

    A tie with the worst of k loses, since that one has the lower id.
    """
    return value > best.matches[0].score if best.count == best.k else value >= best.threshold


cdef int keep_match(TopK *best, ScoredId match) except -1 nogil:
    """Adds a match that `admits` has accepted. Returns whether the score to beat may have risen."""
    if best.count == best.k:
        best.matches[0] = match
        sift_down(best.matches, best.k, 0)
        return True
    best.matches = <ScoredId *>grow_array(best.matches, &best.room, best.count, sizeof(ScoredId))
    best.matches[best.count], best.count = match, best.count + 1
    if best.count == best.k:
        make_heap(best.matches, best.k)
    return best.count == best.k
