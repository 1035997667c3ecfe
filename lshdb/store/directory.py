"""An open index: it begins transactions on the live generation, and follows when that changes."""

import shutil
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from lshdb.config import Config
from lshdb.errors import (
    BusyError,
    CorruptError,
    Error,
    InvalidValueError,
    NotFoundError,
    StateError,
    StorageError,
)
from lshdb.store.engine import access, datafile, generations
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.failures import translating
from lshdb.store.engine.lock import Lock
from lshdb.store.engine.records import EnvironmentClosedError, Records
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer

# The temporary indexes of this process, whose commits are not synced by any `Index` on them.
UNSYNCED: set[Path] = set()


def create(path: Path, config: Config, timeout: float) -> None:
    """Makes an empty index, unless there is one. It waits up to `timeout` seconds for the lock."""
    with translating(path):
        if not _exists(path):
            generations.claim(path)
            with Lock(path, timeout):
                if not _exists(path):
                    with generations.succession(path, None) as first:
                        generations.create(first, config)


def _exists(path: Path) -> bool:
    """Returns whether there is an index at the path. Raises if its CURRENT is foreign or lost."""
    try:
        generations.current(path)
    except NotFoundError:
        return False
    return True


class _UnlockedView(View):
    """A view for a process that may not write to lock.mdb.

    Writers do not know of it, so it checks at its end that they have not reused its pages.
    """

    def _finish(self, error: BaseException | None) -> None:
        """Raises at the end of the `with` block if a writer may have reused the view's pages."""
        self.environment.confirm(self)
        super()._finish(error)


class _RoamingWriter(Writer):
    """A writer that any thread may commit or close."""

    roaming = True


def require_sound_pages(view: View) -> None:
    """Raises `CorruptError` if LMDB's tree is damaged. Call it before copying an index.

    A pointer to an outdated page passes every checksum, and a copy would hide it for ever.
    """
    environment = view.environment
    if not datafile.looks_sound(environment.path) and (problems := environment.problems()):
        raise CorruptError(f"the index is damaged: {problems[0]}")


def mark_moved(environment: Environment) -> None:
    """Commits the flag that sends a generation's readers back to CURRENT. Needs the index's lock.

    Call it before the switch: were it after, a crash between would strand the readers.
    """
    with Records(environment, write=True) as records:
        records.state.moved = True
        records.save()


class Hold:
    """Keeps the live generation's environment open until it is released or collected."""

    def __init__(self, directory: Path) -> None:
        while True:
            with translating(directory):
                self.generation = generations.current(directory)
            try:
                self.environment = Environment.hold(self.generation, directory not in UNSYNCED)
                break
            except Error as error:
                if generations.current(directory) != self.generation:
                    continue  # a compaction removed it while it was being opened
                if isinstance(error.__cause__, FileNotFoundError):
                    raise CorruptError(f"{self.generation / 'data.mdb'} is missing") from error
                raise
        self.view = View if self.environment.locked else _UnlockedView
        self.release = weakref.finalize(self, self.environment.release)
        self.release.atexit = False


