"""A fixed view of an index."""

from lshdb.guards import Call, Guard
from lshdb.kernels import Scope
from lshdb.reader import Reader
from lshdb.store.tables.view import View


class Snapshot(Reader, Scope["Snapshot"]):
    """The index as it was when `Index.snapshot` was called, whatever is written afterwards.

    Close it soon: until then the pages that it sees cannot be reused. Threads that share one take
    turns; with a snapshot each they do not.
    """

    def __init__(self, guard: Guard[View]) -> None:
        self._guard = guard

    def _view(self) -> Call[View]:
        return Call(self._guard)

    def close(self) -> None:
        self._guard.close("is closed")

    def _begin(self) -> "Snapshot":
        return self

    def _end(self) -> None:
        self.close()
