"""Arrays that know which hasher made them, so that unlike ones are never compared."""

from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch import codec

Estimate = Any
"""A float for a pair of sketches; an array, by NumPy's broadcasting, when either is a batch."""

_TaggedT = TypeVar("_TaggedT", bound="TaggedArray")


class Scheme(NamedTuple):
    """Everything that two sketches must share for a comparison to mean anything.

    Pickles name this class, and saved sketches hold its fields in this order.
    """

    kind: str  # the method, such as "minhash"
    k: int  # the values, or bins, for each set
    seed: int
    variant: str = ""  # further parameters, or a digest of the changes to the features
    dimension: int = 0  # of a positional matrix; 0 when elements are hashed

    def require(self, other: "Scheme") -> None:
        """Raises an error, which names the first field that differs, unless the two are equal."""
        for field, ours, theirs in zip(self._fields, self, other, strict=True):
            if ours != theirs:
                raise InvalidValueError(
                    f"these sketches cannot be combined: they differ in {field}, "
                    f"{ours!r} against {theirs!r}"
                )


class TaggedArray(np.ndarray[Any, np.dtype[Any]]):
    """An array with one sketch along its last axis. Arithmetic on it gives plain arrays."""

    __slots__ = ()  # without a __dict__, a view is much cheaper to make

    _scheme: ClassVar[Scheme]
    _untagged: ClassVar[type["TaggedArray"]]

    def to_bytes(self) -> bytes:
        """Returns the sketch, or the batch, and its parameters as bytes, for `from_bytes`."""
        return codec.dump(self._untagged.__name__, scheme=self._scheme, values=self._values())

    @classmethod
    def from_bytes(cls: type[_TaggedT], data: bytes) -> _TaggedT:
        """Returns the sketch, or the batch, that `to_bytes` saved."""
        with codec.load(cls.__name__, data) as fields:
            sketch: _TaggedT = _tag(cls, Scheme(*fields["scheme"]), fields["values"])
            values_of(sketch)  # checks the shape
            return sketch

    def _values(self) -> NDArray[Any]:
        """Returns this as a plain array, or raises an error unless its last axis has k values."""
        if self.shape[-1:] != (self._scheme.k,):
            raise InvalidValueError(
                f"a whole sketch has {self._scheme.k} values on its last axis; "
                f"this has shape {self.shape}"
            )
        return np.asarray(self)

    def _comparable_values(self, other: "TaggedArray") -> tuple[NDArray[Any], NDArray[Any]]:
        """Returns both sketches as plain arrays, or raises an error if they cannot be compared."""
        if not isinstance(other, self._untagged):
            raise InvalidTypeError(
                f"expected a {self._untagged.__name__}, which carries its parameters, "
                f"not {type(other).__name__}"
            )
        self._require_comparable(other._scheme)
        check_batches(self.shape[:-1], other.shape[:-1])
        return self._values(), other._values()

    def _require_comparable(self, scheme: Scheme) -> None:
        """Raises an error unless this sketch can be compared with one of the given scheme."""
        self._scheme.require(scheme)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Drops the tag from the result of arithmetic, which is no longer a sketch."""
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Pickles the base class and the scheme, as a tagged subclass cannot be imported."""
        return _tag, (self._untagged, self._scheme, np.asarray(self))


def tagged_type(kind: type[_TaggedT], scheme: Scheme) -> type[_TaggedT]:
    """Returns the subclass of `kind` as which to `view` an array, to tag it with the scheme."""
    base: Any = getattr(kind, "_untagged", kind)
    tagged: type[_TaggedT] = _subclass(base, scheme)
    return tagged


def scheme_of(sketch: TaggedArray) -> Scheme:
    """Returns the parameters of the hasher that made the sketch."""
    return sketch._scheme


def values_of(sketch: TaggedArray) -> NDArray[Any]:
    """Returns a sketch as a plain array, or raises an error if slicing has cut it short."""
    return sketch._values()


# The tag is a class and not an attribute, because an attribute needs __array_finalize__ to survive
# indexing, and that call would cost as much as hashing a small set.
@lru_cache(maxsize=256)
def _subclass(base: Any, scheme: Scheme) -> Any:
    """Returns a subclass of `base`, under the same name, that carries the scheme."""
    attributes = {"_scheme": scheme, "_untagged": base, "__module__": base.__module__}
    return type(base.__name__, (base,), {"__slots__": (), **attributes})


def _tag(base: type[_TaggedT], scheme: Scheme, values: NDArray[Any]) -> _TaggedT:
    """Returns a view of the values as a sketch of this scheme. Pickles call it by this name."""
    return values.view(tagged_type(base, scheme))


def check_batches(*shapes: tuple[int, ...]) -> None:
    """Raises an error unless batches of these shapes pair up by NumPy's broadcasting."""
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InvalidValueError(
            f"batches of shapes {' and '.join(map(str, shapes))} do not pair up; "
            "compare `a[:, None]` with `b` for all pairs"
        ) from None


def ratio(numerator: Any, denominator: Any) -> Estimate:
    """Divides, and gives 0 where the denominator is 0, since an empty set resembles nothing."""
    quotient = np.where(
        denominator == 0, 0.0, numerator / np.where(denominator == 0, 1, denominator)
    )
    return quotient if quotient.ndim else float(quotient)
