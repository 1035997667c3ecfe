"""Minhash whose collisions grow with overlap: Shrivastava and Li, "Asymmetric Minwise Hashing"."""

import sys
from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.limits import checked_float, checked_int
from lshdb.sketch import theory
from lshdb.sketch.arguments import MAX_DIMENSION, non_negative_array
from lshdb.sketch.family import HashFamily
from lshdb.sketch.matrix import Matrix, Rows, hash_sets
from lshdb.sketch.minhash import Hasher, minima
from lshdb.sketch.randomness import salts
from lshdb.sketch.signature import DATA, EMPTY, QUERY, Signature
from lshdb.sketch.tagged import Estimate, Scheme, check_batches, ratio, scheme_of, tagged_type
from lshdb.sketch.weighted import WeightedSet, read_weights, sample

Transform = Literal["single", "double", "weighted"]

# The value of a row that padding wins. The two sides' paddings are disjoint, so they never match.
_PADDING_WON = {DATA: EMPTY - 1, QUERY: EMPTY - 2}
_ROUNDING = 1e-9  # by which a sum of weights may exceed max_size


class AsymmetricMinHasher(Hasher):
    """MinHash for ranking by overlap. It pads sets to one size, so large ones lose no matches.

    max_size: the paper's M, to which every data set is padded. A larger set is refused. No padding
        is ever built, so time does not depend on M.
    k: the number of values in a signature.
    seed: picks the hash functions. Only signatures with equal parameters can be compared.
    transform: what is padded. With a the overlap of a query q and a data set, it decides the
        probability that one of their values matches:

    - "single", the paper's P′ and Q′, pads data only: a / (M + |q| - a).
    - "double", P″ and Q″, pads queries too: a / (2M - a).
    - "weighted", P‴ and Q‴, also takes mappings from element to weight: a / (2M - a), where a is Σ
      min(q, x), and M bounds a set's total weight (equation 38).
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
            checked_float("max_size", max_size, sys.float_info.max)
            if transform == "weighted"
            else checked_int("max_size", max_size, 1, MAX_DIMENSION)
        )
        super().__init__(k, seed, max_size=self._max_size, transform=transform)
        query_seed = int(salts(self.seed, "query padding", 1)[0])
        self._families = {
            DATA: HashFamily(self.k, self.seed),
            QUERY: HashFamily(self.k, query_seed),
        }

    @property
    def max_size(self) -> float:
        """The size, or total weight, to which sets are padded: the paper's M."""
        return self._max_size

    def data_signature(self, elements: WeightedSet) -> Signature:
        """Returns the signature of a set that is to be stored and searched: the paper's P(x)."""
        return self._padded_minima([elements], DATA).reshape(self.k).view(self._type(DATA))

    def data_signatures(self, sets: Iterable[WeightedSet] | Matrix) -> Signature:
        """Returns the `data_signature` of each set, or each row of a matrix, in shape (n, k)."""
        return self._padded_minima(sets, DATA).view(self._type(DATA))

    def query_signature(self, elements: WeightedSet) -> Signature:
        """Returns the signature of a query: the paper's Q(q).

        Its `jaccard` with a data signature is the share of their values that match.
        """
        return self._padded_minima([elements], QUERY).reshape(self.k).view(self._type(QUERY))

    def query_signatures(self, sets: Iterable[WeightedSet] | Matrix) -> Signature:
        """Returns the `query_signature` of each set, or each row of a matrix, in shape (n, k)."""
        return self._padded_minima(sets, QUERY).view(self._type(QUERY))

    def overlap(
        self, query: Signature, data: Signature, query_size: ArrayLike | None = None
    ) -> Estimate:
        """Estimates how many elements a query shares with a data set, from their signatures.

        Either may be a batch. Only the "single" transform needs `query_size`, the number of
        elements in the query.
        """
        if not isinstance(query, Signature):
            raise InvalidTypeError(f"expected a Signature, not {type(query).__name__}")
        self._side_scheme(QUERY).require(scheme_of(query))
        matching, total = query.jaccard(data), self._total_size(query_size)
        check_batches(np.shape(matching), total.shape)
        return ratio(matching * total, 1 + np.asarray(matching))

    def collision_probability(
        self, overlap: ArrayLike, query_size: ArrayLike | None = None
    ) -> Estimate:
        """Returns the chance that one value matches for a query and a set with this overlap.

        Only the "single" transform needs `query_size`. See equations 27, 29 and 32.
        """
        shared, total = non_negative_array("overlap", overlap), self._total_size(query_size)
        check_batches(shared.shape, total.shape)
        if (shared > np.minimum(self.max_size, total - self.max_size)).any():
            raise InvalidValueError("an overlap cannot exceed max_size or the query's size")
        return ratio(shared, total - shared)

    def rho(self, overlap: float, c: float, query_size: float | None = None) -> float:
        """Returns ρ for telling `overlap` from c × `overlap`, with c < 1 (equations 30 and 33).

        A search of n sets costs about n^ρ. Only the "single" transform needs `query_size`.
        """
        near = self.collision_probability(overlap, query_size)
        return theory.rho(
            near, self.collision_probability(checked_float("c", c, 1) * overlap, query_size)
        )

    def choose_bands(
        self, overlap: float, recall: float, query_size: float | None = None
    ) -> tuple[int, int]:
        """Returns the (rows, count) of bands that find sets of this overlap with chance `recall`.

        Only the "single" transform needs `query_size`.
        """
        return theory.choose_bands(self.collision_probability(overlap, query_size), recall, self.k)

    def _total_size(self, query_size: ArrayLike | None) -> NDArray[np.float64]:
        """Returns the sum of the sizes of a padded data set and a query: |P(x)| + |Q(q)|."""
        if self._transform != "single":
            return np.asarray(2.0 * self.max_size)
        if query_size is None:
            raise InvalidValueError("the 'single' transform needs query_size")
        return np.asarray(self.max_size + non_negative_array("query_size", query_size))

    def _side_scheme(self, side: str) -> Scheme:
        """Returns the scheme of this hasher's signatures for one side, DATA or QUERY."""
        return Scheme(side, self.k, self.seed, f"{self._transform}, max_size={self.max_size}")

    def _type(self, side: str) -> type[Signature]:
        """Returns the array class that tags this hasher's signatures for DATA or QUERY."""
        return tagged_type(Signature, self._side_scheme(side))

    def _padded_minima(self, sets: Iterable[WeightedSet] | Matrix, side: str) -> NDArray[np.uint32]:
        """Returns a row of k signature values for each set, padded as DATA or as a QUERY."""
        if self._transform == "weighted":
            rows = read_weights(sets)
            weights = self._padding_needed(np.bincount(rows.row_numbers, rows.values, len(rows)))
            element = salts(0, side, 1).repeat(len(rows))
            padding = Rows(np.arange(len(rows) + 1), element, weights).select(weights > 0)
            return sample(rows.append_entries(padding), self.k, self.seed)
        rows = hash_sets(sets, distinct=True)
        values = minima(self._families[DATA], rows)
        if side == DATA or self._transform == "double":
            for row, count in zip(values, self._padding_needed(rows.sizes).tolist(), strict=True):
                row[self._families[side].padding_wins(row, int(count))] = _PADDING_WON[side]
        return values

    def _padding_needed(self, sizes: NDArray[np.number]) -> NDArray[np.float64]:
        """Returns by how much each size falls short of `max_size`, and refuses any above it."""
        shortfall = self.max_size - sizes.astype(np.float64)
        slack = _ROUNDING * self.max_size if self._transform == "weighted" else 0
        if (shortfall < -slack).any():
            raise InvalidValueError(
                f"set {shortfall.argmin()} has size {sizes.max()}, above max_size = {self.max_size}"
            )
        return shortfall
