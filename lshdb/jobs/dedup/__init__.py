"""Dropping the rows that copy another.

The rules, which know nothing of files:

compared  which fields count, and the set that they make
copies    which rows are copies;  ordered: a measure that confirms some
keeping   which of them survives

The rest:

job       the public function;  given: what its arguments are
cleaning  one run, from the rows to the drops
reading   tables as batches of compared cells;  ledger: where each row came from
archive   an index of older rows
passages  a test set
drops     what was dropped and why;  review: what the HTML report shows of it
indexed   the duplicates among an index's own sets
"""

from lshdb.jobs.dedup.job import Cleaned, dedup

__all__ = ["Cleaned", "dedup"]
