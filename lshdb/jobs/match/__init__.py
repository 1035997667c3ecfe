"""Matching the records of two tables, or grouping those of one.

job              the public function, which runs the steps below in order
record_table     reads a table into memory
compared_fields  chooses the fields to compare, and those to block on
vectors          turns records into TF-IDF vectors
candidates       searches a temporary index for each record's likely partners
scoring          computes their cosine similarities, which `pairs` holds
learning         estimates the columns' weights and a threshold, without labels
assignment       picks the best partners, one partner each, or groups
report           writes the HTML report
"""

from lshdb.jobs.match.job import match

__all__ = ["match"]
