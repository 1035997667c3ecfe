"""`lshdb dedup` from file to cleaned file, against older data, and on an index."""

import csv
import gzip
import json
import random
from pathlib import Path

import pytest
from look_alikes import DIFFERENT

import lshdb
from lshdb.files.output import Outputs

pytestmark = pytest.mark.filterwarnings("default::lshdb.files.InputWarning")

PAIRS = DIFFERENT[:8]


def documents(*texts, first=1):
    return [{"id": number, "text": text} for number, text in enumerate(texts, first)]


def table(name):
    with Path(name).open(newline="") as file:
        return list(csv.DictReader(file))


def ids(name):
    return [json.loads(line)["id"] for line in Path(name).read_text().splitlines()]


@pytest.mark.parametrize(
    ("name", "content", "gone"),
    [
        ("reviews.csv", "review,sentiment\nDull plot,bad\nGood cast,bad\nDull plot,bad\n", 4),
        ("shops.csv", "name,city\nOld Mill,San Jose\nNew Bakery,San Jose\n", None),
        ("answers.csv", "id,cat,dog,fish\n1,yes,no,no\n2,no,yes,yes\n", None),
        (
            "tagged.jsonl",
            '{"id": 1, "question": "How do I read a file?", "tags": ["rust"]}\n'
            '{"id": 2, "question": "What is a lifetime for?", "tags": ["rust"]}\n',
            None,
        ),
        ("gap.csv", 'id,text\r\n1,a b\r\n\r\n,\r\n2,"c\nd"\r\n3,A b\r\n4,e\r\n', 7),
        ("gap.jsonl", '{"text":"a b"}\n\n{"text": "c"}  \n{ "text":"a b"}\n{"text":"\\u00e9"}', 4),
        ("lines.txt", "The cat sat on the mat.\n\nIt rained all day.\nthe cat sat on the mat\n", 4),
    ],
)
def test_exactly_the_copy_is_gone_and_its_true_line_is_named(sh, name, content, gone):
    Path(name).write_bytes(content.encode())
    sh("dedup", name, "-o", f"clean-{name}", "--dropped", "why.csv")
    lines = content.encode().splitlines(keepends=True)
    kept = [line for number, line in enumerate(lines, 1) if number != gone]
    assert Path(f"clean-{name}").read_bytes() == b"".join(kept)
    assert [int(row["line"]) for row in table("why.csv")] == [gone] * bool(gone)


def test_a_bad_line_stops_it_or_is_passed_through(sh):
    content = '{"id": 1, "text": "a b"}\n{"id": oops\n{"id": 3, "text": "a b"}\n'
    sh.write("in.jsonl", content)
    args = "dedup", "in.jsonl", "-o", "out.jsonl", "--dropped", "why.csv"
    assert "line 2" in sh(*args, code=3).err
    assert [path.name for path in Path().iterdir()] == ["in.jsonl"]
    assert "1 bad line" in sh(*args, "--skip-bad", "--report", "r.html").err
    assert Path("out.jsonl").read_text() == "".join(content.splitlines(keepends=True)[:2])
    assert table("why.csv") == [
        {
            "file": "in.jsonl",
            "line": "3",
            "id": "3",
            "kept_file": "in.jsonl",
            "kept_line": "1",
            "kept_id": "1",
            "score": "1.0",
            "reason": "duplicate",
        }
    ]


def test_a_folder_gives_a_folder_of_the_same_shape(sh):
    sh.write("train/a.jsonl", documents("one two", "three four"))
    Path("train/b").mkdir()
    Path("train/b/c.csv.gz").write_bytes(gzip.compress(b"id,body\n3,One two\n4,five six\n"))
    assert "kept 3 of 4 rows, dropped 1" in sh("dedup", "train", "-o", "clean").err
    assert ids("clean/a.jsonl") == [1, 2]
    assert gzip.decompress(Path("clean/b/c.csv.gz").read_bytes()) == b"id,body\n4,five six\n"


def test_parquet_keeps_its_schema(sh):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    given = pyarrow.table({"text": ["a b", "c", "a b"], "n": pyarrow.array([1, 2, 3], "int8")})
    parquet.write_table(given, "in.parquet")
    sh("dedup", "in.parquet", "-o", "out.parquet", "--keep", "max:n")
    assert parquet.read_table("out.parquet").equals(given[1:])


