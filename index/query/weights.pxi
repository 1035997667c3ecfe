# Finds the weights of a query's elements: by IDF, or in the caller's mapping.
#
# Uses base: arrays, bits, elements, memory

from lshdb.kernels.reference.weights import spellings

cdef double HEAVIEST = layout.HEAVIEST


cdef inline double idf_weight(double sets, long long holders) noexcept nogil:
    return log((1 + sets) / (1 + min(<double>max(holders, 0), sets))) + 1


def idf(double sets, counts):
    cdef ByteSpan source = span(counts)
    cdef size_t i
    result = empty(source.size // 8, F64)
    cdef double *weights = <double *>span(result).data
    for i in range(source.size // 8):
        weights[i] = idf_weight(sets, <long long>load64(source.data + 8 * i))
    return result


cdef inline double checked_weight(object element, object weight, object check) except -1:
    if (isinstance(weight, float) or type(weight) is int and 0 <= weight < 1 << 53) and 0 <= <double>weight <= HEAVIEST:
        return weight
    return check(element, weight)


cdef object respelt_weight(object get, const ElementBytes *value):
    """The weight under another spelling of the value's bytes, or else `get` itself."""
    data = (<char *>value.data)[: value.size]
    if value.kind == STR and value.size and value.data[0] > ord("9"):  # so it spells no int
        return get(data, get)
    for spelling in spellings(data):
        if (weight := get(spelling, get)) is not get:
            break
    return weight


def weigh(list elements, mapping, check):
    cdef size_t i
    cdef ElementBytes value
    given, get = tuple(elements), mapping.get
    result = empty(len(given), F64)
    cdef double *weights = <double *>span(result).data
    for i, element in enumerate(given):
        owner = read_value(element, &value)
        if (weight := get(element, get)) is get:
            weight = respelt_weight(get, &value)
        weights[i] = 1 if weight is get else checked_weight(element, weight, check)
    return result
