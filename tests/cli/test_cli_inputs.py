"""Ordinary files that are easy to misread. Each gives the right sets, or stops and says why."""

import datetime
import io
import json
import shlex
import sqlite3
import tarfile
import uuid
import zipfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

import lshdb
from lshdb.files.streams import compression

A, B, C = TEXTS = ["The ferry leaves at noon", "Snow is due on the hills", "Our bakery opens late"]
KEYED = {"1": A, "2": B, "3": C}
FRAME = pd.DataFrame({"id": [1, 2, 3], "text": TEXTS})
LIKES = {"ida": {"figs", "rye"}, "max": {"figs"}}
zstd = compression.module("zstd")


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def numbered(name, *sets):
    return {f"{name}:{n}": one for n, one in enumerate(sets, 1)}


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def parquet(**columns):
    return saved(lambda file: pa.parquet.write_table(pa.table(columns), file))


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def tarred(members, mode="w:gz"):
    def write(file):
        with tarfile.open(fileobj=file, mode=mode) as archive:
            for name, content in members.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(content.encode())
                archive.addfile(entry, io.BytesIO(content.encode()))

    return saved(write)


def workbook(**sheets):
    def write(file):
        with pd.ExcelWriter(file) as book:
            for name, frame in sheets.items():
                frame.to_excel(book, sheet_name=name, index=False)

    return saved(write)


def database(**tables):
    def write(path):
        with closing(sqlite3.connect(path)) as connection:
            for name, frame in tables.items():
                frame.to_sql(name, connection)

    return write


