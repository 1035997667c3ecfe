"""Publishes a job's outputs atomically, and makes the filtered copy of its input.

outputs        files and folders that appear whole, together, and never over an input
pending        one of them, while it is written
filtered_copy  the input less some rows, with its `inputs` and the `row_places` in them
copy_plan      whether that copy keeps its format, and the refusal of one that could not be faithful
conversion     the copy as a new table, in another format
permissions    who may read an output

The functions that make new tables are exported here too, so that a job needs one import.
"""

from lshdb.files.formats.memory.frames import side_by_side, subset, table_like
from lshdb.files.new_tables import write_table
from lshdb.files.output.filtered_copy import FilteredCopy
from lshdb.files.output.outputs import Outputs
from lshdb.files.output.pending import Output
from lshdb.files.streams.cells import as_text

__all__ = [
    "FilteredCopy",
    "Output",
    "Outputs",
    "as_text",
    "side_by_side",
    "subset",
    "table_like",
    "write_table",
]
