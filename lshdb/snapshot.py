"""A fixed view of an index."""

from lshdb.guards import Call, Guard
from lshdb.kernels import Scope
from lshdb.reader import Reader
from lshdb.store.tables.view import View


class Snapshot(Reader, Scope["Snapshot"]):
    """The index as it was when `Index.snapshot` was called, whatever is written afterwards.

    It has the read verbs of `Index`. Close it soon, or use it in a `with` block: until then the
    pages that it sees cannot be reused. Threads that share one take turns; with a snapshot each
    they do not. It cannot be pickled, or used in a forked child.
    """

    def __init__(self, guard: Guard[View]) -> None:
        self._guard = guard

    def _view(self) -> Call[View]:
        return Call(self._guard)

    def close(self) -> None:
        """Lets go of the state, after which every read raises `StateError`.

        It never waits, and may be called again or from any thread.
        """
        self._guard.close("is closed")

    def _begin(self) -> "Snapshot":
        return self

    def _end(self) -> None:
        self.close()
