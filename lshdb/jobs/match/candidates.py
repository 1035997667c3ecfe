"""Finding the few right records that are worth scoring, by a weighted search of an index."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from lshdb import kernels
from lshdb.config import Config
from lshdb.index import open as open_index
from lshdb.jobs.match.vectors import Numbers, Reals, spans
from lshdb.kernels import layout
from lshdb.kernels.layout import Flags, Hashes, Tokens, Vectors
from lshdb.kernels.sources import Ragged
from lshdb.store.engine.keyspace import POSTINGS
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer
from lshdb.threads import ahead

# A query is a record's rarest tokens: the common ones would take most of the time, and tell the
# least. These are its least size, and its least number of hits.
_POSTINGS, _TOKENS, _HITS = 3000, 8, 8
_RECORDS_A_POSTING = 25  # beyond that, it grows with the index
_ENTRIES = 1 << 23  # in a transaction
_RECORDS = 4096  # prepared at a time


class Candidates:
    """An index of the right records. A record is found only by those of its own block."""

    def __init__(self, view: View, blocks: Numbers, frequencies: Numbers, weights: Reals) -> None:
        self._view, self._frequencies, self._weights = view, frequencies, weights
        self._blocks = np.sort(blocks)

    def search(
        self,
        vectors: Vectors,
        rows: Numbers,
        blocks: Numbers,
        k: int,
        effort: int,
        skip: Flags | None,
    ) -> tuple[Numbers, Numbers]:
        """Right records among which are the best `k` for up to 4,096 left ones, as two arrays."""
        places, sizes = spans(vectors[2], rows)
        owners, tokens = np.repeat(np.arange(len(rows)), sizes), vectors[0][places]
        weights = vectors[1][places] * self._weights[tokens]
        chosen = self._rarest(owners, self._frequencies[tokens], weights, blocks, effort)
        chosen = chosen[np.argsort(owners[chosen] << 32 | tokens[chosen])]
        owners, weights = owners[chosen], weights[chosen]
        keys = _keys(tokens[chosen], blocks[owners], len(self._weights))
        ends = owners.searchsorted(np.arange(len(rows) + 1)).tolist()
        parts = list(map(slice, ends, ends[1:]))
        queries, weighed = [keys[part] for part in parts], [weights[part] for part in parts]
        depth = max(_HITS * effort, k + 1)
        found = self._view.rank(POSTINGS, queries, layout.COSINE, depth, 0.0, skip, weights=weighed)
        ids = np.frombuffer(b"".join(m.tobytes() for m in found), layout.MATCH)["id"]
        return np.repeat(rows, list(map(len, found))), ids.astype(np.int64)

    def _rarest(
        self, owners: Numbers, postings: Numbers, weights: Reals, blocks: Numbers, effort: int
    ) -> Numbers:
        """The places of the tokens that give each record most weight for its postings."""
        useful = np.flatnonzero(postings * weights > 0)
        # A positive float's leading bits sort as it does, and sorting beats argsort fourfold.
        prices = (postings[useful] / weights[useful]).astype(np.float32).view(np.int32) >> 12
        order = np.sort((owners[useful] << 19 | prices) << 32 | useful) & 0xFFFFFFFF
        owners, postings = owners[order], postings[order]
        firsts = owners.searchsorted(np.arange(len(blocks)))[owners]
        spent = postings.cumsum() - postings
        # Only the postings of a record's own block are read.
        count = len(self._blocks)
        mates = self._blocks.searchsorted(blocks, "right") - self._blocks.searchsorted(blocks)
        budgets = effort * max(_POSTINGS, count // _RECORDS_A_POSTING) * count / (1 + mates)
        is_cheap = spent - spent[firsts] < budgets[owners]
        return order.compress(is_cheap | (np.arange(len(order)) - firsts < _TOKENS))


def _keys(tokens: Tokens, blocks: Numbers, size: int) -> Hashes:
    """They rise with the token, and spread over all 64 bits as the index expects of hashes."""
    step = np.uint64(layout.LAST_KEY // (size + 1))
    keys: Hashes = tokens.astype(np.uint64) * step + blocks.astype(np.uint64)
    return keys


def _sets(vectors: Vectors, blocks: Numbers, size: int, rows: Numbers) -> Ragged:
    places, sizes = spans(vectors[2], rows)
    counting = vectors[1][places] > 0
    owners = np.repeat(rows, sizes)[counting]
    keys = _keys(vectors[0][places[counting]], blocks[owners], size)
    return kernels.sort_sets(Ragged(keys, np.append(owners.searchsorted(rows), len(owners))))


@contextmanager
def indexed(folder: Path, vectors: Vectors, blocks: Numbers, size: int) -> Iterator[View]:
    """A new index of the records' tokens, out of `size`, less those that weigh nothing."""
    config = Config(minhash=None, alsh=None, keep_elements=False)
    with open_index(folder / "index", create=True, config=config) as db:
        count = len(blocks)
        starts = np.unique(vectors[2].searchsorted(np.arange(0, len(vectors[0]), _ENTRIES)))
        for rows in np.split(np.arange(count), starts[(starts > 0) & (starts < count)]):
            with db.transaction() as tx:
                parts = np.array_split(rows, 1 + len(rows) // _RECORDS)
                for sets in ahead(partial(_sets, vectors, blocks, size), parts):
                    tx._write(Writer.post_only, sets)
        with db.snapshot() as snapshot, snapshot._view() as view:
            yield view
