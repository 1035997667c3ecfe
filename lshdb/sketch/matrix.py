"""Dense arrays, SciPy sparse matrices and collections of sets, read as one sparse form."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb import kernels
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels.values import iterate
from lshdb.sketch.arguments import LARGEST, position_array, rectangular

Matrix = Any
"""A 2-D array or nested list, a SciPy sparse matrix, or a list of sets of positions."""


@dataclass(frozen=True)
class Rows:
    """Compressed rows: row i has `keys[starts[i]:starts[i + 1]]`, and the values beside them.

    Keys are the columns of a matrix, or the hashes of the elements of sets.
    """

    starts: NDArray[np.intp]
    keys: NDArray[Any]
    values: NDArray[Any]

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> NDArray[np.intp]:
        return np.diff(self.starts)

    @property
    def owners(self) -> NDArray[np.intp]:
        """The row of each entry."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def select(self, keep: NDArray[np.bool_]) -> "Rows":
        """Return the same rows with only the entries marked in `keep`."""
        kept = np.flatnonzero(keep)
        return Rows(np.searchsorted(kept, self.starts), self.keys[kept], self.values[kept])

    def rekey(self, keys: NDArray[Any]) -> "Rows":
        return Rows(self.starts, keys, self.values)

    def beside(self, other: "Rows") -> "Rows":
        """Return each row followed by the same row of `other`."""
        ends = np.repeat(self.starts[1:], other.sizes)
        return Rows(
            self.starts + other.starts,
            np.insert(self.keys, ends, other.keys),
            np.insert(self.values, ends, other.values),
        )


def from_sizes(sizes: Any, keys: NDArray[Any], values: NDArray[Any] | None = None) -> Rows:
    starts = np.concatenate(([0], np.cumsum(sizes, dtype=np.intp)))
    return Rows(starts, keys, np.ones(len(keys), np.bool_) if values is None else values)


def from_hashes(hashes: Sequence[NDArray[np.uint64]], values: NDArray[Any] | None = None) -> Rows:
    keys = np.concatenate([np.empty(0, np.uint64), *hashes])
    return from_sizes([len(row) for row in hashes], keys, values)


def read_matrix(matrix: Matrix, width: int | None = None) -> tuple[Rows, int]:
    """Return the non-zero entries of a matrix, and its width, which must equal `width` if given."""
    if isinstance(matrix, list | tuple) and all(isinstance(r, set | frozenset) for r in matrix):
        keys = position_array(
            list(chain.from_iterable(matrix)), LARGEST if width is None else width
        )
        rows = from_sizes([len(row) for row in matrix], keys)
        return rows, int(keys.max(initial=-1)) + 1 if width is None else width
    rows, found = _read_sparse(matrix) if hasattr(matrix, "tocsr") else _read_dense(matrix)
    if width is not None and found != width:
        raise InvalidValueError(f"the matrix has {found} columns; expected {width}")
    if not np.isfinite(rows.values).all():
        raise InvalidValueError("the matrix holds NaN or infinity")
    return rows, found


def _read_dense(matrix: Matrix) -> tuple[Rows, int]:
    array = rectangular("the matrix", matrix)
    _check_matrix(array)
    owners, columns = np.divmod(np.flatnonzero(array != 0), max(array.shape[1], 1))
    starts = np.searchsorted(owners, np.arange(len(array) + 1))
    return Rows(starts, columns, array[owners, columns]), array.shape[1]


def _read_sparse(matrix: Matrix) -> tuple[Rows, int]:
    _check_matrix(matrix)
    csr = matrix.tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    rows = Rows(csr.indptr.astype(np.intp), csr.indices.astype(np.intp), csr.data)
    return rows if csr.data.all() else rows.select(csr.data != 0), csr.shape[1]


def _check_matrix(matrix: Matrix) -> None:
    if matrix.dtype.kind not in "biuf":
        raise InvalidTypeError(f"a matrix must hold real numbers, not {matrix.dtype.name}")
    if matrix.ndim != 2:
        raise InvalidValueError(f"a matrix has a row for each set; this has shape {matrix.shape}")


def is_matrix(sets: object) -> bool:
    """Tell a numeric matrix, whose elements are its column numbers, from an iterable of sets."""
    if hasattr(sets, "tocsr"):
        return True
    return getattr(sets, "ndim", 0) == 2 and np.asarray(sets).dtype.kind in "biuf"


def hash_columns(matrix: Matrix) -> Rows:
    """Return a matrix with each column number replaced by its hash as an element."""
    rows, width = read_matrix(matrix)
    if width < len(rows.keys):
        return rows.rekey(kernels.hash_elements(np.arange(width))[rows.keys])
    return rows.rekey(kernels.hash_elements(rows.keys))


def hash_sets(sets: object, *, distinct: bool = False) -> Rows:
    """Return the element hashes of an iterable of sets, or of a 0/1 or sparse matrix's rows."""
    if not is_matrix(sets):
        hash_one = kernels.hash_set if distinct else kernels.hash_elements
        return from_hashes([hash_one(elements) for elements in each_set(sets)])
    rows = hash_columns(sets)
    if not hasattr(sets, "tocsr") and (rows.values != 1).any():
        raise InvalidValueError(
            "a dense matrix of sets must hold only 0 and 1: pass `matrix != 0` if its columns are "
            "the elements, or `list(matrix)` if its values are"
        )
    return rows


def each_set(sets: object) -> Iterable[Any]:
    if isinstance(sets, Mapping):
        raise InvalidTypeError("expected an iterable of sets, not a mapping; pass its values()")
    table = getattr(sets, "ndim", 0) == 2  # a DataFrame would iterate over its column names
    return iterate(np.asarray(sets) if table else sets, "an iterable of sets")
