"""Lending an open view to the calls of a snapshot or a transaction."""

from threading import RLock, get_ident
from typing import Generic, NoReturn, TypeVar

from lshdb.errors import InvalidTypeError, StateError
from lshdb.kernels import Scope
from lshdb.store.engine.failures import reraise
from lshdb.store.tables.view import View

Held = TypeVar("Held", bound=View)


class Guard(Generic[Held]):
    """Keeps a view open for the calls that are using it, whoever closes it meanwhile.

    `close` may come from another thread, a signal handler or a callback. It never waits for a call:
    it refuses new ones, and the last to leave closes the view.
    """

    def __init__(self, view: Held, name: str) -> None:
        self.view, self.name = view, name
        self.calls: dict[int, Call[Held]] = {}  # each thread's outermost
        self.turn, self.closing = RLock(), RLock()
        self.ending = ""

    def close(self, ending: str = "has ended") -> None:
        self.ending = self.ending or ending
        if not self.calls and not self.view.environment.inherited:
            with self.closing:
                self.view.close()

    def __reduce__(self) -> NoReturn:
        raise InvalidTypeError(f"a {self.name} cannot be pickled; pickle the Index")


class Call(Scope[Held]):
    """One use of a guard's view. Threads take turns; a call may be made within a call."""

    def __init__(self, guard: Guard[Held], owner: int | None = None) -> None:
        """Given an owner, no other thread may make the call."""
        self.guard, self.owner, self.thread = guard, owner, get_ident()

    @property
    def nested(self) -> bool:
        return self.guard.calls[self.thread] is not self

    def _begin(self) -> Held:
        guard = self.guard
        if guard.view.environment.inherited:
            raise StateError(f"this {guard.name} belongs to the process that forked this one")
        if self.owner is not None and self.owner != self.thread:
            raise StateError(f"a {guard.name} can be used only by the thread that began it")
        # It enters before it looks, and `close` does the reverse: one must see the other.
        if guard.calls.setdefault(self.thread, self) is self:
            guard.turn.acquire()
        if guard.ending:
            raise StateError(f"this {guard.name} {guard.ending}")
        guard.view.thread = self.thread
        return guard.view

    def _finish(self, error: BaseException | None) -> None:
        view = self.guard.view
        if not view.environment.locked:
            view.environment.confirm(view)
        if error is not None:
            reraise(error, view.environment.path)

    def _end(self) -> None:
        guard = self.guard
        if guard.calls.get(self.thread) is self:
            try:
                guard.turn.release()
            except RuntimeError:  # Ctrl-C came before its turn
                pass
            finally:
                del guard.calls[self.thread]
        if guard.ending:
            guard.close()
