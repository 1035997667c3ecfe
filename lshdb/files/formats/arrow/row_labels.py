"""The index of a pandas frame that a file holds only as a range, such as 1001 to 1005.

pandas keeps that in the schema's metadata and not in a column, so it would not follow the rows.
"""

import json
from typing import Any, NamedTuple

import numpy as np

_UNNAMED = "__index_level_0__"


class RangeIndex(NamedTuple):
    """The labels of the rows, their name in pandas, and the name of a column to hold them."""

    labels: range
    name: Any
    field: str

    @property
    def is_default(self) -> bool:
        """Whether it only counts the rows from 0, as pandas does when a file has no index."""
        return self.name is None and (self.labels.start, self.labels.step) == (0, 1)

    def column(self, first: int, count: int) -> Any:
        """Returns the labels of `count` rows, from the position `first`, as an Arrow array."""
        part = self.labels[first : first + count]
        return int64_array(np.arange(count, dtype=np.int64) * part.step + part.start)

    def stored_in(self, schema: Any) -> Any:
        """Returns the schema with a last column for the labels, which pandas makes its index."""
        import pyarrow as pa

        described = json.loads(schema.metadata[b"pandas"])
        described["index_columns"] = [self.field]
        column = {"name": self.name, "field_name": self.field, "metadata": None}
        described["columns"].append(column | {"pandas_type": "int64", "numpy_type": "int64"})
        metadata = schema.metadata | {b"pandas": json.dumps(described).encode()}
        return schema.append(pa.field(self.field, pa.int64())).with_metadata(metadata)


def range_index(schema: Any) -> RangeIndex | None:
    """Returns the range that a schema's metadata gives as the index, or None if there is none."""
    try:
        [index] = json.loads(schema.metadata[b"pandas"])["index_columns"]
        labels, name = range(index["start"], index["stop"], index["step"]), index["name"]
    except (KeyError, TypeError, ValueError):
        return None
    field = _UNNAMED if name is None or str(name) in schema.names else str(name)
    return None if field in schema.names else RangeIndex(labels, name, field)


def int64_array(numbers: Any) -> Any:
    """Returns a NumPy array of int64 as an Arrow array.

    `pyarrow.array` would import pandas, which takes as long as a small job.
    """
    import pyarrow as pa

    return pa.Array.from_buffers(pa.int64(), len(numbers), [None, pa.py_buffer(numbers)])
