"""Decontamination: finding the rows that contain a passage of a test set.

passages  which texts of a test set are looked for
finder    whether a row contains one
notation  a text without its markdown, and its formulas in one spelling
"""

from lshdb.jobs.dedup.decontamination.finder import PassageFinder, common_passage_warnings
from lshdb.jobs.dedup.decontamination.passages import Passage, read_passages

__all__ = ["Passage", "PassageFinder", "common_passage_warnings", "read_passages"]
