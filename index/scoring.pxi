# Scoring: the metrics, sums of weights, and a heap of the best matches.

from libc.math cimport ceil, frexp, ldexp, log

cdef enum:
    CONTAINMENT, COVERAGE, JACCARD, COSINE, OVERLAP  # as in lshdb.kernels.layout

cdef packed struct Match:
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


cdef struct Best:
    # The best `k` matches that reach the threshold, of some that come in the order of their ids.
    Match *matches  # a heap, once there are k
    size_t count, room, k
    double threshold


cdef inline double bar(const Best *best) noexcept nogil:
    """No match below this will be among them."""
    return best.matches[0].score if best.count == best.k else best.threshold


cdef inline bint admits(const Best *best, double value) noexcept nogil:
    """A tie with the worst of k loses, since that came first."""
    return value > best.matches[0].score if best.count == best.k else value >= best.threshold


cdef int keep(Best *best, Match match) except -1 nogil:
    """Takes a match that it admits. Returns whether the bar may have risen."""
    if best.count == best.k:
        best.matches[0] = match
        sink(best.matches, best.k, 0)
        return True
    best.matches = <Match *>grown(best.matches, &best.room, best.count, sizeof(Match))
    best.matches[best.count], best.count = match, best.count + 1
    if best.count == best.k:
        make_heap(best.matches, best.k)
    return best.count == best.k


cdef enum:
    SUM_DIGITS = 68  # of 32 bits: every place that a double can have, and carries

cdef struct Sum:
    # An exact sum of doubles that are not negative, and so the same in any order.
    uint64_t digits[SUM_DIGITS]  # in units of the least double, with the carries put off
    size_t low, high  # the digits in use


cdef inline void clear_sum(Sum *sum) noexcept nogil:
    if sum.low < sum.high:
        memset(sum.digits + sum.low, 0, 8 * (sum.high - sum.low))
    sum.low, sum.high = SUM_DIGITS, 0


cdef inline void add_to_sum(Sum *sum, double term) noexcept nogil:
    cdef uint64_t bits = load64(<uint8_t *>&term) << 1 >> 1
    cdef size_t place = max(bits >> 52, 1u) - 1, at = place // 32
    cdef uint64_t mantissa = bits - (<uint64_t>place << 52), upper = mantissa >> (32 - place % 32)
    if bits:
        sum.digits[at] += <uint32_t>(mantissa << place % 32)
        sum.digits[at + 1] += <uint32_t>upper
        sum.digits[at + 2] += upper >> 32
        sum.low, sum.high = min(sum.low, at), max(sum.high, at + 4)


cdef double rounded(Sum *sum) noexcept nogil:
    """The nearest double, as `math.fsum` gives."""
    if sum.low >= sum.high:
        return 0
    cdef size_t top = sum.high - 1, at
    for at in range(sum.low, top):
        sum.digits[at + 1] += sum.digits[at] >> 32
        sum.digits[at] = <uint32_t>sum.digits[at]
    while not sum.digits[top]:
        top -= 1
    # The first 63 bits, of which the last also stands for all the later ones.
    cdef uint64_t leading = sum.digits[top], rest = 0
    cdef int room = 63 - bit_length(leading), exponent = 32 * top - 1074, taken
    for at in range(top, sum.low, -1):
        taken = min(room, 32)
        leading = leading << taken | sum.digits[at - 1] >> (32 - taken)
        rest |= <uint32_t>(sum.digits[at - 1] << taken)
        room, exponent = room - taken, exponent - taken
    return ldexp(<long long>(leading | (rest != 0)), exponent)
