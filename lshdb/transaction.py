"""The write verbs."""

from collections.abc import Callable, Iterable
from threading import get_ident
from typing import Any, TypeVar

from lshdb import kernels
from lshdb.errors import InvalidTypeError, StateError
from lshdb.guards import Call, Guard
from lshdb.items import Items, Meta, checked_set, packed_items
from lshdb.kernels import Scope, values
from lshdb.kernels.layout import Hashes
from lshdb.kernels.values import Elements, ValueLike
from lshdb.reader import Reader
from lshdb.store.tables import codecs
from lshdb.store.tables.packing import PackedSets
from lshdb.store.tables.writer import Writer

Result = TypeVar("Result")


class Transaction(Reader, Scope["Transaction"]):
    """Writes that take effect together when the `with` block ends, or not at all if it raises.

    Its reads see its own writes. A call that refuses its arguments changes nothing, and the
    transaction goes on; any other failure of a write rolls it all back. Its verbs belong to the
    thread that began it, but any thread may end the block.
    """

    def __init__(self, guard: Guard[Writer]) -> None:
        self._guard, self._thread = guard, get_ident()
        self._scheme = guard.view.scheme
        self._entered = self._committed = False

    def _view(self) -> Call[Writer]:
        if self._guard.view.deferred:
            self._change(Call(self._guard, self._thread), Writer.settle)
        return Call(self._guard, self._thread)

    def _begin(self) -> "Transaction":
        self._entered = True
        return self

    def _finish(self, error: BaseException | None) -> None:
        if error is None and not self._committed:
            self._commit()

    def _commit(self) -> None:
        """Any thread may call it, which leaves nothing for the end of the block to do."""
        self._change(Call(self._guard), self._commit_and_close)

    def _commit_and_close(self, writer: Writer) -> None:
        writer.commit()
        self._committed = True
        self._guard.close()

    def _end(self) -> None:
        self._guard.close()

    def _write(self, change: Callable[..., Result], *arguments: Any) -> Result:
        """Makes a change whose arguments have been checked."""
        return self._change(self._view(), change, *arguments)

    def _change(self, call: Call[Writer], change: Callable[..., Result], *arguments: Any) -> Result:
        with call as writer:
            if not self._entered:
                raise StateError("nothing would commit this: use `with db.transaction() as tx:`")
            if call.nested:
                raise StateError("a transaction cannot be written while it is being searched")
            try:
                return change(writer, *arguments)
            except BaseException as error:
                self._guard.close(f"was rolled back after {type(error).__name__}: {error}")
                raise

    def put(
        self,
        key: ValueLike,
        elements: Elements | None = None,
        *,
        text: str | None = None,
        meta: Meta = None,
    ) -> None:
        """Stores a set, replacing the elements and metadata of any set with that key."""
        checked = checked_set(self._scheme.config, key, elements, text, meta)
        self._change(Call(self._guard, self._thread), Writer.defer, checked)

    def put_many(self, items: Items | None = None, *, texts: Items | None = None) -> int:
        """`put` for each `(key, elements)` or `(key, elements, meta)`. Returns their number.

        A mapping gives its items. Those of `texts` have a text in the place of the elements.
        """
        return self._store(list(packed_items(self._scheme, items, texts)))

    def _store(self, sets: Iterable[PackedSets]) -> int:
        return self._write(Writer.store_many, sets)

    def delete(self, key: ValueLike) -> bool:
        """Removes a set; False if there was none."""
        return self._write(Writer.delete, codecs.pack_key(key))

    def add(self, key: ValueLike, elements: Elements) -> int:
        """Adds elements to a set, making it if need be. Returns how many were new."""
        return self._write(_add, [codecs.pack_key(key)], *kernels.sort_set(elements))

    def discard(self, key: ValueLike, elements: Elements) -> int:
        """Takes elements out of a set, which stays even if empty. Returns how many it held.

        A missing set holds none.
        """
        return self._write(_discard, codecs.pack_key(key), kernels.hash_set(elements))

    def add_feature(self, element: ValueLike, keys: Iterable[ValueLike]) -> int:
        """Adds one element to many sets, making missing ones. Returns how many gained it."""
        if isinstance(keys, str | bytes | int):
            raise InvalidTypeError(f"expected a collection of keys, not one: pass [{keys!r:.60}]")
        records = [codecs.pack_key(key) for key in values.listed(keys)]
        return self._write(_add, records, *kernels.sort_set([element]))

    def drop_features(self, elements: Elements) -> int:
        """Takes the elements out of every set. Returns how many sets changed."""
        return self._write(_drop, kernels.hash_set(elements))


def _add(writer: Writer, keys: list[bytes], hashes: Hashes, elements: list[ValueLike]) -> int:
    added = 0
    for key in keys:
        id = writer.find(key)
        added += writer.update(writer.create(key) if id is None else id, hashes, elements)
    return added


def _discard(writer: Writer, key: bytes, hashes: Hashes) -> int:
    id = writer.find(key)
    return 0 if id is None else writer.update(id, hashes, None)


def _drop(writer: Writer, hashes: Hashes) -> int:
    return sum(writer.update(id, hashes, None) > 0 for id in writer.holders(hashes))
