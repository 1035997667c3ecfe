"""Each format gives the right sets, and is detected or asked about."""

import csv
import datetime
import io
import json
import os
import random

import pytest

from lshdb.files import InputError, groups, opening, source
from lshdb.files.streams import text

AB = {"a": {"x", "y"}, "b": {"z"}}
OBJECTS = [{"key": "a", "elements": ["x", "y"]}, {"key": "b", "elements": ["z"]}]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("f.jsonl", "\n".join(map(json.dumps, OBJECTS))),
        ("f", "\n".join(map(json.dumps, OBJECTS))),
        ("f.json", json.dumps(OBJECTS)),
        ("f.json", json.dumps(OBJECTS, indent=2)),
        ("f.json", "\n".join(json.dumps(one, indent=2) for one in OBJECTS)),
        ("f.json", json.dumps({"count": 2, "data": OBJECTS})),
        ("f.json", '{"a": ["x", "y"], "b": ["z"]}'),
        ("f.jsonl", '{"ID": "a", "Tokens": ["x", "y"]}\n{"id": "b", "tokens": ["z"]}'),
        ("f.jsonl", '{"user_id": "a", "likes": ["x", "y"]}\n{"user_id": "b", "likes": ["z"]}'),
        ("f.csv", "key,element\na,x\nb,z\na,y\na,x\n"),
        ("f.csv", "user,film\na,x\nb,z\na,y\n"),
        ("f.csv", "a,x\nb,z\na,y\n"),
        ("f.csv", "order_id,when,item\na,1,x\nb,2,z\na,3,y\n"),
        ("f.txt", "src dst time\na x 1\nb z 2\na y 3\n"),
        ("f.tsv", "id\ttokens\na\tx y\nb\tz\n"),
        ("f.csv", "id,tags\na,x|y\nb,z\n"),
        ("f.csv", "id,tags\na,x;y\nb,z\n"),
        ("f.csv", 'id,tags\na,"x, y"\nb,z\n'),
        ("f.csv", "id,tags\na,\"['x', 'y']\"\nb,['z']\n"),
        ("f.csv", "id,tags\na,['x' 'y']\nb,['z']\n"),
        ("f.csv", 'id,tags\na,"{x,y}"\nb,{z}\n'),
        ("f.csv", "id,first,second\na,x,y\nb,z,\n"),
    ],
)
def test_the_same_sets_in_many_shapes(read, name, content):
    assert read(name, content) == AB
    assert read.notes


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("f.dat", "1 2 3 \n\n4\n# note\n#tag 5\n", [{"1", "2", "3"}, {"4"}, {"#tag", "5"}]),
        ("f.csv", "a b,c ,d\ne\nf,g\n", [{"a b", "c", "d"}, {"e"}, {"f", "g"}]),
        ("f.dat", "a b\nc\nd, e f\n", [{"a", "b"}, {"c"}, {"d,", "e", "f"}]),
        ("f.jsonl", "[1, 2]\n[]\n[3]\n", [{1, 2}, set(), {3}]),
        ("f.json", "[[1, 2], [3]]", [{1, 2}, {3}]),
        ("f", "+1 1:0.5 3:0 7:-1 # note\n-1 qid:4 2:1e-3\n0\n", [{1, 7}, {2}, set()]),
    ],
)
def test_sets_without_keys_are_numbered(read, name, content, expected):
    assert read(name, content) == {f"{name}:{n}": one for n, one in enumerate(expected, 1)}


def test_libsvm_labels_are_metadata(read):
    records = read.records(read.write("f", "+1 1:1\n-1 2:1\n"))
    assert [record.meta for record in records] == [{"label": "+1"}, {"label": "-1"}]


def test_bag_of_words(read):
    content = "2\n9\n3\n1 4 2\n2 9 1\n1 5 1\n"
    assert read("docword.txt", content) == {1: {4, 5}, 2: {9}}
    with pytest.raises(InputError, match="has 2 entries, but its third line promises 3"):
        read("docword.txt", content[:-6])


