# Finds the weights of a query's elements: by IDF, or in the caller's mapping.
#
# Uses base: arrays, bits, elements, memory

from lshdb.kernels.reference.weights import spellings

cdef double MAX_WEIGHT = layout.MAX_WEIGHT
cdef object NO_WEIGHT = object()  # what a mapping gives for an element that it lacks


cdef inline double idf_weight(double sets, long long holders) noexcept nogil:
    """Returns the smoothed inverse document frequency of an element that `holders` sets have."""
    return log((1 + sets) / (1 + min(<double>max(holders, 0), sets))) + 1


def idf(double sets, counts):
    """Returns the IDF weight for each count of the sets that hold an element, out of `sets`."""
    cdef ByteSpan source = span(counts)
    cdef size_t i
    result = empty(source.size // 8, F64)
    cdef double *weights = <double *>span(result).data
    for i in range(source.size // 8):
        weights[i] = idf_weight(sets, <long long>load64(source.data + 8 * i))
    return result


cdef inline double checked_weight(object element, object weight, object check) except -1:
    """Returns the weight as a double. If it is not plainly valid, `check` decides."""
    cdef bint is_plain = isinstance(weight, float) or (
        type(weight) is int and 0 <= weight < 1 << 53
    )
    if is_plain and 0 <= <double>weight <= MAX_WEIGHT:
        return weight
    return check(element, weight)


cdef object respelt_weight(object get, const ElementBytes *value):
    """Returns the weight of an element with the same bytes but another type, or NO_WEIGHT.

    `get` is the mapping's method. The elements 7, "7" and b"7" are all the same.
    """
    data = (<char *>value.data)[: value.size]
    if value.kind == STR and value.size and value.data[0] > ord("9"):  # so it spells no int
        return get(data, NO_WEIGHT)
    for spelling in spellings(data):
        if (weight := get(spelling, NO_WEIGHT)) is not NO_WEIGHT:
            break
    return weight


def weigh(list elements, mapping, check):
    """Returns each element's weight in the mapping, under any of its spellings, or else 1.

    A weight that is not plainly from 0 to MAX_WEIGHT goes through `check(element, weight)`.
    """
    cdef size_t i
    cdef ElementBytes value
    given, get = tuple(elements), mapping.get
    result = empty(len(given), F64)
    cdef double *weights = <double *>span(result).data
    for i, element in enumerate(given):
        owner = read_value(element, &value)
        if (weight := get(element, NO_WEIGHT)) is NO_WEIGHT:
            weight = respelt_weight(get, &value)
        weights[i] = 1 if weight is NO_WEIGHT else checked_weight(element, weight, check)
    return result
