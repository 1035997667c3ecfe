"""b-bit minwise hashing: Li and König, as set out by Wehrli, "Set similarity with b-bit
k-permutation Minwise Hashing".
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels.reference.signatures import avalanche
from lshdb.limits import checked_int
from lshdb.sketch import codec
from lshdb.sketch.arguments import non_negative_array
from lshdb.sketch.estimates import SetEstimates
from lshdb.sketch.randomness import salts
from lshdb.sketch.signature import DATA, EMPTY, QUERY, Signature, refuse_empty_bins
from lshdb.sketch.tagged import Estimate, Scheme, check_batches, ratio, scheme_of, values_of

_BIT_COUNTS = np.array([byte.bit_count() for byte in range(256)], np.uint8)


def corrections(density: Any, other_density: Any, b: int) -> tuple[Any, Any]:
    """Returns the paper's C1 and C2 (Theorem 1), which correct for bits that agree by chance.

    A density is the share of the universe that a set fills, and b the bits kept of each value.
    """
    # At density 0, which is that of a set of hashed elements, both reach their limit of 2^-b.
    r, s = (np.clip(share, 1e-30, 1 - 1e-16) for share in (density, other_density))
    a_r, a_s = (
        x * np.exp((2**b - 1) * np.log1p(-x)) / -np.expm1(2**b * np.log1p(-x)) for x in (r, s)
    )
    return (a_r * s + a_s * r) / (r + s), (a_r * r + a_s * s) / (r + s)


class BBitSignature(SetEstimates):
    """A signature, or a batch, cut to b bits of each value: b × ⌈k/8⌉ bytes a set.

    signature: the signature or batch to cut. It may not be asymmetric, or have empty bins.
    b: the bits to keep of each value, from 1 to 32.
    sizes: the size of each set, kept for `overlap`, `containment` and `hamming`. The signatures of
        a `PermutationMinHash` must have it, as their corrections depend on size / dimension.
    """

    def __init__(self, signature: Signature, b: int = 1, sizes: ArrayLike | None = None) -> None:
        if not isinstance(signature, Signature):
            raise InvalidTypeError(f"expected a Signature, not {type(signature).__name__}")
        scheme = scheme_of(signature)
        refuse_empty_bins(scheme, "cut to b bits")
        b = checked_int("b", b, 1, 32)
        values = values_of(signature)
        if scheme.kind in (DATA, QUERY):
            raise InvalidValueError("an asymmetric signature cannot be cut to b bits")
        if scheme.dimension and sizes is None:
            raise InvalidValueError("the signatures of a PermutationMinHash need their sets' sizes")
        self._scheme = scheme
        self._sizes = None if sizes is None else non_negative_array("sizes", sizes)
        if self._sizes is not None and self._sizes.shape != values.shape[:-1]:
            raise InvalidValueError(f"sizes has shape {self._sizes.shape}, not {values.shape[:-1]}")
        self._empty = np.asarray((values == EMPTY).all(axis=-1))
        if not scheme.dimension:
            # The low bits of a·x + b depend on the low bits of x alone, so two small sets would
            # agree by chance in all k values at once.
            values = avalanche(values.astype(np.uint64) ^ salts(scheme.seed, "b-bit", scheme.k))
        values = values.astype(np.min_scalar_type(2**b - 1))
        planes = [np.packbits((values >> bit) & 1 != 0, axis=-1) for bit in range(b)]
        self._planes: NDArray[np.uint8] = np.stack(planes, axis=-2)

    @property
    def b(self) -> int:
        """The number of bits kept of each value."""
        return int(self._planes.shape[-2])

    @property
    def k(self) -> int:
        """The number of values for each set."""
        return self._scheme.k

    @property
    def packed(self) -> NDArray[np.uint8]:
        """A copy of the bits, of shape (..., b, ⌈k/8⌉): plane i holds bit i of every value."""
        return self._planes.copy()

    def jaccard(self, other: "BBitSignature") -> Estimate:
        """Estimates the Jaccard similarity with a sketch of the same hasher and b (equation 10).

        The estimate is unbiased, so it can fall below 0. It is 0 if either set is empty.
        """
        if not isinstance(other, BBitSignature):
            raise InvalidTypeError(f"expected a BBitSignature, not {type(other).__name__}")
        self._scheme.require(other._scheme)
        if self.b != other.b:
            raise InvalidValueError(
                f"these sketches cannot be combined: they differ in b, {self.b} against {other.b}"
            )
        check_batches(self._empty.shape, other._empty.shape)
        differ = self._planes[..., 0, :] ^ other._planes[..., 0, :]
        for bit in range(1, self.b):
            differ |= self._planes[..., bit, :] ^ other._planes[..., bit, :]
        matching = 1 - _BIT_COUNTS.take(differ).sum(axis=-1) / self.k
        c1, c2 = corrections(self._density(), other._density(), self.b)
        return ratio(np.where(self._empty | other._empty, 0, matching - c1), 1 - c2)

    def _density(self) -> Any:
        """Returns the share of the universe that each set fills; 0 if elements are hashed."""
        return self._known_size() / self._scheme.dimension if self._scheme.dimension else 0.0

    def _known_size(self) -> Estimate:
        """Returns the sizes given at construction, or raises an error if there were none."""
        return super()._known_size() if self._sizes is None else self._sizes

    def __len__(self) -> int:
        """Returns the number of sets in a batch."""
        if not self._empty.ndim:
            raise InvalidTypeError("this is the sketch of one set, not a batch")
        return len(self._empty)

    def __getitem__(self, index: Any) -> "BBitSignature":
        """Picks sets from a batch, as from a NumPy array."""
        index = index if isinstance(index, tuple) else (index,)
        empty = self._empty[index]
        sizes = None if self._sizes is None else self._sizes[index]
        whole_planes = (*index, slice(None), slice(None))
        return self._from_parts(self._scheme, self._planes[whole_planes], empty, sizes)

    @classmethod
    def _from_parts(cls, scheme: Scheme, planes: Any, empty: Any, sizes: Any) -> "BBitSignature":
        """Returns a sketch of bits that are already packed. `empty` flags its empty sets."""
        self = cls.__new__(cls)
        self._scheme, self._planes, self._empty = scheme, planes, np.asarray(empty)
        self._sizes = None if sizes is None else np.asarray(sizes)
        return self

    def to_bytes(self) -> bytes:
        """Returns the packed bits and their parameters as bytes, for `from_bytes`."""
        return codec.dump(
            "BBitSignature",
            scheme=self._scheme,
            planes=self._planes,
            empty=np.packbits(self._empty.reshape(-1)),
            sizes=self._sizes,
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "BBitSignature":
        """Returns the sketch that `to_bytes` saved."""
        with codec.load("BBitSignature", data) as fields:
            batch = fields["planes"].shape[:-2]
            empty = np.unpackbits(fields["empty"], count=int(np.prod(batch))).reshape(batch) != 0
            return cls._from_parts(
                Scheme(*fields["scheme"]), fields["planes"], empty, fields["sizes"]
            )

    def __repr__(self) -> str:
        return f"<BBitSignature of shape {self._empty.shape}, k={self.k}, b={self.b}>"
