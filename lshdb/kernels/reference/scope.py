"""A `with` block that always cleans up."""

from typing import Generic, TypeVar

Given = TypeVar("Given")


class Scope(Generic[Given]):
    """A context manager whose `_end` runs to its end, wherever one Ctrl-C lands.

    Python runs signal handlers as a function begins, so a plain `__exit__` can be interrupted
    before its first line. The compiled class has no such moment; this one still does, and there
    relies on the object being collected.
    """

    def __enter__(self) -> Given:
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

    def _begin(self) -> Given:
        raise NotImplementedError

    def _finish(self, error: BaseException | None) -> None:
        """The block's last work, given what it raised."""

    def _end(self) -> None:
        """Frees whatever is held. It may follow any part of `_begin`, or of itself."""
        raise NotImplementedError
