"""What exists for one machine exists for many, or there is a reason here."""

import inspect

import loopback  # noqa: F401  (before Ray)
import pytest

import lshdb
from lshdb import distributed
from lshdb.distributed import ShardedIndex
from lshdb.files import Options

ONLY_ON_INDEX = {
    "transaction": "shards commit one by one, and nothing could undo the first if the second fails",
    "snapshot": "shards share no clock, so their snapshots would not be of one moment",
    "backup": "it would be of no one moment, nor on one disk; each shard's directory is an index",
    "reindex": "were it interrupted, the shards' configs would differ and their answers not merge",
    "__reduce__": "both pickle, but a sharded index as its actors, in the default way",
}
ONLY_ON_SHARDS = {
    "create": "lshdb.open(create=True) does this for one index",
    "open": "lshdb.open does this for one index",
    "shards": "one index has none",
}
ONLY_IN_LOCAL_DEDUP = {
    "source": "it is called dataset",
    "output": "a dataset has its own writers, which run on the nodes",
    **dict.fromkeys(Options().keywords(), "a dataset has been read already"),
    "skip_bad": "a dataset has no bad lines",
    "add": "against is a dataset, not an index; put_many stores a dataset in shards",
    "report": "it shows rows, which stay on the nodes; dropped= names them",
    "aligned": "a dataset is one table",
}


def verbs(kind):
    own = {name for base in kind.__mro__ if "lshdb" in base.__module__ for name in vars(base)}
    specials = {name for name in own if inspect.isfunction(getattr(kind, name, None))}
    wanted = {name for name in specials if name.startswith("__")} - {"__init__"}
    return wanted | {name for name in own if not name.startswith("_")}


def options(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


def test_the_same_verbs():
    single, sharded = verbs(lshdb.Index), verbs(ShardedIndex)
    assert single - sharded == ONLY_ON_INDEX.keys()
    assert sharded - single == ONLY_ON_SHARDS.keys()


@pytest.mark.parametrize("name", sorted(verbs(lshdb.Index) & verbs(ShardedIndex)))
def test_the_same_options(name):
    single, sharded = getattr(lshdb.Index, name), getattr(ShardedIndex, name)
    if isinstance(single, property):
        assert isinstance(sharded, property)
    else:
        assert options(sharded) == options(single)


def test_dedup_has_the_same_options():
    local = [option for option in options(lshdb.dedup) if option[0] not in ONLY_IN_LOCAL_DEDUP]
    assert options(distributed.dedup)[1:] == local
    assert len(options(lshdb.dedup)) == len(local) + len(ONLY_IN_LOCAL_DEDUP)


def test_every_verb_has_a_docstring():
    public = [name for name in verbs(ShardedIndex) if not name.startswith("_")]
    assert [name for name in public if not getattr(ShardedIndex, name).__doc__] == []


@pytest.mark.parametrize("name", ["search", "search_many", "explain", "pairs", "duplicates"])
def test_a_misspelt_keyword_gets_the_nearest(name):
    with pytest.raises(lshdb.InvalidTypeError, match="did you mean 'threshold'"):
        getattr(ShardedIndex, name)(None, treshold=0.5)
