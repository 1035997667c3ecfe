"""Feature hashing whose mapping stays uniform while features come and go.

Pratap, Sarode, Bhardwaj and Kulkarni, "Feature Hashing with Insertion and Deletion".
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.limits import whole
from lshdb.sketch import codec
from lshdb.sketch.arguments import LARGEST, position_array, valid_seed
from lshdb.sketch.matrix import Matrix, Rows, read_matrix
from lshdb.sketch.randomness import extend_history, generator
from lshdb.sketch.tagged import Estimate, Scheme, TaggedArray, ratio

Positions = NDArray[np.intp]

_SIGNED, _BINARY = "signed features", "binary features"


class FeatureSketch(TaggedArray):
    """The rows that `FeatureHasher.transform` returns: float64 if signed, bool if binary."""

    def inner_product(self, other: "FeatureSketch") -> Estimate:
        """Estimate the inner product of the original rows; for sets, their overlap."""
        product = self._products(other)[0]
        return product if np.ndim(product) else float(product)

    def jaccard(self, other: "FeatureSketch") -> Estimate:
        """Estimate <u, v> / (|u|² + |v|² - <u, v>), which for sets is their Jaccard similarity."""
        product, square, other_square = self._products(other)
        return ratio(product, square + other_square - product)

    def cosine(self, other: "FeatureSketch") -> Estimate:
        """Estimate the cosine of the angle between the original rows."""
        product, square, other_square = self._products(other)
        return ratio(product, np.sqrt(square * other_square))

    def _products(self, other: "FeatureSketch") -> tuple[Any, Any, Any]:
        """Estimate <u, v>, <u, u> and <v, v>."""
        u, v = self._with(other)
        if self._scheme.kind == _SIGNED:
            return _dot(u, v), _dot(u, u), _dot(v, v)
        size, other_size = _features_behind(u), _features_behind(v)
        return size + other_size - _features_behind(u | v), size, other_size


def _dot(u: NDArray[np.float64], v: NDArray[np.float64]) -> Any:
    return np.einsum("...i,...i", u, v)


def _features_behind(bits: NDArray[np.bool_]) -> Any:
    """Invert E[ones] = k (1 - (1 - 1/k)^n). A full sketch counts as half a bin short of full."""
    k = bits.shape[-1]
    ones = np.count_nonzero(bits, axis=-1)
    return np.log1p(-np.minimum(ones, k - 0.5) / k) / np.log1p(-1 / k) if k > 1 else ones * 1.0


class _Assignment(NamedTuple):
    """The bin and the sign of every feature at one moment."""

    scheme: Scheme
    mapping: Positions
    signs: NDArray[np.int8]


def _add(sketch: NDArray[Any], rows: Rows, mapping: Positions, signs: NDArray[np.int8]) -> None:
    """Add the entries of `rows` to their bins (Definitions 1 and 2)."""
    cells = rows.owners * sketch.shape[1] + mapping[rows.keys]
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
        """Return `sketch` brought up to date, by hashing again only what the change touched.

        `matrix` is the one that `sketch` was made from, as it was before the change. `inserted`
        has a column for each inserted position; without it the new features are 0 in every row.
        """
        before, after = self._before, self._after
        if not isinstance(sketch, FeatureSketch):
            raise InvalidTypeError(f"expected a FeatureSketch, not {type(sketch).__name__}")
        before.scheme.require(sketch._scheme)
        rows = _rows_of(sketch, matrix, len(before.mapping))
        patched = np.zeros((len(sketch), max(before.scheme.k, after.scheme.k)), sketch.dtype)
        patched[:, : before.scheme.k] = sketch._values()

        leaving = self._kept < 0
        leaving[self.moved] = True
        if before.scheme.kind == _BINARY:
            # An OR cannot be undone, so a bin that lost a feature is filled again from nothing.
            stale = np.unique(before.mapping[leaving])
            patched[:, stale] = False
            leaving = np.isin(before.mapping, stale)
        rows = rows.select(leaving[rows.keys])
        if before.scheme.kind == _SIGNED:
            _add(patched, rows, before.mapping, -before.signs)
        rows = rows.rekey(self._kept[rows.keys])
        _add(patched, rows.select(rows.keys >= 0), after.mapping, after.signs)
        if inserted is not None:
            rows = _rows_of(sketch, inserted, len(self._inserted))
            _add(patched, rows.rekey(self._inserted[rows.keys]), after.mapping, after.signs)
        result = np.ascontiguousarray(patched[:, : after.scheme.k])
        return result.view(FeatureSketch._of(after.scheme))

    def __repr__(self) -> str:
        bins = f"{self._before.scheme.k} to {self._after.scheme.k} bins"
        return f"<FeatureChange: {len(self.moved)} features moved, {bins}>"


def _rows_of(sketch: FeatureSketch, matrix: Matrix, width: int) -> Rows:
    rows, _ = read_matrix(matrix, width)
    if sketch.shape[:-1] != (len(rows),):
        raise InvalidValueError(
            f"the matrix has {len(rows)} rows; the sketch's shape is {sketch.shape}"
        )
    return rows


class FeatureHasher:
    """Maps `dimension` columns to `bins` at random: each a signed sum, or if `binary` an OR."""

    def __init__(self, dimension: int, bins: int, seed: int = 0, *, binary: bool = False) -> None:
        dimension = whole("dimension", dimension, 0, LARGEST)
        bins = whole("bins", bins, 1, LARGEST)
        self._seed = self._history = valid_seed(seed)
        self._kind = _BINARY if binary else _SIGNED
        random = generator(self._history)
        self._assign(bins, _draw(random, 0, bins, dimension), _draw_signs(random, dimension))

    def _assign(self, bins: int, mapping: Positions, signs: NDArray[np.int8]) -> None:
        variant = f"history {self._history:016x}"
        scheme = Scheme(self._kind, bins, self._seed, variant, len(mapping))
        self._now = _Assignment(scheme, mapping, signs)

    @property
    def dimension(self) -> int:
        """The number of features now."""
        return len(self._now.mapping)

    @property
    def bins(self) -> int:
        return self._now.scheme.k

    @property
    def seed(self) -> int:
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
        """Return the sketch of each row, in an array of shape (rows, bins)."""
        rows, _ = read_matrix(matrix, self.dimension)
        sketch = np.zeros((len(rows), self.bins), "?" if self._kind == _BINARY else "f8")
        _add(sketch, rows, self._now.mapping, self._now.signs)
        return sketch.view(FeatureSketch._of(self._now.scheme))

    def insert_features(self, positions: ArrayLike, bins: int | None = None) -> FeatureChange:
        """Insert a feature before each position, and grow to `bins` if given (Algorithm 3)."""
        where = position_array(positions, self.dimension + 1)
        bins = self.bins if bins is None else bins
        bins = whole("bins after an insertion", bins, self.bins, LARGEST)
        random = self._next("insert", where, bins)
        mapping = self.mapping
        if bins > self.bins:
            # Rounding at random keeps each bin's probability at exactly 1 / bins.
            count = int(self.dimension * (bins - self.bins) / bins + random.random_sample())
            mapping[random.permutation(self.dimension)[:count]] = _draw(
                random, self.bins, bins, count
            )
        old = np.arange(self.dimension)
        return self._finish(
            bins,
            np.insert(mapping, where, _draw(random, 0, bins, len(where))),
            np.insert(self._now.signs, where, _draw_signs(random, len(where))),
            kept=old + np.searchsorted(np.sort(where), old, "right"),
            inserted=where + where.argsort(kind="stable").argsort(),
        )

    def delete_features(
        self, positions: ArrayLike, bins: int | None = None, *, compose: bool = False
    ) -> FeatureChange:
        """Delete features, and shrink to `bins` if given (Algorithms 1 and 2).

        For each deleted feature, a random one from another bin takes its place. Shrinking then
        moves the features of the last bins only. With `compose` it sends every old bin to a random
        new one, as the paper does, which can double the chance that two features collide.
        """
        where = np.unique(position_array(positions, self.dimension))
        bins = self.bins if bins is None else whole("bins after a deletion", bins, 1, self.bins)
        random = self._next("compose" if compose and bins < self.bins else "delete", where, bins)
        mapping = np.delete(self._now.mapping, where)
        _refill(random, mapping, self._now.mapping[where], self.bins)
        if compose and bins < self.bins:
            mapping = _draw(random, 0, bins, self.bins)[mapping]
        homeless = np.flatnonzero(mapping >= bins)
        mapping[homeless] = _draw(random, 0, bins, len(homeless))
        kept = np.full(self.dimension, -1)
        kept[np.delete(np.arange(self.dimension), where)] = np.arange(len(mapping))
        return self._finish(bins, mapping, np.delete(self._now.signs, where), kept, where[:0])

    def _next(self, change: str, where: Positions, bins: int) -> "np.random.RandomState":
        if len(where) or bins != self.bins:
            self._history = extend_history(self._history, f"{change} {bins}", where)
        return generator(self._history)

    def _finish(
        self,
        bins: int,
        mapping: Positions,
        signs: NDArray[np.int8],
        kept: Positions,
        inserted: Positions,
    ) -> FeatureChange:
        before = self._now
        self._assign(bins, mapping, signs)
        survivors = np.flatnonzero(kept >= 0)
        moved = survivors[mapping[kept[survivors]] != before.mapping[survivors]]
        return FeatureChange(
            moved, before.mapping[moved], mapping[kept[moved]], before, self._now, kept, inserted
        )

    def to_bytes(self) -> bytes:
        """Save the mapping and the signs."""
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
        """Load what `to_bytes` saved; it goes on as the original would."""
        with codec.load("FeatureHasher", data) as fields:
            self = cls(0, fields["bins"], fields["seed"], binary=fields["binary"])
            self._history = fields["history"]
            self._assign(self.bins, position_array(fields["mapping"], self.bins), fields["signs"])
            return self

    def __repr__(self) -> str:
        return (
            f"<FeatureHasher of {self.dimension} {self._kind}, bins={self.bins}, seed={self.seed}>"
        )


def _draw(random: "np.random.RandomState", low: int, end: Any, count: int) -> Positions:
    return random.randint(low, end, count, np.int64).astype(np.intp, copy=False)


def _draw_signs(random: "np.random.RandomState", count: int) -> NDArray[np.int8]:
    return (_draw(random, 0, 2, count) * 2 - 1).astype(np.int8)


def _refill(
    random: "np.random.RandomState", mapping: Positions, targets: Positions, bins: int
) -> None:
    """Move to each target bin a random feature of another bin, all at once (Algorithm 1)."""
    loads = np.bincount(mapping, minlength=bins)
    targets = random.permutation(targets[loads[targets] < len(mapping)])
    if not len(targets):
        return
    # With the features sorted by bin, skipping the target's own run leaves the eligible ones.
    picks = _draw(random, 0, len(mapping) - loads[targets], len(targets))
    picks += np.where(picks >= (np.cumsum(loads) - loads)[targets], loads[targets], 0)
    donors, first = np.unique(picks, return_index=True)
    by_bin = mapping.astype(np.min_scalar_type(bins)).argsort(kind="stable")  # a radix sort
    mapping[by_bin[donors]] = targets[first]