def test_edges_have_two_ends_and_pairs_one(read):
    both = {"1": {"2", "3"}, "2": {"1"}, "3": {"1"}}
    assert read("f.txt", "#c\n1 2\n1 3\n", format="edges") == both
    assert read("f.txt", "# Undirected graph\n1\t2\n1\t3\n") == both
    assert read("f.txt", "# Directed graph\n1 2\n1 3\n") == {"1": {"2", "3"}}
    each_once = "".join(f"{a} {b}\n" for a in range(20) for b in range(a + 1, 20))
    assert read("f.txt", each_once)["19"] == {str(n) for n in range(19)}


def test_columns(read):
    assert read("t.csv", ",a,a,empty,\n0,x,y,,\n1,x,,,\n", format="columns") == {
        "t.csv:1": {"0", "1"},
        "t.csv:a": {"x"},
        "t.csv:a#3": {"y"},
        "t.csv:empty": set(),
    }
    assert read("t.csv", "City,State\nx,y\n", columns=("state",)) == {"t.csv:State": {"y"}}
    assert read("t.csv", "1,2\n3,4\n", columns=("2",)) == {"t.csv:2": {"2", "4"}}
    assert read("t.csv", "name\nNew York\nname\n", format="columns") == {
        "t.csv:name": {"New York", "name"}
    }


def test_a_table_wider_than_the_head(read):
    rows = [[f"{word}{n}" for n in range(12_000)] for word in ("column", "", "-")]
    found = read("t.csv", "".join(",".join(row) + "\n" for row in rows), format="columns")
    assert found == {f"t.csv:{name}": set(values) for name, *values in zip(*rows, strict=True)}


def test_records_with_phrases_are_texts(read):
    content = "id,title,year\n7,Set similarity joins,2001\n"
    assert read("f.csv", content) == {"7": "Set similarity joins\n2001"}
    assert read("f.csv", content, format="rows") == {"7": {"Set similarity joins", "2001"}}
    path = read.folder / "f.csv"
    [record] = read.records(path, key_field="year", text_fields=("Title",), meta_fields=("id",))
    assert record[:4] == ("2001", None, "Set similarity joins", {"id": "7"})


def test_ragged_rows_with_a_key_and_no_header(read):
    rows = "".join(f"k{n},x\n" for n in range(300)) + "long,x,y,z\n"
    assert read("f.csv", rows, format="rows", header=0, key_field="1")["long"] == {"x", "y", "z"}


def test_lines_and_files(read):
    assert read("f.txt", "One.\n\nTwo.\n", format="lines") == {"f.txt:1": "One.", "f.txt:2": "Two."}
    assert read("f.txt", "One.\r\nTwo.", format="files") == {"f.txt": "One.\nTwo."}


def test_a_job_may_take_spaced_words_for_lines(read):
    found = read("f.txt", "Ann Lee\nBo Chan\n", prose="lines")
    assert found == {"f.txt:1": "Ann Lee", "f.txt:2": "Bo Chan"}


def test_a_folder_of_texts(read):
    for name in ("d/a.txt", "d/sub/b.md", "d/.hidden", "d/.git/c", "d/my.lshdb/CURRENT"):
        read.write(name, name)
    read.write("d/image.png", b"\x89PNG\0\0\0\1\0")
    assert read.sets(read.folder / "d", skip_bad=True) == {
        "a.txt": "d/a.txt",
        "sub/b.md": "d/sub/b.md",
    }
    [skipped] = read.warnings
    assert "image.png: is an image" in skipped


def test_a_folder_of_tables(read):
    read.write("d/a.csv", "x\n1\n")
    read.write("d/sub/a.csv", "x\n2\n")
    read.write("d/README.md", "Words.")
    expected = {"a.csv:x": {"1"}, "sub/a.csv:x": {"2"}}
    assert read.sets(read.folder / "d", format="columns") == expected
    assert "README.md" in read.notes[0]


def test_an_unreadable_table_in_a_lake_can_be_skipped(read):
    read.write("d/a.csv", b"PK\x03\x04 a spreadsheet")
    read.write("d/b.csv", "x\n1\n")
    assert read.sets(read.folder / "d", format="columns", skip_bad=True) == {"b.csv:x": {"1"}}
    assert "a.csv: is a ZIP" in read.warnings[0]


def test_a_lone_record_is_not_taken_for_a_wrapper(read):
    assert read("f.json", '{"id": 1, "text": "t", "by": [{"name": "n"}]}') == {1: "t"}


