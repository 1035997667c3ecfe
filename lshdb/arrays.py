"""Many sets in arrays: columns of lists, and matrices. No library but NumPy is imported.

One rule serves loads, searches and sketches. A row of a sparse matrix, or of a dense one that holds
only 0 and 1, is the set of its non-zero columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class ListColumn(Sequence[list[Any]]):
    """Lists of valid elements of one type, held in buffers. A row becomes a list on demand.

    starts: row i has the elements from number `starts[i]` up to `starts[i + 1]`.
    values: the elements, as int64 or uint64; or the bytes of all of them, end to end.
    offsets: None for integers. Otherwise element j is `values[offsets[j] : offsets[j + 1]]`.
    is_text: whether such bytes are the UTF-8 of strings.
    missing: the positions of the rows that were null, and are empty here.
    """

    starts: NDArray[np.int64]
    values: NDArray[Any]
    offsets: NDArray[np.int64] | None = None
    is_text: bool = False
    missing: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.starts) - 1

    @overload
    def __getitem__(self, at: int) -> list[Any]: ...

    @overload
    def __getitem__(self, at: slice) -> "ListColumn": ...

    def __getitem__(self, at: int | slice) -> "list[Any] | ListColumn":
        """Returns one row as a list, or consecutive rows as a column that shares the buffers."""
        rows = range(len(self))[at]
        if isinstance(rows, int):
            return self._elements(self.starts[rows], self.starts[rows + 1])
        if rows.step != 1:
            raise ValueError("a column of lists can only be cut into consecutive rows")
        starts = self.starts[rows.start : rows.start + len(rows) + 1]
        missing = [row - rows.start for row in self.missing if row in rows]
        return replace(self, starts=starts, missing=missing)

    def __iter__(self) -> Iterator[list[Any]]:
        return (self._elements(start, stop) for start, stop in pairwise(self.starts.tolist()))

    def _elements(self, start: int, stop: int) -> list[Any]:
        """Returns the elements from number `start` up to `stop`, as Python values."""
        if self.offsets is None:
            return list(self.values[start:stop].tolist())
        spans = pairwise(self.offsets[start : stop + 1].tolist())
        data = self.values.data
        found = [bytes(data[first:end]) for first, end in spans]
        return list(map(bytes.decode, found)) if self.is_text else found


def is_sparse(data: object) -> bool:
    """Tells whether `data` is one of SciPy's sparse matrices or arrays."""
    return hasattr(type(data), "tocsr")


def is_table(data: object) -> bool:
    """Tells whether `data` has rows and columns: a matrix, or a pandas, Polars or Arrow table."""
    is_array = hasattr(type(data), "__array__") or is_sparse(data)
    return is_array and len(getattr(data, "shape", ())) == 2


def is_binary_matrix(data: Any) -> bool:
    """Tells whether `data` is a dense matrix or a table whose cells are all 0 or 1."""
    if not is_table(data) or is_sparse(data):
        return False
    # The first row spares most tables a conversion.
    return _is_binary(data[:1]) and _is_binary(data)


def _is_binary(table: Any) -> bool:
    """Tells whether all the cells of a dense table are numbers, and 0 or 1."""
    array = dense_array(table)
    return array.dtype.kind in "biuf" and bool(((array == 0) | (array == 1)).all())


def dense_array(table: Any) -> NDArray[Any]:
    """Returns a dense table as an array, which is numeric if its cells are all ints and bools.

    pandas gives Python objects for a frame that mixes those, or whose columns could hold gaps.
    """
    array = np.asarray(table)
    is_boxed = array.dtype == object and hasattr(table, "iloc")
    if is_boxed and all(type(cell) in (bool, int) and cell in (0, 1) for cell in array.flat):
        return array.astype(np.uint8)
    return array


def nonzero_columns(matrix: Any) -> ListColumn:
    """Returns the numbers of the non-zero columns of each row of a sparse or dense matrix.

    The entries that a sparse matrix has for one cell are summed, and its stored zeros are left out.
    """
    if not is_sparse(matrix):
        array = dense_array(matrix)
        rows, columns = np.nonzero(array)
        starts = np.searchsorted(rows, np.arange(len(array) + 1))
        return ListColumn(starts.astype(np.int64), columns.astype(np.int64))
    csr = matrix.tocsr()
    if not (csr.has_canonical_format and csr.data.all()):
        csr = csr.copy()
        csr.sum_duplicates()
        csr.eliminate_zeros()
    return ListColumn(csr.indptr.astype(np.int64), csr.indices.astype(np.int64))


def looks_like_vector(numbers: Sequence[Any]) -> bool:
    """Tells whether values seem to be a flag or a count for each feature, and not elements.

    They do if there are three or more and all are 0 or 1, or if most are 0 and those are not all at
    one end, as padding is.
    """
    if len(numbers) < 3 or type(numbers[0]) is not int:
        return False
    if {0, 1}.isdisjoint(number for number in numbers[:3] if type(number) is int):
        return False  # This spares nearly every set the counting.
    zeros = numbers.count(0)
    if zeros + numbers.count(1) == len(numbers):
        return True
    return 2 * zeros >= len(numbers) and any(numbers[:zeros]) and any(numbers[-zeros:])
