"""Loading files and frames into an index."""

from lshdb.jobs.load.job import Loaded, holds_texts, load

__all__ = ["Loaded", "holds_texts", "load"]
