"""The index's own band tables collide as often as the theory says."""

import math

import pytest

from lshdb import Bands, kernels
from lshdb.search import bands
from lshdb.search.request import Request
from lshdb.store.engine import keyspace

PAIRS = 12
SHAPES = [(40, 30, 70), (10, 10, 20), (100, 33, 33), (64, 48, 64), (30, 20, 300)]  # |q|, a, |x|


def store_pairs(db, query, overlap, size, pairs):
    """Stores sets that have nothing in common, and returns a query for each."""
    starts = range(0, 1000 * pairs, 1000)
    db.put_many((start, range(start, start + size)) for start in starts)
    return [range(start + size - overlap, start + size - overlap + query) for start in starts]


def collision_rate(db, method, queries):
    """The share of a query's bands that lead to a stored set, which no hit reports."""
    table, request = (
        keyspace.NAMES.index(method),
        Request(metric="overlap", threshold=0, method=method),
    )
    with db._view() as view:
        hashes = list(map(kernels.hash_set, queries))
        listed = bands.search(view, table, hashes, request, None, bands.Aim.LIST)
        found = [candidates["overlap"].sum() for candidates, _ in listed]
    return sum(found) / (len(queries) * getattr(db.config, method).count)


def near(probability, trials):
    """Within four standard errors."""
    return pytest.approx(probability, abs=4 * math.sqrt(probability * (1 - probability) / trials))


@pytest.mark.parametrize(("query", "overlap", "size"), SHAPES)
@pytest.mark.parametrize("padding", ["classes", 200])
def test_one_row_collides_at_the_papers_rates(make_index, padding, query, overlap, size):
    db = make_index(minhash=Bands(1, 4096), alsh=Bands(1, 4096), padding=padding, seed=size)
    queries = store_pairs(db, query, overlap, size, PAIRS)
    padded = 2 ** math.ceil(math.log2(size)) if padding == "classes" else max(padding, size)
    jaccard = overlap / (size + query - overlap)
    assert collision_rate(db, "minhash", queries) == near(jaccard, 4096 * PAIRS)
    # All sets share their padding, so only the bands are independent trials.
    assert collision_rate(db, "alsh", queries) == near(overlap / (padded + query - overlap), 4096)
    # A band that padding wins is not stored.
    assert db.stats().tables["alsh"].entries / (4096 * PAIRS) == near(size / padded, 4096)


@pytest.mark.parametrize(("padding", "padded"), [("classes", 64), (80, 80)])
def test_the_rows_of_a_band_are_independent(both_kernels, make_index, padding, padded):
    db = make_index(minhash=Bands(4, 1024), alsh=Bands(2, 2048), padding=padding)
    queries = store_pairs(db, 40, 36, 44, PAIRS)
    assert collision_rate(db, "minhash", queries) == near((36 / 48) ** 4, 1024 * PAIRS)
    assert collision_rate(db, "alsh", queries) == near((36 / (padded + 4)) ** 2, 2048)


@pytest.mark.parametrize("overlap", [15, 25, 35, 54])
def test_searches_find_sets_along_the_s_curve(make_index, overlap):
    db = make_index(minhash=Bands(4, 32), alsh=None, postings=False)
    queries = store_pairs(db, 60, overlap, 60, 600)
    found = sum(map(len, db.search_many(queries, method="minhash")))
    assert found / 600 == near(1 - (1 - (overlap / (120 - overlap)) ** 4) ** 32, 600)
