"""Random writes, rollbacks, reopenings and rewrites against a plain dict of sets."""

import random
from collections import Counter
from dataclasses import replace
from datetime import datetime
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from model import (
    METRICS,
    WEIGHTED_METRICS,
    AnyOf,
    Has,
    Model,
    Not,
    Range,
    assert_band_search,
    contents,
    identity,
)
from xxhash import xxh64_intdigest

import lshdb
from lshdb import Bands
from lshdb.store.engine import generations
from lshdb.store.tables import codecs, log, rewrite, runs, staging, writer

# From a birthday search: in each pair the hashes share the high half, all that signatures use.
TIES = [(31, 250734), (14937, 216801), (18436, 269809), (35398, 164168), (47129, 225804)]
UNIVERSE = [*range(30), *"abcdefghij", b"\xff", "", "é" * 70, *(e for tie in TIES for e in tie)]
KEYS = [*range(9), "k", b"\0", "long" * 80]

NOON = datetime(2024, 3, 1, 12)
METAS = [None, {}, {"side": 0, "at": NOON.date()}, {"side": 1, "more": [1.5], "at": NOON}]
METAS += [{"side": 2**70, "more": ["a", 1.5], "at": "noon or so"}, {"side": 0.5, "more": "a"}]
FILTERS = [
    {"side": 1},
    {"side": AnyOf([0, 1])},
    {"side": Range(gt=0)},
    {"side": Not(Range(gte=0.5, lt=2**70))},
    {"at": Range(gt=NOON.date(), lte=NOON)},
    {"at": Range(gte="noon on"), "side": Not(1)},
    {"more": Has(1.5)},
    {"more": Not(Has("a"))},
]

SETTINGS = {
    "seed": [0, 1, 2**63],
    "minhash": [Bands(2, 8), Bands(1, 5), None],
    "alsh": [Bands(1, 16), Bands(2, 9), None],
    "postings": [True, True, False],
    "padding": ["classes", "classes", 12],
    "buffer_depth": [1, 2, 3],
    "buffer_from": [0, 3, 8],
}
FIRST = lshdb.Config(minhash=Bands(2, 8), alsh=Bands(1, 16), buffer_depth=2, buffer_from=4)
WRITES = {
    "put": 3,
    "put_many": 1,
    "put_if_new": 1,
    "put_many_if_new": 1,
    "set_meta": 2,
    "delete": 2,
    "delete_many": 1,
    "add": 6,
    "discard": 6,
    "add_feature": 2,
    "drop_features": 2,
}
STEPS = {"write": 8, "commit": 6, "rollback": 2, "reopen": 1, "snapshot": 1}
REWRITES = ("compact", "reindex")
MILESTONES = {
    "stored buffers",
    "buffers begun",
    "buffers ended",
    "fault",
    "tied minimum joined",
    "tied minimum parted",
    "class up",
    "copy stopped",
    "class down",
    "merge of level 3",
}


@pytest.fixture
def reached(monkeypatch):
    """Shrinks the limits, and counts what a test reaches, beginning with the levels of merges."""
    monkeypatch.setattr(codecs, "CHUNK_BYTES", 64)
    monkeypatch.setattr(rewrite, "BATCH_BYTES", 6000)
    monkeypatch.setattr(runs, "BLOCK_BYTES", 400)
    monkeypatch.setattr(runs, "FAN_IN", 3)
    monkeypatch.setattr(runs, "STEP", 150)
    monkeypatch.setattr(staging, "PENDING_LIMIT", 400)
    monkeypatch.setattr(staging, "READ_LIMIT", 200)
    monkeypatch.setattr(log, "MOST_RECORDS", 3)
    monkeypatch.setattr(log, "MOST_ENTRIES", 300)
    monkeypatch.setattr(writer, "ERASE_BATCH", 2)
    counts, levels, merged, write = Counter(), {}, runs.merged, runs.write

    class Merge:
        def __init__(self, records, table, chosen, *recent):
            path = records.environment.path
            self.level = 1 + max((levels.get((path, run.number), 0) for run in chosen), default=0)
            self.batches = merged(records, table, chosen, *recent)

        def __iter__(self):
            return self.batches

    def write_with_level(records, table, batches):
        level = batches.level if isinstance(batches, Merge) else 0
        counts[f"merge of level {level}"] += 1
        levels[records.environment.path, records.state.next_run] = level
        write(records, table, batches)

    monkeypatch.setattr(runs, "merged", Merge)
    monkeypatch.setattr(runs, "write", write_with_level)
    return counts


