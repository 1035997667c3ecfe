"""The usual way to match records: scikit-learn's TF-IDF, and the cosine.

As a program, it goes from file to file on every core:

    python benchmarks/tfidf.py sp_matmul_rs|sparse_dot_topn LEFT.csv RIGHT.csv OUT.csv
"""

import csv
import os
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer

SETTINGS = (
    {"analyzer": "char_wb", "ngram_range": (3, 3)},
    {"analyzer": "char_wb", "ngram_range": (2, 4), "sublinear_tf": True},
    {"analyzer": "word"},
)


def vectors(left, right, setting):
    """Of all of each record's fields but its `id`."""
    texts = [" ".join(str(v) for k, v in row.items() if k != "id") for row in (*left, *right)]
    matrix = TfidfVectorizer(dtype=np.float32, **setting).fit_transform(texts)
    return matrix[: len(left)], matrix[len(left) :].T.tocsr()


def similarities(left, right, setting):
    ours, theirs = vectors(left, right, setting)
    return (ours @ theirs).toarray()


def main(library, left_path, right_path, out_path):
    with Path(left_path).open(newline="") as a, Path(right_path).open(newline="") as b:
        left, right = list(csv.DictReader(a)), list(csv.DictReader(b))
    top_n = import_module(library).sp_matmul_topn
    best = top_n(*vectors(left, right, SETTINGS[0]), top_n=1, n_threads=os.cpu_count()).tocoo()
    with Path(out_path).open("w", newline="") as file:
        writer = csv.writer(file)
        names = [f"left_{name}" for name in left[0]] + [f"right_{name}" for name in right[0]]
        writer.writerow([*names, "score"])
        for i, j, score in zip(best.row, best.col, best.data.tolist(), strict=True):
            writer.writerow([*left[i].values(), *right[j].values(), score])


if __name__ == "__main__":
    main(*sys.argv[1:])
