"""Lending an open view to the calls of a snapshot or a transaction."""

import threading
from typing import Generic, NoReturn, TypeVar

from lshdb.errors import InvalidTypeError, StateError
from lshdb.store.engine.failures import reraise
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer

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


class WriterGuard(Guard[Writer]):
    """LMDB's write lock belongs to a thread: ending the transaction elsewhere would leak it."""

    def __init__(self, writer: Writer) -> None:
        super().__init__(writer, "transaction")
        self.depth = 0  # of calls within calls, as through a search's `where`

    def __enter__(self) -> Writer:
        if self.view.thread != threading.get_ident():
            raise StateError("a transaction can be used only by the thread that began it")
        writer = super().__enter__()
        self.depth += 1
        return writer

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.depth -= 1
        super().__exit__(kind, error, traceback)

    def close(self, ending: str = "has ended") -> None:
        if self.view.thread == threading.get_ident():
            super().close(ending)
