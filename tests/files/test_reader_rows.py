"""Batches of rows: each row's fields and true place, wherever the blocks of a file end."""

import csv
import io
import json
import math
import random

import pytest

from lshdb import files
from lshdb.files import opening, source


def rows_of(path, **options):
    """The description, and each row with its lines and its span."""
    listener, options = files.Listener(skip_bad=True), files.Options(**options)
    found = []
    for table in files.tables(files.find_files(path, options, listener), options, listener):
        for batch in table.batches():
            assert batch.first == len(found)
            spans = batch.spans or [None] * len(batch)
            found += zip(batch.rows(), batch.lines, batch.ends, spans, strict=True)
    return table.description, found, listener.bad_lines


@pytest.fixture(params=[5, 64, 1 << 20])
def any_block(request, monkeypatch):
    monkeypatch.setattr(source, "BLOCK", request.param)
    monkeypatch.setattr(opening, "HEAD", 64)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.filterwarnings("ignore::lshdb.InputWarning")
def test_cells_know_their_lines(read, any_block, end):
    rng, lines, expected, bad = random.Random(0), ["Title", "", "id,text"], [], 0
    for n in range(300):
        text = "x".join(rng.choices(["é", '"', ",", "\n", "a"], k=rng.randrange(5))) + "."
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerow([n, f".{text}"])
        first = len(lines) + 1
        lines += file.getvalue().splitlines()
        expected.append(({"id": str(n), "text": f".{text}"}, first, len(lines), None))
        if n > 20 and rng.random() < 0.2:
            lines.append(rng.choice(["", ",", "id,text", "too,many,cells"]))
            bad += lines[-1].startswith("too")
    description, found, skipped = rows_of(read.write("f.csv", end.join(lines).encode("utf-8-sig")))
    assert (found, skipped) == (expected, bad)
    assert (description.header, description.start, description.bom) == (3, 4, b"\xef\xbb\xbf")


def test_json_lines_know_their_lines(read, any_block):
    rng, lines, expected = random.Random(0), [], []
    for n in range(300):
        lines += rng.choices(["", " ", "{oops", "7"], k=rng.random() < 0.2 and n > 2)
        lines.append(json.dumps({"text": f"é{n}"}, ensure_ascii=False))
        expected.append(({"text": f"é{n}"}, len(lines), len(lines), None))
    _, found, skipped = rows_of(read.write("f.jsonl", "\r\n".join(lines)))
    assert (found, skipped) == (expected, lines.count("{oops") + lines.count("7"))


@pytest.mark.parametrize("shape", ["array", "wrapped", "map"])
def test_spans_cut_the_items_out_of_a_document(read, any_block, shape):
    items = {f"k{n}": f'é "{n}" \\' for n in range(40)}
    objects = [{"key": key, "text": text} for key, text in items.items()]
    value = {"array": objects, "wrapped": {"n": 40, "data": objects}, "map": items}[shape]
    content = json.dumps(value, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    description, found, _ = rows_of(read.write("f.json", content.encode("utf-16")))
    assert (description.shape, [row for row, *_ in found]) == (shape, objects)
    for row, line, end, (start, stop) in found:
        item = content[start:stop]
        assert (
            json.loads(f"{{{item}}}") == {row["key"]: row["text"]}
            if shape == "map"
            else json.loads(item) == row
        )
        assert (line, end) == (content.count("\n", 0, start) + 1, content.count("\n", 0, stop) + 1)


def test_what_the_fast_parser_refuses_is_still_read(read):
    rows = [
        '{"key": 1, "elements": [123456789012345678901234567890], "meta": {"a": NaN, "b": 1e999}}',
        '{"key": 2, "text": "lone \\ud800"}',
        '{"key": {"$bytes": "AP8="}, "elements": []}',
    ]
    for padding in ([], ['{"key": 0, "elements": ["x"]}']):
        huge, lone, tagged = (
            read.records(read.write("f.jsonl", "\n".join([*padding, row])))[-1] for row in rows
        )
        assert huge.elements == [123456789012345678901234567890]
        assert math.isnan(huge.meta["a"]) and huge.meta["b"] == math.inf
        assert (lone.text, tagged.key) == ("lone \ud800", b"\0\xff")


def test_what_comes_after_the_first_block_is_heeded(read, monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 1 << 12)
    plain = "".join(f"{n}\tsome words here\n" for n in range(5000))
    found = read("f.tsv", f'id\ttext\n{plain}a\t"café\nb\tend"\n'.encode("cp1252"))
    assert (len(found), found["a"], found["b"]) == (5002, '"café', 'end"')
    read("f.jsonl", '{"text": "some words"}\n' * 5000 + '{"text": "a", "title": "b"}')
    assert "not compared: 'title'" in read.warnings[-1]
