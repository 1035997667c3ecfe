"""The former names of some of `shingles`, which the benchmark of shards imports."""

from lshdb.jobs.dedup.shingles import MAIN
from lshdb.jobs.dedup.shingles import encode_columns as sources_of
from lshdb.jobs.dedup.shingles import shingle_rows as row_sets

__all__ = ["MAIN", "row_sets", "sources_of"]
