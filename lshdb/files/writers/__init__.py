"""Rows back to bytes.

outputs    files and folders that appear whole, together, and never over an input
drafts     one of them while it is written
copies     the input less some rows; cutting/ has a file for each format
tables     new tables, by the file's name; columnar has Parquet and Arrow, values the spelling
memory     new tables and subsets, in the kind that was given
packing    compression
"""

from lshdb.files.writers.copies import Copy
from lshdb.files.writers.drafts import Output
from lshdb.files.writers.memory import side_by_side, subset, table_like
from lshdb.files.writers.outputs import Outputs
from lshdb.files.writers.tables import write_table

__all__ = [
    "Copy",
    "Output",
    "Outputs",
    "side_by_side",
    "subset",
    "table_like",
    "write_table",
]
