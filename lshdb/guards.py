"""Lending an open view to the calls of a snapshot or a transaction."""

from collections.abc import Callable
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
        self.calls: dict[int, Call[Held]] = {}  # by thread, its outermost call
        self.turn = RLock()  # held by the thread whose call is using the view
        self.closing = RLock()
        self.ending = ""  # once it is closed, how an error says so

    def close(self, ending: str = "has ended") -> None:
        """Refuses new calls, and closes the view unless a call is still using it.

        `ending` completes the error "this snapshot ..." that later calls get. The first one given
        stays.
        """
        self.ending = self.ending or ending
        if not self.calls and not self.view.environment.inherited:
            with self.closing:
                self.view.close()

    def one_turn(self) -> RLock:
        """Returns a context manager that keeps other threads out between several calls."""
        self.refuse_inherited()  # in a forked child, the turn's holder may not exist
        return self.turn

    def refuse_inherited(self) -> None:
        """Raises `StateError` if the view was opened before this process was forked."""
        if self.view.environment.inherited:
            raise StateError(f"this {self.name} belongs to the process that forked this one")

    def __reduce__(self) -> NoReturn:
        raise InvalidTypeError(f"a {self.name} cannot be pickled; pickle the Index")


class Call(Scope[Held]):
    """A context manager that lends a guard's view for one call of a verb.

    Threads take turns. A call may be made within a call, as by a `where` function.
    """

    def __init__(self, guard: Guard[Held]) -> None:
        self.guard, self.thread = guard, get_ident()

    @property
    def nested(self) -> bool:
        """Whether this call was made within another on the same thread."""
        return self.guard.calls[self.thread] is not self

    def _begin(self) -> Held:
        """Waits for this thread's turn and returns the view, or raises `StateError`."""
        guard = self.guard
        guard.refuse_inherited()
        # A call registers and then looks for an ending, while `close` sets the ending and then
        # looks for calls. So whichever comes second sees the other.
        if guard.calls.setdefault(self.thread, self) is self:
            guard.turn.acquire()
        if guard.ending:
            raise StateError(f"this {guard.name} {guard.ending}")
        guard.view.thread = self.thread
        return guard.view

    def _finish(self, error: BaseException | None) -> None:
        """Confirms a read that held no lock, and turns LMDB's errors into lshdb's."""
        view = self.guard.view
        if not view.environment.locked:
            view.environment.confirm(view)
        if error is not None:
            reraise(error, view.environment.path)

    def _end(self) -> None:
        """Gives up the turn, and closes the view if the guard was closed during the call."""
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


class PreparedCall(Call[Held]):
    """A call that first runs `prepare`, and lets no other thread use the view in between."""

    def __init__(self, guard: Guard[Held], prepare: Callable[[], None]) -> None:
        self.guard, self.thread, self.prepare = guard, get_ident(), prepare

    def _begin(self) -> Held:
        with self.guard.one_turn():
            self.prepare()
            return super()._begin()
