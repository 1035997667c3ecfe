"""Reading tables as batches of the cells that `dedup` compares.

batches        the reader, and its batches
field_choice   which of a table's fields are compared
cells          a value as a cell: a text, a set, or the leaves of something nested
aligned        several files whose rows belong together, as one table
shared_fields  the fields that older data has in common with the source
"""
