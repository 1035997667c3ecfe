"""An invalid argument raises an lshdb.Error that names the cause, and changes nothing."""

import datetime
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from model import contents

import lshdb
from lshdb import Bands, Config, Tokenizer

ITEMS = [("x", {1, 2}, {"a": 1}), ("y", {2, 3}, None)]

# The argument, the built-in exception that fits, and what the message must say.
BAD_VALUES = [
    (1.5, TypeError, r"float.*str\(\)"),
    (2.0, TypeError, "float"),
    (np.float64(1), TypeError, "float"),
    (True, TypeError, "bool"),
    (np.True_, TypeError, "bool"),
    (None, TypeError, "None"),
    ((1, 2), TypeError, "tuple"),
    (np.timedelta64(1, "s"), TypeError, "timedelta"),
    ("\ud800", ValueError, "surrogate"),
]
BAD_COLLECTIONS = [
    *(([1, "new", value], *rest) for value, *rest in BAD_VALUES),
    ("five guys", TypeError, "collection.*list"),
    (b"five", TypeError, "collection.*list"),
    (5, TypeError, "collection"),
    (np.array(5), TypeError, "collection"),
    (np.array([1.5]), TypeError, "float"),
    (np.array([True]), TypeError, "bool"),
    (np.ones((2, 2), int), ValueError, "shape"),
    (pd.Series([1.5, None]), TypeError, "float"),
    (pd.DataFrame({"a": [1]}), ValueError, "shape"),
]
BAD_METADATA = [
    ("text", TypeError, "mapping"),
    ([("a", 1)], TypeError, "mapping"),
    ({"a": {1, 2}}, TypeError, "cannot hold"),
    ({"a": [datetime.timedelta(1)]}, TypeError, "cannot hold"),
    ({(1, 2): 3}, TypeError, "cannot hold"),
    ({"a": "\ud800"}, ValueError, "surrogate"),
    ({"a": np.array([np.clongdouble(1)], object).reshape(())}, TypeError, "cannot hold"),
]
BAD_OPTIONS = {
    "k": [0, -1, 0.5, "3", True],
    "candidates": [0, 2.5],
    "metric": ["Jaccard", "hamming", None, ["jaccard"]],
    "method": ["lsh", None, np.array(["exact", "alsh"])],
    "threshold": [-0.1, 1.01, 80, math.nan, "0.5", True, np.array([0.1, 0.2]), Decimal("nan")],
    "where": ["a = 1", [("a", 1)], {"a": {1}}],
}


def refused(kind, message, function, *arguments, **options):
    with pytest.raises(kind, match=message) as caught:
        function(*arguments, **options)
    assert isinstance(caught.value, lshdb.Error)


@pytest.fixture(params=["index", "transaction"])
def target(request, db):
    """An index or a transaction that must end as it began; the transaction must go on."""
    db.put_many(ITEMS)
    before = db.stats().tables
    if request.param == "index":
        yield db
    else:
        with db.transaction() as tx:
            yield tx
    assert (contents(db), db.stats().tables) == (ITEMS, before)


def test_bad_keys(both_kernels, target):
    for key, *error in BAD_VALUES:
        for verb in (target.put, target.add, target.discard):
            refused(*error, verb, key, [1])
        for verb in (target.get, target.meta, target.signature, target.delete):
            refused(*error, verb, key)
        refused(*error, target.similarity, "x", key)
        refused(*error, target.put_many, [("x", [9]), (key, [1])])
        refused(*error, target.add_feature, 9, ["x", "new", key])
        refused(*error, target.add_feature, key, ["x", "new"])
    refused(TypeError, "collection of keys", target.add_feature, 9, "xy")


def test_bad_elements(both_kernels, target):
    for elements, *error in BAD_COLLECTIONS:
        for verb in (target.put, target.add, target.discard):
            refused(*error, verb, "x", elements)
            refused(*error, verb, "new", elements)
        for verb in (target.search, target.explain, target.drop_features):
            refused(*error, verb, elements)
        refused(*error, target.search_many, [[1], elements])
        refused(*error, target.put_many, [("x", [9]), ("new", elements)])


