"""What counts as a key, an element or a collection of elements, and the bytes of each."""

import math
from collections.abc import Iterable, Mapping
from itertools import islice
from operator import length_hint
from typing import Any, TypeAlias

import numpy as np

from lshdb import arrays, limits
from lshdb.errors import CorruptError, InvalidTypeError, InvalidValueError, warn_caller

Value: TypeAlias = str | bytes | int
ValueLike: TypeAlias = Value | np.integer[Any]
Elements: TypeAlias = Iterable[ValueLike]

STR, BYTES, INT = range(3)  # the kinds, which are stored so that a value keeps its type
_CONTAINERS = (set, frozenset, tuple, list)
_VECTOR_ADVICE = (
    "the values of an array are its elements, but these look like a flag or a count for each "
    "feature. Pass np.flatnonzero(array) for the set of its non-zero positions, or array.tolist() "
    "if the values are meant"
)


def encode(value: object, role: str = "an element") -> tuple[bytes, int]:
    """Returns the bytes that identify a key or an element, and the kind that restores its type.

    The values 7, "7" and b"7" have the same bytes. `role` is what an error calls a value that is
    not a valid str, bytes or int.
    """
    try:
        if isinstance(value, str):
            return value.encode(), STR
        if isinstance(value, bytes):
            return bytes(value), BYTES
        if isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64):
            return b"%d" % value, INT
    except UnicodeEncodeError as error:
        raise InvalidValueError(
            f"{role} has a lone surrogate, which is not Unicode text: {value!r:.60}; pass bytes"
        ) from error
    except ValueError as error:
        raise InvalidValueError(f"{role} is an int with too many digits; pass a str") from error
    if unwrap_scalar(value) is not value:
        return encode(unwrap_scalar(value), role)
    advice = "leave missing values out" if value is None else "convert it with str() or int()"
    if role == "an element" and isinstance(value, bool | np.bool_ | float | np.floating):
        advice += ", or pass np.flatnonzero(vector) for the set of a vector's non-zero positions"
    raise InvalidTypeError(
        f"{role} must be str, bytes or int, not {type(value).__name__} ({value!r:.60}); {advice}"
    )


def unwrap_scalar(value: Any) -> Any:
    """Returns an Arrow scalar as its Python value, and anything else unchanged."""
    return value.as_py() if hasattr(value, "as_py") else value


def decode(data: bytes, kind: int) -> Value:
    """Returns the value that `encode` gave these bytes and this kind, or raises `CorruptError`."""
    try:
        if kind == STR:
            return data.decode()
        if kind == INT:
            return int(data)
        if kind == BYTES:
            return data
    except ValueError:
        pass
    raise CorruptError("the index is damaged: a stored value is not of its type")


def list_elements(elements: Any) -> list[Any]:
    """Returns a collection's elements as a list, and refuses a string or too large a collection.

    A pandas, Polars or Arrow column gives its values that are not missing, and a row of a SciPy
    sparse matrix the positions of its non-zero cells. None of these libraries is imported. The
    elements themselves are not checked, but it warns of an array or a column that looks like a
    vector of flags or counts.
    """
    if type(elements) in _CONTAINERS and len(elements) <= limits.MAX_SET_ELEMENTS:
        return list(elements)
    if isinstance(elements, str | bytes | bytearray | memoryview):
        raise InvalidTypeError(
            f"expected a collection of elements, not one {type(elements).__name__}; put it in a "
            "list, or pass it as text= (texts= for many)"
        )
    shape = getattr(elements, "shape", (0,))
    if arrays.is_sparse(elements) and shape[:-1] in ((), (1,)):
        return arrays.nonzero_columns(elements.reshape(1, shape[-1]))[0]
    if len(shape) > 1:
        raise InvalidValueError(f"expected one row or column of elements, not the shape {shape}")
    limits.check_set_size(_estimated_length(elements))
    if (found := _column_values(elements)) is not None:
        if arrays.looks_like_vector(found):
            warn_caller(_VECTOR_ADVICE)
        return found
    found = list(islice(iterate(elements, "a collection of elements"), limits.MAX_SET_ELEMENTS + 1))
    limits.check_set_size(len(found))
    return found


def _column_values(elements: Any) -> list[Any] | None:
    """Returns the values of a flat array or a column, less those that are missing; or else None."""
    if isinstance(elements, np.ndarray) and elements.ndim and elements.dtype.kind in "iuUSOT":
        return list(elements.tolist())
    if hasattr(elements, "dropna"):  # pandas
        return _restore_integers(elements.dropna().tolist())
    if hasattr(
        elements, "drop_nulls"
    ):  # Polars, where NaN, the value unequal to itself, is not null
        return _restore_integers(
            [value for value in elements.drop_nulls().to_list() if value == value]
        )
    # An Arrow list scalar holds a column. Some of Arrow's types refuse `drop_null`, so it serves
    # only to recognise one.
    column = getattr(elements, "values", None) if hasattr(elements, "as_py") else elements
    if column is not None and hasattr(column, "drop_null"):
        return [value for value in column.to_pylist() if value is not None]
    return None


def _estimated_length(elements: object) -> float:
    """Returns a collection's length without iterating: 0 if unknown, infinity if it overflows."""
    try:
        return length_hint(elements)
    except OverflowError:
        return math.inf
    except TypeError:
        return 0


def _restore_integers(values: list[Any]) -> list[Any]:
    """Returns the values as ints if all are whole floats, and otherwise unchanged.

    pandas turns a column of integers into floats if it has a gap, and any part of that column is
    then floats too.
    """
    return list(map(int, values)) if all(map(_is_whole_float, values)) else list(values)


def _is_whole_float(value: object) -> bool:
    """Tells whether the value is a float that stands for exactly one integer."""
    return isinstance(value, float) and value.is_integer() and abs(value) < 2**53


def iterate(collection: Any, expected: str) -> Iterable[Any]:
    """Returns an iterator over a collection, or over the rows of a sparse matrix.

    A string, or anything that is not iterable, raises an error that says what was `expected`.
    """
    if hasattr(collection, "tocsr"):
        collection = collection.tocsr()
    try:
        if not isinstance(collection, str | bytes):
            iterator: Iterable[Any] = iter(collection)
            return iterator
    except TypeError:
        pass
    raise InvalidTypeError(f"expected {expected}, not {type(collection).__name__}; pass a list")


def iterate_texts(collection: Any) -> Iterable[Any]:
    """Returns an iterator over texts. It refuses a table or a mapping, which would give names."""
    if isinstance(collection, Mapping) or hasattr(collection, "columns"):
        raise InvalidTypeError(
            f"expected a collection of texts, not a {type(collection).__name__}; pass one column, "
            "or a mapping's values()"
        )
    return iterate(collection, "a collection of texts")
