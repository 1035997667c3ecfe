"""Opening an index, and what only an open index can do."""

import dataclasses
import math
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from lshdb.config import Config
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.guards import Guard, Held
from lshdb.items import Items, Meta, packed_items
from lshdb.kernels.values import Elements, ValueLike
from lshdb.limits import real
from lshdb.reader import Item, Reader
from lshdb.snapshot import Snapshot
from lshdb.store import directory
from lshdb.store.engine import header
from lshdb.store.engine.failures import translating
from lshdb.store.pacing import paced
from lshdb.store.repair import check
from lshdb.store.tables import rewrite
from lshdb.store.tables.view import View
from lshdb.transaction import Transaction


def open(
    path: str | os.PathLike[str],
    *,
    create: bool = False,
    readonly: bool = False,
    config: Config | None = None,
    timeout: float = 60.0,
) -> "Index":
    """Opens the index in the directory `path`; with `create`, makes it if there is none.

    `config` sets up a new index, and must equal that of an existing one. A write waits up to
    `timeout` seconds for another writer, and then raises `BusyError`.
    """
    location, timeout = resolved(path), real("timeout", timeout, math.inf)
    if config is not None:
        _check_config(config)
    if create and readonly:
        raise InvalidValueError("create and readonly exclude each other")
    if create:
        directory.create(location, config or Config(), timeout)
    index = Index(location, readonly, timeout)
    if config is not None and config != (stored := index.config):
        index.close()
        differences = "; ".join(
            f"{name} is {getattr(stored, name)!r}, not {getattr(config, name)!r}"
            for name in (field.name for field in dataclasses.fields(config))
            if getattr(stored, name) != getattr(config, name)
        )
        raise InvalidValueError(f"the config differs from that of {location}: {differences}")
    return index


def resolved(path: str | os.PathLike[str]) -> Path:
    try:
        name = os.fsdecode(os.fsencode(path))
    except (TypeError, UnicodeError):
        raise InvalidTypeError(f"path must be a str or a Path, not {path!r:.60}") from None
    if not name or "\0" in name:
        raise InvalidValueError(f"{name!r} is not a path")
    return Path(os.path.realpath(name))


def _check_config(config: object) -> None:
    if not isinstance(config, Config):
        raise InvalidTypeError(f"config must be an lshdb.Config, not {type(config).__name__}")


class Index(Reader):
    """An open index; see `lshdb.open`.

    Each read sees the latest commit, and each write is one durable transaction: `Transaction`
    describes the write verbs. Threads may share it, it survives `fork`, and it pickles as its path.
    """

    def __init__(self, path: Path, readonly: bool, timeout: float) -> None:
        self._directory = directory.Directory(path, readonly)
        self._timeout = timeout
        # Not a WeakSet, which cannot be listed while another thread adds to it.
        self._guards: set[weakref.ref[Guard[Any]]] = set()

    @property
    def path(self) -> Path:
        return self._directory.path

    def _view(self) -> AbstractContextManager[View]:
        return self._directory.read()

    def _fixed(self) -> Snapshot:
        return self.snapshot()

    def _paced(self, steps: Iterator[Item]) -> Iterator[Item]:
        return paced(steps, self._directory)

    def snapshot(self) -> Snapshot:
        """A fixed view, for several reads that must agree. It never blocks a writer."""
        return self._lend(Snapshot, self._directory.read, until_closed=True)

    def transaction(self, *, timeout: float | None = None) -> Transaction:
        """Waits to be the one writer. Use it in a `with` block, whose end commits."""
        wait = self._timeout if timeout is None else real("timeout", timeout, math.inf)
        begin = partial(self._directory.write, wait, roaming=True)
        return self._lend(Transaction, begin, until_closed=True)

    def _transaction(self) -> Transaction:
        """For the length of one call, which will finish even if the index is closed meanwhile."""
        begin = partial(self._directory.write, self._timeout)
        return self._lend(Transaction, begin, until_closed=False)

    def _lend(
        self, kind: Callable[[Guard[Held]], Item], begin: Callable[[], Held], until_closed: bool
    ) -> Item:
        view = begin()
        try:
            guard = Guard(view, kind.__name__.lower())
            if until_closed:
                self._guards.add(weakref.ref(guard, self._guards.discard))
                self._directory.require_open()
            return kind(guard)
        except BaseException:
            view.close()
            raise

    def put(
        self,
        key: ValueLike,
        elements: Elements | None = None,
        *,
        text: str | None = None,
        meta: Meta = None,
    ) -> None:
        with self._transaction() as tx:
            tx.put(key, elements, text=text, meta=meta)

    def put_many(self, items: Items | None = None, *, texts: Items | None = None) -> int:
        with self._transaction() as tx:
            # A bad item undoes this whole transaction, so they need not be checked beforehand.
            return tx._store(packed_items(tx._scheme, items, texts))

    def delete(self, key: ValueLike) -> bool:
        with self._transaction() as tx:
            return tx.delete(key)

    def add(self, key: ValueLike, elements: Elements) -> int:
        with self._transaction() as tx:
            return tx.add(key, elements)

    def discard(self, key: ValueLike, elements: Elements) -> int:
        with self._transaction() as tx:
            return tx.discard(key, elements)

    def add_feature(self, element: ValueLike, keys: Iterable[ValueLike]) -> int:
        with self._transaction() as tx:
            return tx.add_feature(element, keys)

    def drop_features(self, elements: Elements) -> int:
        with self._transaction() as tx:
            return tx.drop_features(elements)

    def compact(self) -> None:
        """Rewrites the index at its smallest and fastest. Readers go on; writers wait."""
        self._directory.replace(rewrite.compact, self._timeout)

    def reindex(self, config: Config) -> None:
        """Rebuilds every derived table from the members under `config`, and compacts."""
        _check_config(config)
        self._directory.replace(partial(rewrite.reindex, config=config), self._timeout)

    def migrate(self) -> None:
        """Compacts an index of an older format into the newest, which older releases refuse."""
        if self.stats().format < header.VERSION:
            self._directory.replace(rewrite.migrate, self._timeout)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copies the latest commit into a new index at `path`, while others read and write."""
        self._directory.backup(resolved(path))

    def check(self) -> list[str]:
        """Reads everything, and lists up to 100 problems: none if the index is sound."""
        with self._directory.read() as view, translating(self.path):
            return check.check(view)

    def close(self) -> None:
        """Also closes its snapshots, and rolls back its open transaction.

        It never waits. A call that is under way finishes, or raises `StateError`.
        """
        self._directory.close()
        for reference in self._guards.copy():
            if guard := reference():
                guard.close("ended when its index was closed")

    def __enter__(self) -> "Index":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[type["Index"], tuple[Path, bool, float]]:
        return Index, (self.path, self._directory.readonly, self._timeout)

    def __repr__(self) -> str:
        return f"<lshdb.Index {str(self.path)!r}>"