class Directory:
    """An open index, which begins read and write transactions on whichever generation is live.

    Threads may share it. In a forked child it opens the files again.
    """

    def __init__(self, path: Path, readonly: bool) -> None:
        self.path, self.readonly = path, readonly
        self.closed = False
        self.hold = Hold(path)
        self.tidied: Path | None = None  # the generation beside which no leftovers remain
        if not readonly and generations.leftovers(path, self.hold.generation):
            with suppress(BusyError, StateError, StorageError):
                self.write(timeout=0).close()  # beginning a write clears them

    def close(self) -> None:
        """Closes the index. Its files stay open until the last transaction on them ends."""
        self.closed = True
        self.hold.release()

    def require_open(self) -> None:
        if self.closed:
            raise StateError(f"the index {self.path} is closed")

    def _follow(self) -> Hold:
        """Moves on to the generation that CURRENT names now, and returns the hold on it."""
        old, hold = self.hold, Hold(self.path)
        self.hold = hold
        if self.closed:
            hold.release()
        if old.generation != hold.generation:
            old.environment.retire()
        return hold

    def read(self) -> View:
        """Begins a view of the latest commit, without waiting. The caller must close the view."""
        while not self.closed:
            hold = self.hold
            try:
                view = hold.view(hold.environment)
            except EnvironmentClosedError:
                pass
            else:
                if not view.state.moved or self._is_live(view, hold):
                    return view
            self._follow()
        raise StateError(f"the index {self.path} is closed")

    def _is_live(self, view: View, hold: Hold) -> bool:
        """Returns whether CURRENT names the held generation, and closes the view if it does not."""
        live = False
        try:
            with translating(self.path):
                live = generations.current(self.path) == hold.generation
        finally:
            if not live:
                view.close()
        return live

    def write(self, timeout: float, roaming: bool = False) -> Writer:
        """Takes the index's lock, waiting up to `timeout` seconds, and begins a write transaction.

        Closing the writer releases the lock. Any thread may close one that is `roaming`.
        """
        lock = self._lock(timeout)
        try:
            hold = self._live(lock.acquire())
            writer_class = _RoamingWriter if roaming else Writer
            return writer_class(hold.environment, lock)
        except BaseException:
            lock.release()
            raise

    def _lock(self, timeout: float) -> Lock:
        """Returns the lock, not yet acquired. Raises if the index is closed or read-only."""
        self.require_open()
        if self.readonly:
            raise StateError(f"the index {self.path} is read-only")
        return Lock(self.path, timeout)

    def _live(self, lock: Lock) -> Hold:
        """Returns the hold on the live generation for the lock's holder, and clears leftovers.

        Releasing the lock will then abort any open write. Use the result and not `self.hold`, which
        a slow reader may yet replace with an older one.
        """
        self.require_open()
        with translating(self.path):
            hold, live = self.hold, generations.current(self.path)
            if live != hold.generation or hold.environment.lmdb is None:
                hold = self._follow()
            if self.tidied != live and generations.clear_leftovers(self.path, live):
                self.tidied = live
        lock.before_release = hold.environment.end_write
        return hold

    def replace(self, rebuild: Callable[[View, Path], None], timeout: float) -> None:
        """Switches to a new generation, which `rebuild(view, path)` writes from the live one.

        It holds the index's lock throughout, for which it waits up to `timeout` seconds. If
        `rebuild` raises, the index stays as it was.
        """
        with self._lock(timeout) as lock, translating(self.path):
            old = Hold(self.path)  # its own, since the index may be closed meanwhile
            try:
                self._live(lock)
                with generations.succession(self.path, old.generation) as successor:
                    with View(old.environment) as source:
                        require_sound_pages(source)
                        rebuild(source, successor)
                    mark_moved(old.environment)
            finally:
                old.release()
            self._follow()
            with suppress(OSError):
                generations.clear_leftovers(self.path, successor)

    def backup(self, target: Path) -> None:
        """Copies the latest commit to a new index at `target`, while others may read and write."""
        with self.read() as view, translating(target):
            if target.is_file() or _exists(target) or self.path in target.parents:
                raise InvalidValueError(
                    f"a backup needs a new place outside the index, not {target}"
                )
            require_sound_pages(view)
            generations.claim(target, self.path)
            with suppress(FileExistsError):
                access.make_file(target / "LOCK", self.path / "CURRENT", copy=True)
            with Lock(target, 0):
                if _exists(target):
                    raise InvalidValueError(f"an index has just been created at {target}")
                with generations.succession(target, None, self.path) as copy:
                    self._prepare_copy(copy)
                    view.expect_many_reads()
                    with (copy / "data.mdb").open("r+b") as file:
                        view.environment.lmdb.copyfd(file.fileno(), compact=True, txn=view.txn)
                    if not view.environment.locked:
                        view.environment.confirm(view)

    def _prepare_copy(self, copy: Path) -> None:
        """Makes the empty files of a backup's generation, no more open than the original's."""
        while True:
            live = generations.current(self.path)
            datafile.prepare(copy, live, copy=True)
            if live == generations.current(self.path):
                break
            shutil.rmtree(copy)  # a compaction may have taken away the files that it imitates
        if copy.parent.stat().st_mode & ~self.path.stat().st_mode & 0o077:
            copy.chmod(copy.stat().st_mode & (self.path.stat().st_mode | 0o700))
