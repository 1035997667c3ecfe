"""Arrays that know which hasher made them, so that unlike ones are never compared."""

from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch import codec

Estimate = Any
"""A float for a pair of sketches; an array, by NumPy's broadcasting, when either is a batch."""

_T = TypeVar("_T", bound="TaggedArray")


class Scheme(NamedTuple):
    """Everything that two sketches must share for a comparison to mean anything."""

    kind: str
    k: int
    seed: int
    variant: str = ""
    dimension: int = 0  # of a positional matrix; 0 when elements are hashed

    def require(self, other: "Scheme") -> None:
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

    @classmethod
    def _of(cls: type[_T], scheme: Scheme) -> type[_T]:
        """Return the class to `view` an array as, to tag it with `scheme`."""
        base: Any = getattr(cls, "_untagged", cls)
        tagged: type[_T] = _subclass(base, scheme)
        return tagged

    def to_bytes(self) -> bytes:
        """Save the sketch, or the batch, with its parameters."""
        return codec.dump(self._untagged.__name__, scheme=self._scheme, values=self._values())

    @classmethod
    def from_bytes(cls: type[_T], data: bytes) -> _T:
        """Load what `to_bytes` saved."""
        with codec.load(cls.__name__, data) as fields:
            sketch: _T = _tag(cls, Scheme(*fields["scheme"]), fields["values"])
            sketch._values()
            return sketch

    def _values(self) -> NDArray[Any]:
        if self.shape[-1:] != (self._scheme.k,):
            raise InvalidValueError(
                f"a whole sketch has {self._scheme.k} values on its last axis; "
                f"this has shape {self.shape}"
            )
        return np.asarray(self)

    def _with(self, other: "TaggedArray") -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the values of both sketches, if they can be compared."""
        if not isinstance(other, self._untagged):
            raise InvalidTypeError(
                f"expected a {self._untagged.__name__}, which carries its parameters, "
                f"not {type(other).__name__}"
            )
        self._require(other._scheme)
        check_batches(self.shape[:-1], other.shape[:-1])
        return self._values(), other._values()

    def _require(self, scheme: Scheme) -> None:
        self._scheme.require(scheme)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _tag, (self._untagged, self._scheme, np.asarray(self))


# The tag is a class and not an attribute, because an attribute needs __array_finalize__ to survive
# indexing, and that call would cost as much as hashing a small set.
@lru_cache(maxsize=256)
def _subclass(base: Any, scheme: Scheme) -> Any:
    attributes = {"_scheme": scheme, "_untagged": base, "__module__": base.__module__}
    return type(base.__name__, (base,), {"__slots__": (), **attributes})


def _tag(base: type[_T], scheme: Scheme, values: NDArray[Any]) -> _T:
    return values.view(base._of(scheme))


def check_batches(*shapes: tuple[int, ...]) -> None:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InvalidValueError(
            f"batches of shapes {' and '.join(map(str, shapes))} do not pair up; "
            "compare `a[:, None]` with `b` for all pairs"
        ) from None


def ratio(numerator: Any, denominator: Any) -> Estimate:
    """Divide, with 0 where the denominator is 0: an empty set is like nothing."""
    quotient = np.where(
        denominator == 0, 0.0, numerator / np.where(denominator == 0, 1, denominator)
    )
    return quotient if quotient.ndim else float(quotient)
