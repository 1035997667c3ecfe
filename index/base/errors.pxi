# The errors that kernels raise. Both functions may be called without the GIL.

cdef int raise_damaged(const char *what) except -1 with gil:
    """Raises CorruptError, saying what is wrong with the stored data."""
    raise CorruptError(f"the index is damaged: {what.decode()}")


cdef int raise_misfit() except -1 with gil:
    """Raises ValueError for a caller's arrays whose lengths or types disagree."""
    raise ValueError("the arrays do not fit each other")
