"""The members table: each set's hashes and elements, in chunks.

A chunk's key ends in the largest hash that it may hold, so one seek finds the chunk for a hash. A
set that was given as a text has chunks that hold the text, until its elements are edited.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Protocol, cast

from lshdb import kernels
from lshdb.kernels.layout import Buffer, Hashes
from lshdb.kernels.sources import Ids, Ragged, text_of
from lshdb.kernels.values import Value
from lshdb.store.engine.keyspace import MEMBERS, NUMBERED
from lshdb.store.engine.records import Records
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables import codecs


class HasTree(Protocol):
    """A transaction whose records the kernels can read, such as a `View`."""

    def tree(self) -> kernels.Tree:
        """Returns the kernels' handle on the records."""


def chunks(records: Records, id: int) -> Iterator[tuple[bytes, Buffer]]:
    """Iterates over the LMDB key and the value of each of a set's chunks, in order."""
    return records.scan(NUMBERED.pack(MEMBERS, id))


def is_text(stored: Sequence[Buffer]) -> bool:
    """Returns whether a set's chunks are a stored text, whose count of members is always 0."""
    return bool(stored) and stored[-1][:3] == b"\0\0\0"


def size_of(stored: Sequence[Buffer]) -> int:
    """Returns how many members a set's chunks say that they hold."""
    if is_text(stored):
        return int.from_bytes(stored[-1][4:8], "little")
    return sum([int.from_bytes(chunk[:3], "little") for chunk in stored])


def hashes_of(stored: Sequence[Buffer]) -> Hashes:
    """Returns the ascending hashes of the members in a set's chunks. A text is tokenized anew."""
    return kernels.hash_chunks([list(stored)]).values


def elements_of(stored: Sequence[Buffer]) -> list[Value]:
    """Returns the elements in a set's chunks, in the order of their hashes."""
    source = kernels.unpack_source(stored, True)
    if is_text(stored):
        _, elements = kernels.sort_set(kernels.shingles(source))
        return cast("list[Value]", elements)
    return kernels.unpack_elements(source)


def text_in(stored: Sequence[Buffer]) -> str | None:
    """Returns the text that a set's chunks hold, or None if it is not stored as a text."""
    return text_of(kernels.unpack_source(stored, True)) if is_text(stored) else None


def pack(scheme: IndexScheme, sources: list[bytes]) -> tuple[Ragged, list[bytes], Ids, Hashes]:
    """Returns what `kernels.pack_sources` does, with chunks in the encodings of this index."""
    keep = scheme.config.keep_elements
    return kernels.pack_sources(sources, keep, codecs.CHUNK_BYTES, scheme.compacts_members)


def is_mostly_texts(records: Records) -> bool:
    """Guesses whether most sets are stored as texts, from the one in the middle."""
    middle = NUMBERED.pack(MEMBERS, records.state.next_id // 2)
    return is_text([chunk for _, chunk in islice(records.scan(bytes([MEMBERS]), middle), 1)])


def holds(view: HasTree, id: int, hashes: Hashes) -> list[bool]:
    """Returns for each of the ascending hashes whether the set has it."""
    return kernels.holds(view.tree(), MEMBERS, id, hashes)


def hashes_of_sets(view: HasTree, ids: Ids) -> Ragged:
    """Returns a row of ascending hashes for each set. Only its size can show that it is whole."""
    return kernels.read_sets(view.tree(), MEMBERS, ids)


def edit_sets(writer: Records, ids: Ids, removed: Ragged, added: list[bytes]) -> None:
    """Removes members from distinct sets and then adds others, and changes no other table.

    For each id, `removed` has a row of ascending hashes, and `added` a source of elements. Only
    the chunks where those belong are rewritten. A text becomes its elements, even without an edit.
    """
    scheme, tree = writer.scheme, cast(HasTree, writer).tree()
    encoding = scheme.config.keep_elements, codecs.CHUNK_BYTES, scheme.compacts_members
    stale, packed, owners, bounds = kernels.edit_chunks(
        tree, MEMBERS, ids, removed, added, *encoding
    )
    writer.remove_many(stale)
    writer.put_many(kernels.record_keys(MEMBERS, owners, bounds), packed)


def erase_sets(records: Records, ids: Ids) -> None:
    """Removes all the chunks of these sets, and changes no other table."""
    records.remove_many([key for id in ids.tolist() for key, _ in chunks(records, id)])
