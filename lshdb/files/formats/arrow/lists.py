"""Takes the buffers of an Arrow column of lists, so that no element becomes a Python object."""

from typing import Any

import numpy as np

from lshdb.arrays import ListColumn


def list_column(array: Any) -> ListColumn | None:
    """Returns an Arrow array or chunked array of lists of strings, bytes or integers as a column.

    Returns None for any other type, and if an element is null or invalid. Such a column must be
    read as Python values, where each bad row gets its error.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    lists = pa.ListType, pa.LargeListType, pa.FixedSizeListType
    if type(array.type) not in (*lists, pa.ListViewType, pa.LargeListViewType):
        return None
    if (wide := _widest_type(array.type.value_type)) is None:
        return None
    try:
        if isinstance(array, pa.ChunkedArray):
            array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
        elements = array.flatten()
        if pa.types.is_dictionary(elements.type):
            elements = elements.dictionary.cast(wide).take(elements.indices)
        elements = elements.cast(wide)
        sizes = pc.list_value_length(array).fill_null(0).to_numpy()
        if elements.null_count:
            return None
        starts = np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))
        missing = pc.indices_nonzero(array.is_null()).to_pylist() if array.null_count else []
        if pa.types.is_integer(wide):
            return ListColumn(starts, elements.to_numpy(), missing=missing)
        values, offsets = _bytes_of(elements)
        is_text = wide == pa.large_string()
        if is_text and values.max(initial=0) > 127:
            elements.validate(full=True)  # A Parquet file's strings need not be UTF-8.
        return ListColumn(starts, values, offsets, is_text, missing)
    except pa.ArrowException:
        return None


def _widest_type(kind: Any) -> Any:
    """Returns the 64-bit Arrow type that holds elements of this type, or None if they are none."""
    import pyarrow as pa

    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_integer(kind):
        return pa.uint64() if kind == pa.uint64() else pa.int64()
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return pa.large_string()
    is_binary = kind in (pa.binary(), pa.large_binary(), pa.binary_view())
    return pa.large_binary() if is_binary or pa.types.is_fixed_size_binary(kind) else None


def _bytes_of(elements: Any) -> tuple[Any, Any]:
    """Returns the bytes of an array of large strings or binaries, and their offsets from 0."""
    if not len(elements):  # Its buffers may be missing.
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    _, offset_buffer, data = elements.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(elements) + 1, 8 * elements.offset)
    values = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    return values, offsets - offsets[0] if offsets[0] else offsets
