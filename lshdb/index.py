"""Opening an index, and the verbs that only an `Index` has."""

import dataclasses
import math
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lshdb.config import Config
from lshdb.errors import InvalidTypeError, InvalidValueError, warn_caller
from lshdb.guards import Guard, Held
from lshdb.items import Items, Meta
from lshdb.kernels.values import Elements, ValueLike
from lshdb.keywords import suggests_keywords
from lshdb.limits import checked_float
from lshdb.reader import Item, Reader
from lshdb.search.filters import Where
from lshdb.search.hits import Hit
from lshdb.search.request import Metric
from lshdb.snapshot import Snapshot
from lshdb.store import directory
from lshdb.store.engine import header
from lshdb.store.engine.failures import translating
from lshdb.store.pacing import paced
from lshdb.store.repair import check
from lshdb.store.tables import rewrite
from lshdb.store.tables.codecs import Keys
from lshdb.store.tables.view import View
from lshdb.transaction import OneCallTransaction, Transaction

if TYPE_CHECKING:
    from lshdb.files.listener import OnProgress

DEFAULT_TIMEOUT = 60.0  # seconds


@suggests_keywords
def open(
    path: str | os.PathLike[str],
    *,
    create: bool = False,
    readonly: bool = False,
    config: Config | None = None,
    timeout: float = DEFAULT_TIMEOUT,
) -> "Index":
    """Opens the index in the directory `path`. Close it, or use it in a `with` block.

    Any number of threads and processes may have an index open at once.

    create: make the index if there is none.
    readonly: refuse every write. It cannot go with `create`.
    config: the settings of a new index. If the index exists, they must equal its own.
    timeout: the seconds that a write waits for another writer before it raises `BusyError`.

    Raises `NotFoundError` if there is no index, `FormatError` if the data is not lshdb's or a newer
    version wrote it, `CorruptError` if it is damaged, `StorageError` if the system refuses access,
    and `InvalidValueError` if `config` differs from the stored one.
    """
    location, timeout = resolved(path), checked_float("timeout", timeout, math.inf)
    if config is not None:
        check_config(config)
    if create and readonly:
        raise InvalidValueError("create and readonly exclude each other")
    if create:
        if os.fspath(path) == ":memory:":
            warn_caller(
                f"':memory:' is an ordinary path, so this index is kept on disk, in {location}; "
                "for one that is gone when closed, use lshdb.temporary()"
            )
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
    """Returns the absolute path without symbolic links, or raises an error if it is no path."""
    try:
        name = os.fsdecode(os.fsencode(path))
    except (TypeError, UnicodeError):
        raise InvalidTypeError(f"path must be a str or a Path, not {path!r:.60}") from None
    if not name or "\0" in name:
        raise InvalidValueError(f"{name!r} is not a path")
    return Path(os.path.realpath(name))


def check_config(config: object) -> None:
    """Raises `InvalidTypeError` unless the argument is a `Config`."""
    if not isinstance(config, Config):
        raise InvalidTypeError(f"config must be an lshdb.Config, not {type(config).__name__}")


