"""MinHash of a matrix whose columns come and go.

Pratap and Kulkarni, "Minwise-Independent Permutations with Insertion and Deletion of Features".
Algorithms 3 and 9 are implemented as their theorems require, which is not as they are printed.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidValueError
from lshdb.sketch import codec
from lshdb.sketch.arguments import position_array, rectangular_array, valid_k, valid_seed
from lshdb.sketch.matrix import Matrix, Rows, from_sizes, read_matrix
from lshdb.sketch.randomness import extend_history, generator
from lshdb.sketch.ranks import Permutations, Ranks, close_gaps, make_room
from lshdb.sketch.signature import EMPTY, Signature
from lshdb.sketch.tagged import Scheme, tagged_type


class PermutationMinHash:
    """The signatures of a matrix's rows under k true permutations of its changing columns.

    A row is the set of its non-zero columns (features). After any changes, `signatures[i, j]` is
    the least of `permutations[j]` over row i. Signatures from before a change cannot be compared
    with later ones, and threads that share a sketch need a lock.

    matrix: a 2-D array or nested list, a SciPy sparse matrix, or a list of sets of positions.
    k: the number of permutations, and so of values in a signature.
    seed: picks the permutations, and the random ranks of features inserted later.
    permutations: replaces the random ones. It has shape (k, columns), and gives each column's rank
        in each permutation.
    """

    def __init__(
        self, matrix: Matrix, k: int = 128, seed: int = 0, *, permutations: ArrayLike | None = None
    ) -> None:
        self._k = valid_k(k)
        self._seed = self._history = valid_seed(seed)
        rows, dimension = read_matrix(matrix)
        if permutations is None:
            random = generator(self._history)
            ranks: NDArray[np.int32] = np.empty((self._k, dimension), np.int32)
            for row in ranks:
                row[:] = random.permutation(dimension)
        else:
            ranks = _checked_permutations(permutations, self._k, dimension)
            self._history = extend_history(self._history, "given", ranks)
        self._start(from_sizes(rows.sizes, rows.keys), ranks.T.copy())

    def _start(self, rows: Rows, ranks: Ranks) -> None:
        """Adopts a matrix and its columns' ranks, of shape (columns, k), and finds the minima."""
        self._rows = rows
        self._permutations = Permutations(ranks)
        # An empty row has the rank `dimension`, which lifts and drops like any other.
        self._minima = self._permutations.minima(rows)

    @property
    def k(self) -> int:
        """The number of permutations, and so of values in a signature."""
        return self._k

    @property
    def seed(self) -> int:
        """The seed that the sketch was made with."""
        return self._seed

    @property
    def dimension(self) -> int:
        """The number of columns now."""
        return len(self._permutations)

    @property
    def signatures(self) -> Signature:
        """A copy of the signatures, of shape (rows, k); an empty row's values are 2**32 - 1."""
        values = self._minima.astype(np.uint32)
        values[self._rows.sizes == 0] = EMPTY
        variant = f"history {self._history:016x}"
        return values.view(
            tagged_type(
                Signature, Scheme("permutation", self.k, self.seed, variant, self.dimension)
            )
        )

    @property
    def permutations(self) -> NDArray[np.int32]:
        """The rank of each column in each permutation: read-only, of shape (k, dimension)."""
        table = self._permutations.table().T
        table.flags.writeable = False
        return table

    def insert_features(self, positions: ArrayLike, bits: Matrix, *, uniform: bool = False) -> None:
        """Inserts columns, as `numpy.insert` does, and updates the signatures.

        `bits` has a row for each set and a column for each position. A new feature goes before the
        one now at its position, and is ranked just before it in every permutation, so in a set that
        holds both the two count as one. With `uniform` it is ranked at random instead, which has no
        such bias. So is a feature put at the end, or at a position already in the call. This is the
        paper's liftHash and multipleLiftHash.
        """
        where = position_array(positions, self.dimension + 1)
        new, _ = read_matrix(bits, len(where))
        if len(new) != len(self._rows):
            raise InvalidValueError(f"bits has {len(new)} rows, for {len(self._rows)} sets")
        if not len(where):
            return
        history = extend_history(self._history, "uniform" if uniform else "lift", where)
        taken = self._new_ranks(where, uniform, history)

        minima = make_room(self._minima, taken)
        for ranks, holders in zip(taken, _holders(new, np.arange(len(where))), strict=True):
            minima[holders] = np.minimum(minima[holders], ranks)

        old = np.arange(self.dimension)
        shifted = old + np.searchsorted(np.sort(where), old, "right")
        landed = where + where.argsort(kind="stable").argsort()
        rows = self._rows.with_keys(shifted[self._rows.keys]).append_entries(
            from_sizes(new.sizes, landed[new.keys])
        )
        self._permutations.insert(where, taken)
        self._rows, self._minima, self._history = rows, minima, history

    def _new_ranks(self, where: NDArray[np.intp], uniform: bool, history: int) -> Ranks:
        """Returns the rank of each new feature in each permutation, once all are inserted.

        `where` has their positions, `uniform` is as for `insert_features`, and `history` seeds the
        ranks that are random.
        """
        anchored = np.zeros(len(where), np.bool_)
        anchored[np.unique(where, return_index=True)[1]] = not uniform
        anchored &= where < self.dimension
        anchors = self._permutations.at(where[anchored])
        # Algorithm 3, corrected: π(m) + #{u in P : u < π(m)}.
        lifted = anchors + anchors.argsort(axis=0).argsort(axis=0).astype(np.int32)
        free = _random_ranks(history, self.dimension + len(where), int((~anchored).sum()), self.k)
        taken = np.empty((len(where), self.k), np.int32)
        taken[anchored], taken[~anchored] = make_room(lifted, free), free
        return taken

    def delete_features(self, positions: ArrayLike) -> None:
        """Deletes the columns at the positions, as `numpy.delete` does, and updates signatures.

        This is the paper's dropHash and multipleDropHash.
        """
        where = np.unique(position_array(positions, self.dimension))
        if not len(where):
            return
        doomed = np.zeros(self.dimension, np.bool_)
        doomed[where] = True
        leaving = doomed[self._rows.keys]
        rows = self._rows.select(~leaving)
        freed = self._permutations.at(where)

        # Algorithm 9, corrected: find the least surviving rank g, then take g - #{u in P : u < g}.
        lost = np.zeros(self._minima.shape, np.bool_)
        for ranks, holders in zip(freed, _holders(self._rows.select(leaving), where), strict=True):
            lost[holders] |= self._minima[holders] == ranks
        hit = lost.any(axis=1)
        rescanned = from_sizes(rows.sizes[hit], rows.keys[np.repeat(hit, rows.sizes)])
        minima = self._minima.copy()
        minima[lost] = self._permutations.minima(rescanned, lost[hit])[lost[hit]]

        self._minima = close_gaps(minima, freed)
        self._rows = rows.with_keys((np.cumsum(~doomed) - 1)[rows.keys])
        self._permutations.delete(where)
        self._history = extend_history(self._history, "drop", where)

    def to_bytes(self) -> bytes:
        """Returns the matrix and the permutations as bytes, for `from_bytes`."""
        return codec.dump(
            "PermutationMinHash",
            seed=self._seed,
            history=self._history,
            sizes=self._rows.sizes.astype(np.int32),
            columns=self._rows.keys.astype(np.int32),
            ranks=self._permutations.table(),
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "PermutationMinHash":
        """Returns the sketch that `to_bytes` saved. It takes changes as the original would."""
        with codec.load("PermutationMinHash", data) as fields:
            self = cls.__new__(cls)
            dimension, self._k = fields["ranks"].shape
            self._seed, self._history = fields["seed"], fields["history"]
            columns = position_array(fields["columns"], dimension)
            self._start(from_sizes(fields["sizes"], columns), fields["ranks"])
            return self

    def __repr__(self) -> str:
        shape = f"{len(self._rows)} x {self.dimension}"
        return f"<PermutationMinHash of a {shape} matrix, k={self.k}, seed={self.seed}>"


def _holders(rows: Rows, columns: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """Lists the rows that hold each of the ascending `columns`; `rows` has no other columns."""
    order = np.argsort(rows.keys, kind="stable")
    return np.split(rows.row_numbers[order], np.searchsorted(rows.keys[order], columns[1:]))


def _checked_permutations(permutations: ArrayLike, k: int, dimension: int) -> Ranks:
    """Returns the argument as ranks, or raises an error unless it is k permutations of columns."""
    ranks = rectangular_array("permutations", permutations)
    fits = ranks.shape == (k, dimension) and ranks.dtype.kind in "iu"
    if not fits or (np.sort(ranks) != np.arange(dimension)).any():
        raise InvalidValueError(
            f"permutations must be k = {k} rows, each holding 0 to {dimension - 1} once"
        )
    return ranks.astype(np.int32)


def _random_ranks(history: int, end: int, count: int, k: int) -> Ranks:
    """Draw, for each of k permutations, `count` different ranks below `end`."""
    random = generator(history)
    ranks = random.randint(end, size=(count, k), dtype=np.int32)
    for j in np.flatnonzero((np.diff(np.sort(ranks, axis=0), axis=0) == 0).any(axis=0)):
        ranks[:, j] = random.permutation(end)[:count]
    return ranks
