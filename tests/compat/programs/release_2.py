"""A program written for the second release (commit af60cb2), which printed release_2.py.out."""

import csv
import json
import warnings
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa

import lshdb
from lshdb import recovery

warnings.simplefilter("error", lshdb.InputWarning)  # every call below is a right use

MINUTES = (
    "The committee met on Monday and approved the new budget for the library, the swimming pool "
    "and the northern cycle path, after a long debate about the price of asphalt this winter."
)
WEATHER = "Rain is expected in the north, with snow on the hills and a strong wind from the sea."
DOCUMENTS = [
    {"id": "a", "text": MINUTES, "year": 2020},
    {"id": "b", "text": WEATHER, "year": 2021},
    {"id": "c", "text": MINUTES.upper() + " Reposted.", "year": 2022},
    {"id": "d", "text": "Intro to C++", "year": 2022},
    {"id": "e", "text": "Intro to C#", "year": 2023},
    {"id": "f", "text": "intro to C++.", "year": 2019},
]
OURS = [
    {"id": 1, "name": "José Núñez", "city": "Lima"},
    {"id": 2, "name": "Ann Lee", "city": "Leeds"},
    {"id": 3, "name": "Bo Chan", "city": "York"},
]
THEIRS = [
    {"id": 7, "person": "LEE, Ann", "town": "Leeds"},
    {"id": 8, "person": "Jose Nunez", "town": "LIMA"},
]


def refused(verb, *arguments, **options):
    try:
        verb(*arguments, **options)
    except lshdb.Error as error:
        return type(error).__name__
    return "accepted"


def rounded(hits):
    return [(key, round(score, 6), round(overlap, 6), size) for key, score, overlap, size in hits]


def unscored(rows):
    """The scores of `match` are estimates that a release may improve, so only their range shows."""
    assert all(0 < row["score"] <= 1 for row in rows)
    return [row | {"score": type(row["score"]).__name__} for row in rows]


# Texts, filters and weights.
tokenizer = lshdb.Tokenizer("word", 1, keep_symbols=True, fold_accents=True)
print(tokenizer, tokenizer.tokens("José's C++ costs $5"))
db = lshdb.open("notes.lshdb", create=True, config=lshdb.Config(tokenizer=tokenizer))
print(db.put_many(texts=[(d["id"], d["text"], {"year": d["year"]}) for d in DOCUMENTS]))
print(db.put_many(texts={"g": "Café in the north"}), db.put_many({"h": ["the", "north", 7]}))
print(db.text("g"), db.text("h"), refused(db.text, "nobody"), db.meta("c"), len(db), list(db))
for where in ({"year": 2022}, {"year": lshdb.AnyOf([2019, 2021.0])}, lambda key, meta: not meta):
    print(rounded(db.search(text="intro to the north", where=where)))
for metric in ("containment", "cosine", "overlap"):
    for weights in ("idf", {"the": 0.5, "north": 4, "cafe": 2}):
        print(rounded(db.search(["the", "north", "cafe"], 3, metric=metric, weights=weights)))
print(refused(db.search, ["the"], metric="jaccard", weights="idf"))
print(db.explain(text="north", weights="idf").method)
print([rounded(hits) for hits in db.search_many(texts=["snow", "c#"], k=1, threads=2)])
print([rounded(hits) for hits in db.search_many([["rain"], [7]], 2, where={"year": 2021})])
print([(a, b, round(score, 4)) for a, b, score in db.pairs(0.8)], list(db.clusters(0.8)))
with db.snapshot() as snapshot:
    with db.transaction(timeout=1) as tx:
        print(tx.add("g", ["tea"]), tx.put_many(texts={"i": "New"}), tx.text("g"), tx.text("i"))
    print(snapshot.text("g"), "i" in snapshot, "i" in db)
print(db.migrate(), db.compact(), db.check(), sorted(db.stats().tables))
print(recovery.check(db.path), [row[0] for row in recovery.salvage_with_texts(db.path, print)])
db.close()

