"""Rows back to bytes.

outputs      files and folders that appear whole, together, and never over an input
drafts       one of them, while it is written
remainder    the input less some rows. inputs: its files;  cutting/: a file for each format
new_tables   a table in the format of its name. columnar: Parquet and Arrow;  cells: spelling
frames       new tables and subsets in memory, in the kind that was given
compressing  gzip, bzip2, xz and Zstandard
"""

from lshdb.files.writers.drafts import Output
from lshdb.files.writers.frames import side_by_side, subset, table_like
from lshdb.files.writers.new_tables import write_table
from lshdb.files.writers.outputs import Outputs
from lshdb.files.writers.remainder import Copy

__all__ = [
    "Copy",
    "Output",
    "Outputs",
    "side_by_side",
    "subset",
    "table_like",
    "write_table",
]