class Index(Reader):
    """An open index: sets stored under keys, which are ints, strings or bytes. See `lshdb.open`.

    Each read sees the latest commit and never waits for a writer. Each write is one durable
    transaction, and writers take turns; `transaction` groups many writes, which is much faster. Any
    call may raise `StorageError` if the system refuses a read or a write, or `CorruptError` if it
    meets damage. Threads may share an index, it survives `fork`, and it pickles as its path.
    """

    def __init__(self, path: Path, readonly: bool, timeout: float) -> None:
        self._directory = directory.Directory(path, readonly)
        self._timeout = timeout
        # Not a WeakSet, which cannot be listed while another thread adds to it.
        self._guards: set[weakref.ref[Guard[Any]]] = set()

    @property
    def path(self) -> Path:
        """The index's directory, as an absolute path."""
        return self._directory.path

    def _view(self) -> AbstractContextManager[View]:
        return self._directory.read()

    def _fixed(self) -> Snapshot:
        return self.snapshot()

    def _paced(self, steps: Iterator[Item]) -> Iterator[Item]:
        return paced(steps, self._directory)

    def snapshot(self) -> Snapshot:
        """Returns a fixed view of the latest commit, for several reads that must agree.

        It never blocks a writer. Close it soon, or use it in a `with` block: until then the space
        that later writes free cannot be reused.
        """
        return self._lend(Snapshot, "snapshot", self._directory.read, ends_with_index=True)

    @suggests_keywords
    def transaction(self, *, timeout: float | None = None) -> Transaction:
        """Waits to be the one writer, and returns a transaction to use in a `with` block.

        The end of the block commits, and an exception rolls back. Raises `BusyError` after
        `timeout` seconds, by default those given to `open`, and `StateError` if the index is
        read-only or closed.
        """
        wait = self._timeout if timeout is None else checked_float("timeout", timeout, math.inf)
        begin = partial(self._directory.write, wait, roaming=True)
        return self._lend(Transaction, "transaction", begin, ends_with_index=True)

    def _transaction(self) -> Transaction:
        """Begins the transaction of one call, which finishes even if the index is closed."""
        begin = partial(self._directory.write, self._timeout)
        return self._lend(OneCallTransaction, "transaction", begin, ends_with_index=False)

    def _lend(
        self,
        kind: Callable[[Guard[Held]], Item],
        name: str,
        begin: Callable[[], Held],
        ends_with_index: bool,
    ) -> Item:
        """Opens a view with `begin`, and returns it guarded, as a snapshot or a transaction.

        `name` is what errors call it. With `ends_with_index`, closing the index closes it too.
        """
        view = begin()
        try:
            guard = Guard(view, name)
            if ends_with_index:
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
        """Stores a set under `key`, replacing the elements and the metadata of any that has it.

        Pass either `elements`, a collection of ints, strings or bytes, or a `text` for the index's
        tokenizer to cut up. `meta` is a mapping that `meta` returns and `where` filters on.
        A set has no counts: of a `Counter` or any other mapping only the keys are stored.

        It is one transaction, on disk when the call returns, and any thread may call it. Raises
        `InvalidTypeError` or `InvalidValueError` for a bad argument, `BusyError` if another writer
        outlasts the timeout, and `StateError` if the index is read-only or closed.
        """
        with self._transaction() as tx:
            tx.put(key, elements, text=text, meta=meta)

    @suggests_keywords
    def put_many(self, items: Items | None = None, *, texts: Items | None = None) -> int:
        """Stores many sets as `put` would, but much faster, and returns the number of items.

        Each of `items` is `(key, elements)` or `(key, elements, meta)`, and a mapping gives its
        items. Those of `texts` have a text in place of the elements. Of several items with one key,
        the last counts. An error names the position of the bad item, and then none is stored.

        It is one transaction, on disk when the call returns, and any thread may call it. Raises
        `InvalidTypeError` or `InvalidValueError` for a bad argument, `BusyError` if another writer
        outlasts the timeout, and `StateError` if the index is read-only or closed.
        """
        with self._transaction() as tx:
            return tx.put_many(items, texts=texts)

    @suggests_keywords
    def put_if_new(
        self,
        key: ValueLike,
        elements: Elements | None = None,
        *,
        text: str | None = None,
        meta: Meta = None,
        threshold: float = 0.8,
        metric: Metric = "jaccard",
        where: Where | None = None,
    ) -> Hit | None:
        """Stores a set as `put` does and returns None, or returns the best `Hit` that stops it.

        It is stopped by any stored set that passes `where`, and reaches `threshold` by `metric`
        with the new one as the query. No writer can come between the search and the put. The search
        is exact if the index has postings. A set already under `key` counts like any other: it
        stops the new one if it matches, and is otherwise replaced.

        It is one transaction, and raises the errors of `put`.
        """
        with self._transaction() as tx:
            return tx.put_if_new(
                key, elements, text=text, meta=meta, threshold=threshold, metric=metric, where=where
            )

    @suggests_keywords
    def put_many_if_new(
        self,
        items: Items | None = None,
        *,
        texts: Items | None = None,
        threshold: float = 0.8,
        metric: Metric = "jaccard",
        where: Where | None = None,
    ) -> list[Hit | None]:
        """Returns what `put_if_new` would for each item in turn, and stores the same, much faster.

        So an item may be stopped by an earlier one that was stored. `items` and `texts` are as for
        `put_many`, and the other options as for `put_if_new`.

        It is one transaction, and raises the errors of `put`.
        """
        with self._transaction() as tx:
            return tx.put_many_if_new(
                items, texts=texts, threshold=threshold, metric=metric, where=where
            )

    def set_meta(self, key: ValueLike, meta: Meta) -> None:
        """Replaces a set's metadata, or removes it for None. Its elements and text stay.

        Raises `MissingKeyError` if no set has the key.

        It is one transaction, and raises the errors of `put`.
        """
        with self._transaction() as tx:
            tx.set_meta(key, meta)

    @suggests_keywords
    def delete_many(self, keys: Keys | None = None, *, where: Where | None = None) -> int:
        """Removes each set that has one of the `keys` and passes `where`. Returns how many.

        It needs at least one of the two. A key that no set has is passed over.

        It is one transaction, and raises the errors of `put`.
        """
        with self._transaction() as tx:
            return tx.delete_many(keys, where=where)

    def delete(self, key: ValueLike) -> bool:
        """Removes the set with this key. Returns True, or False if there was none.

        It is one transaction, on disk when the call returns, and any thread may call it. Raises
        `InvalidTypeError` or `InvalidValueError` for a bad argument, `BusyError` if another writer
        outlasts the timeout, and `StateError` if the index is read-only or closed.
        """
        with self._transaction() as tx:
            return tx.delete(key)

    def add(self, key: ValueLike, elements: Elements) -> int:
        """Adds elements to a set, making the set if it is missing. Returns how many were new.

        It is one transaction, on disk when the call returns, and any thread may call it. Raises
        `InvalidTypeError` or `InvalidValueError` for a bad argument, `BusyError` if another writer
        outlasts the timeout, and `StateError` if the index is read-only or closed.
        """
        with self._transaction() as tx:
            return tx.add(key, elements)

    def discard(self, key: ValueLike, elements: Elements) -> int:
        """Takes elements out of a set, and returns how many of them it held.

        The set stays even if it becomes empty. A missing set holds none, and is not made.

        It is one transaction, on disk when the call returns, and any thread may call it. Raises
        `InvalidTypeError` or `InvalidValueError` for a bad argument, `BusyError` if another writer
        outlasts the timeout, and `StateError` if the index is read-only or closed.
        """
        with self._transaction() as tx:
            return tx.discard(key, elements)

    def add_feature(self, element: ValueLike, keys: Iterable[ValueLike]) -> int:
        """Adds one element to the sets with these keys, and returns how many gained it.

        A missing set is made.

        It is one transaction, on disk when the call returns, and any thread may call it. Raises
        `InvalidTypeError` or `InvalidValueError` for a bad argument, `BusyError` if another writer
        outlasts the timeout, and `StateError` if the index is read-only or closed.
        """
        with self._transaction() as tx:
            return tx.add_feature(element, keys)

    def drop_features(self, elements: Elements) -> int:
        """Takes these elements out of every set, and returns how many sets changed.

        Sets stay even if they become empty. Without postings it reads every set.

        It is one transaction, on disk when the call returns, and any thread may call it. Raises
        `InvalidTypeError` or `InvalidValueError` for a bad argument, `BusyError` if another writer
        outlasts the timeout, and `StateError` if the index is read-only or closed.
        """
        with self._transaction() as tx:
            return tx.drop_features(elements)

    def compact(self, *, progress: "OnProgress" = None) -> None:
        """Rewrites the index at its smallest and fastest, which takes room for a second copy.

        Readers go on meanwhile, and writers wait. `progress` is called with a `Progress` as the
        work goes on. A failure, also in `progress`, leaves the index as it was. Raises `BusyError`
        if another writer outlasts the timeout, and `StateError` if the index is read-only.
        """
        self._rewrite(rewrite.compact, progress)

    def reindex(self, config: Config, *, progress: "OnProgress" = None) -> None:
        """Gives the index new settings, by rebuilding its tables from the stored sets.

        It compacts too, and waits, reports to `progress` and fails as `compact` does. Raises
        `InvalidValueError` if `config` needs what was not kept: the elements to turn
        `keep_elements` on, or the texts for another tokenizer.
        """
        check_config(config)
        self._rewrite(partial(rewrite.reindex, config=config), progress)

    def migrate(self, *, progress: "OnProgress" = None) -> None:
        """Rewrites an index of an older format in the newest, which older releases refuse.

        It does nothing if the format is the newest. Otherwise it waits, reports to `progress` and
        fails as `compact` does.
        """
        if self.stats().format < header.VERSION:
            self._rewrite(rewrite.migrate, progress)

    def _rewrite(self, write: Callable[..., None], progress: "OnProgress") -> None:
        """Replaces the live generation by the one that `write` makes, and reports its progress."""
        if progress is not None and not callable(progress):
            raise InvalidTypeError(f"progress must be a function, not {type(progress).__name__}")

        def report(stage: str, done: int, total: int, unit: str) -> None:
            if progress is not None:
                # Only here, since an index needs nothing else of the files' package.
                from lshdb.files.listener import Progress

                progress(Progress(stage, done, total, "", unit))

        self._directory.replace(partial(write, report=report), self._timeout)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copies the latest commit into a new index at `path`, while others read and write.

        Raises `InvalidValueError` if `path` is a file, holds an index or lies inside this one.
        """
        self._directory.backup(resolved(path))

    def check(self) -> list[str]:
        """Reads the whole index, and returns up to 100 problems as text: none if it is sound.

        It changes nothing, and others may read and write meanwhile.
        """
        with self._directory.read() as view, translating(self.path):
            return check.check(view)

    def close(self) -> None:
        """Closes the index and its snapshots, and rolls back its open transaction.

        It never waits, and may be called again or from any thread. A call that is under way
        finishes, or raises `StateError`.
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
