"""Compressed files and archives give all their rows, or an error; never just some."""

import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile

import pytest

import lshdb
from lshdb.files import InputError
from lshdb.files.streams import compression

ZSTD = compression.module("zstd")
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: ZSTD.compress(data, options={ZSTD.CompressionParameter.checksum_flag: 1}),
}
TEXTS = {number: f"the text with the number {number}" for number in range(30)}


def lines(numbers):
    return "".join(json.dumps({"id": n, "text": TEXTS[n]}) + "\n" for n in numbers).encode()


def streams(ending):
    return [COMPRESSORS[ending](lines(range(start, start + 10))) for start in (0, 10, 20)]


@pytest.mark.parametrize("ending", COMPRESSORS)
def test_no_flipped_bit_or_cut_in_a_later_stream_loses_rows_in_silence(read, ending):
    first, second, third = streams(ending)
    rng, refused = random.Random(ending), 0
    for at in range(len(second)):
        flipped = bytearray(second)
        flipped[at] ^= 1 << rng.randrange(8)
        for data in (first + flipped + third, first + second + third[: at % (len(third) - 1) + 1]):
            try:
                assert read(f"a.jsonl.{ending}", data) == TEXTS
            except InputError:
                refused += 1
    assert refused > 1.8 * len(second)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz"])
@pytest.mark.parametrize("zeros", [4, 1 << 17])
def test_zeros_may_pad_the_streams(read, ending, zeros):
    assert read(f"a.jsonl.{ending}", bytes(zeros).join([*streams(ending), b""])) == TEXTS


def tar():
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w", format=tarfile.USTAR_FORMAT) as archive:
        for start in (0, 10, 20):
            member, rows = tarfile.TarInfo(f"{start}.jsonl"), lines(range(start, start + 10))
            member.size = len(rows)
            archive.addfile(member, io.BytesIO(rows))
    return data.getvalue()


def test_a_tar_file_is_read_to_its_end(read):
    whole = tar()
    in_pieces = lzma.compress(whole[:700]) + bytes(4) + lzma.compress(whole[700:])
    assert read("a.tar.xz", in_pieces) == TEXTS
    for data in (whole.replace(b"10.jsonl", b"11.jsonl"), whole + whole):
        with pytest.raises(InputError, match="damaged at byte"):
            read("a.tar", data)
    packed = bytearray(gzip.compress(whole, compresslevel=0))
    packed[packed.index(b"number 29")] ^= 1
    with pytest.raises(InputError, match="CRC"):
        read("a.tar.gz", packed)


@pytest.mark.parametrize("encoding", ["utf-8", "cp437", "shift-jis"])
def test_a_zip_file_keeps_the_bytes_of_its_names(tmp_path, read, encoding):
    name = "履歴書.txt" if encoding == "shift-jis" else "résumé.txt"
    raw, data = name.encode(encoding), io.BytesIO()
    stand_in = "x" * len(raw)  # Python would flag any other name as UTF-8, which `zip` does not.
    with zipfile.ZipFile(data, "w") as archive:
        for member, number in ((stand_in, 0), ("a.txt", 1), ("b.txt", 1)):
            archive.writestr(member, TEXTS[number])
    old = read.write("a.zip", data.getvalue().replace(stand_in.encode(), raw))
    lshdb.dedup(old, output=tmp_path / "b.zip", threshold=1.0)
    with zipfile.ZipFile(tmp_path / "b.zip") as new:
        assert new.namelist() == [raw.decode("cp437"), "a.txt"]
    assert (tmp_path / "b.zip").read_bytes().count(raw) == 2
    assert encoding == "shift-jis" or name in read.sets(old)
