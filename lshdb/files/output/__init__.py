"""Rows back to bytes.

outputs      files and folders that appear whole, together, and never over an input
drafts       one of them, while it is written
remainder    the input less some rows. inputs: its files;  cutting/: a file for each format
new_tables   a table in the format of its name. columnar: Parquet and Arrow;  cells: spelling
frames       new tables and subsets in memory, in the kind that was given
compressing  gzip, bzip2, xz and Zstandard
"""

from lshdb.files.output.drafts import Output
from lshdb.files.output.filtered_copy import Copy
from lshdb.files.output.frames import side_by_side, subset, table_like
from lshdb.files.output.new_tables import write_table
from lshdb.files.output.outputs import Outputs

__all__ = [
    "Copy",
    "Output",
    "Outputs",
    "side_by_side",
    "subset",
    "table_like",
    "write_table",
]
