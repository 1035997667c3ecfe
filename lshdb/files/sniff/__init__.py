"""Every guess, a module for each stage. A stage obeys its flag, and stops where it is in doubt.

folders    which files of a folder are the data
container  binary formats, by their first bytes
encoding   of text
syntax     JSON, a table, baskets, LIBSVM, prose...; after `dialect`, for what is delimited
heading    titles, and whether the first row is data;  shape: where a JSON document has its rows
roles      what the fields seem to hold
meaning    how rows make sets; with `separator`, for cells that list elements
"""
