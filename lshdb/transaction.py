"""Transactions, which have the write verbs."""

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
from lshdb.keywords import suggests_keywords
from lshdb.reader import Reader
from lshdb.store import bulk
from lshdb.store.tables import codecs
from lshdb.store.tables.packing import PackedSets
from lshdb.store.tables.writer import Writer

Result = TypeVar("Result")


class Transaction(Reader, Scope["Transaction"]):
    """Writes that take effect together when the `with` block ends, or not at all if it raises.

    Get one from `Index.transaction`. Its reads see its own writes, and nobody else does until it
    commits. A call that refuses its arguments changes nothing, and the transaction goes on; any
    other failure of a write rolls it all back. Its verbs belong to the thread that began it, but
    any thread may end the block.
    """

    def __init__(self, guard: Guard[Writer]) -> None:
        self._guard, self._thread = guard, get_ident()
        self._scheme = guard.view.scheme
        self._entered = self._committed = False

    def _view(self) -> Call[Writer]:
        """Lends the writer for one call, after applying the changes that it has queued."""
        if not self._guard.view.is_settled:
            self._change(Call(self._guard, self._thread), Writer.settle)
        return Call(self._guard, self._thread)

    def _begin(self) -> "Transaction":
        self._entered = True
        return self

    def _finish(self, error: BaseException | None) -> None:
        """Commits at the end of a `with` block that did not raise."""
        if error is None and not self._committed:
            self._commit()

    def _commit(self) -> None:
        """Commits now, from any thread. The end of the block then has nothing to do."""
        self._change(Call(self._guard), self._commit_and_close)

    def _commit_and_close(self, writer: Writer) -> None:
        writer.commit()
        self._committed = True
        self._guard.close()

    def _end(self) -> None:
        self._guard.close()

    def _write(self, change: Callable[..., Result], *arguments: Any) -> Result:
        """Returns `change(writer, *arguments)`, once the queued changes are applied.

        The arguments must have been checked, since any error rolls the transaction back.
        """
        return self._change(self._view(), change, *arguments)

    def _queue(self, change: Callable[..., Result], *arguments: Any) -> Result:
        """Does as `_write`, for a change that knows the writer's queues and so leaves them."""
        return self._change(Call(self._guard, self._thread), change, *arguments)

    def _change(self, call: Call[Writer], change: Callable[..., Result], *arguments: Any) -> Result:
        """Returns `change(writer, *arguments)`, run within `call`. Rolls back if that raises."""
        with call as writer:
            if not self._entered:
                raise StateError("nothing would commit this: use `with db.transaction() as tx:`")
            if call.nested:
                raise StateError("a transaction cannot be written while it is being searched")
            try:
                writer.is_settled = False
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
        """Stores a set under `key`, replacing the elements and the metadata of any that has it.

        Pass either `elements`, a collection of ints, strings or bytes, or a `text` for the index's
        tokenizer to cut up. `meta` is a mapping that `meta` returns and `where` filters on.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call from another thread, or after the end,
        raises `StateError`.
        """
        checked = checked_set(self._scheme.config, key, elements, text, meta)
        self._queue(Writer.defer, checked)

    @suggests_keywords
    def put_many(self, items: Items | None = None, *, texts: Items | None = None) -> int:
        """Stores many sets as `put` would, but much faster, and returns the number of items.

        Each of `items` is `(key, elements)` or `(key, elements, meta)`, and a mapping gives its
        items. Those of `texts` have a text in place of the elements. Of several items with one key,
        the last counts. An error names the position of the bad item, and then none is stored.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call from another thread, or after the end,
        raises `StateError`.
        """
        return self._store(list(packed_items(self._scheme, items, texts)))

    def _store(self, sets: Iterable[PackedSets]) -> int:
        """Stores sets that are packed already, and returns their number."""
        return self._write(Writer.store_many, sets)

    def delete(self, key: ValueLike) -> bool:
        """Removes the set with this key. Returns True, or False if there was none.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call from another thread, or after the end,
        raises `StateError`.
        """
        return self._queue(Writer.delete, codecs.pack_key(key))

    def add(self, key: ValueLike, elements: Elements) -> int:
        """Adds elements to a set, making the set if it is missing. Returns how many were new.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call from another thread, or after the end,
        raises `StateError`.
        """
        return self._queue(Writer.add_elements, codecs.pack_key(key), *kernels.sort_set(elements))

    def discard(self, key: ValueLike, elements: Elements) -> int:
        """Takes elements out of a set, and returns how many of them it held.

        The set stays even if it becomes empty. A missing set holds none, and is not made.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call from another thread, or after the end,
        raises `StateError`.
        """
        return self._queue(
            Writer.discard_elements, codecs.pack_key(key), kernels.hash_set(elements)
        )

    def add_feature(self, element: ValueLike, keys: Iterable[ValueLike]) -> int:
        """Adds one element to the sets with these keys, and returns how many gained it.

        A missing set is made.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call from another thread, or after the end,
        raises `StateError`.
        """
        if isinstance(keys, str | bytes | int):
            raise InvalidTypeError(f"expected a collection of keys, not one: pass [{keys!r:.60}]")
        records = codecs.pack_keys(values.list_elements(keys))
        return self._queue(_add_to_each, records, *kernels.sort_set([element]))

    def drop_features(self, elements: Elements) -> int:
        """Takes these elements out of every set, and returns how many sets changed.

        Sets stay even if they become empty. Without postings it reads every set.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call from another thread, or after the end,
        raises `StateError`.
        """
        return self._queue(Writer.drop_elements, kernels.hash_set(elements))


class OneCallTransaction(Transaction):
    """The transaction of a single write verb of `Index`, which any error rolls back."""

    def put_many(self, items: Items | None = None, *, texts: Items | None = None) -> int:
        """Stores the items as they come, and commits.

        A bad one undoes them all, so none need be held back.
        """
        count = self._write(bulk.store_and_commit, packed_items(self._scheme, items, texts))
        self._committed = True
        return count


def _add_to_each(
    writer: Writer, keys: list[bytes], hashes: Hashes, elements: list[ValueLike]
) -> int:
    """Adds the elements to each key's set, made if need be, and returns the total that were new."""
    return sum([writer.add_elements(key, hashes, elements) for key in keys])