def test_bad_metadata(target):
    for meta, *error in BAD_METADATA:
        refused(*error, target.put, "x", [9], meta=meta)
        refused(*error, target.put_many, [("y", [9]), ("x", [9], meta)])
    endless = {}
    endless["self"] = endless
    refused(ValueError, "deep", target.put, "x", [9], meta=endless)


def test_bad_items(target):
    for item in ("ab", ("x",), ("x", [1], None, None), {"key": "x", "elements": [1]}, None):
        refused(TypeError, r"item 1: .*\(key, elements\)", target.put_many, [("x", [9]), item])
    for items in (None, "ab", 5):
        refused(TypeError, "collection", target.put_many, items)


def test_elements_or_text_but_not_both(target):
    for verb in (target.search, target.explain, lambda *a, **o: target.put("x", *a, **o)):
        refused(TypeError, "text=", verb)
        refused(TypeError, "text=", verb, [1], text="one")
        refused(TypeError, "text must be a str", verb, text=b"one")
    refused(TypeError, "texts=", target.search_many)
    refused(TypeError, "texts=", target.search_many, [[1]], texts=["one"])
    refused(TypeError, "collection of texts", target.search_many, texts="one")


@pytest.mark.parametrize("name", BAD_OPTIONS)
def test_bad_search_options(db, name):
    for value in BAD_OPTIONS[name]:
        for verb in (db.search, db.explain, db.search_many):
            refused((TypeError, ValueError), name, verb, [], **{name: value})
        if name in ("threshold", "method"):
            for verb in (db.pairs, db.clusters, db.duplicates):
                refused((TypeError, ValueError), name, verb, **{"threshold": 0.5, name: value})


def test_other_bad_options(db):
    db.put_many(ITEMS)
    refused(ValueError, "threads", db.search_many, [], threads=0)
    refused(ValueError, "metric", db.similarity, "x", "y", metric="dice")
    refused(ValueError, "metric", db.pairs, 0.5, metric="dice")
    refused(TypeError, "threshold", db.pairs, None)
    refused(ValueError, "timeout", db.transaction, timeout=-1)
    refused(TypeError, "Config", db.reindex, {"seed": 1})
    for path, kind in ((None, TypeError), ("", ValueError), ("a\0", ValueError)):
        refused(kind, "path", lshdb.open, path)
        refused(kind, "path", db.backup, path)
    with pytest.raises(TypeError, match="treshold"):
        db.search([1], treshold=0.5)


def test_a_missing_key_is_a_key_error(target):
    assert "nobody" not in target
    for verb in (target.get, target.meta, target.signature, lambda b: target.similarity("x", b)):
        refused(KeyError, "nobody", verb, "nobody")


@pytest.mark.parametrize(
    ("kind", "field", "values"),
    [
        (Config, "seed", [-1, 2**64, 1.5, None]),
        (Config, "minhash", [(4, 32), 128, False]),
        (Config, "alsh", [True]),
        (Config, "postings", ["no", None]),
        (Config, "keep_elements", [0]),
        (Config, "padding", ["class", 0, None, 2.5]),
        (Config, "tokenizer", ["word", str.split]),
        (Config, "buffer_depth", [0, 10**6]),
        (Config, "buffer_from", [-1]),
        (Tokenizer, "unit", ["words", None]),
        (Tokenizer, "size", [0, "3"]),
        (lambda rows: Bands(rows, 32), "rows", [0, 1.5, 10**6]),
        (lambda count: Bands(4, count), "count", [0, None, 10**6]),
    ],
)
def test_bad_settings(kind, field, values):
    for value in values:
        refused((TypeError, ValueError), field, kind, **{field: value})


def test_every_exported_exception_is_an_error_and_a_built_in():
    names = [name for name in lshdb.__all__ if name.endswith("Error") and name != "Error"]
    assert names
    for name in names:
        error = getattr(lshdb, name)
        own, built_in = (error.__base__ if name == "InputError" else error).__bases__
        assert (own, built_in.__module__) == (lshdb.Error, "builtins")
