"""`put_many_if_new` for sets that lie in several indexes."""

from lshdb.screening import Place, Target, copy_request, store_new

__all__ = ["Place", "Target", "copy_request", "store_new"]
