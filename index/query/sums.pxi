# Exact sums of doubles, in a fixed-point accumulator as wide as their whole range (a Kulisch
# accumulator). Nothing is rounded until the end, so the order of the terms cannot change a score.
#
# Uses base: bits

cdef enum:
    SUM_DIGITS = 68  # of 32 bits: every place that a double can have, and carries

cdef struct ExactSum:
    # An exact sum of doubles that are not negative, and so the same in any order.
    uint64_t digits[SUM_DIGITS]  # in units of the least double, with the carries put off
    size_t low, high  # the digits in use


cdef inline void clear_sum(ExactSum *sum) noexcept nogil:
    """Sets the sum to 0. Its memory must have been zeroed before the first use."""
    if sum.low < sum.high:
        memset(sum.digits + sum.low, 0, 8 * (sum.high - sum.low))
    sum.low, sum.high = SUM_DIGITS, 0


cdef inline void add_to_sum(ExactSum *sum, double term) noexcept nogil:
    """Adds a finite double that is not negative, without any rounding."""
    cdef uint64_t bits = load64(<uint8_t *>&term) << 1 >> 1  # without the sign, which -0.0 has
    # The term is `mantissa << place` units, and so spans three digits from `at` on.
    cdef size_t place = max(bits >> 52, 1u) - 1, at = place // 32
    cdef uint64_t mantissa = bits - (<uint64_t>place << 52), upper = mantissa >> (32 - place % 32)
    if bits:
        sum.digits[at] += <uint32_t>(mantissa << place % 32)
        sum.digits[at + 1] += <uint32_t>upper
        sum.digits[at + 2] += upper >> 32
        sum.low, sum.high = min(sum.low, at), max(sum.high, at + 4)


cdef double round_sum(ExactSum *sum) noexcept nogil:
    """Returns the double nearest to the sum, as `math.fsum` would."""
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
