"""Feature hashing whose mapping stays uniform while features come and go.

Pratap, Sarode, Bhardwaj and Kulkarni, "Feature Hashing with Insertion and Deletion".
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.limits import checked_int
from lshdb.sketch import codec
from lshdb.sketch.arguments import MAX_DIMENSION, position_array, valid_seed
from lshdb.sketch.matrix import Matrix, Rows, read_matrix
from lshdb.sketch.randomness import extend_history, generator
from lshdb.sketch.tagged import (
    Estimate,
    Scheme,
    TaggedArray,
    ratio,
    scheme_of,
    tagged_type,
    values_of,
)

Positions = NDArray[np.intp]

_SIGNED, _BINARY = "signed features", "binary features"


class FeatureSketch(TaggedArray):
    """The rows that `FeatureHasher.transform` returns: float64 if signed, bool if binary."""

    def inner_product(self, other: "FeatureSketch") -> Estimate:
        """Estimates the inner product of the original rows; for sets, their overlap."""
        product, _square, _other_square = self._products(other)
        return product if np.ndim(product) else float(product)

    def jaccard(self, other: "FeatureSketch") -> Estimate:
        """Estimates <u, v> / (|u|² + |v|² - <u, v>), which for sets is their Jaccard similarity."""
        product, square, other_square = self._products(other)
        return ratio(product, square + other_square - product)

    def cosine(self, other: "FeatureSketch") -> Estimate:
        """Estimates the cosine of the angle between the original rows."""
        product, square, other_square = self._products(other)
        return ratio(product, np.sqrt(square * other_square))

    def _products(self, other: "FeatureSketch") -> tuple[Any, Any, Any]:
        """Estimates <u, v>, <u, u> and <v, v>, for this sketch's row u and the other's v."""
        u, v = self._comparable_values(other)
        if self._scheme.kind == _SIGNED:
            return _dot(u, v), _dot(u, u), _dot(v, v)
        size, other_size = _estimated_features(u), _estimated_features(v)
        return size + other_size - _estimated_features(u | v), size, other_size


def _dot(u: NDArray[np.float64], v: NDArray[np.float64]) -> Any:
    """Returns the dot products along the last axis, broadcasting over the others."""
    return np.einsum("...i,...i", u, v)


def _estimated_features(bits: NDArray[np.bool_]) -> Any:
    """Estimates how many features n set the bits of each binary sketch.

    It inverts E[ones] = k (1 - (1 - 1/k)^n). A full sketch counts as half a bin short of full.
    """
    k = bits.shape[-1]
    ones = np.count_nonzero(bits, axis=-1)
    if k <= 1:
        return ones * 1.0
    return np.log1p(-np.minimum(ones, k - 0.5) / k) / np.log1p(-1 / k)


class _Assignment(NamedTuple):
    """The bin and the sign of every feature at one moment. Pickles name this class."""

    scheme: Scheme
    mapping: Positions
    signs: NDArray[np.int8]


def _add_to_bins(
    sketch: NDArray[Any], rows: Rows, mapping: Positions, signs: NDArray[np.int8]
) -> None:
    """Adds the entries of `rows` to their bins in the sketch, in place (Definitions 1 and 2).

    `mapping` and `signs` have each feature's bin and sign. A boolean sketch takes the OR instead.
    """
    cells = rows.row_numbers * sketch.shape[1] + mapping[rows.keys]
    if sketch.dtype == np.bool_:
        sketch.reshape(-1)[cells] = True
    else:
        np.add.at(sketch.reshape(-1), cells, rows.values.astype(np.float64) * signs[rows.keys])


@dataclass(frozen=True, eq=False, repr=False)
class FeatureChange:
    """What one insertion or deletion did to a `FeatureHasher`.

    The surviving features at positions `moved`, counted before the change, went from bins
    `old_bins` to `new_bins`. No other surviving feature changed bin, and none changed sign.
    """

    moved: Positions
    old_bins: Positions
    new_bins: Positions
    _before: _Assignment
    _after: _Assignment
    _kept: Positions  # where each old feature is now; -1 if deleted
    _inserted: Positions  # where each new feature is now

    def patch(
        self, sketch: FeatureSketch, matrix: Matrix, inserted: Matrix = None
    ) -> FeatureSketch:
        """Returns `sketch` brought up to date, by hashing again only what the change touched.

        `matrix` is the one that `sketch` was made from, as it was before the change. `inserted`
        has a column for each inserted position; without it the new features are 0 in every row.
        """
        before, after = self._before, self._after
        if not isinstance(sketch, FeatureSketch):
            raise InvalidTypeError(f"expected a FeatureSketch, not {type(sketch).__name__}")
        before.scheme.require(scheme_of(sketch))
        rows = _rows_of(sketch, matrix, len(before.mapping))
        patched = np.zeros((len(sketch), max(before.scheme.k, after.scheme.k)), sketch.dtype)
        patched[:, : before.scheme.k] = values_of(sketch)

        leaving = self._kept < 0
        leaving[self.moved] = True
        if before.scheme.kind == _BINARY:
            # An OR cannot be undone, so a bin that lost a feature is filled again from nothing.
            stale = np.unique(before.mapping[leaving])
            patched[:, stale] = False
            leaving = np.isin(before.mapping, stale)
        rows = rows.select(leaving[rows.keys])
        if before.scheme.kind == _SIGNED:
            _add_to_bins(patched, rows, before.mapping, -before.signs)
        rows = rows.with_keys(self._kept[rows.keys])
        _add_to_bins(patched, rows.select(rows.keys >= 0), after.mapping, after.signs)
        if inserted is not None:
            rows = _rows_of(sketch, inserted, len(self._inserted))
            _add_to_bins(
                patched, rows.with_keys(self._inserted[rows.keys]), after.mapping, after.signs
            )
        result = np.ascontiguousarray(patched[:, : after.scheme.k])
        return result.view(tagged_type(FeatureSketch, after.scheme))

    def __repr__(self) -> str:
        bins = f"{self._before.scheme.k} to {self._after.scheme.k} bins"
        return f"<FeatureChange: {len(self.moved)} features moved, {bins}>"


def _rows_of(sketch: FeatureSketch, matrix: Matrix, width: int) -> Rows:
    """Reads a matrix, and checks that it has `width` columns and a row for each of the sketch's."""
    rows, _ = read_matrix(matrix, width)
    if sketch.shape[:-1] != (len(rows),):
        raise InvalidValueError(
            f"the matrix has {len(rows)} rows; the sketch's shape is {sketch.shape}"
        )
    return rows


