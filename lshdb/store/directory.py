"""An open index: it begins transactions on the live generation, and follows when that changes."""

import weakref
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
from lshdb.store.engine import datafile, generations
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.failures import translating
from lshdb.store.engine.lock import Lock
from lshdb.store.engine.records import EnvironmentClosedError, Records
from lshdb.store.tables import rewrite
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer


def create(path: Path, config: Config, timeout: float) -> None:
    """Makes an empty index, unless there is one."""
    with translating(path):
        if not _exists(path):
            generations.claim(path)
            with Lock(path, timeout):
                if not _exists(path):
                    with generations.succession(path, None) as first:
                        generations.create(first, config)


def _exists(path: Path) -> bool:
    try:
        generations.current(path)
    except NotFoundError:
        return False
    return True


class _UnlockedView(View):
    """Writers do not know of it, so it must find out afterwards whether they got in its way."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.environment.confirm(self)
        finally:
            super().__exit__(kind, error, traceback)


def _require_sound_pages(view: View) -> None:
    """A pointer to an outdated page passes every checksum, and a copy would hide it for ever."""
    environment = view.environment
    if not datafile.looks_sound(environment.path) and (problems := environment.problems()):
        raise CorruptError(f"the index is damaged: {problems[0]}")


class Hold:
    """Keeps the live generation's environment open until it is released or collected."""

    def __init__(self, directory: Path) -> None:
        while True:
            with translating(directory):
                self.generation = generations.current(directory)
            try:
                self.environment = Environment.hold(self.generation)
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
    """Threads may share it. In a forked child it opens the files again."""

    def __init__(self, path: Path, readonly: bool) -> None:
        self.path, self.readonly = path, readonly
        self.closed = False
        self.hold = Hold(path)
        self.tidied: Path | None = None
        if not readonly and generations.leftovers(path, self.hold.generation):
            with suppress(BusyError, StateError, StorageError):
                self.write(0).close()

    def close(self) -> None:
        self.closed = True
        self.hold.release()

    def read(self) -> View:
        while not self.closed:
            hold = self.hold
            try:
                view = hold.view(hold.environment)
            except EnvironmentClosedError:
                pass
            else:
                if not view.state.moved or self._is_live(view, hold):
                    return view
            self.hold = Hold(self.path)
        self.hold.release()
        raise StateError(f"the index {self.path} is closed")

    def _is_live(self, view: View, hold: Hold) -> bool:
        """Reads CURRENT, and closes the view unless it names this generation."""
        live = False
        try:
            with translating(self.path):
                live = generations.current(self.path) == hold.generation
        finally:
            if not live:
                view.close()
        return live

    def write(self, timeout: float) -> Writer:
        lock, hold = self._lock(timeout)
        try:
            writer = Writer(hold.environment, lock)
        except Exception:  # after Ctrl-C a writer may be half made: the lock then goes with it
            lock.release()
            raise
        writer.state.moved = False  # left by a switch that never happened
        return writer

    def _lock(self, timeout: float) -> tuple[Lock, Hold]:
        """Also gives the live generation: a slow reader may yet put an old one in `self.hold`."""
        if self.closed or self.readonly:
            raise StateError(f"the index {self.path} is {'closed' if self.closed else 'read-only'}")
        lock = Lock(self.path, timeout)
        try:
            with translating(self.path):
                hold, live = self.hold, generations.current(self.path)
                if live != hold.generation or hold.environment.lmdb is None:
                    hold = self.hold = Hold(self.path)
                if self.tidied != live:
                    generations.clear_leftovers(self.path, live)
                    self.tidied = live
        except BaseException:
            lock.release()
            raise
        return lock, hold

    def replace(self, config: Config | None, timeout: float) -> None:
        """Compacts into a new generation; given a configuration, rebuilds from the members."""
        lock, old = self._lock(timeout)
        with lock, translating(self.path):
            with generations.succession(self.path, old.generation) as successor:
                with View(old.environment) as source:
                    _require_sound_pages(source)
                    if config is None:
                        rewrite.compact(source, successor)
                    else:
                        rewrite.reindex(source, successor, config)
                # Before the switch: were it after, a crash between would strand the readers.
                with Records(old.environment, write=True) as records:
                    records.state.moved = True
                    records.save()
            self.hold = Hold(self.path)

    def backup(self, target: Path) -> None:
        with self.read() as view, translating(target):
            if target.is_file() or _exists(target) or self.path in target.parents:
                raise InvalidValueError(
                    f"a backup needs a new place outside the index, not {target}"
                )
            _require_sound_pages(view)
            generations.claim(target)
            with Lock(target, 0):
                if _exists(target):
                    raise InvalidValueError(f"an index has just been created at {target}")
                with generations.succession(target, None) as copy:
                    datafile.prepare(copy)
                    view.environment.lmdb.copy(str(copy), compact=True, txn=view.txn)
                    if not view.environment.locked:
                        view.environment.confirm(view)
