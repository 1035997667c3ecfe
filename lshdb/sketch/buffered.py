"""The ℓ-buffered k-MinHash: Clementi, Gualà, Pepè Sciarria and Straziota, "Maintaining k-MinHash
Signatures over Fully-Dynamic Data Streams with Recovery".
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import hash_elements
from lshdb.limits import whole
from lshdb.sketch import codec
from lshdb.sketch.arguments import rectangular
from lshdb.sketch.minhash import MinHasher
from lshdb.sketch.signature import Signature

Recover = Callable[[], Iterable[Any]]
_Updates = tuple[NDArray[np.uint64], bool | NDArray[np.bool_]]


class BufferedMinHash:
    """The `MinHasher(k, seed)` signature of one set, kept exact through insertions and deletions.

    Each hash function buffers its `depth` least values, the paper's ℓ; depth 1 is the paper's
    vanilla baseline. A deletion that empties a buffer is a fault, and calls `recover()` for the
    set's elements. These must reflect every earlier call, and any part, or none, of the present
    one. Inserting an element twice, or deleting an absent one, changes nothing.
    """

    def __init__(
        self,
        k: int = 128,
        seed: int = 0,
        *,
        recover: Recover,
        depth: int = 32,
        elements: Iterable[Any] = (),
    ) -> None:
        self._hasher = MinHasher(k, seed)
        self._family = self._hasher._family
        self._recover = _checked(recover)
        self._depth = whole("depth", depth, 1, 2**16)
        self._faults = 0
        self._unfinished: _Updates | None = None
        self._rebuild(hash_elements(elements))

    @property
    def hasher(self) -> MinHasher:
        """The hasher whose signatures this sketch's can be compared with."""
        return self._hasher

    @property
    def depth(self) -> int:
        return self._depth

    @property
    def faults(self) -> int:
        """How many faults there have been."""
        return self._faults

    @property
    def signature(self) -> Signature:
        """The signature of the set now (Algorithm 1)."""
        self._finish()
        return self._hasher._wrap(self._family.buffered_signature(self._buffers))

    def insert(self, element: str | bytes | int) -> None:
        """Add one element (Algorithm 4)."""
        self._update(hash_elements((element,)), True)

    def delete(self, element: str | bytes | int) -> None:
        """Remove one element (Algorithm 3)."""
        self._update(hash_elements((element,)), False)

    def update(self, elements: Iterable[Any], inserts: ArrayLike = True) -> None:
        """Apply a stream in order. It faults at most once, as one recovery serves all of it.

        `inserts` is True or +1 to insert, and False or -1 to delete: one value, or one an element.
        """
        hashes, kinds = hash_elements(elements), rectangular("inserts", inserts)
        if kinds.dtype != np.bool_ and not np.isin(kinds, (1, -1)).all():
            raise InvalidValueError("inserts must hold True or +1, and False or -1")
        if kinds.shape not in ((), hashes.shape):
            raise InvalidValueError(f"inserts has shape {kinds.shape}, for {len(hashes)} elements")
        self._update(hashes, kinds > 0 if kinds.ndim else bool(kinds > 0))

    def _update(self, hashes: NDArray[np.uint64], inserts: bool | NDArray[np.bool_]) -> None:
        if self._unfinished is not None:
            self._finish()
        if self._family.update_buffers(self._buffers, hashes, inserts) >= 0:
            self._faults += 1
            self._unfinished = hashes, inserts
            self._finish()

    def _finish(self) -> None:
        """Recover from a fault. If `recover` raises, the next use of the sketch tries again."""
        if self._unfinished is None:
            return
        hashes, inserts = self._unfinished
        members = hash_elements(self._recover())
        # The last update of an element settles it, whatever the caller's copy has seen so far.
        touched, last = np.unique(hashes[::-1], return_index=True)
        present = touched[np.broadcast_to(inserts, hashes.shape)[::-1][last]]
        self._rebuild(np.concatenate((members[~np.isin(members, touched)], present)))
        self._unfinished = None

    def _rebuild(self, hashes: NDArray[np.uint64]) -> None:
        """Algorithm 2."""
        self._buffers = self._family.new_buffers(self._depth)
        self._family.update_buffers(self._buffers, hashes, True)

    def to_bytes(self) -> bytes:
        """Save the buffers and the count of faults."""
        self._finish()
        return codec.dump(
            "BufferedMinHash",
            k=self._hasher.k,
            seed=self._hasher.seed,
            depth=self._depth,
            faults=self._faults,
            buffers=self._buffers,
        )

    @classmethod
    def from_bytes(cls, data: bytes, recover: Recover) -> "BufferedMinHash":
        """Load what `to_bytes` saved."""
        with codec.load("BufferedMinHash", data) as fields:
            self = cls(fields["k"], fields["seed"], recover=tuple, depth=fields["depth"])
            self._buffers[...] = fields["buffers"]
            self._faults = fields["faults"]
        self._recover = _checked(recover)
        return self

    def __repr__(self) -> str:
        return f"<BufferedMinHash of {self._hasher}, depth={self._depth}, faults={self._faults}>"


def _checked(recover: Recover) -> Recover:
    if not callable(recover):
        raise InvalidTypeError("recover must be a function that returns the set's elements")
    return recover
