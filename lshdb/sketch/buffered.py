"""The ℓ-buffered k-MinHash: Clementi, Gualà, Pepè Sciarria and Straziota, "Maintaining k-MinHash
Signatures over Fully-Dynamic Data Streams with Recovery".
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import hash_elements
from lshdb.limits import checked_int
from lshdb.sketch import codec
from lshdb.sketch.arguments import rectangular_array
from lshdb.sketch.minhash import MinHasher, as_signature, family_of
from lshdb.sketch.signature import Signature

Recover = Callable[[], Iterable[Any]]
_Updates = tuple[NDArray[np.uint64], bool | NDArray[np.bool_]]  # hashes, and which are inserted


class BufferedMinHash:
    """The `MinHasher(k, seed)` signature of one set, kept exact through insertions and deletions.

    Each hash function buffers its least values. A deletion that empties a buffer is a fault, after
    which the sketch is rebuilt from the whole set. Inserting an element twice, or deleting an
    absent one, changes nothing. Threads that share a sketch need a lock.

    k: the number of values in the signature.
    seed: picks the hash functions.
    recover: a function, called at a fault, that returns the set's elements. These must reflect
        every earlier call, and any part, or none, of the present one.
    depth: the values that each function buffers, the paper's ℓ. More make faults rarer, and 1 is
        the paper's vanilla baseline.
    elements: the set's elements at the start.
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
        self._family = family_of(self._hasher)
        self._recover = _checked_recover(recover)
        self._depth = checked_int("depth", depth, 1, 2**16)
        self._faults = 0
        self._unfinished: _Updates | None = None
        self._rebuild(hash_elements(elements))

    @property
    def hasher(self) -> MinHasher:
        """The hasher whose signatures this sketch's can be compared with."""
        return self._hasher

    @property
    def depth(self) -> int:
        """How many of its least values each hash function buffers."""
        return self._depth

    @property
    def faults(self) -> int:
        """How many times a deletion has emptied a buffer, and so called for `recover`."""
        return self._faults

    @property
    def signature(self) -> Signature:
        """The signature of the set now (Algorithm 1)."""
        self._recover_from_fault()
        return as_signature(self._hasher, self._family.buffered_signature(self._buffers))

    def insert(self, element: str | bytes | int) -> None:
        """Adds one element to the set (Algorithm 4)."""
        self._update(hash_elements((element,)), True)

    def delete(self, element: str | bytes | int) -> None:
        """Removes one element from the set, which may call `recover` (Algorithm 3)."""
        self._update(hash_elements((element,)), False)

    def update(self, elements: Iterable[Any], inserts: ArrayLike = True) -> None:
        """Inserts or deletes each of the elements in turn, and calls `recover` at most once.

        `inserts` is True or +1 to insert, and False or -1 to delete. It is one value for all the
        elements, or a value for each.
        """
        if isinstance(elements, np.ndarray) and elements.ndim == 1 and elements.dtype.kind in "iu":
            elements = elements.tolist()  # A stream may repeat 0 and 1 without being a vector.
        hashes, kinds = hash_elements(elements), rectangular_array("inserts", inserts)
        if kinds.dtype != np.bool_ and not np.isin(kinds, (1, -1)).all():
            raise InvalidValueError("inserts must hold True or +1, and False or -1")
        if kinds.shape not in ((), hashes.shape):
            raise InvalidValueError(f"inserts has shape {kinds.shape}, for {len(hashes)} elements")
        self._update(hashes, kinds > 0 if kinds.ndim else bool(kinds > 0))

    def _update(self, hashes: NDArray[np.uint64], inserts: bool | NDArray[np.bool_]) -> None:
        """Inserts or deletes the elements with these hashes, and recovers from any fault."""
        if self._unfinished is not None:
            self._recover_from_fault()
        if self._family.update_buffers(self._buffers, hashes, inserts) >= 0:
            self._faults += 1
            self._unfinished = hashes, inserts
            self._recover_from_fault()

    def _recover_from_fault(self) -> None:
        """Rebuilds the buffers from `recover()` and the interrupted updates, if a fault is open.

        If `recover` raises an error, the next use of the sketch tries again.
        """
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
        """Replaces the buffers with those of the set that has these hashes (Algorithm 2)."""
        self._buffers = self._family.new_buffers(self._depth)
        self._family.update_buffers(self._buffers, hashes, True)

    def to_bytes(self) -> bytes:
        """Returns the parameters, buffers and count of faults as bytes, for `from_bytes`."""
        self._recover_from_fault()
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
        """Returns the sketch that `to_bytes` saved. `recover` is not saved, so give it again."""
        with codec.load("BufferedMinHash", data) as fields:
            self = cls(fields["k"], fields["seed"], recover=tuple, depth=fields["depth"])
            self._buffers[...] = fields["buffers"]
            self._faults = fields["faults"]
        self._recover = _checked_recover(recover)
        return self

    def __repr__(self) -> str:
        return f"<BufferedMinHash of {self._hasher}, depth={self._depth}, faults={self._faults}>"


def _checked_recover(recover: Recover) -> Recover:
    """Returns the `recover` argument, or raises an error if it cannot be called."""
    if not callable(recover):
        raise InvalidTypeError("recover must be a function that returns the set's elements")
    return recover
