"""Members in four bits a byte, beside Zstandard: python -m benchmarks.chunks INDEX...

Both get the same chunks of an index's elements. Zstandard is called in C with contexts that are
reused, at the level that texts have. Both are timed with the hashing that a chunk also needs.
"""

import argparse
import ctypes
import time
from itertools import islice

import lshdb
from benchmarks.timing import print_table
from lshdb import kernels
from lshdb.kernels import zstd
from lshdb.store.tables.codecs import CHUNK_BYTES

SETS = 10_000


def timed(function, *arguments):
    """The result, and the least processor time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - start)
    return result, min(times)


def library():
    """Functions that compress and expand a list of chunks."""
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    buffers = pointer, pointer, size, ctypes.c_char_p, size
    kinds = [(pointer,), (pointer,), (size, *buffers, ctypes.c_int), (size, *buffers)]
    new_compressor, new_expander, compress, expand = (
        ctypes.PYFUNCTYPE(*kind)(address)
        for kind, address in zip(kinds, zstd.addresses(), strict=True)
    )
    compressor, expander = new_compressor(), new_expander()
    room = ctypes.create_string_buffer(1 << 24)

    def compress_all(chunks):
        sizes = (compress(compressor, room, 1 << 24, c, len(c), zstd.LEVEL) for c in chunks)
        return [ctypes.string_at(room, size) for size in sizes]

    def expand_all(frames):
        return [expand(expander, room, 1 << 24, frame, len(frame)) for frame in frames]

    return compress_all, expand_all


def rows(path):
    with lshdb.open(path, readonly=True) as db:
        keys = islice(db, 0, None, len(db) // SETS + 1)
        sources = [kernels.element_source(db.get(key)) for key in keys]
    ((hashes, _), chunks, _, _), packing = timed(
        kernels.pack_sources, sources, True, CHUNK_BYTES, True
    )
    _, reading = timed(kernels.hash_chunks, [chunks])
    records = [kernels.unpack_source([chunk], True) for chunk in chunks]
    _, sorting = timed(kernels.hash_sources, sources)
    _, hashing = timed(kernels.hash_sources, records, False)
    compress_all, expand_all = library()
    frames, compressing = timed(compress_all, records)
    _, expanding = timed(expand_all, frames)
    for name, stored, write, read in (
        ("four bits", chunks, packing, reading),
        ("Zstandard", frames, sorting + compressing, expanding + hashing),
    ):
        figures = sum(map(len, stored)), write * 1e9, read * 1e9
        yield [path, name, *(f"{figure / len(hashes):.1f}" for figure in figures)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("indexes", nargs="+")
    found = [row for path in parser.parse_args().indexes for row in rows(path)]
    print_table(["Index", "Encoding", "Bytes a member", "Writing, ns", "Reading, ns"], found)


if __name__ == "__main__":
    main()
