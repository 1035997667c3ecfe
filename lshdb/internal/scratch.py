"""A throwaway index that has only postings, for ranking sets by a weighted cosine."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lshdb.config import Config
from lshdb.index import open as open_index
from lshdb.kernels.layout import COSINE, Flags, Hashes, Matches, Weights
from lshdb.kernels.sources import Ragged
from lshdb.store.engine.keyspace import POSTINGS
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer


class ScratchPostings:
    """Sets without keys or members, numbered from 0. Get it from `scratch_postings`."""

    def __init__(self, view: View) -> None:
        self._view = view

    def rank(
        self, queries: list[Hashes], weights: Sequence[Weights], k: int, skip: Flags | None = None
    ) -> list[Matches]:
        """Returns each query's best `k` sets by weighted cosine, without those flagged in `skip`.

        A query is its sorted hashes, and has a weight for each. Threads may call it at once.
        """
        return self._view.rank(POSTINGS, queries, COSINE, k, 0.0, skip, weights)


@contextmanager
def scratch_postings(
    path: Path, transactions: Iterable[Iterable[Ragged]]
) -> Iterator[ScratchPostings]:
    """Builds postings in the new directory `path`, and lends them. The caller removes `path`.

    Each item of `transactions` is committed at once, and so must fit in memory. It yields batches
    of sets, each set as its sorted, distinct hashes.
    """
    config = Config(minhash=None, alsh=None, keep_elements=False)
    with open_index(path, create=True, config=config) as db:
        for batches in transactions:
            with db.transaction() as tx:
                for sets in batches:
                    tx._write(Writer.post_only, sets)
        with db.snapshot() as snapshot, snapshot._view() as view:
            yield ScratchPostings(view)
