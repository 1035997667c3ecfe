"""The settings that an index stores."""

from dataclasses import dataclass, field
from typing import Literal

from lshdb import limits
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.keywords import suggests_fields
from lshdb.limits import checked_int
from lshdb.tokenizer import Tokenizer


@suggests_fields
@dataclass(frozen=True)
class Bands:
    """The shape of an LSH band table. Sets that agree in a whole band are each other's candidates.

    rows: the signature values in each band, the papers' K. More rows let fewer dissimilar sets
        through, and miss more similar ones.
    count: the number of bands, the papers' L. More bands miss fewer sets, and take more space.

    Both are at least 1, and rows × count is at most 4,096.
    """

    rows: int
    count: int

    def __post_init__(self) -> None:
        for name in ("rows", "count"):
            object.__setattr__(self, name, checked_int(name, getattr(self, name), 1))
        checked_int("rows × count", self.rows * self.count, 1, limits.MAX_TABLE_HASHES)


@suggests_fields
@dataclass(frozen=True, kw_only=True)
class Config:
    """The tables that an index keeps, and how it builds them. `Index.reindex` changes them.

    seed: picks the hash functions of the signatures; from 0 to 2**64 - 1.
    minhash: the shape of the band table for `method="minhash"`, or None to leave it out.
    alsh: the shape of the band table for `method="alsh"` (asymmetric minwise hashing), or None to
        leave it out.
    postings: whether to keep the inverted index, from elements to sets, for `method="exact"`.
    padding: how the alsh table pads sets. "classes" pads each to the next power of two; an int M
        pads every smaller set to M elements.
    keep_elements: whether to store the elements as given, for `get`, and not only their hashes.
    tokenizer: how a set or a query that is given as `text=` becomes elements.
    buffer_depth: how many of its least values a stored signature keeps for each hash function, from
        1 to 256 (the paper's ℓ). With more, deletions force fewer rebuilds of a signature.
    buffer_from: the size from which a set's buffers are stored. A smaller set's signature is
        computed from its members.
    """

    seed: int = 0
    minhash: Bands | None = Bands(rows=4, count=32)
    alsh: Bands | None = Bands(rows=1, count=128)
    postings: bool = True
    padding: Literal["classes"] | int = "classes"
    keep_elements: bool = True
    tokenizer: Tokenizer = field(default_factory=Tokenizer)
    buffer_depth: int = 8
    buffer_from: int = 4096

    def __post_init__(self) -> None:
        ranges = {"seed": (0, 2**64 - 1), "buffer_depth": (1, 256), "buffer_from": (0, 2**32)}
        if not isinstance(self.padding, str):
            ranges["padding"] = (1, 2**32)
        elif self.padding != "classes":
            raise InvalidValueError(f"padding must be 'classes' or an int, not {self.padding!r}")
        for name, (least, most) in ranges.items():
            object.__setattr__(self, name, checked_int(name, getattr(self, name), least, most))
        for name, kind, wanted in (
            ("minhash", Bands | None, "lshdb.Bands(rows, count) or None"),
            ("alsh", Bands | None, "lshdb.Bands(rows, count) or None"),
            ("postings", bool, "True or False"),
            ("keep_elements", bool, "True or False"),
            ("tokenizer", Tokenizer, "an lshdb.Tokenizer"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise InvalidTypeError(f"{name} must be {wanted}, not {getattr(self, name)!r:.60}")
