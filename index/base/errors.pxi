# The errors that kernels raise. Both functions may be called without the GIL.

cdef int raise_damaged(const char *what) except -1 with gil:
    raise CorruptError(f"the index is damaged: {what.decode()}")


cdef int raise_misfit() except -1 with gil:
    raise ValueError("the arrays do not fit each other")
