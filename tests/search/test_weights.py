"""Searching with weights."""

import math
import random

import numpy as np
import pytest
from model import WEIGHTED_METRICS, Model, families

import lshdb


def test_the_scores_are_those_of_the_reference(both_kernels, db):
    db.put_many({"x": ["a", "b", "z", "y"], "y": ["c"], "z": ["b"]})
    weights = {"a": 2, "b": 0.5, "unseen": 4.0, "not asked for": 9}

    def scores(metric):
        hits = db.search(["a", "b", "c", "unseen"], metric=metric, weights=weights)
        return {hit.key: hit.score for hit in hits}

    norm = math.sqrt(4 + 0.25 + 1 + 16)
    assert scores("overlap") == {"x": 2.5, "y": 1, "z": 0.5}
    assert scores("containment") == {"x": 2.5 / 7.5, "y": 1 / 7.5, "z": 0.5 / 7.5}
    assert scores("cosine") == pytest.approx({"x": 1.25 / norm, "y": 1 / norm, "z": 0.5 / norm})
    assert db.search(["a", "b"], 1, weights={"a": 0}) == [("x", 1, 2, 4)]
    assert db.search(["a", "c"], weights={"a": 0}) == [("y", 1, 1, 1)]
    assert db.search(["a"], weights={"a": 0}) == db.search([], weights="idf") == []


def test_idf_follows_a_transaction_and_a_snapshot_keeps_its_own(both_kernels, db):
    db.put_many({"x": ["a"], "y": ["a", "b"], "z": []})

    def weight(reader):
        return reader.search(["a"], 1, metric="overlap", weights="idf")[0].score

    with db.snapshot() as before, db.transaction() as tx:
        tx.discard("y", ["a"])
        assert weight(tx) == math.log(4 / 2) + 1
        tx.delete("z")
        assert weight(tx) == math.log(3 / 2) + 1
        assert weight(before) == math.log(4 / 3) + 1


def test_a_weight_belongs_to_every_spelling_of_its_element(both_kernels, db):
    db.put("x", [7, -7, "07", "é", b"\xff", "word"])
    for spellings in (
        [7, "7", b"7", np.int8(7)],
        [-7, "-7"],
        ["é", "é".encode()],
        ["word", b"word"],
    ):
        for asked in spellings:
            for weighed in spellings:
                assert db.search([asked], metric="overlap", weights={weighed: 3})[0].score == 3
    assert db.search(["07", b"\xff"], metric="overlap", weights={7: 3})[0].score == 2


@pytest.mark.parametrize("scale", [5e-324, 1e-200, 1, 1e290])
def test_weights_of_any_magnitude_add_up_exactly(both_kernels, db, scale):
    rng = random.Random(0)
    items = families(rng, 60, universe=40)
    db.put_many(items)
    weights = {e: rng.randint(1, 2**30) * scale / rng.choice([1, 3, 1e17]) for e in range(40)}
    for metric in WEIGHTED_METRICS:
        for _, query, _ in items[:10]:
            options = {"metric": metric, "weights": weights}
            assert db.search(query, 5, **options) == Model(items).search(query, 5, **options)


def test_equal_weights_change_nothing(db):
    items = families(random.Random(1), 200)
    db.put_many(items)
    queries = [query for _, query, _ in items[:40]]
    for metric in WEIGHTED_METRICS:
        plain = db.search_many(queries, metric=metric)
        assert db.search_many(queries, metric=metric, weights={}) == plain


@pytest.mark.parametrize("weights", ["idf", {"cat": 5, "the": 0.1}])
def test_every_verb_takes_them(make_index, weights):
    db = make_index(tokenizer=lshdb.Tokenizer(size=1))
    texts = ["the cat", "the dog", "the cow and the dog"] * 50
    db.put_many(texts=enumerate(texts))
    each = [db.search(text=text, weights=weights) for text in texts]
    assert db.search(text="the cat cow", weights=weights) != db.search(text="the cat cow")
    assert db.search_many(texts=texts, weights=weights, threads=2) == each
    assert db.explain(text=texts[0], weights=weights).method == "exact"


@pytest.mark.parametrize("weight", [-1, -1e-300, math.nan, math.inf, 10**400, "2", None, True])
def test_a_bad_weight_is_refused_by_name(both_kernels, db, weight):
    vocabulary = dict.fromkeys(range(5000), 1.0)
    for query, weights in ((["b"], {"a": weight}), (["a"], vocabulary | {"a": weight})):
        with pytest.raises(
            (lshdb.InvalidValueError, lshdb.InvalidTypeError), match="weight of 'a'"
        ):
            db.search(query, weights=weights)


def test_what_cannot_be_weighted_says_so(db, make_index):
    for options in ({"metric": "jaccard"}, {"metric": "coverage"}, {"method": "alsh"}):
        with pytest.raises(lshdb.InvalidValueError, match="takes no weights"):
            db.search(["a"], weights="idf", **options)
    with pytest.raises(lshdb.InvalidValueError, match="'idf' or a mapping"):
        db.search(["a"], weights="tfidf")
    with pytest.raises(lshdb.InvalidTypeError, match="'idf' or a mapping"):
        db.search(["a"], weights=[2.0])
    with pytest.raises(lshdb.InvalidTypeError, match="float"):
        db.search(["a"], weights={1.5: 2})
    with pytest.raises(lshdb.StateError, match="postings=True"):
        make_index(postings=False).search(["a"], weights="idf")
