"""A text file less some lines, or with some changed, and otherwise byte for byte."""

import codecs
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import IO, Any

import numpy as np

from lshdb.files.description import Description


def drop_lines(
    data: Iterable[bytes], sink: IO[bytes], firsts: Any, lasts: Any, encoding: str, bom: bytes
) -> tuple[int, int]:
    """Copies all but the lines from each of `firsts` to its `lasts`, which ascend from 1.

    Returns how many lines there were, and how many of them were written.
    """
    sink.write(bom)
    # Copying stops and starts after these lines, in turn: after an even number, it is on.
    turns = np.column_stack([firsts - 1, lasts]).ravel()
    turn = read = written = 0
    is_open = False  # Whether the last block stopped within a line.
    for block, ends in _blocks(data, encoding, len(bom)):
        offsets = np.concatenate([[0], ends])
        stop = int(np.searchsorted(turns, read + len(ends), "right"))
        lines = np.concatenate([[0], turns[turn:stop] - read, [len(ends)]])
        places = [*offsets[lines[:-1]].tolist(), len(block)]
        kept = range(turn % 2, len(places) - 1, 2)
        view = memoryview(block)
        pieces = [view[places[at] : places[at + 1]] for at in kept]
        sink.write(pieces[0] if len(pieces) == 1 else b"".join(pieces))
        written += int(np.diff(lines)[turn % 2 :: 2].sum())
        turn, read, is_open = stop, read + len(ends), bool(offsets[-1] < len(block))
    if is_open:  # The last line has no line end.
        read += 1
        if turn % 2 == 0:
            written += 1
    return read, written


def edit_rows(
    data: Iterable[bytes],
    sink: IO[bytes],
    rows: Iterable[tuple[int, int, Any]],
    edit: Callable[[str, int, Any], str],
    description: Description,
) -> bool:
    """Copies a text file, changing `rows`: each a first and a last line from 1, and a value.

    `edit` is given a row's text without its line end, its first line and its value, and returns
    the new text. Returns whether the file had all those lines.
    """
    encoding = description.encoding or "ascii"
    is_wide = codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))
    errors = "surrogatepass" if is_wide else "surrogateescape"  # Stray bytes stay as they are.
    encoder = codecs.getincrementalencoder(encoding)(errors)
    encoder.encode(" ")  # Takes the byte-order mark of a codec that writes one.
    sink.write(description.bom)
    lines, done = _lines(data, encoding, len(description.bom)), 0
    for first, last, value in rows:
        sink.writelines(islice(lines, first - 1 - done))
        own = list(islice(lines, last - first + 1))
        if len(own) <= last - first:
            return False
        text = b"".join(own).decode(encoding, errors)
        bare = text.removesuffix("\n").removesuffix("\r")
        sink.write(encoder.encode(edit(bare, first, value) + text[len(bare) :]))
        done = last
    sink.writelines(lines)
    return True


def _lines(data: Iterable[bytes], encoding: str, skip: int) -> Iterator[bytes]:
    """Yields each line of `data` after its first `skip` bytes, with its line end."""
    parts: list[bytes] = []  # of a line that spans blocks
    for block, ends in _blocks(data, encoding, skip):
        for start, stop in pairwise([0, *ends.tolist()]):
            yield b"".join([*parts, block[start:stop]])
            parts = []
        parts.append(block[ends[-1] :] if len(ends) else block)
    if rest := b"".join(parts):
        yield rest


def _blocks(data: Iterable[bytes], encoding: str, skip: int) -> Iterator[tuple[bytes, Any]]:
    """Yields blocks of `data` after its first `skip` bytes, with the offset after each line end.

    A line ends in LF, CRLF or a lone CR, as `encoding` writes them.
    """
    encoder = codecs.getincrementalencoder(encoding)()
    encoder.encode(" ")  # Takes the byte-order mark of a codec that writes one.
    lf, cr = encoder.encode("\n"), encoder.encode("\r")
    unit = np.dtype(f"u{len(lf)}")
    [lf_code], [cr_code] = np.frombuffer(lf, unit), np.frombuffer(cr, unit)
    rest = b""
    for more in chain(data, [b""]):
        block, skip = rest + more[skip:], max(skip - len(more), 0)
        whole = len(block) - len(block) % len(lf)
        if more:  # Half a character, or a CR that an LF may follow, waits for the next block.
            if block.endswith(cr, 0, whole):
                whole -= len(cr)
            block, rest = block[:whole], block[whole:]
        units = np.frombuffer(block, unit, whole // len(lf))
        is_end = units == lf_code
        if cr in block:
            is_end |= (units == cr_code) & ~np.append(is_end[1:], False)
        if block:
            yield block, (np.flatnonzero(is_end) + 1) * len(lf)
