"""What a configuration derives from a set: its keys in each run table, and its buffers."""

from lshdb.config import Config
from lshdb.kernels.layout import Hashes, Signature
from lshdb.sketch.family import HashFamily
from lshdb.store.engine.keyspace import ALSH, MINHASH, POSTINGS

_HASHES_WITHOUT_BANDS = 128


class Scheme:
    def __init__(self, config: Config) -> None:
        self.config = config
        optional = {MINHASH: config.minhash, ALSH: config.alsh}
        self.bands = {table: bands for table, bands in optional.items() if bands}
        self.tables = [*([POSTINGS] if config.postings else []), *self.bands]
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

    def is_buffered(self, size: int) -> bool:
        return size > 0 and size >= self.config.buffer_from

    def buffers(self, hashes: Hashes) -> Hashes:
        """Algorithm 2 of the buffered k-MinHash."""
        state = self.family.new_buffers(self.config.buffer_depth)
        self.family.update_buffers(state, hashes, True)
        return state