def write(name, content):
    """A file from its text, its bytes or a function of its path; a folder from a dict of those."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        for inner, item in content.items():
            write(f"{name}/{inner}", item)
    elif callable(content):
        content(name)
    else:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def held(path="db"):
    with lshdb.open(path, readonly=True) as db:
        texts = {key: db.text(key) for key in db}
        return {str(k): set(db.get(k)) if text is None else text for k, text in texts.items()}


def case(command, content, expected, said=""):
    return pytest.param(command.split(), content, expected, said, id=command)


DOCUMENTS = {f"d/{n}.txt": text for n, text in enumerate(TEXTS)}
ROWS = lines(*({"text": text} for text in TEXTS))
TWO = {"a": FRAME, "b": pd.DataFrame({"city": ["Oslo"]})}
BOTH = {"a:id": {"1", "2", "3"}, "a:text": set(TEXTS), "b:city": {"Oslo"}}
UUID = uuid.UUID(int=7)
LATE = "id,tags\n" + "".join(f"k{n},figs\n" for n in range(300)) + "z,figs|rye\n"

RIGHT = [
    # Where the data starts
    case("codes.tsv", f"D1\t{A}\nD2\t{B}\n", {"D1": A, "D2": B}),
    case("bare.csv --header 0", "ida,figs\nmax,figs\nida,rye\n", LIKES),
    case(
        "takes.csv --format columns",
        "1,a.wav,0.5\n1,b.wav,1.5\n2,c.wav,0.7\n",
        numbered("takes.csv", {"1", "2"}, {"a.wav", "b.wav", "c.wav"}, {"0.5", "1.5", "0.7"}),
    ),
    case(
        "lab.csv --format columns",
        "Our lab,Monday, May 4 2020\nnm,T\n400,9.5\n401,9.7\n",
        {"lab.csv:nm": {"400", "401"}, "lab.csv:T": {"9.5", "9.7"}},
        "warning: lab.csv: the table starts at line 2",
    ),
    case(
        "years.csv --column 2001",
        "Land,2000,2001\nPeru,1.5,2.5\nMali,3.5,4.5\n",
        {"years.csv:2001": {"2.5", "4.5"}},
    ),
    case("series.csv", pd.Series(TEXTS).to_csv(), numbered("series.csv", *TEXTS)),
    case("refs.csv --format pairs", "ref;name\nx;Chan, Bo\n", {"x": {"Chan, Bo"}}),
    case("plain.csv", f"{A}\n{B}\n", numbered("plain.csv", A, B)),
    case("titled.csv", f"Opmerking\n{A}\n{B}\n", numbered("titled.csv", A, B)),
    case(
        "items.csv",
        "tea,set,jam\ntea\nfigs,rye\n",
        numbered("items.csv", {"tea", "set", "jam"}, {"tea"}, {"figs", "rye"}),
    ),
    # How lines are cut
    case(
        "stray.tsv",
        f'id\ttext\n1\t"{A}\n2\t{B}\n3\t{C}"\n4\tEnd\n',
        {"1": f'"{A}', "2": B, "3": f'{C}"', "4": "End"},
    ),
    case("wrapped.tsv", 'id\ttext\tn\n1\t"a\nb"\t7\n2\tc\t8\n', {"1": "a\nb", "2": "c"}),
    case("spark.csv", 'id,text\n1,"say \\"no\\" now"\n', {"1": 'say "no" now'}),
    case("r.txt", f'"id" "text"\n"1" 7 "{A}"\n"2" 8 "{B}"\n', {"7": A, "8": B}),
    case(
        "arrows.csv",
        "id>title>by\n1>Old maps>A Roy, B Kim\n2>New roads>B Kim\n3>Dry docks>C Wu, A Roy, D Ng\n",
        {
            "1": "Old maps\nA Roy, B Kim",
            "2": "New roads\nB Kim",
            "3": "Dry docks\nC Wu, A Roy, D Ng",
        },
    ),
    case("hashes.csv", "id#title#price\n0#oak desk#9.5\n", {"0": "oak desk\n9.5"}),
    case("ratios.csv", f"id#text\n1#A 3:4 frame\n2#{B}\n", {"1": "A 3:4 frame", "2": B}),
    case(
        "flag.csv --delimiter #", f"id#text\n1#A 3:4 frame\n2#{B}\n", {"1": "A 3:4 frame", "2": B}
    ),
    case(
        "one.csv --format columns",
        "genre\nSka;Dub\nFado;Soul\nPolka\n",
        {"one.csv:genre": {"Ska;Dub", "Fado;Soul", "Polka"}},
    ),
    case("trailing.csv", "user,item,\nida,figs,\nida,rye,\nmax,figs,\n", LIKES),
    # What is compared
    case(
        "reviews.csv",
        "review,mood\nNice plot,up\nLoud score,up\nNice plot,up\n",
        numbered("reviews.csv", "Nice plot\nup", "Loud score\nup", "Nice plot\nup"),
    ),
    case(
        "labels.csv",
        f"label,sentence\npos,{A}\npos,{B}\n",
        numbered("labels.csv", f"pos\n{A}", f"pos\n{B}"),
    ),
    case(
        "qa.jsonl",
        lines({"question": A, "answer": B}, {"question": A, "answer": C}),
        numbered("qa.jsonl", f"{A}\n{B}", f"{A}\n{C}"),
    ),
    case(
        "mt.jsonl",
        lines(*({"id": n, "source": A, "target": B} for n in (1, 2))),
        dict.fromkeys("12", f"{A}\n{B}"),
    ),
    case(
        "shops.csv",
        "name,city\nOld Mill,San Jose\nTop Tyres,San Jose\n",
        {"Old Mill": "Old Mill\nSan Jose", "Top Tyres": "Top Tyres\nSan Jose"},
    ),
    case(
        "survey.csv",
        "id,walks,swims\n1,yes,no\n2,no,yes\n",
        {"1": {"yes", "no"}, "2": {"yes", "no"}},
        "warning: survey.csv: which column a value is in is not compared",
    ),
    case(
        "tagged.jsonl",
        lines({"id": 1, "question": A, "tags": ["x"]}, {"id": 2, "question": B, "tags": ["x"]}),
        {"1": {"x"}, "2": {"x"}},
        "warning: tagged.jsonl: not compared: 'question'",
    ),
    case(
        "stars.csv",
        "user,item,rating\nida,figs,5\nida,rye,4\nmax,figs,3\n",
        LIKES,
        "warning: stars.csv: not compared: 'rating'",
    ),
    case("zh.csv", "id,title\n1,明天上海有雪\n", {"1": "明天上海有雪"}),
    # Row numbers and row names
    case("same.csv", ",id,title\n0,a,Old maps\n1,b,Old maps\n", {"a": "Old maps", "b": "Old maps"}),
    case("clicks.csv --format pairs", ",user_id,item_id\n0,1,8\n1,1,9\n", {"1": {"8", "9"}}),
    case("papers.csv", f",paper_id,title\n0,x,{A}\n1,y,{B}\n", {"x": A, "y": B}),
    case(
        "index.parquet",
        saved(pd.DataFrame({"title": [A, B, A]}, index=[4, 9, 2]).to_parquet),
        numbered("index.parquet", A, B, A),
    ),
    case(
        "r.tsv", f"title\tby\nr1\t{A}\tRoy\nr2\t{B}\tKim\n", {"r1": f"{A}\nRoy", "r2": f"{B}\nKim"}
    ),
    case("posts.csv --number-rows", f"user_id,text\n7,{A}\n7,{B}\n", numbered("posts.csv", A, B)),
    case("may.csv --key-prefix may/", FRAME.to_csv(), {f"may/{k}": v for k, v in KEYED.items()}),
    case(
        "splits --number-rows",
        {"a.jsonl": lines({"id": 0, "text": A}), "b.jsonl": lines({"id": 0, "text": B})},
        {"a.jsonl:1": A, "b.jsonl:1": B},
    ),
    # Lists in cells
    case("array.csv", "id,tags\na,['San Jose' 'Utah']\n", {"a": {"San Jose", "Utah"}}),
    case("tuple.csv", "id,tags\na,\"('x', 'y')\"\nb,\"('x',)\"\n", {"a": {"x", "y"}, "b": {"x"}}),
    case("ints.csv", 'id,tags\na,"[np.int64(1), np.int64(2)]"\n', {"a": {1, 2}}),
    case("sets.csv", "id,tags\na,\"{'y', 'x'}\"\nb,set()\n", {"a": {"x", "y"}, "b": set()}),
    case("vector.csv", 'id,tags\na,"c(""x y"", ""z"")"\nb,z\n', {"a": {"x y", "z"}, "b": {"z"}}),
    case("grouped.csv", "user,item\nida,\"['figs', 'rye']\"\nmax,['figs']\n", LIKES),
    case("barred.csv", "id,genres\nida,figs|rye\nmax,figs\n", LIKES),
    case(
        "odd.csv",
        'id,tags\na,"figs,rye"\nb,"figs,x;y"\nc,"figs,R&amp;B"\n',
        {"a": {"figs", "rye"}, "b": {"figs", "x;y"}, "c": {"figs", "R&amp;B"}},
    ),
    case("late.csv", LATE, {f"k{n}": {"figs"} for n in range(300)} | {"z": {"figs", "rye"}}),
    case("places.csv", "id,tags\na,San Jose\nb,Utah\n", {"a": {"San Jose"}, "b": {"Utah"}}),
    # JSON
    case("quiz.jsonl", lines({"id": 1, "question": A, "choices": [B, C]}), {"1": "\n".join(TEXTS)}),
    case("pair.jsonl", lines({"id": 1, "translation": {"en": A, "de": B}}), {"1": f"{A}\n{B}"}),
    case("mongo.jsonl", lines({"_id": {"$oid": "5f"}, "text": A}), {"5f": A}),
    case("tight.json", json.dumps(TEXTS), numbered("tight.json", *TEXTS)),
    case("loose.json", json.dumps(TEXTS, indent=1), numbered("loose.json", *TEXTS)),
    case("map.json", json.dumps({"d0": A, "d1": B}), {"d0": A, "d1": B}),
    case("one.json", json.dumps({"question": A, "answer": B}), {"one.json:1": f"{A}\n{B}"}),
    *(
        case(f"{orient}.json", FRAME.to_json(orient=orient), KEYED)
        for orient in ("columns", "split", "table", "records")
    ),
    case("nested.jsonl --key-field meta.url", lines({"text": A, "meta": {"url": "u"}}), {"u": A}),
    case("deep.jsonl --text-field a.0.b", lines({"a": [{"b": A}, {"b": B}]}), {"deep.jsonl:1": A}),
    case(
        "chat.jsonl",
        lines({"messages": [{"role": "user", "content": A}, {"role": "bot", "content": B}]}),
        {"chat.jsonl:1": f"{A}\n{B}"},
    ),
    case(
        "nulls.jsonl",
        lines({"id": 1, "text": A}, {"id": 2, "text": None}, {"id": 3}),
        {"1": A, "2": "", "3": ""},
        "warning: nulls.jsonl: 2 rows with no value for 'text'",
    ),
    case("floats.jsonl", lines({"id": 1.0, "text": A}), {"1": A}),
    # Other formats
    case("decimal.parquet", parquet(id=[Decimal(n) for n in (1, 2, 3)], text=TEXTS), KEYED),
    case("uuid.parquet", parquet(id=pa.array([UUID.bytes], pa.uuid()), text=[A]), {str(UUID): A}),
    case(
        "far.parquet",
        parquet(
            id=[1, 2, 3],
            text=TEXTS,
            when=pa.array([2**62] * 3, pa.timestamp("s")).cast("int64").cast(pa.timestamp("us")),
        ),
        KEYED,
    ),
    case("t.feather", saved(lambda file: pa.feather.write_feather(FRAME, file)), KEYED),
    case("t.xlsx", workbook(a=FRAME, empty=pd.DataFrame()), KEYED),
    case("t.sqlite", database(a=FRAME), KEYED),
    case("two.xlsx --table a", workbook(**TWO), KEYED),
    case("two.db --table a", database(**TWO), KEYED),
    case("w.xlsx --format columns", workbook(**TWO), {f"w.xlsx:{k}": v for k, v in BOTH.items()}),
    case(
        "w.db --format columns",
        database(a=FRAME[["text"]].set_index("text"), b=TWO["b"].set_index("city")),
        {"w.db:a:text": set(TEXTS), "w.db:b:city": {"Oslo"}},
    ),
    case(
        "frames.jsonl.zst",
        zstd.compress(ROWS[:50].encode()) + zstd.compress(ROWS[50:].encode()),
        numbered("frames.jsonl", *TEXTS),
    ),
    case("d.tar.gz", tarred(DOCUMENTS), DOCUMENTS),
    case("d.tar.zst", zstd.compress(tarred(DOCUMENTS, "w")), DOCUMENTS),
    case("d.zip", zipped(DOCUMENTS | {"__MACOSX/d/._0.txt": "\0"}), DOCUMENTS),
    case("p.zip", zipped({"t.parquet": saved(FRAME.to_parquet), "README": "Hi"}), KEYED, "README"),
    case(
        "site",
        {"a.html": "<style>p{top:0}</style><p>Caf&eacute; <b>o</b>pens</p><script>x</script>Now"},
        {"a.html": "Café opens\nNow"},
    ),
    case("gbk.csv --encoding gbk", "id,name\n1,张\n".encode("gbk"), {"1": {"张"}}),
    # Folders
    case(
        "repo",
        {"train.jsonl": ROWS, "README.md": "# Data", "LICENSE": "MIT"},
        numbered("train.jsonl", *TEXTS),
        "passed over 2 files as not the data: LICENSE, README.md",
    ),
    case(
        "job",
        {"part-0.parquet": parquet(text=TEXTS), "_SUCCESS": "", "_started_1": ""},
        numbered("part-0.parquet", *TEXTS),
        "_SUCCESS, _started_1",
    ),
    case(
        "hive --format columns",
        {"state=Ohio/0.parquet": parquet(city=["Kent"]), "state=New%20York/0.csv": "city\nTroy\n"},
        {
            "state=Ohio/0.parquet:city": {"Kent"},
            "state=New%20York/0.csv:city": {"Troy"},
            "hive:state": {"Ohio", "New York"},
        },
    ),
    case(
        "lake --format columns",
        {"a.csv": "state\nOhio\n", "b.csv": "city\nKöln\n".encode() + b"L\x92Aquila\n"},
        {"a.csv:state": {"Ohio"}, "b.csv:city": {"Köln", "L\ufffdAquila"}},
        "b.csv: line 3: byte 0x92",
    ),
]

STOPS = [
    case("bare.csv", "ida,figs\nmax,rye\nmax,oats\n", None, "--header 0 if it is data"),
    case("gbk.csv", "id,name\n1,张\n".encode("gbk"), None, "--encoding, such as gbk ('张')"),
    case("pl.csv", "id,name\n1,Wałęsa\n".encode("cp1250"), None, "cp1250 ('Wałęsa')"),
    case("said.csv", f"who,what\nida,{A}\nida,{B}\n" * 9, None, "--format columns"),
    case("cars.csv", ",speed,dist\n0,4,2\n1,4,10\n2,7,4\n", None, "--format columns"),
    case("posts.csv", f"user_id,text\n7,{A}\n7,{B}\n", None, "--number-rows keeps every row"),
    case("blank.csv", "id,text\n1,\n2,\n", None, "every set is empty"),
    case("cut.csv", "id,tags\na,[1 2 3 ... 98 99 100]\n", None, "abridged"),
    case("mixed.csv", LATE.replace("figs\n", "dry figs\n"), None, "pass --separator"),
    case("two.xlsx", workbook(**TWO), None, "has the sheets 'a', 'b'. Pass --table"),
    case("two.db", database(**TWO), None, "has the tables 'a', 'b'. Pass --table"),
    case("t.db --table c", database(**TWO), None, "has no table 'c'"),
    case("t.orc", b"ORC\x11\0\0\0\0", None, "is an ORC file"),
    case("t.pkl", saved(FRAME.to_pickle), None, "is a Python pickle"),
    case("t.docx", zipped({"[Content_Types].xml": ""}), None, "is a document"),
    case("t.parquet", "PAR1 and no more", None, "damaged, or misnamed"),
    case("lfs.csv", "version https://git-lfs.github.com/spec/v1\n", None, "git lfs pull"),
    case("page.csv", "<!DOCTYPE html>\n<p>Not found</p>\n", None, "is a web page"),
    case("in.zip", zipped({"more.zip": zipped(DOCUMENTS)}), None, "is a ZIP archive"),
    case("cut.jsonl.zst", zstd.compress(ROWS.encode())[:-5], None, "cut short"),
    case("cut.tar", tarred(DOCUMENTS, "w")[:1540], None, "cannot be read"),
    case("big.zip --max-line 1", zipped({"a.txt": "a " * 2**20}), None, "longer than 1 MiB"),
    case("big.tgz --max-line 1", tarred({"a.jsonl": " " * 2**21}), None, "longer than 1 MiB"),
    case("delta", {"0.parquet": parquet(text=TEXTS), "_delta_log/0.json": "{}"}, None, "Delta"),
]


@pytest.mark.parametrize(("args", "content", "expected", "said"), RIGHT)
def test_a_file_is_read_rightly(sh, args, content, expected, said):
    write(args[0], content)
    assert said in sh("load", "db", *args).err
    assert held() == expected


@pytest.mark.parametrize(("args", "content", "expected", "said"), RIGHT)
def test_the_flags_that_peek_gives_say_the_same(sh, args, content, expected, said):
    write(args[0], content)
    [guessed] = sh("peek", *args, "--json", "-n", 999).rows
    [told] = sh("peek", args[0], *guessed["flags"], "--json", "-n", 999).rows
    assert told["sets"] == guessed["sets"]
    assert {str(one["key"]) for one in told["sets"]} & expected.keys()
    assert shlex.join(guessed["flags"]) in sh("peek", *args).out


@pytest.mark.parametrize(("args", "content", "expected", "said"), STOPS)
def test_a_file_in_doubt_stops_the_load(sh, args, content, expected, said):
    write(args[0], content)
    assert said in sh("load", "db", *args, code=3).err
    assert not Path("db").exists() or not held()


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([[("lang", "en")]], pa.map_(pa.string(), pa.string())), {"lang": "en"}),
        (['{"lang": "en"}'], {"lang": "en"}),
        ([{"on": datetime.date(2020, 1, 2), "n": [1]}], {"on": "2020-01-02", "n": [1]}),
    ],
)
def test_metadata_as_parquet_holds_it(sh, column, expected):
    write("t.parquet", parquet(id=[1], text=[A], metadata=column))
    sh("load", "db", "t.parquet")
    assert sh("get", "db", 1, "--json").rows[0]["meta"] == expected


def test_a_name_that_is_the_key_is_compared_too(sh):
    write("shops.csv", "name,city\nOld Mill,San Jose\nTop Tyres,San Jose\n")
    sh("load", "db", "shops.csv")
    assert [hit["key"] for hit in sh("search", "db", "--text", "top tyres", "--json").rows] == [
        "Top Tyres"
    ]


def test_queries_are_read_as_the_stored_records_were(sh):
    write("books.csv", "id,title,year\n1,Old maps,1999\n2,New roads,2001\n")
    write("words.csv", "id,name\nx,Roads\ny,Maps\n")
    sh("load", "db", "books.csv")
    hits = sh("search", "db", "--queries", "words.csv", "--json").rows
    assert [(hit["query"], hit["key"]) for hit in hits] == [("x", "2"), ("y", "1")]
    sh("load", "cells", "books.csv", "--format", "rows")
    assert len(sh("search", "cells", "--queries", "books.csv", "--json").rows) == 2


def test_lost_files_are_all_named_and_counted_apart_from_lines(sh):
    broken = {f"lost{n}.csv": b"%PDF-1.7" for n in range(25)}
    write("lake", broken | {"good.csv": "city,zip\nKent,1\nTroy,2,3\nLima,4\n"})
    said = sh("load", "db", "lake", "--format", "columns", "--skip-bad").err
    assert all(f"{name}: is a PDF" in said for name in broken)
    assert "skipped 1 bad line\n" in said
    assert "skipped 25 whole files" in said
    assert held()["good.csv:city"] == {"Kent", "Lima"}