# load
Path("docs.jsonl").write_text("".join(json.dumps(row) + "\n" for row in DOCUMENTS))
reports = []
loaded = lshdb.load(
    "docs.lshdb",
    "docs.jsonl",
    tokenizer="word:3+symbols",
    meta_field=["year"],
    progress=reports.append,
)
sets, replaced, repeated, bad_lines, lost_files = loaded
print(loaded, {type(report) for report in reports} == {lshdb.Progress}, lshdb.Progress._fields)
baskets = pd.DataFrame({"user": [1, 2, 1], "item": ["tea", "jam", "jam"]})
print(lshdb.load("shop.lshdb", baskets, format="pairs", key_prefix="user ", alsh=None))
with lshdb.open("shop.lshdb") as db:
    rows = [{"key": "x", "elements": [1]}, {"key": "x", "elements": [2]}]
    print(refused(lshdb.load, db, rows), lshdb.load(db, rows, repeats="merge", compact=False))
    print({key: sorted(db.get(key)) for key in db}, db.config.alsh)
print(refused(lshdb.load, "shop.lshdb", "missing.csv"))

# dedup
texts = [row["text"] for row in DOCUMENTS]
clean = lshdb.dedup(texts)
print([texts.index(text) for text in clean.kept], clean.dropped, clean.counts)
for keep in ("first", "last", "longest", "max:year", "min:year"):
    print(keep, [row["id"] for row in lshdb.dedup(DOCUMENTS, on="text", keep=keep).kept])
for frame in (pd.DataFrame(DOCUMENTS), pl.DataFrame(DOCUMENTS), pa.Table.from_pylist(DOCUMENTS)):
    clean = lshdb.dedup(frame, on=["text"], threshold=0.99)
    print(type(clean.kept) is type(clean.dropped) is type(frame), clean.kept.shape)
    print(pa.table(clean.dropped).to_pylist())
clean = lshdb.dedup("docs.jsonl", "clean.jsonl", on="text", dropped="gone.csv", report="gone.html")
print(clean.kept, clean.dropped, Path("gone.csv").read_text(), Path("gone.html").exists())
print([json.loads(line)["id"] for line in Path("clean.jsonl").read_text().splitlines()])
fresh = [{"id": "n", "text": WEATHER}, {"id": "o", "text": "Trains to Bergen run late"}]
print(lshdb.dedup(fresh, against="docs.lshdb", add=True).dropped)
print(lshdb.dedup(fresh, on="text", against="clean.jsonl").counts)
print(lshdb.dedup(texts, containing=["snow on the hills and a strong wind"]).dropped)
with lshdb.open("docs.lshdb") as db:
    print(list(lshdb.dedup(db).kept), db.text("o"))
print(refused(lshdb.dedup, texts, threshold=2), refused(lshdb.dedup, "docs.jsonl", "docs.jsonl"))

# match
print(unscored(lshdb.match(OURS[:2], THEIRS)))
print(unscored(lshdb.match(OURS, THEIRS, one_to_one=True, on="name=person", block="city=town")))
print(unscored(lshdb.match(["Acme Tools Ltd", "Zenith Foods", "ACME TOOLS LTD."])))
for kind in (pd.DataFrame, pl.DataFrame, pa.Table.from_pylist):
    pairs = lshdb.match(kind(OURS), kind(THEIRS), k=2, threshold=0.5)
    print(type(pairs) is type(kind(OURS)), unscored(pa.table(pairs).to_pylist()))
print(lshdb.match(OURS, THEIRS, "pairs.csv", unmatched="rest.csv", report="pairs.html"))
print([row[:-1] for row in csv.reader(Path("pairs.csv").read_text().splitlines())])
print(Path("rest.csv").read_text(), refused(lshdb.match, OURS, THEIRS, on="missing"))

# joins
Path("tables").mkdir()
Path("tables/crime.csv").write_text("state,murders\nOhio,7.3\nUtah,3.2\nIowa,2.2\n")
Path("tables/parks.csv").write_text("name;state\nZion;Utah\nAcadia;Maine\n")
mine = pd.DataFrame({"city": ["Provo", "Akron"], "state": ["UTAH", "OHIO"]})
print(lshdb.joins("tables", ["iowa", "ohio"]))
for _ in range(2):
    print(lshdb.joins("tables", mine, column="state", k=1, index="lake.lshdb").to_dict("records"))

# tune
with lshdb.open("ranges.lshdb", create=True) as db:
    db.put_many((n, range(n, n + 40)) for n in range(60))
    trials, config = lshdb.tune(db, queries=5, k=2, minhash=["2x16"], alsh=["1x32"])
    print(trials[0]._fields, sorted({(trial.method, trial.task) for trial in trials})[:1])
    print(db.reindex(config), db.check())
