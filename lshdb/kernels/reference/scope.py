"""A `with` block that always cleans up."""

from typing import Generic, TypeVar

Entered = TypeVar("Entered")


class Scope(Generic[Entered]):
    """A context manager whose clean-up is completed, wherever one Ctrl-C lands.

    A subclass defines `_begin` and `_end`, and may define `_finish`. If `_end` is interrupted, it
    is called again.

    Python runs signal handlers as a function begins, so a plain `__exit__` can be interrupted
    before its first line. The compiled class has no such moment; this one still does, and there
    relies on the object being collected.
    """

    def __enter__(self) -> Entered:
        try:
            return self._begin()
        except BaseException:
            self._end()
            raise

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self._finish(error)
            self._end()
        except BaseException:
            self._end()
            raise

    def _begin(self) -> Entered:
        """Acquires what the block needs, and returns the value that `with ... as` binds."""
        raise NotImplementedError

    def _finish(self, error: BaseException | None) -> None:
        """Does the block's last work, such as a commit. `error` is what it raised, or None."""

    def _end(self) -> None:
        """Frees whatever is held. It must be safe after any part of `_begin`, or of itself."""
        raise NotImplementedError
