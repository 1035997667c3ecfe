"""The indexes in tests/fixtures. Run as a program, it writes the one for a new format."""

import pprint
import tempfile
import zipfile
from pathlib import Path

from model import METHODS, METRICS
from xxhash import xxh64_hexdigest

import lshdb
from lshdb.internal.notes import mark_tokenizer_guessed
from lshdb.store.engine.header import VERSION
from lshdb.store.engine.keyspace import POSTINGS
from lshdb.store.tables import runs

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONFIGS = {
    "default": lshdb.Config(),
    "unusual": lshdb.Config(
        seed=2**64 - 1,
        minhash=lshdb.Bands(2, 3),
        alsh=lshdb.Bands(1, 5),
        padding=12,
        keep_elements=False,
        tokenizer=lshdb.Tokenizer("char", 4),
        buffer_depth=2,
        buffer_from=5,
    ),
}
# What format 2 added.
TEXT_CONFIG = lshdb.Config(
    minhash=lshdb.Bands(2, 3),
    alsh=lshdb.Bands(1, 5),
    tokenizer=lshdb.Tokenizer(size=2, keep_symbols=True, fold_accents=True),
)
TEXTS = {
    "empty": "",
    "punctuation": "?!",
    "code": "if (!x_1 && f'(y) != .5) { return 1.5; } // Done.",
    "plain": "Ends in ж",
    "prepared": "José’s ＣＡＦÉ \ud800 東京 👍",
    "long": "".join(f"Line {n} goes on and on. " for n in range(400)),
}
FIELDS = [None, True, -2, 10**30, 0.5, float("inf"), "é", b"\xff"]
QUERIES = [range(8), range(3, 40), ["é", b"\xff\0", 7, "unknown"], range(2000, 7000), ["common", 3]]


def history(db, name):
    """Leaves long keys, metadata, buffers, several chunks, blocks and runs, and the id lists that
    add and remove as arrays and as bitmaps. `db` is an index or a model."""
    # Past the size for buffers in the one, and past a block of sizes in the other.
    count, large = (40, 4200) if name == "default" else (1100, 400)
    meta = {"text": "é", 1: [None, True, 1.5, b"\0", -(10**30)], "nested": {"a": {}}}
    db.put_many(
        [
            ("every kind", ["", "é", b"\xff\0", -1, 7, 10**30, "x" * 3000], meta),
            (b"\xff", range(6)),
            ("long " * 100, range(5)),
            ("empty", []),
            ("large", range(large)),
            *((i, ["common", "dropped", *range(i % 30, i % 30 + i % 9)]) for i in range(count)),
        ]
    )
    db.drop_features(["dropped"])
    db.put_many([(3, [1, 2, 3], {"replaced": True}), ("copy", range(6))])
    db.delete(4)
    db.discard("large", range(200, 230))
    db.add_feature("é", [1, 2, "new"])


def text_history(db):
    """Leaves texts, fields, a note, and a merge of the postings that stopped halfway."""
    db.put_many(texts=TEXTS)
    db.put_many(texts=[(n, f"Line {n}", {"field": value, 1: n}) for n, value in enumerate(FIELDS)])
    db.put("edited", text="Once a text")
    db.add("edited", [7])
    mark_tokenizer_guessed(db, True)
    with db.transaction() as tx:
        tx._write(runs.merge_step, POSTINGS, 5000)


def text_answers(db):
    return {
        "sets": xxh64_hexdigest(ascii([sorted(map(str, db.get(key))) for key in db]).encode()),
        "code": sorted(db.get("code")),
        "hits": [
            [tuple(hit) for hit in db.search(text=text, method=method, candidates=200)]
            for text in [*TEXTS.values(), "line 3 goes"]
            for method in METHODS
        ],
    }


def answers(db):
    """Those that no model can give: they depend on the hash functions and the tokenizer."""
    return {
        "signatures": xxh64_hexdigest(b"".join(db.signature(key).tobytes() for key in db)),
        "tokens": db.config.tokenizer.tokens("Straße, ＣＡＦÉ: 東京 co\xadop"),
        "hits": [
            [
                tuple(hit)
                for hit in db.search(query, 5, metric=metric, method=method, candidates=9999)
            ]
            for query in QUERIES
            for metric in METRICS
            for method in METHODS
        ],
    }


def write():
    target = FIXTURES / f"format-{VERSION}.zip"
    with zipfile.ZipFile(target, "x", zipfile.ZIP_LZMA) as archive:
        for name, config in {**CONFIGS, "texts": TEXT_CONFIG}.items():
            with tempfile.TemporaryDirectory() as path:
                with lshdb.open(path, create=True, config=config) as db:
                    text_history(db) if name == "texts" else history(db, name)
                    found = text_answers(db) if name == "texts" else answers(db)
                    archive.writestr(f"{name}.answers", pprint.pformat(found))
                for file in (Path(path, "CURRENT"), *Path(path).glob("*/data.mdb")):
                    archive.write(file, Path(name, file.relative_to(path)))


if __name__ == "__main__":
    write()
