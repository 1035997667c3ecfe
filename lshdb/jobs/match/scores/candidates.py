"""Finds the few right records worth scoring for each left one, by a search of an index."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from lshdb import kernels
from lshdb.internal.scratch import ScratchPostings, scratch_postings
from lshdb.jobs.match.scores.vectors import FloatArray, IntArray, entry_positions
from lshdb.kernels import layout
from lshdb.kernels.layout import Flags, Hashes, Tokens, Vectors
from lshdb.kernels.sources import Ragged
from lshdb.threads import map_in_threads

# A query is a record's rarest tokens: the common ones would take most of the time, and tell the
# least. It takes tokens until their posting lists are long enough.
_MIN_POSTINGS = 3000
_RECORDS_PER_POSTING = 25  # Beyond the minimum, the budget of postings grows with the index.
_MIN_TOKENS = 8  # in a query, whatever they cost
_MIN_HITS = 8
_ENTRIES_PER_TRANSACTION = 1 << 23
_RECORDS_PER_BATCH = 4096


class CandidateFinder:
    """Searches an index of the right records. A record finds only those of its own block.

    `blocks` has each right record's block. `frequencies` has, for each token, the number of right
    records with it, and `weights` its weight.
    """

    def __init__(
        self, index: ScratchPostings, blocks: IntArray, frequencies: IntArray, weights: FloatArray
    ) -> None:
        self._index, self._frequencies, self._weights = index, frequencies, weights
        self._blocks = np.sort(blocks)

    def search(
        self,
        vectors: Vectors,
        rows: IntArray,
        blocks: IntArray,
        k: int,
        effort: int,
        skip: Flags | None,
    ) -> tuple[IntArray, IntArray]:
        """Returns candidate pairs that likely include each left record's best `k` partners.

        The result is two arrays, of left and of right row numbers. `rows` picks at most 4,096 left
        records from `vectors`, and `blocks` has the block of each. `effort` multiplies the postings
        read and the hits kept. Right records flagged in `skip` are never returned.
        """
        all_tokens, all_weights, offsets = vectors
        places, sizes = entry_positions(offsets, rows)
        owners, tokens = np.repeat(np.arange(len(rows)), sizes), all_tokens[places]
        weights = all_weights[places] * self._weights[tokens]
        chosen = self._query_tokens(owners, self._frequencies[tokens], weights, blocks, effort)
        chosen = chosen[np.argsort(owners[chosen] << 32 | tokens[chosen])]
        owners, weights = owners[chosen], weights[chosen]
        keys = _posting_keys(tokens[chosen], blocks[owners], len(self._weights))
        ends = owners.searchsorted(np.arange(len(rows) + 1)).tolist()
        parts = list(map(slice, ends, ends[1:]))
        queries, query_weights = [keys[part] for part in parts], [weights[part] for part in parts]
        depth = max(_MIN_HITS * effort, k + 1)
        found = self._index.rank(queries, query_weights, depth, skip)
        ids = np.frombuffer(b"".join(hits.tobytes() for hits in found), layout.MATCH)["id"]
        return np.repeat(rows, list(map(len, found))), ids.astype(np.int64)

    def _query_tokens(
        self,
        owners: IntArray,
        postings: IntArray,
        weights: FloatArray,
        blocks: IntArray,
        effort: int,
    ) -> IntArray:
        """Returns the positions of the tokens to search by: those with most weight per posting.

        `owners`, `postings` and `weights` have an entry for each token of each record: the record's
        position in `blocks`, the length of the token's posting list, and its weight. A record takes
        tokens until it has spent its budget of postings.
        """
        useful = np.flatnonzero(postings * weights > 0)
        # A positive float's leading bits sort as it does, and sorting beats argsort fourfold.
        prices = (postings[useful] / weights[useful]).astype(np.float32).view(np.int32) >> 12
        # Each integer packs a record (12 bits), a price (19) and a position (32).
        order = np.sort((owners[useful] << 19 | prices) << 32 | useful) & 0xFFFFFFFF
        owners, postings = owners[order], postings[order]
        firsts = owners.searchsorted(np.arange(len(blocks)))[owners]
        spent = postings.cumsum() - postings
        # Only the postings of a record's own block are read.
        count = len(self._blocks)
        block_sizes = self._blocks.searchsorted(blocks, "right") - self._blocks.searchsorted(blocks)
        budgets = (
            effort * max(_MIN_POSTINGS, count // _RECORDS_PER_POSTING) * count / (1 + block_sizes)
        )
        is_cheap = spent - spent[firsts] < budgets[owners]
        return order.compress(is_cheap | (np.arange(len(order)) - firsts < _MIN_TOKENS))


def _posting_keys(tokens: Tokens, blocks: IntArray, size: int) -> Hashes:
    """Returns the index's key for each (token, block), given a vocabulary of `size` tokens.

    The keys rise with the token, and spread over all 64 bits as the index expects of hashes.
    """
    step = np.uint64(layout.LAST_KEY // (size + 1))
    keys: Hashes = tokens.astype(np.uint64) * step + blocks.astype(np.uint64)
    return keys


def _posting_sets(vectors: Vectors, blocks: IntArray, size: int, rows: IntArray) -> Ragged:
    """Returns the sorted keys of each record in `rows`, leaving out tokens of no weight."""
    tokens, weights, offsets = vectors
    places, sizes = entry_positions(offsets, rows)
    counting = weights[places] > 0
    owners = np.repeat(rows, sizes)[counting]
    keys = _posting_keys(tokens[places[counting]], blocks[owners], size)
    return kernels.sort_sets(Ragged(keys, np.append(owners.searchsorted(rows), len(owners))))


@contextmanager
def build_index(
    folder: Path, vectors: Vectors, blocks: IntArray, size: int
) -> Iterator[ScratchPostings]:
    """Builds a temporary index of the records in `folder`, and holds it open.

    `blocks` has each record's block, and `size` is that of the vocabulary.
    """
    tokens, _, offsets = vectors
    count = len(blocks)

    def batches(rows: IntArray) -> Iterator[Ragged]:
        parts = np.array_split(rows, 1 + len(rows) // _RECORDS_PER_BATCH)
        return map_in_threads(partial(_posting_sets, vectors, blocks, size), parts)

    starts = np.unique(offsets.searchsorted(np.arange(0, len(tokens), _ENTRIES_PER_TRANSACTION)))
    transactions = np.split(np.arange(count), starts[(starts > 0) & (starts < count)])
    with scratch_postings(folder / "index", map(batches, transactions)) as index:
        yield index
