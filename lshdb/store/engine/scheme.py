"""What a configuration derives from a set: its keys in each run table, and its buffers."""

from lshdb import kernels
from lshdb.config import Config
from lshdb.kernels.layout import PAD_TO_POWER_OF_TWO, UNPADDED, Hashes, SignatureValues
from lshdb.kernels.sources import Ragged
from lshdb.sketch.family import HashFamily
from lshdb.store.engine.formats import FORMATS
from lshdb.store.engine.keyspace import ALSH, FIELDS, MINHASH, POSTINGS

_HASHES_WITHOUT_BANDS = 128


class IndexScheme:
    """The tables and hash functions that an index's configuration and format version imply.

    `tables` lists the run tables that the index has, and `bands` the shape of each band table.
    `format` says what the index may hold.
    """

    def __init__(self, config: Config, version: int) -> None:
        self.config, self.version, self.format = config, version, FORMATS[version]
        self.keeps_texts = self.format.texts and config.keep_elements
        # Without postings every search verifies many candidates, which their hashes speed up.
        self.compacts_members = self.format.compact_members and config.postings
        optional = {MINHASH: config.minhash, ALSH: config.alsh}
        self.bands = {table: bands for table, bands in optional.items() if bands}
        self.tables = [POSTINGS] if config.postings else []
        self.tables.extend(self.bands)
        if self.format.fields:
            self.tables.append(FIELDS)
        padding = PAD_TO_POWER_OF_TWO if isinstance(config.padding, str) else config.padding
        self._bandings = [
            (bands.rows, bands.count, padding if table == ALSH else UNPADDED)
            for table, bands in self.bands.items()
        ]
        lengths = (bands.rows * bands.count for bands in self.bands.values())
        self.family = HashFamily(max(lengths, default=_HASHES_WITHOUT_BANDS), config.seed)

    def padded_size(self, size: int) -> int:
        """Returns the size to which asymmetric LSH pads a stored set: M, in the paper."""
        if isinstance(self.config.padding, int):
            return max(self.config.padding, size)
        return 1 << (size - 1).bit_length()

    def band_keys(self, table: int, signature: SignatureValues, size: int | None = None) -> Hashes:
        """Returns a signature's keys in a band table.

        Give the `size` of a stored set, which asymmetric LSH pads. Give none for a query, which it
        does not.
        """
        bands = self.bands[table]
        padding = self.padded_size(size) - size if size and table == ALSH else 0
        return self.family.band_keys(signature, bands.rows, bands.count, padding)

    def keys_of(self, hashes: Ragged) -> dict[int, Ragged]:
        """Returns, by table, each stored set's keys in the postings and the band tables."""
        keys = {POSTINGS: hashes} if self.config.postings else {}
        if self.bands:
            found = kernels.band_sets(self.family.functions, hashes, self._bandings)
            keys.update(zip(self.bands, found, strict=True))
        return keys

    def is_buffered(self, size: int) -> bool:
        """Returns whether a set of this size has signature buffers stored, for fast updates."""
        return size > 0 and size >= self.config.buffer_from

    def buffers(self, hashes: Hashes) -> Hashes:
        """Builds a set's signature buffers from its hashes (buffered k-MinHash, Algorithm 2)."""
        state = self.family.new_buffers(self.config.buffer_depth)
        self.family.update_buffers(state, hashes, True)
        return state
