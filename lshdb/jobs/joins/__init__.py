"""Finding the columns of a lake of tables that are worth joining with.

job            the public function, and the order of its hits
lake           the index of the lake's columns, kept in step with its files
columns        a table's columns as sets of values
leading_zeros  the joins that are missed because codes were once read as numbers
"""

from lshdb.jobs.joins.job import JoinHit, joins

__all__ = ["JoinHit", "joins"]