class FeatureHasher:
    """Hashes a matrix's columns (features) into fewer bins, while columns come and go.

    Insertions and deletions change the hasher in place, so threads that share one need a lock.

    dimension: the number of features at the start.
    bins: the number of values in a row's sketch. Each feature goes to a random bin.
    seed: picks the features' bins and signs.
    binary: makes each bin the OR of its features, and not their sum with random signs.
    """

    def __init__(self, dimension: int, bins: int, seed: int = 0, *, binary: bool = False) -> None:
        dimension = checked_int("dimension", dimension, 0, MAX_DIMENSION)
        bins = checked_int("bins", bins, 1, MAX_DIMENSION)
        self._seed = self._history = valid_seed(seed)
        self._kind = _BINARY if binary else _SIGNED
        random = generator(self._history)
        self._assign(
            bins, _random_integers(random, 0, bins, dimension), _random_signs(random, dimension)
        )

    def _assign(self, bins: int, mapping: Positions, signs: NDArray[np.int8]) -> None:
        """Makes these the present bins and signs, under a scheme that names the history."""
        variant = f"history {self._history:016x}"
        scheme = Scheme(self._kind, bins, self._seed, variant, len(mapping))
        self._now = _Assignment(scheme, mapping, signs)

    @property
    def dimension(self) -> int:
        """The number of features now."""
        return len(self._now.mapping)

    @property
    def bins(self) -> int:
        """The number of bins now."""
        return self._now.scheme.k

    @property
    def seed(self) -> int:
        """The seed that the hasher was made with."""
        return self._seed

    @property
    def mapping(self) -> Positions:
        """A copy of each feature's bin."""
        return self._now.mapping.copy()

    @property
    def signs(self) -> NDArray[np.int8]:
        """A copy of each feature's sign, 1 or -1; the binary form ignores them."""
        return self._now.signs.copy()

    def transform(self, matrix: Matrix) -> FeatureSketch:
        """Returns the sketch of each row of a matrix, in an array of shape (rows, bins).

        The matrix has `dimension` columns. It is a 2-D array or nested list, a SciPy sparse matrix,
        or a list of sets of positions.
        """
        rows, _ = read_matrix(matrix, self.dimension)
        dtype = np.bool_ if self._kind == _BINARY else np.float64
        sketch: NDArray[Any] = np.zeros((len(rows), self.bins), dtype)
        _add_to_bins(sketch, rows, self._now.mapping, self._now.signs)
        return sketch.view(tagged_type(FeatureSketch, self._now.scheme))

    def insert_features(self, positions: ArrayLike, bins: int | None = None) -> FeatureChange:
        """Inserts a feature before each position, as `numpy.insert` does (Algorithm 3).

        With `bins` the hasher grows to that many, and some features move to the new ones. Returns
        the change, whose `patch` brings earlier sketches up to date.
        """
        where = position_array(positions, self.dimension + 1)
        bins = self.bins if bins is None else bins
        bins = checked_int("bins after an insertion", bins, self.bins, MAX_DIMENSION)
        random = self._record_change("insert", where, bins)
        mapping = self.mapping
        if bins > self.bins:
            # Rounding at random keeps each bin's probability at exactly 1 / bins.
            count = int(self.dimension * (bins - self.bins) / bins + random.random_sample())
            mapping[random.permutation(self.dimension)[:count]] = _random_integers(
                random, self.bins, bins, count
            )
        old = np.arange(self.dimension)
        return self._apply_change(
            bins,
            np.insert(mapping, where, _random_integers(random, 0, bins, len(where))),
            np.insert(self._now.signs, where, _random_signs(random, len(where))),
            kept=old + np.searchsorted(np.sort(where), old, "right"),
            inserted=where + where.argsort(kind="stable").argsort(),
        )

    def delete_features(
        self, positions: ArrayLike, bins: int | None = None, *, compose: bool = False
    ) -> FeatureChange:
        """Deletes the features at the positions, as `numpy.delete` does (Algorithms 1 and 2).

        For each deleted feature, a random one from another bin takes its place. Returns the change,
        whose `patch` brings earlier sketches up to date.

        With `bins` the hasher shrinks to that many, which moves the features of the last bins only.
        With `compose` it instead sends every old bin to a random new one, as the paper does, which
        can double the chance that two features collide.
        """
        where = np.unique(position_array(positions, self.dimension))
        bins = (
            self.bins if bins is None else checked_int("bins after a deletion", bins, 1, self.bins)
        )
        random = self._record_change(
            "compose" if compose and bins < self.bins else "delete", where, bins
        )
        mapping = np.delete(self._now.mapping, where)
        _refill_bins(random, mapping, self._now.mapping[where], self.bins)
        if compose and bins < self.bins:
            mapping = _random_integers(random, 0, bins, self.bins)[mapping]
        homeless = np.flatnonzero(mapping >= bins)
        mapping[homeless] = _random_integers(random, 0, bins, len(homeless))
        kept = np.full(self.dimension, -1)
        kept[np.delete(np.arange(self.dimension), where)] = np.arange(len(mapping))
        return self._apply_change(bins, mapping, np.delete(self._now.signs, where), kept, where[:0])

    def _record_change(self, change: str, where: Positions, bins: int) -> "np.random.RandomState":
        """Adds a change, unless it is empty, to the history, and returns its random generator."""
        if len(where) or bins != self.bins:
            self._history = extend_history(self._history, f"{change} {bins}", where)
        return generator(self._history)

    def _apply_change(
        self,
        bins: int,
        mapping: Positions,
        signs: NDArray[np.int8],
        kept: Positions,
        inserted: Positions,
    ) -> FeatureChange:
        """Adopts the new bins and signs, and returns the change from the old ones.

        `kept` has the new position of each old feature, or -1, and `inserted` that of each new one.
        """
        before = self._now
        self._assign(bins, mapping, signs)
        survivors = np.flatnonzero(kept >= 0)
        moved = survivors[mapping[kept[survivors]] != before.mapping[survivors]]
        return FeatureChange(
            moved, before.mapping[moved], mapping[kept[moved]], before, self._now, kept, inserted
        )

    def to_bytes(self) -> bytes:
        """Returns the parameters, mapping and signs as bytes, for `from_bytes`."""
        return codec.dump(
            "FeatureHasher",
            bins=self.bins,
            seed=self._seed,
            binary=self._kind == _BINARY,
            history=self._history,
            mapping=self._now.mapping.astype(np.int32),
            signs=self._now.signs,
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "FeatureHasher":
        """Returns the hasher that `to_bytes` saved. It takes changes as the original would."""
        with codec.load("FeatureHasher", data) as fields:
            self = cls(0, fields["bins"], fields["seed"], binary=fields["binary"])
            self._history = fields["history"]
            self._assign(self.bins, position_array(fields["mapping"], self.bins), fields["signs"])
            return self

    def __repr__(self) -> str:
        return (
            f"<FeatureHasher of {self.dimension} {self._kind}, bins={self.bins}, seed={self.seed}>"
        )


def _random_integers(random: "np.random.RandomState", low: int, end: Any, count: int) -> Positions:
    """Draws `count` integers from `range(low, end)`. `end` may have a limit for each."""
    return random.randint(low, end, count, np.int64).astype(np.intp, copy=False)


def _random_signs(random: "np.random.RandomState", count: int) -> NDArray[np.int8]:
    """Draws `count` signs, each 1 or -1."""
    return (_random_integers(random, 0, 2, count) * 2 - 1).astype(np.int8)


def _refill_bins(
    random: "np.random.RandomState", mapping: Positions, targets: Positions, bins: int
) -> None:
    """Moves to each target bin a random feature of another bin, all at once (Algorithm 1).

    `mapping` has each feature's bin, and is changed in place. A feature that is drawn twice moves
    once.
    """
    loads = np.bincount(mapping, minlength=bins)
    targets = random.permutation(targets[loads[targets] < len(mapping)])
    if not len(targets):
        return
    # With the features sorted by bin, skipping the target's own run leaves the eligible ones.
    picks = _random_integers(random, 0, len(mapping) - loads[targets], len(targets))
    picks += np.where(picks >= (np.cumsum(loads) - loads)[targets], loads[targets], 0)
    donors, first = np.unique(picks, return_index=True)
    by_bin = mapping.astype(np.min_scalar_type(bins)).argsort(kind="stable")  # a radix sort
    mapping[by_bin[donors]] = targets[first]
