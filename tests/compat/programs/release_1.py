"""A program written for the first release (commit 38c373a), which printed release_1.py.out."""

import pickle
from dataclasses import replace

import numpy as np

import lshdb
from lshdb import recovery, sketch

METRICS = ("containment", "coverage", "jaccard", "cosine", "overlap")
SENTENCE = "The committee met on Monday and approved the new budget for C++ in São Paulo 👍"


def refused(verb, *arguments, **options):
    try:
        verb(*arguments, **options)
    except lshdb.Error as error:
        return type(error).__name__
    return "accepted"


def spelt(elements):
    return sorted(map(repr, elements))


refusal = refused(lshdb.open, "shop.lshdb")
db = lshdb.open("shop.lshdb", create=True, timeout=5)
print(refusal, bool(db), db.config == lshdb.Config(), db.path.name)

baskets = {i: range(i, i + 10 + i % 7) for i in range(60)}
print(db.put_many((i, items, {"shelf": i % 3, "sizes": [i % 2]}) for i, items in baskets.items()))
print(db.put_many({"copy": np.arange(5, 20), b"\xff": ["é", b"\0", 7], "empty": []}))
print(db.put_many(texts=[("a", SENTENCE), ("b", SENTENCE.upper() + " today", {"shelf": 1.0})]))
db.put("c", text="東京の天気", meta={"shelf": True, 3: (1, 2), "large": 10**30})
print(len(db), list(db)[-6:], "7" in db, "nobody" in db)
print(spelt(db.get("a")), spelt(db.get("c")), spelt(db.get(b"\xff")), db.size("b"), db.meta("c"))

for metric in METRICS:
    for method in ("auto", "exact", "minhash"):
        print(metric, method, db.search(range(5, 20), 3, metric=metric, method=method))
    print(db.search(range(5, 20), metric=metric, threshold=0.85)[:4])
    print(db.similarity(5, 6, metric=metric), db.similarity(5, 6, metric=metric, estimate=True))
print(db.search(range(5, 20), k=1, method="alsh", candidates=100))
print(db.search(text="approved the NEW budget"), db.search(text="東京の天気", where={"shelf": 1}))
for where in ({"shelf": 2}, {"shelf": 1, "sizes": (0,)}, {"shelf": [1, 2]}, {"shelf": None}, {}):
    print(where, db.search(range(30), 3, where=where))
print(db.search(range(30), 2, where=lambda key, meta: meta is None))
print(db.search_many([[1, 2], [], ["é"]], 2, threads=2), db.search_many(texts=[SENTENCE], k=1))
print(db.explain([1, 2]).method, db.explain([1, 2], method="alsh").method)

print(list(db.pairs(0.85)), list(db.pairs(1, metric="containment", method="exact"))[:5])
print(db.clusters(0.85), list(db.duplicates(0.85)))
print(db.signature("a")[:4].tolist(), (db.signature(3) == db.hasher.signature(db.get(3))).all())

with db.snapshot() as before:
    with db.transaction(timeout=1) as tx:
        print(tx.add("a", ["extra"]), tx.discard("b", ["the committee met", "absent"]))
        print(tx.add_feature("sale", [1, 2, "new"]), tx.drop_features([7, "in são paulo"]))
        print(tx.delete(4), tx.delete(4), refused(tx.put, "bad", [0.5]), tx.search(["sale"]))
    print(before.search(["sale"]), before.size("a"), db.size("a"), spelt(db.get("b")))
print(refused(db.get, 4), refused(db.search, "one string"), refused(db.search, [1], metric="dice"))
print(refused(before.get, 1), refused(lshdb.open, "shop.lshdb", config=lshdb.Config(seed=1)))

db.compact()
db.reindex(replace(db.config, alsh=None, minhash=lshdb.Bands(rows=8, count=16)))
db.backup("copy.lshdb")
stats = db.stats()
print(stats.sets, stats.elements, stats.tables["minhash"].entries, stats.tables["postings"].runs)
print(db.check(), refused(db.search, [1], method="alsh"), len(pickle.loads(pickle.dumps(db))))
db.close()
with lshdb.open("copy.lshdb", readonly=True) as copy:
    print(copy.search([1, 2, 3], 2), refused(copy.delete, 1))
salvaged = {key: (spelt(held), meta) for key, held, meta in recovery.salvage("copy.lshdb", print)}
print(recovery.check("copy.lshdb"), len(salvaged), salvaged["c"], salvaged[0])

for tokenizer in (lshdb.Tokenizer(), lshdb.Tokenizer("word", 1), lshdb.Tokenizer("char", 4)):
    print(tokenizer.tokens("Straße, ＣＡＦÉ: x + 3 = 7 co\xadop İz มาเล"))
hasher = sketch.MinHasher(4, 1)
print(hasher.signature(["five", "guys"]).tolist())
