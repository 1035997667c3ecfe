"""A fixed view of an index."""

import threading
from contextlib import AbstractContextManager
from typing import Generic, NoReturn, TypeVar

from lshdb.errors import InvalidTypeError, StateError
from lshdb.reader import Reader
from lshdb.store.engine.failures import reraise
from lshdb.store.tables.view import View

Held = TypeVar("Held", bound=View)


class Guard(Generic[Held]):
    """Lends an open view to one call at a time, and says why when it cannot."""

    def __init__(self, view: Held, name: str) -> None:
        self.view, self.name = view, name
        self.mutex = threading.RLock()
        self.ending = "has ended"

    def __enter__(self) -> Held:
        if self.view.environment.inherited:
            raise StateError(f"this {self.name} belongs to the process that forked this one")
        self.mutex.acquire()
        if self.view.txn is None:
            self.mutex.release()
            raise StateError(f"this {self.name} {self.ending}")
        self.view.thread = threading.get_ident()
        return self.view

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        environment = self.view.environment
        try:
            if not environment.locked:
                environment.confirm(self.view)
        finally:
            self.mutex.release()
        if error is not None:
            reraise(error, environment.path)

    def close(self, ending: str = "has ended") -> None:
        if self.view.txn is not None:
            with self.mutex:
                self.ending = ending
                self.view.close()

    def __del__(self) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise InvalidTypeError(f"a {self.name} cannot be pickled; pickle the Index")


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
