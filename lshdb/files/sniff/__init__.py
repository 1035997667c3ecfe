"""The guesses about how a file is written, a module for each stage.

A stage obeys its option, and stops with an error where it is in doubt. The formats themselves say
whether they recognise a file, and call on these stages for the rest.

folders    which files of a folder are the data
container  binary files that are known but not read, and which of several tables is meant
encoding   the encoding of a text
dialect    the delimiter and the quoting
syntax     whether plain lines are a table, baskets, LIBSVM, a bag of words or prose
heading    the titles above a table, and whether its first row is a header
shape      where a JSON document has its rows
roles      what the fields seem to hold, with the usual `names` of fields as evidence
layouts    how rows make sets, with `separator` for cells that list elements
"""
