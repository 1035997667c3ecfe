"""A pickled result of `dedup` on an index, from an earlier release, looks for `table_like` here."""

from lshdb.files.output import table_like

__all__ = ["table_like"]
