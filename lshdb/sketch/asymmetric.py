"""Minhash whose collisions grow with overlap: Shrivastava and Li, "Asymmetric Minwise Hashing"."""

import sys
from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.limits import real, whole
from lshdb.sketch import theory
from lshdb.sketch.arguments import LARGEST, amounts
from lshdb.sketch.family import HashFamily
from lshdb.sketch.matrix import Matrix, Rows, hash_sets
from lshdb.sketch.minhash import Hasher, minima
from lshdb.sketch.randomness import salts
from lshdb.sketch.signature import DATA, EMPTY, QUERY, Signature
from lshdb.sketch.tagged import Estimate, Scheme, check_batches, ratio
from lshdb.sketch.weighted import Weighted, read_weights, sample

Transform = Literal["single", "double", "weighted"]

# The value of a row that padding wins. The two sides' paddings are disjoint, so they never match.
_PADDING_WON = {DATA: EMPTY - 1, QUERY: EMPTY - 2}
_ROUNDING = 1e-9  # by which a sum of weights may exceed max_size


class AsymmetricMinHasher(Hasher):
    """Pads every data set to `max_size`, the paper's M, so that large sets lose no matches.

    With a the overlap, one value of a query q and of a data set matches with probability

    - a / (M + |q| - a) for "single", the paper's P′ and Q′, which pads data only;
    - a / (2M - a) for "double", P″ and Q″, which pads queries too;
    - a / (2M - a) for "weighted", P‴ and Q‴, which also takes weights: then a is Σ min(q, x),
      and M bounds a set's total weight (equation 38).

    No padding is ever built, so time does not depend on M.
    """

    def __init__(
        self, max_size: float, k: int = 128, seed: int = 0, *, transform: Transform = "single"
    ) -> None:
        if transform not in ("single", "double", "weighted"):
            raise InvalidValueError(
                f"transform must be 'single', 'double' or 'weighted', not {transform!r}"
            )
        self._transform = transform
        self._max_size = (
            real("max_size", max_size, sys.float_info.max)
            if transform == "weighted"
            else whole("max_size", max_size, 1, LARGEST)
        )
        super().__init__(k, seed, max_size=self._max_size, transform=transform)
        query_seed = int(salts(self.seed, "query padding", 1)[0])
        self._families = {
            DATA: HashFamily(self.k, self.seed),
            QUERY: HashFamily(self.k, query_seed),
        }

    @property
    def max_size(self) -> float:
        return self._max_size

    def data_signature(self, elements: Weighted) -> Signature:
        """Return the signature of P(x), for a set to be stored."""
        return self._sign([elements], DATA).reshape(self.k).view(self._type(DATA))

    def data_signatures(self, sets: Iterable[Weighted] | Matrix) -> Signature:
        return self._sign(sets, DATA).view(self._type(DATA))

    def query_signature(self, elements: Weighted) -> Signature:
        """Return the signature of Q(q); its `jaccard` with data is the share of matching values."""
        return self._sign([elements], QUERY).reshape(self.k).view(self._type(QUERY))

    def query_signatures(self, sets: Iterable[Weighted] | Matrix) -> Signature:
        return self._sign(sets, QUERY).view(self._type(QUERY))

    def overlap(
        self, query: Signature, data: Signature, query_size: ArrayLike | None = None
    ) -> Estimate:
        """Estimate the overlap from two signatures. Only "single" needs `query_size`."""
        if not isinstance(query, Signature):
            raise InvalidTypeError(f"expected a Signature, not {type(query).__name__}")
        self._type(QUERY)._scheme.require(query._scheme)
        matching, total = query.jaccard(data), self._total_size(query_size)
        check_batches(np.shape(matching), total.shape)
        return ratio(matching * total, 1 + np.asarray(matching))

    def collision_probability(
        self, overlap: ArrayLike, query_size: ArrayLike | None = None
    ) -> Estimate:
        """Return the chance that one value matches (equations 27, 29 and 32)."""
        shared, total = amounts("overlap", overlap), self._total_size(query_size)
        check_batches(shared.shape, total.shape)
        if (shared > np.minimum(self.max_size, total - self.max_size)).any():
            raise InvalidValueError("an overlap cannot exceed max_size or the query's size")
        return ratio(shared, total - shared)

    def rho(self, overlap: float, c: float, query_size: float | None = None) -> float:
        """Return ρ for telling `overlap` from c × `overlap`, with c < 1 (equations 30 and 33)."""
        near = self.collision_probability(overlap, query_size)
        return theory.rho(near, self.collision_probability(real("c", c, 1) * overlap, query_size))

    def choose_bands(
        self, overlap: float, recall: float, query_size: float | None = None
    ) -> tuple[int, int]:
        """Return the (rows, count) that find a set with this overlap with probability `recall`."""
        return theory.choose_bands(self.collision_probability(overlap, query_size), recall, self.k)

    def _total_size(self, query_size: ArrayLike | None) -> NDArray[np.float64]:
        """Return |P(x)| + |Q(q)|."""
        if self._transform != "single":
            return np.asarray(2.0 * self.max_size)
        if query_size is None:
            raise InvalidValueError("the 'single' transform needs query_size")
        return np.asarray(self.max_size + amounts("query_size", query_size))

    def _type(self, side: str) -> type[Signature]:
        variant = f"{self._transform}, max_size={self.max_size}"
        return Signature._of(Scheme(side, self.k, self.seed, variant))

    def _sign(self, sets: Iterable[Weighted] | Matrix, side: str) -> NDArray[np.uint32]:
        if self._transform == "weighted":
            rows = read_weights(sets)
            weights = self._shortfall(np.bincount(rows.owners, rows.values, len(rows)))
            element = salts(0, side, 1).repeat(len(rows))
            padding = Rows(np.arange(len(rows) + 1), element, weights).select(weights > 0)
            return sample(rows.beside(padding), self.k, self.seed)
        rows = hash_sets(sets, distinct=True)
        values = minima(self._families[DATA], rows)
        if side == DATA or self._transform == "double":
            for row, count in zip(values, self._shortfall(rows.sizes).tolist(), strict=True):
                row[self._families[side].padding_wins(row, int(count))] = _PADDING_WON[side]
        return values

    def _shortfall(self, sizes: NDArray[np.number]) -> NDArray[np.float64]:
        shortfall = self.max_size - sizes.astype(np.float64)
        slack = _ROUNDING * self.max_size if self._transform == "weighted" else 0
        if (shortfall < -slack).any():
            raise InvalidValueError(
                f"set {shortfall.argmin()} has size {sizes.max()}, above max_size = {self.max_size}"
            )
        return shortfall
