"""Files as people save them give the same sets, or a message that names the cause."""

import bz2
import codecs
import gzip
import lzma

import pytest

from lshdb.files import InputError

TABLE = 'city,state,zip\nSan José,CA,95101\n"Washington, D.C.",DC,20001\nAustin,TX,73301\n'
COLUMNS = [
    {"San José", "Washington, D.C.", "Austin"},
    {"CA", "DC", "TX"},
    {"95101", "20001", "73301"},
]
SAMPLES = {
    "f.jsonl": '{"key": "a", "elements": ["é"]}\n{"key": "b", "text": "x"}\n',
    "f.json": '[\n{"key": "a", "elements": ["é"]},\n{"key": "b", "elements": []}\n]\n',
    "f.csv": 'id,text\na,"café\nau lait"\nb,tea\n',
    "f.dat": "abé c\nd\ne f g\n",
    "f.svm": "1 1:1 2:1\n0 3:1\n",
    "f.md": "# Café\n\ntext\n",
}
SAVED = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
}
TYPED = {
    "semicolons": TABLE.replace(",", ";").replace("; D", ", D"),
    "tabs": TABLE.replace(",", "\t").replace("\t D", ", D"),
    "sep line": "sep=;\n" + TABLE.replace(",", ";").replace("; D", ", D"),
    "title": "Cities\n" + TABLE,
    "padded title": "Cities,,\n,,\n" + TABLE,
    "two-cell title": "Exported,2020-01-01\n\n" + TABLE,
    "comment": "# made by a script, today\n" + TABLE,
    "empty rows": "\n" + TABLE.replace("\nAustin", "\n\n,,\nAustin") + ",,\n",
    "padded cells": TABLE.replace(",", " , ").replace(" ,  D", ", D").replace("  D", " D"),
    "trailing delimiter": TABLE.replace("\n", ",\n"),
    "upper-case header": TABLE.replace("city,state,zip", "CITY,State,ZIP"),
    "header repeated": TABLE.replace("Austin", "city,state,zip\nAustin"),
    "no last line end": TABLE.rstrip(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_encodings_line_ends_and_compression(read, name, saved):
    expected = read(name, SAMPLES[name])
    assert expected
    assert read(name, SAVED[saved](SAMPLES[name])) == expected


@pytest.mark.parametrize("typed", TYPED)
def test_tables_as_typed(read, typed):
    assert list(read("f.csv", TYPED[typed], format="columns").values()) == COLUMNS
    assert list(read("f.csv", TYPED[typed], columns=("state",)).values()) == [COLUMNS[1]]


def test_decimal_commas_do_not_hide_semicolons(read):
    found = read("f.csv", "a;b\n1,5;2,5\n3,5;4,5\n", format="columns")
    assert found == {"f.csv:a": {"1,5", "3,5"}, "f.csv:b": {"2,5", "4,5"}}


def test_commas_gain_nothing_by_tearing_quoted_cells(read):
    rows = "".join(f'{n};"a, b\nc";{n},5\n' for n in range(9))
    assert read("f.csv", f"id;text;price\n{rows}") == dict.fromkeys("012345678", "a, b\nc")


def test_the_header_can_be_named(read):
    assert read("f.csv", "p,q\na,b\n1,2\n", format="columns", header=2) == {
        "f.csv:a": {"1"},
        "f.csv:b": {"2"},
    }


def test_tsv_without_quoting(read):
    assert read("f.tsv", 'id\ttext\n1\t"No," she said\n') == {"1": '"No," she said'}


def test_a_guessed_code_page_is_reported(read):
    read("f.csv", TABLE.encode("cp1252"), format="columns")
    assert "read as Windows-1252: line 2" in read.notes[0]


@pytest.mark.parametrize(
    ("text", "encoding"), [("Привет", "cp1251"), ("東京タワー", "cp932"), ("北京大学", "gbk")]
)
def test_other_code_pages_are_asked_for(read, text, encoding):
    content = f"id,text\n1,{text}\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 2: .*encoding="):
        read("f.csv", content)
    assert read("f.csv", content, encoding=encoding) == {"1": text}


@pytest.mark.parametrize(
    ("name", "content", "message", "good"),
    [
        ("f.jsonl", '["a"]\n\n{"x\n["b"]\n', "line 3: invalid JSON", 2),
        ("f.jsonl", '["a"]\n7\n["b"]\n', "line 2: expected a JSON object", 2),
        ("f.jsonl", '["a"]\n' + "[" * 100_000 + '\n["b"]', "line 2: .*nested too deeply", 2),
        ("f.jsonl", '{"id":1,"text":""}\n{"text":""}\n', "line 2: no value for the key", 1),
        ("f.jsonl", '{"id":1,"text":""}\n{"id":2,"text":5}\n', "line 2: 'text' must be a str", 1),
        ("f.jsonl", '{"tokens":[]}\n{"tokens":"a b"}\n', "line 2: 'tokens' must be a list", 1),
        ("f.jsonl", '["a"]\n[{"$bytes": "!"}]\n', r"line 2: .*bad \$bytes", 1),
        ("f.csv", 'id,text\n1,"a\nb"\n2,x,y\n3,c\n', "line 4: 3 cells under a header of 2", 2),
        ("f.csv", 'id,text\n1,a\n2,"b\n3,c\n', "line 3: a quote .* not closed", 1),
        ("f.csv", "id,text\n1,a\n,b\n", "line 3: no value for the key", 1),
        ("f.csv", "id,text\n1,é\n".encode() + b"2,\xff\n3,c\n", "line 3: byte 0xff", 2),
        ("f.svm", "1 1:1\n1 2:x\n1 3:1\n", "line 2: expected INDEX:VALUE", 2),
        ("f.txt", "src dst\n" + "1 2\n" * 20 + "3\n", "line 22: only one cell", 1),
        ("f.csv", "id,text\n1,a\nTotal: 1\n", "line 3: only one cell, 'Total: 1'", 1),
        ("f.jsonl", '{"src":1,"dst":2}\n{"src":1}\n', "line 2: no value for 'dst'", 1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_line_is_named_and_can_be_skipped(read, name, content, message, good):
    with pytest.raises(InputError, match=f"{name}, {message}"):
        read(name, content)
    assert len(read(name, content, skip_bad=True)) == good
    assert len(read.skipped) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"[1]\n" * 9999, mtime=0)[:-12], "cut short"),
        (gzip.compress(b"[1]\n", mtime=0)[:-8] + bytes(8), "cannot be read"),
        (b"PK\x03\x04....", "not a zip file"),
        (bytes(range(256)), "not text"),
        ('[\n{"text": "a"},\n{"text": ]', "line 3: invalid JSON"),
        ('[\n{"text": "a"}', "line 2: invalid JSON"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_broken_file_stops_even_when_skipping(read, content, message):
    with pytest.raises(InputError, match=message):
        read("f", content, skip_bad=True)


@pytest.mark.parametrize(
    ("row", "is_total"), [("Total,,12.5", True), ("3,Total,4", False), ("Total,,", False)]
)
def test_a_last_row_of_totals_is_pointed_out(read, row, is_total):
    assert len(read("f.csv", f"id,text,amount\n1,a b,5\n2,c d,7.5\n{row}\n\n")) == 3
    assert any("line 4 seems to hold totals" in warning for warning in read.warnings) == is_total
