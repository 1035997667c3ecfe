"""The indexes in tests/fixtures. `python tests/released.py` writes the one for a new format."""

import pprint
import tempfile
import zipfile
from pathlib import Path

from model import METHODS, METRICS
from xxhash import xxh64_hexdigest

import lshdb
from lshdb.store.engine.header import VERSION

FIXTURES = Path(__file__).with_name("fixtures")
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
        for name, config in CONFIGS.items():
            with tempfile.TemporaryDirectory() as path:
                with lshdb.open(path, create=True, config=config) as db:
                    history(db, name)
                    archive.writestr(f"{name}.answers", pprint.pformat(answers(db)))
                for file in (Path(path, "CURRENT"), *Path(path).glob("*/data.mdb")):
                    archive.write(file, Path(name, file.relative_to(path)))


if __name__ == "__main__":
    write()
