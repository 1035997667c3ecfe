"""Dense arrays, SciPy sparse matrices and collections of sets, read as one sparse form."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb import arrays, kernels
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels.values import iterate
from lshdb.sketch.arguments import MAX_DIMENSION, position_array, rectangular_array

Matrix = Any
"""A 2-D array or nested list, a SciPy sparse matrix, or a list of sets of positions."""


@dataclass(frozen=True)
class Rows:
    """Compressed sparse rows: row i has `keys[starts[i]:starts[i + 1]]`, and a value for each.

    Keys are the columns of a matrix, or the hashes of the elements of sets. Pickles of a
    `PermutationMinHash` name this class.
    """

    starts: NDArray[np.intp]
    keys: NDArray[Any]
    values: NDArray[Any]

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> NDArray[np.intp]:
        """The number of entries in each row."""
        return np.diff(self.starts)

    @property
    def row_numbers(self) -> NDArray[np.intp]:
        """The row of each entry."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def select(self, keep: NDArray[np.bool_]) -> "Rows":
        """Returns the same rows with only the entries marked in `keep`."""
        kept = np.flatnonzero(keep)
        return Rows(np.searchsorted(kept, self.starts), self.keys[kept], self.values[kept])

    def with_keys(self, keys: NDArray[Any]) -> "Rows":
        """Returns the same rows and values, with a new key for each entry."""
        return Rows(self.starts, keys, self.values)

    def append_entries(self, other: "Rows") -> "Rows":
        """Returns new rows, each with this one's entries and then those of that row of `other`."""
        ends = np.repeat(self.starts[1:], other.sizes)
        return Rows(
            self.starts + other.starts,
            np.insert(self.keys, ends, other.keys),
            np.insert(self.values, ends, other.values),
        )


def from_sizes(sizes: Any, keys: NDArray[Any], values: NDArray[Any] | None = None) -> Rows:
    """Returns rows of the given sizes from their keys end to end. Values default to True."""
    starts = np.concatenate(([0], np.cumsum(sizes, dtype=np.intp)))
    return Rows(starts, keys, np.ones(len(keys), np.bool_) if values is None else values)


def from_hashes(hashes: Sequence[NDArray[np.uint64]], values: NDArray[Any] | None = None) -> Rows:
    """Returns a row for each array of hashes. `values`, end to end, default to True."""
    keys = np.concatenate([np.empty(0, np.uint64), *hashes])
    return from_sizes([len(row) for row in hashes], keys, values)


def read_matrix(matrix: Matrix, width: int | None = None) -> tuple[Rows, int]:
    """Returns a matrix's non-zero entries and its width, which must equal `width` if given."""
    if isinstance(matrix, list | tuple) and all(isinstance(row, set | frozenset) for row in matrix):
        keys = position_array(
            list(chain.from_iterable(matrix)), MAX_DIMENSION if width is None else width
        )
        rows = from_sizes([len(row) for row in matrix], keys)
        if width is None:
            width = int(keys.max(initial=-1)) + 1
        return rows, width
    rows, found = _read_sparse(matrix) if hasattr(matrix, "tocsr") else _read_dense(matrix)
    if width is not None and found != width:
        raise InvalidValueError(f"the matrix has {found} columns; expected {width}")
    if not np.isfinite(rows.values).all():
        raise InvalidValueError("the matrix holds NaN or infinity")
    return rows, found


def _read_dense(matrix: Matrix) -> tuple[Rows, int]:
    """Returns the non-zero entries and the width of a 2-D array or nested list."""
    is_table = arrays.is_table(matrix)
    array = arrays.dense_array(matrix) if is_table else rectangular_array("the matrix", matrix)
    _check_matrix(array)
    row_numbers, columns = np.divmod(np.flatnonzero(array != 0), max(array.shape[1], 1))
    starts = np.searchsorted(row_numbers, np.arange(len(array) + 1))
    return Rows(starts, columns, array[row_numbers, columns]), array.shape[1]


def _read_sparse(matrix: Matrix) -> tuple[Rows, int]:
    """Returns the non-zero entries, with repeats summed, and the width of a SciPy sparse matrix."""
    _check_matrix(matrix)
    csr = matrix.tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    rows = Rows(csr.indptr.astype(np.intp), csr.indices.astype(np.intp), csr.data)
    if not csr.data.all():
        rows = rows.select(csr.data != 0)
    return rows, csr.shape[1]


def _check_matrix(matrix: Matrix) -> None:
    """Raises an error unless the array has two dimensions and holds real numbers."""
    if matrix.dtype.kind not in "biuf":
        raise InvalidTypeError(f"a matrix must hold real numbers, not {matrix.dtype.name}")
    if matrix.ndim != 2:
        raise InvalidValueError(f"a matrix has a row for each set; this has shape {matrix.shape}")


def is_matrix(sets: object) -> bool:
    """Tells a numeric matrix, whose elements are its column numbers, from an iterable of sets."""
    if hasattr(sets, "tocsr"):
        return True
    return arrays.is_table(sets) and arrays.dense_array(sets).dtype.kind in "biuf"


def hash_columns(matrix: Matrix) -> Rows:
    """Returns a matrix with each column number replaced by its hash as an element."""
    rows, width = read_matrix(matrix)
    if width < len(rows.keys):
        return rows.with_keys(kernels.hash_elements(np.arange(width))[rows.keys])
    return rows.with_keys(kernels.hash_elements(rows.keys.tolist()))


def hash_sets(sets: object, *, distinct: bool = False) -> Rows:
    """Returns the element hashes of an iterable of sets, or of a 0/1 or sparse matrix's rows.

    Without `distinct`, an element that a collection repeats is repeated in its row.
    """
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
    """Returns an iterator over a batch of sets, or over a table's rows. It refuses a mapping."""
    if isinstance(sets, Mapping):
        raise InvalidTypeError("expected an iterable of sets, not a mapping; pass its values()")
    table = arrays.is_table(sets) and not arrays.is_sparse(sets)  # A frame iterates over columns.
    return iterate(np.asarray(sets) if table else sets, "an iterable of sets")
