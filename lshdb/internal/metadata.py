"""What the metadata of an index holds, and the parts from which filters are made."""

from lshdb.kernels.field_keys import STRING, TIME
from lshdb.kernels.values import Value
from lshdb.reader import Reader
from lshdb.search.conditions import AllOf, NumericText
from lshdb.search.filters import Where, checked_filter, passing_ids
from lshdb.store.tables.field_search import FieldSearch

__all__ = ["STRING", "TIME", "AllOf", "NumericText", "field_kinds", "passing_keys"]


def field_kinds(reader: Reader, field: str) -> frozenset[bytes]:
    """Returns the kinds of value that a field has, such as `STRING`; none if no set has it."""
    with reader._view() as view:
        return FieldSearch(view, field).kinds()


def passing_keys(reader: Reader, where: Where | None) -> list[Value]:
    """Returns the keys of the sets that pass a filter, in the order stored."""
    with reader._view() as view:
        return view.keys(passing_ids(view, checked_filter(where)).tolist())
