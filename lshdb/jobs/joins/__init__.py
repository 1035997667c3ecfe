"""Finding the columns of a lake of tables that are worth joining with.

job      the public function, and the order of its hits
lake     the index of the lake's columns, kept in step with its files
values   a table's columns as sets of values
"""

from lshdb.jobs.joins.job import joins

__all__ = ["joins"]
