"""b-bit minwise hashing: Li and König, as set out by Wehrli, "Set similarity with b-bit
k-permutation Minwise Hashing".
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels.reference.signatures import avalanche
from lshdb.limits import whole
from lshdb.sketch import codec
from lshdb.sketch.arguments import amounts
from lshdb.sketch.estimates import SetEstimates
from lshdb.sketch.randomness import salts
from lshdb.sketch.signature import DATA, EMPTY, QUERY, Signature
from lshdb.sketch.tagged import Estimate, Scheme, check_batches, ratio

_ONES = np.array([byte.bit_count() for byte in range(256)], np.uint8)


def corrections(density: Any, other_density: Any, b: int) -> tuple[Any, Any]:
    """Return C1 and C2 of Theorem 1 for sets that fill these shares of their universe."""
    # At density 0, which is that of a set of hashed elements, both reach their limit of 2^-b.
    r, s = (np.clip(share, 1e-30, 1 - 1e-16) for share in (density, other_density))
    a_r, a_s = (
        x * np.exp((2**b - 1) * np.log1p(-x)) / -np.expm1(2**b * np.log1p(-x)) for x in (r, s)
    )
    return (a_r * s + a_s * r) / (r + s), (a_r * r + a_s * s) / (r + s)


class BBitSignature(SetEstimates):
    """b bits of each value of a signature, or of a batch, packed into b × ⌈k/8⌉ bytes a set.

    `sizes`, the size of each set, is kept for the estimates that need it. The signatures of a
    `PermutationMinHash` must have it: their corrections depend on size / dimension.
    """

    def __init__(self, signature: Signature, b: int = 1, sizes: ArrayLike | None = None) -> None:
        if not isinstance(signature, Signature):
            raise InvalidTypeError(f"expected a Signature, not {type(signature).__name__}")
        signature._refuse_empty_bins("cut to b bits")
        b, scheme, values = whole("b", b, 1, 32), signature._scheme, signature._values()
        if scheme.kind in (DATA, QUERY):
            raise InvalidValueError("an asymmetric signature cannot be cut to b bits")
        if scheme.dimension and sizes is None:
            raise InvalidValueError("the signatures of a PermutationMinHash need their sets' sizes")
        self._scheme = scheme
        self._sizes = None if sizes is None else amounts("sizes", sizes)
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
        return int(self._planes.shape[-2])

    @property
    def k(self) -> int:
        return self._scheme.k

    @property
    def packed(self) -> NDArray[np.uint8]:
        """A copy of the bits, of shape (..., b, ⌈k/8⌉): plane i holds bit i of every value."""
        return self._planes.copy()

    def jaccard(self, other: "BBitSignature") -> Estimate:
        """Estimate the Jaccard similarity (equation 10); being unbiased, it can fall below 0."""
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
        matching = 1 - _ONES.take(differ).sum(axis=-1) / self.k
        c1, c2 = corrections(self._density(), other._density(), self.b)
        return ratio(np.where(self._empty | other._empty, 0, matching - c1), 1 - c2)

    def _density(self) -> Any:
        return self._known_size() / self._scheme.dimension if self._scheme.dimension else 0.0

    def _known_size(self) -> Estimate:
        return super()._known_size() if self._sizes is None else self._sizes

    def __len__(self) -> int:
        if not self._empty.ndim:
            raise InvalidTypeError("this is the sketch of one set, not a batch")
        return len(self._empty)

    def __getitem__(self, index: Any) -> "BBitSignature":
        """Pick sets from a batch, as from a NumPy array."""
        index = index if isinstance(index, tuple) else (index,)
        empty = self._empty[index]
        sizes = None if self._sizes is None else self._sizes[index]
        whole_planes = (*index, slice(None), slice(None))
        return self._of(self._scheme, self._planes[whole_planes], empty, sizes)

    @classmethod
    def _of(cls, scheme: Scheme, planes: Any, empty: Any, sizes: Any) -> "BBitSignature":
        self = cls.__new__(cls)
        self._scheme, self._planes, self._empty = scheme, planes, np.asarray(empty)
        self._sizes = None if sizes is None else np.asarray(sizes)
        return self

    def to_bytes(self) -> bytes:
        """Save the packed bits with their parameters."""
        return codec.dump(
            "BBitSignature",
            scheme=self._scheme,
            planes=self._planes,
            empty=np.packbits(self._empty.reshape(-1)),
            sizes=self._sizes,
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "BBitSignature":
        """Load what `to_bytes` saved."""
        with codec.load("BBitSignature", data) as fields:
            batch = fields["planes"].shape[:-2]
            empty = np.unpackbits(fields["empty"], count=int(np.prod(batch))).reshape(batch) != 0
            return cls._of(Scheme(*fields["scheme"]), fields["planes"], empty, fields["sizes"])

    def __repr__(self) -> str:
        return f"<BBitSignature of shape {self._empty.shape}, k={self.k}, b={self.b}>"
