"""Named bytes that a job leaves in an index for a later one. They outlast every rewrite."""

from lshdb.index import Index
from lshdb.reader import Reader
from lshdb.store.tables.sets import GUESSED_TOKENIZER
from lshdb.store.tables.writer import Writer


def read_note(reader: Reader, name: str) -> bytes | None:
    """Returns the note of this name, or None if the index has none."""
    with reader._view() as view:
        return view.note(name)


def write_note(db: Index, name: str, note: bytes | None) -> None:
    """Commits a note under this name, unless it is there already. None removes the note."""
    if read_note(db, name) != note:
        with db._transaction() as tx:
            tx._write(Writer.put_note, name, note)


def is_tokenizer_guessed(reader: Reader) -> bool:
    """Returns whether a load chose the index's tokenizer, where the user named none."""
    with reader._view() as view:
        return view.guessed_tokenizer


def mark_tokenizer_guessed(db: Index, guessed: bool) -> None:
    """Records whether a load chose the tokenizer. `reindex` to another one clears the mark."""
    write_note(db, GUESSED_TOKENIZER, b"" if guessed else None)
