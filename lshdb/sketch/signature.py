"""The signature that every minwise hasher returns, and the estimates made from two of them."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb.errors import InvalidValueError
from lshdb.limits import whole
from lshdb.sketch.estimates import SetEstimates, Sizes
from lshdb.sketch.family import HashFamily
from lshdb.sketch.tagged import Estimate, Scheme, TaggedArray, ratio

EMPTY = np.uint32(0xFFFFFFFF)
"""The minimum of no values."""

DATA, QUERY = "asymmetric data", "asymmetric query"
_PARTNERS = {DATA: QUERY, QUERY: DATA}
_PLAIN_MINIMA = ("minhash", "one permutation", "permutation")

_family = lru_cache(maxsize=8)(HashFamily)


class Signature(SetEstimates, TaggedArray):
    """k minimum hash values as a `uint32` array, of shape (k,) for a set and (n, k) for a batch.

    It carries its hasher's parameters through indexing, copying and pickling, and refuses to be
    compared or merged with a signature that has others.
    """

    __slots__ = ()

    def jaccard(self, other: "Signature") -> Estimate:
        """Estimate the Jaccard similarity; 0 if either set is empty.

        This is the share of matching values among those not empty on both sides, which for one
        permutation hashing is the b-bit paper's equation 21.
        """
        ours, theirs = self._with(other)
        equal = ours == theirs
        empty = ours == EMPTY
        both_empty = np.count_nonzero(equal & empty, axis=-1) if empty.any() else 0
        return ratio(np.count_nonzero(equal, axis=-1) - both_empty, self._scheme.k - both_empty)

    def union(self, other: "Signature") -> "Signature":
        """Return the signature of the union of the two sets, exactly."""
        if self._scheme.kind not in _PLAIN_MINIMA:
            raise InvalidValueError(f"{self._scheme.kind} signatures have no union")
        merged: NDArray[np.uint32] = np.minimum(*self._with(other))
        return merged.view(type(self))

    def cardinality(self) -> Estimate:
        """Estimate the size of a set from its `MinHasher` signature, to about 1/√k of itself."""
        k = self._scheme.k
        if self._scheme.kind != "minhash" or k < 2:
            raise InvalidValueError(
                "only a MinHasher signature with k > 1 tells the size of its set; "
                "the estimates take sizes=(a, b)"
            )
        values = self._values()
        # Each term is exponential with the size as its rate.
        waits = -np.log1p(-(values + 0.5) / 2**32).sum(axis=-1)
        return ratio((k - 1) * (values != EMPTY).any(axis=-1), waits)

    def band_keys(self, rows: int, count: int) -> NDArray[np.uint64]:
        """Hash each of `count` bands of `rows` values to a bucket key, as the index does.

        The result has `count` keys for each set. Empty sets share theirs, so leave them out.
        """
        k = self._scheme.k
        if whole("rows", rows, 1) * whole("count", count, 1) > k:
            raise InvalidValueError(f"{count} bands of {rows} rows need more than k = {k} values")
        self._refuse_empty_bins("banded")
        family = _family(k, self._scheme.seed)
        values = np.ascontiguousarray(self._values(), np.uint32).reshape(-1, k)
        keys = np.array([family.band_keys(row, rows, count) for row in values], np.uint64)
        return keys.reshape(*self.shape[:-1], count)

    def _refuse_empty_bins(self, action: str) -> None:
        if self._scheme.kind == "one permutation":
            raise InvalidValueError(
                f"a signature with empty bins cannot be {action}: make it with densify=True"
            )

    def _known_size(self) -> Estimate:
        return self.cardinality()

    def _overlap(self, other: Any, sizes: Sizes | None) -> tuple[Estimate, Any, Any]:
        if self._scheme.kind in _PARTNERS:
            raise InvalidValueError("padding hides the sizes: use AsymmetricMinHasher.overlap")
        return super()._overlap(other, sizes)

    def _require(self, scheme: Scheme) -> None:
        kind = self._scheme.kind
        if kind in _PARTNERS and scheme.kind == kind:
            raise InvalidValueError(f"both signatures are {kind}: compare a query with data")
        self._scheme._replace(kind=_PARTNERS.get(kind, kind)).require(scheme)
