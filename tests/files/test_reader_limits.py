"""Hostile input ends in an `InputError`, soon and in bounded memory."""

import contextlib
import gzip
import io
import random
import time
import tracemalloc

import pytest

from lshdb.files import File, InputError, Listener, Options, fields
from lshdb.files.formats.arrow.stored import StoredTable
from lshdb.files.options import FORMATS
from lshdb.files.source import Source
from lshdb.files.updates import read_updates

MIB = 1 << 20
SEEDS = {
    "f.jsonl": '{"key":"a","elements":["é",{"$bytes":"AA=="}],"meta":{"$map":[[1,2]]}}\n[1]\n"t"\n',
    "f.json": '[\n{"id": 1, "text": "a b"},\n{"id": 2, "text": "c"}\n]',
    "g.json": '{"a": [1, 2], "b": [3]}',
    "f.csv": 'Title\n\nid,tags,n\n1,"a|""b""\nc",2\n2,[1],3\n',
    "f.tsv": "src\tdst\n1\t2\n1\t3\n",
    "f.dat": "# undirected\n1 2\n1 3\n2 3\n",
    "f.svm": "+1 1:0.5 2:1\n-1 qid:1 3:1\n",
    "f.txt": "2\n3\n2\n1 1 1\n2 3 1\n",
    "f": 'add a "b c"\n{"op": "put", "key": 1, "text": "x"}\ndelete a\n',
}
SPLINTERS = [
    *(bytes([byte]) for byte in b'",;\t|\n\r []{}:#\\-0\0\x1a\x81\xe9\xff'),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"null", b"1e999", b"9" * 5000, b"\\ud800", b"sep=;\n"),
    *(b'"key"', b'"text"', b'"$map"', b'{"$map":[[1,2]]}', b'{"$int":[]}', "²".encode()),
]


def mutate(rng, data):
    for _ in range(rng.randrange(1, 5)):
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 0, 1, 1, 3, 10, 1000])
        filler = rng.choice([b"", data[start // 2 : start], rng.choice(SPLINTERS)])
        data = data[:start] + filler + data[end:]
    return data


@pytest.mark.parametrize("name", SEEDS)
def test_fuzzed_files_give_records_or_an_input_error(read, name, rounds):
    rng = random.Random(name)
    outcomes = set()
    for _ in range(rounds(250, 8000)):
        data = mutate(rng, SEEDS[name].encode())
        if rng.random() < 0.1:
            data = mutate(rng, gzip.compress(data, mtime=0))
        options = rng.choice(
            [
                {},
                {},
                {"format": rng.choice(FORMATS)},
                {"header": rng.randrange(3)},
                {"key_field": "1"},
                {"columns": ("2",)},
                {"encoding": "utf-16"},
                {"separator": ","},
            ]
        )
        path = read.write(name, data)
        try:
            records = read.records(path, skip_bad=rng.random() < 0.5, **options)
        except InputError as error:
            assert name in str(error)
            outcomes.add("refused")
        else:
            assert all(isinstance(r.elements, list) != isinstance(r.text, str) for r in records)
            outcomes.add("read")
        with path.open("rb") as file, contextlib.suppress(InputError):
            list(read_updates(Source(file, File(name, name, 0, name), Options(), Listener(True))))
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("start", "filler", "options"),
    [
        (b'{"text": "', b"a", {}),
        (b'[{"text": "', b"a", {}),
        (b"[[", b"{},", {}),
        (b"", b"a,", {"format": "columns"}),
        (b"", b" ", {}),
        (b'id,text\n1,"', b"a" * 99 + b"\n", {}),
        (b"", b"a\n", {"format": "files"}),
    ],
)
def test_an_endless_compressed_line_is_refused_in_bounded_memory(read, start, filler, options):
    gigabyte = gzip.compress(filler * (MIB // len(filler))) * 1024
    path = read.write("f.gz", gzip.compress(start) + gigabyte)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"longer than 2 MiB; max_line=|not closed"):
            read.records(path, max_line=2 * MIB, **options)
        assert tracemalloc.get_traced_memory()[1] < 16 * MIB
    finally:
        tracemalloc.stop()


def test_a_line_of_exactly_the_limit_is_read(read):
    assert read("f", "a" * MIB + "\r\n", format="lines", max_line=MIB) == {"f:1": "a" * MIB}
    with pytest.raises(InputError, match="line 2: the line is longer"):
        read("f", "b\n" + "a" * (MIB + 1), format="lines", max_line=MIB)


@pytest.mark.parametrize("shape", ['{"key": 1, "elements": [%s]}', 'key,elements\n1,"%s"', "%s"])
def test_a_set_far_longer_than_a_block(read, shape):
    [found] = read("f", shape % ",".join(map(str, range(200_000)))).values()
    assert len(found) == 200_000


@pytest.mark.parametrize("cell", ["7", "two words", "[1]"])
@pytest.mark.parametrize("format", ["rows", "columns"])
def test_a_wide_table_is_not_searched_for_each_of_its_columns(read, monkeypatch, cell, format):
    comparisons = 0

    class CountedName(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            nonlocal comparisons
            comparisons += 1
            return str.__eq__(self, other)

    distinct, width = fields.distinct, 1000
    monkeypatch.setattr(fields, "distinct", lambda header: list(map(CountedName, distinct(header))))
    rows = [[f"c{at}" for at in range(width)], *[[cell] * width] * 3]
    found = read("f.csv", "\n".join(map(",".join, rows)), format=format, header=1)
    assert len(found) == (3 if format == "rows" else width)
    assert width < comparisons < 50 * width


@pytest.mark.parametrize("group_rows", [2000, 40_000])
def test_parquet_is_read_as_it_is_needed_and_not_held_whole(group_rows):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    rng, written, reads = random.Random(0), io.BytesIO(), []
    table = pa.table({"text": [rng.randbytes(500) for _ in range(40_000)]})
    pq.write_table(table, written, row_group_size=group_rows, use_dictionary=False)

    class Counted(io.BytesIO):
        def read(self, size=-1):
            reads.append(len(data := super().read(size)))
            return data

    with contextlib.closing(StoredTable(Counted(written.getvalue()), "parquet").batches()) as rest:
        first = next(rest)
        time.sleep(0.1)  # for pyarrow's threads to read ahead, if they would
        assert sum(reads) < table.nbytes / 2
        assert pa.Table.from_batches([first, *rest]) == table
