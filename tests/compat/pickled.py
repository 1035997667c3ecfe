"""Objects that reach users. Run as a program with a number, it pickles them into tests/fixtures.

pickles-2.zip comes from commit af60cb2, and must never be written again.
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import lshdb
from lshdb import sketch

FIXTURES = Path(__file__).parents[1] / "fixtures"
ERRORS = [
    *("Error", "BusyError", "CorruptError", "FormatError", "InputWarning", "InvalidTypeError"),
    *("InvalidValueError", "MissingKeyError", "NotFoundError", "StateError", "StorageError"),
]
WORDS = ["five", "guys", 7]


def values():
    """Returns settings and results that compare by value, by name."""
    tokenizer = lshdb.Tokenizer("char", 4, keep_symbols=True)
    return {
        "bands": lshdb.Bands(2, 3),
        "config": lshdb.Config(seed=5, alsh=None, tokenizer=tokenizer),
        "hit": lshdb.Hit("a", 0.5, 1, 2),
        "plan": lshdb.Plan("exact", "a reason"),
        "progress": lshdb.Progress("reading", 1, 2),
        "stats": lshdb.Stats(1, 2, 0, 4096, 2, "numpy", {"keys": lshdb.TableStats(1, 9, 0)}),
    }


def sketches():
    """Returns hashers and sketches, which compare by `to_bytes`, by name."""
    matrix = np.eye(4, 9, dtype=int)
    features = sketch.FeatureHasher(9, 4)
    return {
        "minhasher": sketch.MinHasher(8, 1),
        "signature": sketch.MinHasher(8, 1).signature(WORDS),
        "bbit": sketch.BBitSignature(sketch.MinHasher(8, 1).signature(WORDS), 2),
        "asymmetric": sketch.AsymmetricMinHasher(10, 8),
        "padded signature": sketch.AsymmetricMinHasher(10, 8).data_signature(WORDS),
        "one permutation": sketch.OnePermutationHasher(8),
        "binned signature": sketch.OnePermutationHasher(8).signature(WORDS),
        "weighted": sketch.WeightedMinHasher(8),
        "weighted signature": sketch.WeightedMinHasher(8).signature({"tea": 2.5}),
        "buffered": sketch.BufferedMinHash(8, recover=list, elements=WORDS),
        "permutations": sketch.PermutationMinHash(matrix, 8),
        "feature hasher": features,
        "feature sketch": features.transform(matrix),
    }


def others(folder):
    """Returns errors, a filter and the jobs' results, by name."""
    found = {name: getattr(lshdb, name)("why") for name in ERRORS}
    rows = [{"key": n, "elements": list(range(n, n + 40))} for n in range(60)]
    return found | {
        "InputError": lshdb.InputError("a.csv", 3, "why"),
        "any of": lshdb.AnyOf([1, "a"]),
        "loaded": lshdb.load(folder / "index", rows),
        "tuned": lshdb.tune(folder / "index", queries=5, minhash=["2x16"], alsh=["1x32"]),
    }


def write(number):
    target = FIXTURES / f"pickles-{number}.zip"
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(target, "x") as archive:
        for name, value in (values() | sketches() | others(Path(folder))).items():
            archive.writestr(name, pickle.dumps(value, 4), zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    write(sys.argv[1])
