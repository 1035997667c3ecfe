"""The exact Jaccard join of sets that are in no index. Importing it does not load the store."""

from lshdb.search.prefixes import JoinProgress, PrefixJoin, SetCollection, silent

__all__ = ["JoinProgress", "PrefixJoin", "SetCollection", "silent"]
