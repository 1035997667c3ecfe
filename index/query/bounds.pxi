# Bounds: what a count says about a set's score, and so which count a set needs to be a match.
#
# Uses base: bits, scores, sorting, vector

cdef enum:
    PAD_TO_POWER_OF_TWO = -1  # as in lshdb.kernels.layout
    SAMPLED = -2  # likewise
    ANY_SIZE = SIZE_CLASSES  # a class that holds the others

cdef double MAX_SET_ELEMENTS = layout.MAX_SET_ELEMENTS
cdef double LEAST_SCORE = 1e-100  # below any score of a set that shares an element

cdef struct ScoreModel:
    # What it takes to turn a set's count into its score, or into a bound on that, for one query.
    int metric
    double query  # its size; with weights their sum, or for cosine that of their squares
    size_t least, most  # the counts that a match can have
    size_t smallest, largest  # and the sizes
    double unit  # the weight that one count stands for; 0 without weights
    double total  # the weight of the keys that lead to any id
    # As in layout.OverlapModel, if the keys are bands or a sample. Otherwise `shares` is NULL.
    const double *shares
    long long padding
    bint bounds


cdef inline size_t smallest_in_class(size_t size_class) noexcept nogil:
    """Returns the least size in a class. They are 1, 2, 3, 4, 5-6, 7-8, 9-12, 13-16 and so on."""
    if size_class == ANY_SIZE:
        return 1
    if size_class < 4:
        return size_class + 1
    return ((2 + size_class % 2) << (size_class // 2 - 1)) + 1


cdef inline size_t largest_in_class(size_t size_class) noexcept nogil:
    """Returns the greatest size in a class. The last class and ANY_SIZE have no real limit."""
    return smallest_in_class(size_class + 1) - 1 if size_class < SIZE_CLASSES - 1 else REMOVED


cdef void bound_sizes(ScoreModel *scorer, double threshold) noexcept nogil:
    """Narrows the scorer's sizes to those with which a set can reach the threshold, or a bit wider.
    """
    cdef double ratio = threshold * threshold if scorer.metric == COSINE else threshold
    scorer.smallest, scorer.largest = 0, <size_t>MAX_SET_ELEMENTS
    if scorer.metric == OVERLAP:
        scorer.smallest = <size_t>min(threshold, MAX_SET_ELEMENTS)
        return
    if scorer.metric != COVERAGE:
        scorer.smallest = <size_t>(ratio * scorer.query)
    if scorer.metric != CONTAINMENT and ratio * MAX_SET_ELEMENTS > scorer.query:
        scorer.largest = <size_t>ceil(scorer.query / ratio)


cdef inline double modelled_overlap(
    const ScoreModel *scorer, size_t count, size_t size
) noexcept nogil:
    """Returns the overlap that a count suggests, or at most allows, for a set of this size."""
    cdef uint64_t padded = max(<long long>size, scorer.padding)
    if scorer.padding == PAD_TO_POWER_OF_TWO:
        padded = <uint64_t>1 << bit_length(size - 1)
    elif scorer.padding == SAMPLED:
        padded = 0
    cdef double overlap = min(scorer.shares[count] * (padded + scorer.query), <double>size)
    if scorer.bounds:
        return <long long>min(overlap, scorer.query)  # an overlap is a whole number
    if scorer.metric == CONTAINMENT or scorer.metric == OVERLAP:
        return overlap
    return min(overlap, scorer.query)


cdef inline double weighted_score(
    const ScoreModel *scorer, double weight, size_t size
) noexcept nogil:
    """Returns the score of a set of this size whose shared elements have this total weight."""
    cdef double value = score(scorer.metric, weight, scorer.query, size)
    return value if scorer.metric == OVERLAP else min(value, 1.0)  # but for rounding, it is no more


cdef inline double highest_score(
    const ScoreModel *scorer, size_t count, size_t smallest, size_t largest
) noexcept nogil:
    """Returns the best score that a set can have with this count and a size in this range."""
    if scorer.unit:
        return weighted_score(scorer, min(count * scorer.unit, scorer.total), smallest)
    cdef double overlap = modelled_overlap(scorer, count, largest) if scorer.shares else count
    # No set scores better than one that is all overlap.
    return score(scorer.metric, overlap, scorer.query, max(smallest, <size_t>overlap))


cdef size_t least_count(
    const ScoreModel *scorer, const TopK *best, size_t size_class, size_t count
) noexcept nogil:
    """Returns the least count, from `count` on, that could put a set of this class among the best.

    If none could, it returns `scorer.most + 1`.
    """
    cdef size_t smallest = max(smallest_in_class(size_class), scorer.smallest)
    cdef size_t largest = min(largest_in_class(size_class), scorer.largest)
    cdef size_t most = scorer.most, step = 1, high, middle
    cdef double worth
    if smallest > largest:
        return scorer.most + 1
    if scorer.unit:
        # The score is in proportion to the count, so start from just below the answer.
        worth = highest_score(scorer, 1, smallest, largest)
        if worth > 1e-100:
            count = max(count, <size_t>min(most + 1.0, 0.999999 * score_to_beat(best) / worth))
    elif not scorer.shares:
        most = min(most, largest)
    # Gallop up to a count that is enough, and then bisect.
    high = count
    while high <= most and not admits(best, highest_score(scorer, high, smallest, largest)):
        count, high, step = high + 1, min(high + step, most + 1), 2 * step
    while count < high:
        middle = (count + high) // 2
        if admits(best, highest_score(scorer, middle, smallest, largest)):
            high = middle
        else:
            count = middle + 1
    return count if count <= most else scorer.most + 1