def test_files_of_one_name_get_distinct_keys(read):
    paths = [read.write(f"{folder}/a.csv", "x\n1\n") for folder in "pq"]
    assert len(read.sets(*paths, format="columns")) == 2


def test_pairs_are_grouped_across_files_and_past_memory(read, monkeypatch):
    monkeypatch.setattr(groups, "SPILL_AFTER", 50)
    rng = random.Random(1)
    rows = [(str(rng.randrange(40)), str(rng.randrange(99))) for _ in range(2000)]
    expected = {}
    for key, element in rows:
        expected.setdefault(key, set()).add(element)
    paths = [
        read.write(f"{n}.csv", "key,item\n" + "".join(f"{k},{e}\n" for k, e in half))
        for n, half in enumerate((rows[:1000], rows[1000:]))
    ]
    assert list(read.sets(*paths).items()) == list(expected.items())


def test_parquet(read):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    path = read.folder / "t.parquet"
    parquet.write_table(arrow.Table.from_pylist(OBJECTS), path)
    assert read.sets(path) == AB
    day = datetime.date(2020, 1, 2)
    parquet.write_table(arrow.table({"n": [1.0, 2.5, None], "day": [day] * 3}), path)
    expected = {"t.parquet:n": {1, "2.5"}, "t.parquet:day": {"2020-01-02"}}
    assert read.sets(path, format="columns") == expected
    with pytest.raises(InputError, match="not readable Parquet"):
        read("t.parquet", path.read_bytes()[:-20])


@pytest.mark.parametrize(
    ("name", "content", "flag"),
    [
        ("f.csv", "x,y,z\n1,2,3\n", "format='columns'"),
        ("f.txt", "5 1\n2 7\n", "format='edges'"),
        ("f.txt", "It was late. We left.\nNobody saw us, I think.\n", "format='files'"),
        ("f.jsonl", '{"tokens": ["a"], "text": "a"}', "text_field='text'"),
        ("f.jsonl", '{"key": 1, "p": [1], "q": [2]}', "elements_field="),
    ],
)
def test_an_ambiguity_names_the_flag(read, name, content, flag):
    with pytest.raises(InputError, match=flag):
        read(name, content)


def test_a_misspelt_field_lists_the_real_ones(read):
    with pytest.raises(InputError, match="no field 'stat'; its fields are 'city', 'state'"):
        read("f.csv", "city,state\na,b\n", columns=("stat",))


@pytest.mark.parametrize("block", [1, 3, 7, 64])
def test_json_arrays_survive_any_block_boundary(read, monkeypatch, block):
    monkeypatch.setattr(source, "BLOCK", block)
    monkeypatch.setattr(opening, "HEAD", 16)
    monkeypatch.setattr(text, "HEAD", 16)
    items = [
        {"key": n, "elements": [f'é"]}}\\😀{n}\\', -n], "meta": {"t": True}} for n in range(30)
    ]
    for escaped in (True, False):
        content = json.dumps(items, indent=1, ensure_ascii=escaped).replace("\n", "\r\n")
        records = read.records(read.write("f.json", content))
        assert [(r.key, r.elements) for r in records] == [(i["key"], i["elements"]) for i in items]
        assert [r.line for r in records] == list(range(2, 302, 10))
    texts = [f'a [long] "text" number {n}\\' for n in range(9)]
    assert list(read("f.json", json.dumps(texts, indent=1)).values()) == texts


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_cells_agree_with_the_csv_module(read, delimiter):
    rng = random.Random(2)
    cells = ["".join(rng.choices('ab ,;\t|"\né', k=rng.randrange(8))) for _ in range(600)]
    rows = [[str(n), cell] for n, cell in enumerate(cells)]
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([["id", "text"], *rows])
    assert read("f.csv", file.getvalue()) == {key: cell.strip() for key, cell in rows}


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_links_in_a_folder_are_followed_once(read):
    inside, outside = read.write("d/real/a.txt", "A").parent, read.write("far/b.txt", "B").parent
    links = {"d/alias": inside, "d/far": outside, "far/back": inside.parent, "d/gone": "nothing"}
    for name, target in links.items():
        (read.folder / name).symlink_to(target)
    assert read.sets(read.folder / "d") == {"far/b.txt": "B", "real/a.txt": "A"}
    assert read.warnings == [f"{read.folder / 'd/gone'}: is a broken link, to nothing"]
