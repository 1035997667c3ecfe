"""What `help()` and a misspelt keyword tell the user."""

import inspect
import re

import pytest

import lshdb
from lshdb.search.request import Request

SEARCHES = ["search", "search_many", "explain"]


@pytest.fixture
def index(tmp_path):
    with lshdb.open(tmp_path / "index", create=True) as db:
        yield db


@pytest.mark.parametrize("kind", [lshdb.Index, lshdb.Snapshot, lshdb.Transaction])
def test_every_verb_has_a_docstring(kind):
    verbs = [name for name in dir(kind) if not name.startswith("_")]
    assert [name for name in verbs if not getattr(kind, name).__doc__] == []


@pytest.mark.parametrize("verb", SEARCHES)
def test_a_search_shows_each_option_of_a_request(verb):
    shown = inspect.signature(getattr(lshdb.Index, verb)).parameters
    for name, declared in inspect.signature(Request).parameters.items():
        assert (shown[name].default, shown[name].annotation) == (
            declared.default,
            declared.annotation,
        )


@pytest.mark.parametrize("function", [lshdb.open, lshdb.load, lshdb.Index.search])
def test_every_keyword_is_typed_and_explained(function):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    for name, parameter in parameters.items():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert parameter.annotation is not parameter.empty
        assert re.search(rf"\b{name}[`:,]", function.__doc__), name


@pytest.mark.parametrize("verb", SEARCHES)
def test_a_misspelt_option_gets_the_nearest(index, verb):
    message = rf"{verb}\(\) has no option 'treshold'; did you mean 'threshold'"
    with pytest.raises(lshdb.InvalidTypeError, match=message):
        getattr(index, verb)([], treshold=0.5)


def test_a_load_tells_a_table_turned_off_from_one_left_alone(tmp_path):
    lshdb.load(tmp_path / "index", ["one text", "another"], minhash=None)
    with lshdb.open(tmp_path / "index") as db:
        assert (db.config.minhash, db.config.alsh) == (None, lshdb.Config().alsh)
    with pytest.raises(lshdb.InvalidValueError, match="made with minhash='off'"):
        lshdb.load(tmp_path / "index", ["a third"], minhash="4x32")