class Machine:
    """An index and its model. Each method named in STEPS or REWRITES moves both."""

    def __init__(self, path, config, seed, reached):
        self.db = lshdb.open(path, create=True, config=config)
        self.model, self.rng, self.reached = Model(), random.Random(seed), reached
        self.past = self.db.snapshot(), Model()

    def pick(self, weights):
        [name] = self.rng.choices(list(weights), weights.values())
        self.reached[name] += 1
        return name

    def spelt(self, value):
        """The value, now and then in another type."""
        respelt = isinstance(value, int) and self.rng.random() < 0.2
        return self.rng.choice([str(value), identity(value)]) if respelt else value

    def key(self):
        return self.spelt(self.rng.choice(KEYS))

    def elements(self, most):
        chosen = self.rng.choices(UNIVERSE, k=int((most + 1) * self.rng.random() ** 2))
        chosen += self.rng.choice(TIES)[: self.rng.randint(0, 2)]
        return [self.spelt(element) for element in chosen]

    def held(self, key):
        """Some of the set's elements, and often one of a tie."""
        members = sorted(self.model.sets.get(identity(key), {}))
        tied = [e for tie in TIES for e in tie if identity(e) in members]
        count = min(len(members), self.rng.choice([0, 1, 1, 3, 20]))
        return self.rng.sample(members, count) + self.rng.sample(tied, min(len(tied), 1))

    def item(self):
        meta = self.rng.choice(METAS)
        return self.key(), self.elements(40), meta

    def keys(self):
        return [self.key() for _ in range(self.rng.randint(0, 3))]

    def near_copies(self, count):
        """Items that often resemble a stored set, or an earlier one of them."""
        items = []
        for _ in range(count):
            key, elements, meta = self.item()
            originals = [members for _, members, _ in (*items, *self.model.items()[:3])]
            if originals and self.rng.random() < 0.6:
                elements = [*sorted(self.rng.choice(originals), key=identity), *elements[:1]]
            items.append((key, elements, meta))
        return items

    def options(self, verb):
        where = self.rng.choice([None, self.rng.choice(FILTERS)])
        if verb.endswith("_if_new"):
            metric = self.rng.choice(["jaccard", self.rng.choice(METRICS)])
            return {"metric": metric, "threshold": self.rng.choice([0.5, 0.8, 1]), "where": where}
        return {"where": where} if verb == "delete_many" else {}

    def arguments(self, verb):
        key = self.key()
        return {
            "put": self.item,
            "put_if_new": lambda: self.near_copies(1)[0],
            "put_many_if_new": lambda: [self.near_copies(self.rng.randint(0, 8))],
            "set_meta": lambda: [key, self.rng.choice(METAS)],
            "delete_many": lambda: [self.keys()],
            "put_many": lambda: [[self.item() for _ in range(self.rng.randint(0, 5))]],
            "delete": lambda: [key],
            "add": lambda: [key, self.elements(12)],
            "discard": lambda: [key, self.held(key) + self.elements(2)],
            "add_feature": lambda: [self.rng.choice(UNIVERSE), [self.key() for _ in range(4)]],
            "drop_features": lambda: [self.elements(4)],
        }[verb]()

    def write(self, target=None):
        target, verb = self.db if target is None else target, self.pick(WRITES)
        arguments, before = self.arguments(verb), self.model.copy()
        options, meta = self.options(verb), {"meta": arguments[2]} if len(arguments) == 3 else {}
        if verb.endswith("_if_new") and not target.config.postings:
            return  # bands may miss a copy that the model finds
        if verb == "delete_many" and options["where"] and self.rng.random() < 0.5:
            arguments = []
        if verb == "set_meta" and identity(arguments[0]) not in self.model.keys:
            with pytest.raises(lshdb.MissingKeyError):
                target.set_meta(*arguments)
            return
        result = getattr(target, verb)(*arguments[:2], **meta, **options)
        assert result == getattr(self.model, verb)(*arguments, **options)
        self.reached["copy stopped"] += verb == "put_many_if_new" and any(result)
        if verb in ("add", "discard", "add_feature", "drop_features"):
            for name, old in before.sets.items():
                self.note_update(set(old), set(self.model.sets[name]))

    def note_update(self, old, new):
        config, hasher = self.db.config, self.db.hasher
        buffered = [len(members) >= max(1, config.buffer_from) for members in (old, new)]
        self.reached["buffers begun"] += buffered == [False, True]
        self.reached["buffers ended"] += buffered == [True, False]
        if old and new and config.alsh and config.padding == "classes":
            climb = (len(new) - 1).bit_length() - (len(old) - 1).bit_length()
            self.reached["class up"] += climb > 0
            self.reached["class down"] += climb < 0
        for tie in TIES if all(buffered) else ():
            held = [len(members & set(map(identity, tie))) for members in (old, new)]
            if sorted(held) == [1, 2] and np.any(hasher.signature(tie) == hasher.signature(new)):
                self.reached[f"tied minimum {'joined' if held[0] == 1 else 'parted'}"] += 1

    def several_writes(self, tx):
        for _ in range(self.rng.randint(0, 8)):
            self.write(tx)
            if self.rng.random() < 0.15:  # not always: a search writes out what is pending
                self.compare(tx, self.model)

    def commit(self):
        with self.db.transaction() as tx:
            self.several_writes(tx)

    def rollback(self):
        before = self.model.copy()
        with pytest.raises(ZeroDivisionError), self.db.transaction() as tx:
            self.several_writes(tx)
            raise ZeroDivisionError
        self.model = before

    def snapshot(self):
        self.compare(*self.past)
        self.past[0].close()
        self.past = self.db.snapshot(), self.model.copy()

    def reopen(self):
        self.compare(*self.past)
        self.db.close()
        self.db = lshdb.open(self.db.path)
        self.past = self.db.snapshot(), self.model.copy()

    def compact(self):
        self.db.compact()
        assert all(table.runs <= 1 for table in self.db.stats().tables.values())

    def reindex(self):
        names = self.rng.sample(list(SETTINGS), 3)
        config = replace(self.db.config, **{n: self.rng.choice(SETTINGS[n]) for n in names})
        self.db.reindex(config)
        assert self.db.config == config

    def compare(self, reader, model):
        config, hasher, stats = reader.config, reader.hasher, reader.stats()
        assert list(reader) == list(model)
        assert len(reader) == stats.sets == len(model)
        assert stats.elements == sum(map(len, model.sets.values()))
        if config.keep_elements:
            assert contents(reader) == contents(model)
        for key in model:
            assert reader.signature(key).tolist() == hasher.signature(model.get(key)).tolist()
        self.reached["stored buffers"] += stats.tables["signatures"].entries
        with reader._view() as view:
            self.reached.update(tombstones=view.state.tombstones, log=len(view.state.log))
        self.reached["fault"] = max(self.reached["fault"], stats.faults)

        query = self.held(self.key()) + self.elements(10)
        options = {
            "k": self.rng.choice([None, None, 1, 3]),
            "metric": self.rng.choice(METRICS),
            "threshold": self.rng.choice([None, 0, 0, 0.25]),
            "where": self.rng.choice([None, self.rng.choice(FILTERS)]),
            "exclude": self.keys(),
        }
        where, keys = options["where"], self.rng.choice([None, self.keys()])
        assert reader.count(where) == model.count(where)
        assert list(reader.records(keys, where=where)) == [
            (key, elements if config.keep_elements else None, meta, text)
            for key, elements, meta, text in model.records(keys, where=where)
        ]
        if config.postings:
            for key in list(model)[-1:]:
                found = reader.neighbors(key, method="exact", **options)
                assert found == model.neighbors(key, **options)
            assert reader.search(query, **options) == model.search(query, **options)
            some = {self.spelt(e): self.rng.choice([0, 0.1, 0.3, 2, 1e-9]) for e in UNIVERSE[::2]}
            weighted = options | {
                "metric": self.rng.choice(WEIGHTED_METRICS),
                "weights": self.rng.choice(["idf", some]),
            }
            assert reader.search(query, **weighted) == model.search(query, **weighted)
        for method in ("minhash", "alsh"):
            if getattr(config, method):
                assert_band_search(reader, model, method, query, **options)

    def run(self, steps):
        for step in range(1, steps + 1):
            # Rewrites come on schedule, so that runs have the time to merge in levels.
            name = self.pick({REWRITES[step // 25 % 2 - 1]: 1} if step % 25 == 0 else STEPS)
            getattr(self, name)()
            self.compare(self.db, self.model)
            if step % 5 == 4:
                assert self.db.check() == []
        assert self.db.check() == []


def test_the_pinned_elements_tie():
    for a, b in TIES:
        first, second = xxh64_intdigest(identity(a)), xxh64_intdigest(identity(b))
        assert first != second
        assert first >> 32 == second >> 32


def explore(path, reached, seeds, steps):
    for seed in seeds:
        machine = Machine(
            path / str(seed), replace(FIRST, keep_elements=seed % 3 != 2), seed, reached
        )
        try:
            machine.run(steps)
        finally:
            machine.db.close()
    assert {*WRITES, *STEPS, *REWRITES, *MILESTONES, "tombstones", "log"} - set(+reached) == set()


def test_the_index_follows_the_model(both_kernels, tmp_path, reached, rounds):
    explore(tmp_path, reached, [0], rounds(200, 1500))


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_format_follows_the_model(tmp_path, reached, rounds, version):
    with patch.object(generations, "create", partial(generations.create, version=version)):
        machine = Machine(tmp_path / "old", FIRST, version, reached)
    try:
        machine.run(rounds(75, 1000))
        assert machine.db.stats().format == version
    finally:
        machine.db.close()


def test_the_index_follows_the_model_from_other_seeds(tmp_path, reached, rounds):
    explore(tmp_path, reached, range(1, rounds(4, 30)), rounds(150, 500))
