"""Matching the records of two tables, or grouping those of one.

job              the public function, which runs the steps below in order
record_table     reads a table into memory
compared_fields  chooses the fields to compare, and those to block on
placeholders     finds the dummy values that unrelated records share
scores/          finds each record's likely partners, and scores them
decisions/       decides which pairs are the same thing, and keeps those or the best
summary          words the notes on what was compared and what was found
report           writes the HTML report
"""

from lshdb.jobs.match.job import match

__all__ = ["match"]
