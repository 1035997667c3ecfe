"""The signature that every minwise hasher returns, and the estimates made from two of them."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb.errors import InvalidValueError
from lshdb.limits import checked_int
from lshdb.sketch.estimates import SetEstimates, SizePair
from lshdb.sketch.family import HashFamily
from lshdb.sketch.tagged import Estimate, Scheme, TaggedArray, ratio

EMPTY = np.uint32(0xFFFFFFFF)
"""The minimum of no values."""

# The kinds in the schemes of an `AsymmetricMinHasher`. They are saved, so they must not change.
DATA, QUERY = "asymmetric data", "asymmetric query"
_OTHER_SIDE = {DATA: QUERY, QUERY: DATA}
_KINDS_WITH_UNION = ("minhash", "one permutation", "permutation")

_family = lru_cache(maxsize=8)(HashFamily)


def refuse_empty_bins(scheme: Scheme, action: str) -> None:
    """Raises an error, naming the action, if signatures of this scheme can have empty bins."""
    if scheme.kind == "one permutation":
        raise InvalidValueError(
            f"a signature with empty bins cannot be {action}: make it with densify=True"
        )


class Signature(SetEstimates, TaggedArray):
    """k minimum hash values as a `uint32` array, of shape (k,) for a set and (n, k) for a batch.

    It carries its hasher's parameters through indexing, copying and pickling, and refuses to be
    compared or merged with a signature that has others.
    """

    __slots__ = ()

    def jaccard(self, other: "Signature") -> Estimate:
        """Estimates the Jaccard similarity; 0 if either set is empty.

        This is the share of matching values among those not empty on both sides, which for one
        permutation hashing is the b-bit paper's equation 21.
        """
        ours, theirs = self._comparable_values(other)
        equal = ours == theirs
        empty = ours == EMPTY
        both_empty = np.count_nonzero(equal & empty, axis=-1) if empty.any() else 0
        return ratio(np.count_nonzero(equal, axis=-1) - both_empty, self._scheme.k - both_empty)

    def union(self, other: "Signature") -> "Signature":
        """Returns the signature of the union of the two sets, exactly.

        Densified, weighted and asymmetric signatures have no union, and raise an error.
        """
        if self._scheme.kind not in _KINDS_WITH_UNION:
            raise InvalidValueError(f"{self._scheme.kind} signatures have no union")
        merged: NDArray[np.uint32] = np.minimum(*self._comparable_values(other))
        return merged.view(type(self))

    def cardinality(self) -> Estimate:
        """Estimates the size of a set from its `MinHasher` signature, to about 1/√k of itself."""
        k = self._scheme.k
        if self._scheme.kind != "minhash" or k < 2:
            raise InvalidValueError(
                "only a MinHasher signature with k > 1 tells the size of its set; "
                "the estimates take sizes=(a, b)"
            )
        values = self._values()
        # Each term is exponential with the size as its rate.
        waits = -np.log1p(-(values + 0.5) / 2**32).sum(axis=-1)
        is_empty = (values == EMPTY).all(axis=-1)
        return ratio(np.where(is_empty, 0, k - 1), waits)

    def band_keys(self, rows: int, count: int) -> NDArray[np.uint64]:
        """Hashs each of `count` bands of `rows` values to a bucket key, as the index does.

        The result has `count` keys for each set. Empty sets share theirs, so leave them out.
        """
        k = self._scheme.k
        if checked_int("rows", rows, 1) * checked_int("count", count, 1) > k:
            raise InvalidValueError(f"{count} bands of {rows} rows need more than k = {k} values")
        refuse_empty_bins(self._scheme, "banded")
        family = _family(k, self._scheme.seed)
        values = np.ascontiguousarray(self._values(), np.uint32).reshape(-1, k)
        keys = np.array([family.band_keys(row, rows, count) for row in values], np.uint64)
        return keys.reshape(*self.shape[:-1], count)

    def _known_size(self) -> Estimate:
        """Returns the estimate of the set's size that stands in when no sizes are given."""
        return self.cardinality()

    def _overlap_and_sizes(self, other: Any, sizes: SizePair | None) -> tuple[Estimate, Any, Any]:
        """Returns the estimated overlap and both sizes, but refuses an asymmetric signature."""
        if self._scheme.kind in _OTHER_SIDE:
            raise InvalidValueError("padding hides the sizes: use AsymmetricMinHasher.overlap")
        return super()._overlap_and_sizes(other, sizes)

    def _require_comparable(self, scheme: Scheme) -> None:
        """Raises an error unless the scheme is this one's, or if asymmetric its other side's."""
        kind = self._scheme.kind
        if kind in _OTHER_SIDE and scheme.kind == kind:
            raise InvalidValueError(f"both signatures are {kind}: compare a query with data")
        self._scheme._replace(kind=_OTHER_SIDE.get(kind, kind)).require(scheme)
