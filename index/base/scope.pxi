# The base of context managers whose cleanup must survive Ctrl-C.
#
# It is compiled not for speed, but because Python runs no signal handler inside compiled code.

class Scope:
    """A context manager whose cleanup runs to its end, wherever one Ctrl-C lands.

    A subclass defines `_begin`, which returns the value of the `with`; `_end`, which cleans up and
    may be called twice; and optionally `_finish`.
    """
    def __class_getitem__(cls, given):
        """Accepts a type argument, as the generic reference class does."""
        return cls

    def __enter__(self):
        """Returns the result of `_begin`, and cleans up if that fails."""
        try:
            return self._begin()
        except BaseException:
            self._end()
            raise

    def __exit__(self, kind, error, traceback):
        """Finishes and cleans up. If either is interrupted, it cleans up again."""
        try:
            self._finish(error)
            self._end()
        except BaseException:
            self._end()
            raise

    def _finish(self, error):
        """Completes the work, given the exception that ended the block, or None."""
        pass
