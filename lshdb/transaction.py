"""Transactions, which have the write verbs."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from lshdb import kernels, selection
from lshdb.errors import StateError
from lshdb.guards import Call, Guard, PreparedCall
from lshdb.items import Items, Meta, checked_set, checked_sets, packed_items
from lshdb.kernels import Scope
from lshdb.kernels.layout import Hashes
from lshdb.kernels.values import Elements, ValueLike
from lshdb.keywords import suggests_keywords
from lshdb.reader import Reader
from lshdb.screening import WriterTarget, copy_request, store_new
from lshdb.search import hits, plan
from lshdb.search.filters import Where
from lshdb.search.hits import Hit
from lshdb.search.request import Metric, Request
from lshdb.store import bulk
from lshdb.store.tables import codecs
from lshdb.store.tables.codecs import Keys
from lshdb.store.tables.packing import PackedSets
from lshdb.store.tables.writer import Writer

Result = TypeVar("Result")


class Transaction(Reader, Scope["Transaction"]):
    """Writes that take effect together when the `with` block ends, or not at all if it raises.

    Get one from `Index.transaction`. Its reads see its own writes, and nobody else does until it
    commits. A call that refuses its arguments changes nothing, and the transaction goes on; any
    other failure of a write rolls it all back. Any thread may call its verbs or end the block.
    Threads take turns, a whole call at a time.
    """

    def __init__(self, guard: Guard[Writer]) -> None:
        self._guard = guard
        self._scheme = guard.view.scheme
        self._entered = self._committed = False

    def _view(self) -> Call[Writer]:
        """Lends the writer for one call, after applying the changes that it has queued."""
        return PreparedCall(self._guard, self._settle)

    def _settle(self) -> None:
        """Applies the changes that the writer has queued, so that a read sees them."""
        if not self._guard.view.is_settled:
            self._queue(Writer.settle)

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
        return self._change(Call(self._guard), change, *arguments)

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
        A set has no counts: of a `Counter` or any other mapping only the keys are stored.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call after the end raises `StateError`.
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
        `InvalidValueError` and changes nothing; a call after the end raises `StateError`.
        """
        return self._store(list(packed_items(self._scheme, items, texts)))

    def _store(self, sets: Iterable[PackedSets]) -> int:
        """Stores sets that are packed already, and returns their number."""
        return self._write(Writer.store_many, sets)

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

        It takes effect when the transaction commits, and raises the errors of `put`.
        """
        request = self._copy_request(threshold, metric, where)
        checked = checked_set(self._scheme.config, key, elements, text, meta)
        _, source, _ = checked
        with self._guard.one_turn():
            with self._view() as view:
                if found := hits.search(view, kernels.hash_source(source), request):
                    return found[0]
            self._queue(Writer.defer, checked)
        return None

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

        It takes effect when the transaction commits, and raises the errors of `put`.
        """
        request = self._copy_request(threshold, metric, where)
        sets = list(checked_sets(self._scheme.config, items, texts))
        return self._write(lambda writer: store_new(WriterTarget(writer), sets, request))

    def _copy_request(self, threshold: float, metric: Metric, where: Where | None) -> Request:
        """Checks the options of `put_if_new`, and that the index has a table to search."""
        request = copy_request(self._scheme.config.postings, threshold, metric, where)
        plan.first_choice(self._scheme, request.shape)
        return request

    def set_meta(self, key: ValueLike, meta: Meta) -> None:
        """Replaces a set's metadata, or removes it for None. Its elements and text stay.

        Raises `MissingKeyError` if no set has the key.

        It takes effect when the transaction commits, and raises the errors of `put`.
        """
        record = codecs.pack_meta(meta)
        with self._guard.one_turn():
            with self._view() as view:
                id = view.id(key)
            self._write(Writer.set_meta, id, record)

    @suggests_keywords
    def delete_many(self, keys: Keys | None = None, *, where: Where | None = None) -> int:
        """Removes each set that has one of the `keys` and passes `where`. Returns how many.

        It needs at least one of the two. A key that no set has is passed over.

        It takes effect when the transaction commits, and raises the errors of `put`.
        """
        key_records, checked = selection.checked_for_deletion(keys, where)
        with self._guard.one_turn():
            with self._view() as view:
                ids = selection.selected_ids(view, key_records, checked)
            self._write(Writer.delete_many, ids)
        return len(ids)

    def delete(self, key: ValueLike) -> bool:
        """Removes the set with this key. Returns True, or False if there was none.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call after the end raises `StateError`.
        """
        return self._queue(Writer.delete, codecs.pack_key(key))

    def add(self, key: ValueLike, elements: Elements) -> int:
        """Adds elements to a set, making the set if it is missing. Returns how many were new.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call after the end raises `StateError`.
        """
        return self._queue(Writer.add_elements, codecs.pack_key(key), *kernels.sort_set(elements))

    def discard(self, key: ValueLike, elements: Elements) -> int:
        """Takes elements out of a set, and returns how many of them it held.

        The set stays even if it becomes empty. A missing set holds none, and is not made.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call after the end raises `StateError`.
        """
        return self._queue(
            Writer.discard_elements, codecs.pack_key(key), kernels.hash_set(elements)
        )

    def add_feature(self, element: ValueLike, keys: Iterable[ValueLike]) -> int:
        """Adds one element to the sets with these keys, and returns how many gained it.

        A missing set is made.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call after the end raises `StateError`.
        """
        return self._queue(_add_to_each, codecs.checked_keys(keys), *kernels.sort_set([element]))

    def drop_features(self, elements: Elements) -> int:
        """Takes these elements out of every set, and returns how many sets changed.

        Sets stay even if they become empty. Without postings it reads every set.

        It takes effect when the transaction commits. A bad argument raises `InvalidTypeError` or
        `InvalidValueError` and changes nothing; a call after the end raises `StateError`.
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
