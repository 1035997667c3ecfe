"""Deciding which scored pairs are the same thing.

assignment  the result of a match, and the verdicts on its pairs
partners    pairs two tables: each record's best partners, or one partner each
confidence  learns from two tables, without labels, how likely a pair is to be a match
grouping    groups the records of one table
linkage     clusters a graph by average linkage, and chooses where to stop
"""