def test_standard_input_and_output(sh):
    lines = ['{"text": "a b"}\n', '{"text": "c"}\n', '{"text": "a b"}\n']
    assert sh("dedup", "-", "-o", "-", stdin="".join(lines)).out == "".join(lines[:2])
    result = sh("dedup", "-", "--dropped", "-", "--report", "r.html", stdin="".join(lines))
    assert result.out.splitlines()[1] == "standard input,3,,standard input,1,,1.0,duplicate"


def test_a_list_may_be_written_to_a_file(sh):
    assert lshdb.dedup(documents("a b", "a b", "c"), "out.jsonl").counts["kept"] == 2
    assert ids("out.jsonl") == [1, 3]


@pytest.mark.parametrize(
    ("args", "code", "message"),
    [
        (["in.jsonl"], 2, "-o OUT"),
        (["in.jsonl", "-o", "in.jsonl"], 2, "input"),
        (["in.jsonl", "-o", "old.jsonl", "--against", "old.jsonl"], 2, "input"),
        (["in.jsonl", "-o", "out.jsonl", "--against", "./in.jsonl"], 2, "overlap"),
        (["in.jsonl", "-o", "out.jsonl", "--containing", "."], 2, "overlap"),
        (["in.jsonl", "-o", "out.jsonl", "--against", "old.jsonl", "--add"], 2, "index"),
        (["in.jsonl", "-o", "out.jsonl", "--against", "typo.lshdb", "--add"], 4, "typo.lshdb"),
        (["in.jsonl", "-o", "out.jsonl", "--against", "typo"], 3, "typo"),
        (["in.jsonl", "-o", "out.jsonl", "--csv"], 2, "for an index"),
        (["typo.jsonl", "-o", "out.jsonl"], 3, "typo.jsonl"),
        (["-", "-o", "out.jsonl", "--against", "-"], 2, "standard input"),
        (["db", "-o", "out.jsonl"], 2, "is an index"),
        (["typo"], 4, "typo"),
    ],
)
def test_a_refusal_changes_nothing(sh, args, code, message):
    sh.load(documents("a b", "a b"))
    sh.write("old.jsonl", documents("c"))
    before = {path: path.is_dir() or path.read_bytes() for path in Path().iterdir()}
    assert message in sh("dedup", *args, code=code).err
    assert {path: path.is_dir() or path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("old", ["in.jsonl", "db"])
def test_against_drops_what_the_old_data_has_and_nothing_else(sh, old):
    sh.load(documents(*(pair[0] for pair in PAIRS), "Good morning"))
    sh.write("new.jsonl", documents(*(p[1] for p in PAIRS), "good morning!", "Hi", "hi", first=11))
    before = sh.stored(), Path("in.jsonl").read_bytes()
    sh("dedup", "new.jsonl", "-o", "out.jsonl", "--against", old, "--dropped", "why.csv")
    assert ids("out.jsonl") == [*range(11, 19), 20]
    assert [(r["id"], r["kept_file"], r["kept_id"], r["reason"]) for r in table("why.csv")] == [
        ("19", old, "9", "against"),
        ("21", "new.jsonl", "20", "duplicate"),
    ]
    assert (sh.stored(), Path("in.jsonl").read_bytes()) == before


def test_survivors_are_added_and_replace_nothing(sh):
    sh.load(documents("first day"))
    daily = "dedup", "day.jsonl", "-o", "out.jsonl", "--against", "db", "--add"
    sh.write("day.jsonl", documents("second day", "first day", "second day", "more news"))
    assert "1 key came before" in sh(*daily).err
    assert ids("out.jsonl") == [1, 4]
    sh.write("day.jsonl", [{"text": "More news"}, {"text": "third day"}])
    sh(*daily)
    assert "warning: no row is left" in sh(*daily).err
    with lshdb.open("db") as db:
        assert db.check() == []
        texts = {key: db.text(key) for key in db}
    assert texts == {
        1: "first day",
        "1#2": "second day",
        4: "more news",
        "day.jsonl:2": "third day",
    }


def test_the_cells_of_added_rows_keep_their_columns(sh):
    with lshdb.open("db", create=True) as db:
        lshdb.dedup([{"sent": "Oslo", "got": ""}], against=db, add=True)
        rows = [{"sent": "", "got": "Oslo"}, {"sent": "oslo", "got": ""}]
        assert lshdb.dedup(rows, against=db).kept == rows[:1]


def test_a_record_must_be_whole_in_a_loaded_index(sh):
    head, row = "id,a,b,c,d\n", "one two three four,five six seven,eight nine ten eleven"
    sh("load", "db", sh.write("old.csv", f"{head}1,{row},Ann\n2,x y,z z,y x,Cy\n"))
    sh.write("new.csv", f"{head}3,{row},Bob\n4,{row},Ann\n")
    assert sh("dedup", "new.csv", "-o", "-", "--against", "db").out == f"{head}3,{row},Bob\n"
    assert sh("dedup", "new.csv", "-o", "-", "--against", "db", "--loose").out == head


def test_nothing_is_added_unless_the_output_appears(sh, monkeypatch):
    sh.load(documents("first day"))
    sh.write("day.jsonl", documents("second day", first=2))

    def fail(self):
        raise OSError("no space left")

    monkeypatch.setattr(Outputs, "_publish", fail)
    sh("dedup", "day.jsonl", "-o", "out.jsonl", "--against", "db", "--add", code=6)
    assert list(sh.stored()) == [1]


def test_the_report_shows_every_kind_of_drop_as_text(sh):
    long = " ".join(f"word{i}" for i in range(60))
    sh.load(documents("an archived row"))
    sh.write("old.csv", "text\nan older row\n")
    sh.write("test.jsonl", [{"question": "Define entropy"}])
    texts = long, f"{long} <script>x", "An archived row", "an older row", "So define entropy now"
    sh.write("new.jsonl", documents(*texts))
    others = "--against", "db", "--against", "old.csv", "--containing", "test.jsonl"
    result = sh("dedup", "new.jsonl", "--report", "r.html", *others)
    assert "dropped 4 (2 already in the old data, 1 with a passage" in result.err
    page = Path("r.html").read_text()
    for place in ("new.jsonl, line 2, id 2", "db, id 1", "old.csv, line 2", "test.jsonl, line 1"):
        assert place in page
    assert "<script" not in page and "&lt;" in page


def test_on_an_index_of_guessed_words_the_texts_confirm_each_drop(sh):
    rng = random.Random(0)
    tables = [" ".join(str(rng.randrange(100)) for _ in range(400)) for _ in range(50)]
    texts = [text for pair in PAIRS for text in pair]
    sh.load(documents(*texts, "flights from Rome to Oslo!"))
    sh.load(documents(*tables, first=100))
    result = sh("dedup", "db", "--only", "drop", "--json")
    assert [(row["key"], row["duplicate_of"]) for row in result.rows] == [(17, 2)]
    assert "warning" not in result.err
    assert [row["id"] for row in lshdb.dedup("db").dropped] == [17]
    with lshdb.open("db") as db:
        assert len(list(db.duplicates(0.8))) > 50


def test_short_texts_are_confirmed_among_long_ones_too(sh):
    long = [" ".join(f"w{i}x{j}" for j in range(80)) for i in range(9)]
    sh.load(documents(*long, *PAIRS[4], long[0]))
    assert [row["key"] for row in sh("dedup", "db", "--only", "drop", "--json").rows] == [12]


def test_a_named_tokenizer_keeps_its_plain_meaning(sh):
    sh.load(documents(*PAIRS[0]), "--tokenizer", "word:1")
    assert "drop 1" in sh("dedup", "db").err


def test_an_index_without_texts_warns(sh):
    sh.load(documents(*PAIRS[0]), "--keep-elements", "off")
    assert "no texts to confirm" in sh("dedup", "db").err
    assert "no texts to confirm" in sh("dedup", "in.jsonl", "-o", "-", "--against", "db").err


def test_an_index_tells_a_sign_as_a_file_does(sh):
    sh.load(documents("It was -40 outside", "It was 40 outside", "it was 40 outside!"))
    assert [row["key"] for row in sh("dedup", "db", "--only", "drop", "--json").rows] == [3]


def test_aligned_files_lose_the_same_lines(sh):
    english = [
        "Come in, you.",
        "It opens at nine.",
        "",
        "Come in, you.",
        "It opens at nine.",
        "Bye.",
    ]
    german = [
        "Komm herein.",
        "Es öffnet um neun.",
        "Ja.",
        "Kommen Sie.",
        "Es öffnet um neun.",
        "Ja.",
    ]
    names = sh.write("a.en", "\n".join(english)), sh.write("a.de", "\n".join(german))
    assert "pass --aligned" in sh("dedup", *names, "-o", "apart", "--format", "lines").err
    result = sh(
        "dedup", *names, "-o", "out", "--format", "lines", "--aligned", "--report", "r.html"
    )
    assert "warning" not in result.err and "öffnet" in Path("r.html").read_text()
    for name, lines in zip(names, (english, german), strict=True):
        assert Path("out", name).read_text().split("\n") == lines[:4] + lines[5:]


def test_a_line_stays_if_its_partner_is_blank(sh):
    names = sh.write("a.txt", "one two\none two\nend\n"), sh.write("b.txt", "\n\nend\n")
    assert "dropped 0" in sh("dedup", *names, "-o", "out", "--aligned", "--format", "lines").err


def test_aligned_tables_go_by_position_and_must_be_equally_long(sh):
    sh.write("q.jsonl", documents(*(f"question {n % 2500}" for n in range(5000))))
    answers = "".join(f'"answer\n{n % 2500 if n < 4000 else n}",a\n' for n in range(5000))
    sh.write("a.csv", f"answer,label\n{answers}")
    sh("dedup", "q.jsonl", "a.csv", "-o", "out", "--aligned")
    assert ids("out/q.jsonl") == [*range(1, 2501), *range(4001, 5001)]
    kept = [int(row["answer"].split()[1]) for row in table("out/a.csv")]
    assert kept == [*range(2500), *range(4000, 5000)]
    sh.write("a.csv", f"answer,label\n{answers}more,b\n")
    assert "not aligned" in sh("dedup", "q.jsonl", "a.csv", "-o", "bad", "--aligned", code=3).err
    assert not Path("bad").exists()


def test_older_data_is_compared_by_the_fields_that_both_have(sh):
    bare = sh.write("bare.csv", "text\nThe lid came loose\nIt arrived a day late\n")
    titled = sh.write(
        "titled.csv", "title,body\nLid,The lid came loose\nA,Fine by me\nB,Fine by me\n"
    )
    result = sh("dedup", bare, "-o", "-", "--against", titled)
    assert result.out == "text\nIt arrived a day late\n"
    assert "by the fields that both have: 'text'" in result.err
    old = json.dumps({"text": "The lid came loose"})
    piped = sh("dedup", titled, "-o", "-", "--against", "-", stdin=f"{old}\n{old}\n")
    assert piped.out == "title,body\nA,Fine by me\nB,Fine by me\n"
    sh("load", "db", bare)
    assert sh("dedup", titled, "-o", "-", "--against", "db").out == piped.out
    sh.write("other.csv", "sku,price\nA1,5\n")
    assert (
        "no field in common"
        in sh("dedup", bare, "-o", "o.csv", "--against", "other.csv", code=3).err
    )


def test_marks_are_added_and_nothing_else_changes(sh):
    sh.write("in.csv", 'id,text\r\n007,"a, b"\r\n008,c\r\n009,A b\r\n')
    assert "dropped 1" in sh("dedup", "in.csv", "-o", "out.csv", "--mark", "--keep", "last").err
    lines = "id,text,dedup_group,dedup_kept", '007,"a, b",2,false', "008,c,1,true", "009,a b,2,true"
    assert Path("out.csv").read_bytes().lower().decode().split("\r\n") == [*lines, ""]


def test_the_report_samples_every_band_and_shows_what_was_spared(sh):
    texts = []
    for number in range(60):
        words = [f"w{number}x{place}" for place in range(100)]
        cut = 18 if number < 40 else (12, 7, 2, 0)[number % 4]
        texts += [" ".join(words), " ".join(words[cut:])]
    texts += [f"{texts[0]} Who pays the bill?", f"{texts[0]} Is it raining?"]
    sh.write("in.jsonl", documents(*texts[::-1]))
    result = sh("dedup", "in.jsonl", "--report", "r.html")
    assert "kept 1 similar row with content of its own; --loose drops" in result.err
    page = Path("r.html").read_text()
    for heading in ("0.8 to 0.85", "0.85 to 0.9", "0.9 to 0.95", "0.95 to 1", "Exactly 1"):
        assert f">{heading} <small>" in page
    assert "<mark>Who pays the bill" in page.rpartition("Similar rows that were kept")[2]
