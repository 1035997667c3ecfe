"""Matching the records of two tables, or grouping those of one.

job         the public function
sides       a table, read whole
compared    which of its fields count
vectors     records as weighted tokens
candidates  the search of an index for likely partners
scoring     their similarities;  pairs: the arrays that hold those
learning    weights and a threshold, from the tables themselves
choosing    the best partners, one partner each, or groups
review      what the HTML report shows
"""

from lshdb.jobs.match.job import match

__all__ = ["match"]
