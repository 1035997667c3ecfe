"""A fixed view of an index."""

from contextlib import AbstractContextManager

from lshdb.guards import Guard
from lshdb.reader import Reader
from lshdb.store.tables.view import View


class Snapshot(Reader):
    """The index as it was when `Index.snapshot` was called, whatever is written afterwards.

    Close it soon: until then the pages that it sees cannot be reused. Threads that share one take
    turns; with a snapshot each they do not.
    """

    def __init__(self, view: View) -> None:
        self._guard = Guard(view, "snapshot")

    def _view(self) -> AbstractContextManager[View]:
        return self._guard

    def close(self) -> None:
        self._guard.close("is closed")

    def __enter__(self) -> "Snapshot":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
