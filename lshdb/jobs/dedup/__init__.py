"""Dropping the rows that copy another. Start at `pipeline.run`, which calls each stage in turn.

job              the public function and its result
arguments        checking them, and telling an index from paths and from data in memory
pipeline         one run, from the inputs to the outputs

The stages, in their order. `lshdb.distributed.dedup` runs the same ones on Ray's nodes.

reading/         tables as batches of the cells that are compared
decontamination/ the rows that contain a passage of a test set
indexes          the rows that an older index has, and adding to one
shingles         each row's cells as a set
keep_rule        which of some copies survives
near_duplicates  which rows are copies;  lcs: a measure of order that confirms some
guard/           which similar rows have content of their own, and stay
doubts           the notes and warnings on the result
review           what the HTML report shows

`own_duplicates` gives an index's own texts to `shingles` and `near_duplicates`.

What the stages record:

row_locations    where each row came from
drops            what was dropped, and why
"""

from lshdb.jobs.dedup.drops import DedupCounts
from lshdb.jobs.dedup.job import Cleaned, DedupResult, dedup

__all__ = ["Cleaned", "DedupCounts", "DedupResult", "dedup"]
