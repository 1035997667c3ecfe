"""What a configuration derives from a set: its keys in each run table, and its buffers."""

from lshdb import kernels
from lshdb.config import Config
from lshdb.kernels.layout import CLASSES, UNPADDED, Hashes, Signature
from lshdb.kernels.sources import Ragged
from lshdb.sketch.family import HashFamily
from lshdb.store.engine.keyspace import ALSH, FIELDS, MINHASH, POSTINGS

_HASHES_WITHOUT_BANDS = 128


class Scheme:
    def __init__(self, config: Config, version: int) -> None:
        self.config, self.version = config, version
        self.keeps_texts = version > 1 and config.keep_elements
        optional = {MINHASH: config.minhash, ALSH: config.alsh}
        self.bands = {table: bands for table, bands in optional.items() if bands}
        self.tables = [*([POSTINGS] if config.postings else []), *self.bands]
        if version > 1:
            self.tables.append(FIELDS)
        padding = CLASSES if isinstance(config.padding, str) else config.padding
        self._bandings = [
            (bands.rows, bands.count, padding if table == ALSH else UNPADDED)
            for table, bands in self.bands.items()
        ]
        lengths = (bands.rows * bands.count for bands in self.bands.values())
        self.family = HashFamily(max(lengths, default=_HASHES_WITHOUT_BANDS), config.seed)

    def padded_size(self, size: int) -> int:
        """M: the size of P(x) for a set of this size."""
        if isinstance(self.config.padding, int):
            return max(self.config.padding, size)
        return 1 << (size - 1).bit_length()

    def band_keys(self, table: int, signature: Signature, size: int | None = None) -> Hashes:
        """The keys of a stored set of this size, or without one of a query: Q(q) is q itself."""
        bands = self.bands[table]
        padding = self.padded_size(size) - size if size and table == ALSH else 0
        return self.family.band_keys(signature, bands.rows, bands.count, padding)

    def keys_of(self, hashes: Ragged) -> dict[int, Ragged]:
        """Each stored set's keys in the postings and the band tables."""
        keys = {POSTINGS: hashes} if self.config.postings else {}
        if self.bands:
            found = kernels.band_sets(self.family.functions, hashes, self._bandings)
            keys.update(zip(self.bands, found, strict=True))
        return keys

    def is_buffered(self, size: int) -> bool:
        return size > 0 and size >= self.config.buffer_from

    def buffers(self, hashes: Hashes) -> Hashes:
        """Algorithm 2 of the buffered k-MinHash."""
        state = self.family.new_buffers(self.config.buffer_depth)
        self.family.update_buffers(state, hashes, True)
        return state
