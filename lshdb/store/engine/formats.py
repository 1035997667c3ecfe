"""The versions of the storage format, and what each can hold. No other module tests a version.

An index keeps its version through every write, so that the release that made it can still read it.
There is one write path, which asks the index's `StorageFormat` what it may store, and how.
"""

from dataclasses import dataclass, replace

from lshdb.config import Config


@dataclass(frozen=True)
class StorageFormat:
    """What an index of one version may hold. The defaults describe the newest."""

    version: int
    # Format 2 added these.
    texts: bool = True  # a set that was given as a text is stored as that text
    fields: bool = True  # there is a fields table, for filters
    floors: bool = True  # a run may have a floor, so a table can be merged in place
    tokenizer_options: bool = True  # the tokenizer may keep symbols and fold accents
    # Format 3 added these.
    compact_members: bool = True  # members may be packed, and a text be in Zstandard
    packed_runs: bool = True  # blocks are bit-packed
    ordered_fields: bool = True  # the fields table can find a range of values
    tombstones: bool = True  # a deleted set may leave its entries in the runs
    log: bool = True  # a small commit may log its entries, and write no run

    def holds(self, config: Config) -> bool:
        """Returns whether an index of this format can have the configuration."""
        rule = config.tokenizer
        return self.tokenizer_options or not (rule.keep_symbols or rule.fold_accents)


NEWEST = StorageFormat(3)
_SECOND = StorageFormat(
    2, compact_members=False, packed_runs=False, ordered_fields=False, tombstones=False, log=False
)
_FIRST = replace(
    _SECOND, version=1, texts=False, fields=False, floors=False, tokenizer_options=False
)
FORMATS = {format.version: format for format in (_FIRST, _SECOND, NEWEST)}


def oldest_for(config: Config, least: StorageFormat) -> StorageFormat:
    """Returns the oldest format from `least` on that can hold the configuration."""
    later = (format for format in FORMATS.values() if format.version >= least.version)
    return next(format for format in later if format.holds(config))
