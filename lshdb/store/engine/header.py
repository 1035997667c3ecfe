"""The header's records: format, configuration, notes, and the state that commits change."""

from dataclasses import asdict, dataclass, field
from itertools import starmap
from typing import NamedTuple

import msgpack

from lshdb.config import Bands, Config
from lshdb.errors import CorruptError, FormatError
from lshdb.kernels.layout import Buffer
from lshdb.store.engine import formats, keyspace
from lshdb.tokenizer import Tokenizer

MAGIC = b"lshdb"
VERSION = formats.NEWEST.version

CONFIG_KEY, FORMAT_KEY, STATE_KEY = b"\0config", b"\0format", b"\0state"
NOTE_PREFIX = b"\0note "
TOMBSTONES_PREFIX = b"\0deleted"
LOG_PREFIX = b"\0recent"  # it sorts just before the state, so a commit writes both to one page

# Fields of the state that format 3 added. They are left out while unused, as older formats require.
_OPTIONAL_FIELDS = ("tombstones", "tombstone_elements", "log")


def format_record(version: int = VERSION) -> bytes:
    """Returns the value of the record that marks an lshdb index of this format version."""
    return MAGIC + version.to_bytes(4, "little")


def check_format(stored: Buffer | None, where: object) -> int:
    """Returns the format version that the stored format record, with its checksum, names.

    Raises `FormatError` for a foreign database or a newer format, and `CorruptError` for a damaged
    record. A newer format is refused before its checksum is tested, as it may have another kind.
    """
    known = (keyspace.seal(FORMAT_KEY, format_record(number)) for number in formats.FORMATS)
    tail = slice(-keyspace.CHECKSUM_BYTES, None)
    if stored is not None and any(stored[tail] == sound[tail] for sound in known):
        # The checksum is that of a known version, so any other content is damage, and not foreign.
        keyspace.unseal(FORMAT_KEY, stored)
    if stored is None or stored[: len(MAGIC)] != MAGIC:
        raise FormatError(f"{where} is a foreign LMDB database, not an lshdb index")
    version = int.from_bytes(stored[len(MAGIC) : len(MAGIC) + 4], "little")
    if version > VERSION:
        raise FormatError(
            f"{where} has format version {version}, newer than the {VERSION} that this lshdb "
            "reads; upgrade lshdb"
        )
    keyspace.unseal(FORMAT_KEY, stored)
    return version


def pack_config(config: Config) -> bytes:
    """Returns the configuration as its record, a MessagePack map."""
    fields = asdict(config)
    # An option that is off is left out, as format 1 must have it.
    fields["tokenizer"] = {name: value for name, value in fields["tokenizer"].items() if value}
    return bytes(msgpack.packb(fields))


def unpack_config(record: Buffer) -> Config:
    """Returns the configuration that `pack_config` stored."""
    fields = msgpack.unpackb(record)
    for name, kind in (("minhash", Bands), ("alsh", Bands), ("tokenizer", Tokenizer)):
        if fields[name]:
            fields[name] = kind(**fields[name])
    return Config(**fields)


class RunInfo(NamedTuple):
    """What the state records about one run: its number, its count of entries and its floor."""

    number: int
    entries: int
    floor: int = 0  # the keys below it have moved to a newer run, and count no longer


@dataclass
class State:
    """The counters and the lists of runs of an index, which every commit stores as one record."""

    sets: int = 0
    elements: int = 0
    faults: int = 0  # how often a set's signature buffers ran empty, and were rebuilt
    next_id: int = 0
    next_run: int = 0
    commits: int = 0  # in this generation, so that no two of its states are equal
    # Set just before CURRENT is switched: whoever sees it reads CURRENT again.
    moved: bool = False
    # These three have an item for each table. Runs come oldest first, and sizes are in bytes.
    runs: list[list[RunInfo]] = field(default_factory=lambda: [[] for _ in keyspace.NAMES])
    records: list[int] = field(default_factory=lambda: [0] * len(keyspace.NAMES))
    sizes: list[int] = field(default_factory=lambda: [0] * len(keyspace.NAMES))
    tombstones: int = 0  # deleted sets that have not been purged
    tombstone_elements: int = 0  # the sum of the sizes that they had
    log: list[int] = field(default_factory=list)  # how many entries each record of the log has

    def pack(self) -> bytes:
        """Returns the state as its record. A floor of 0 is left out, as format 1 requires."""
        runs = [
            [run if run.floor else (run.number, run.entries) for run in table_runs]
            for table_runs in self.runs
        ]
        fields = {**vars(self), "runs": runs}
        for name in _OPTIONAL_FIELDS:
            if not fields[name]:
                del fields[name]
        return bytes(msgpack.packb(fields))

    @classmethod
    def unpack(cls, record: Buffer) -> "State":
        """Returns the state that `pack` stored. Raises `CorruptError` if it is unreadable."""
        try:
            state = cls(**msgpack.unpackb(record))
            state.runs = [list(starmap(RunInfo, runs)) if runs else [] for runs in state.runs]
        except (TypeError, ValueError) as error:
            raise CorruptError(
                f"the index is damaged: its state is unreadable ({error})"
            ) from error
        return state
