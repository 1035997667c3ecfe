"""The data files as sparse matrices, and their exact similarities."""

import gzip
import json

import numpy as np
from scipy import sparse


def kos(data):
    """Word counts: a row for each blog entry."""
    document, word, count = np.loadtxt(data / "docword.kos.txt.gz", int, skiprows=3).T
    return sparse.csr_array((count.astype(float), (document - 1, word - 1)))


def facebook(data):
    """A row for each person: their friends and themselves."""
    ends = np.loadtxt(data / "facebook_combined.txt.gz", int).T
    people = np.arange(ends.max() + 1)
    pairs = np.concatenate((ends, ends[::-1], [people, people]), axis=1)
    return binary(sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs))))


def element_lists(data, name):
    with gzip.open(data / f"{name}.jsonl.gz", "rt", encoding="utf-8") as lines:
        return [json.loads(line)["elements"] for line in lines]


def as_matrix(sets):
    numbers = {}
    columns = [numbers.setdefault(element, len(numbers)) for row in sets for element in row]
    starts = np.cumsum([0, *map(len, sets)])
    matrix = sparse.csr_array((np.ones(len(columns)), columns, starts))
    matrix.sum_duplicates()
    return binary(matrix)


def binary(matrix):
    return (matrix != 0).astype(np.float32)


def random_pairs(rows, count):
    first, second = np.random.default_rng(0).integers(rows, size=(2, count))
    return first[first != second], second[first != second]


def inner_products(matrix, first, second):
    return (matrix[first] * matrix[second]).sum(axis=1)


def jaccards(sets, others):
    """The Jaccard similarity of every row of `sets` with every row of `others`."""
    overlaps = (sets @ others.T).toarray().astype(float)
    return overlaps / np.maximum(sets.sum(axis=1)[:, None] + others.sum(axis=1) - overlaps, 1)
