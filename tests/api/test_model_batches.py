"""The model test again, with texts, loads, merges in place, and an index that migrates midway."""

import re
from dataclasses import replace
from functools import partial

import pytest
from model import AnyOf, Model, identity
from test_model import FIRST, STEPS, Machine, reached  # noqa: F401

import lshdb
from lshdb.files.batches import SetBatch
from lshdb.jobs.load.batching import BatchLoader
from lshdb.store.engine import generations
from lshdb.store.tables import packing, staging, writer

WORDS = [*"abcdefghij", "A", "7", "11", "é" * 70, "+"]
VALUES = [0, -0.0, False, 1, 1.0, True, "1", b"1", None, 0.5, 2**70, 2.0**70, 2**70 + 1, [1]]
MILESTONES = {
    "text edited",
    "text replaced",
    "repeated key",
    "merge left unfinished",
    "merge resumed",
    "tokenizer changed",
}


def shingles(config, text):
    """What the tokenizer must give for these few words."""
    words = re.findall(r"\w+|\+" if config.tokenizer.keep_symbols else r"\w+", text.lower())
    size = min(config.tokenizer.size, len(words))
    return [" ".join(words[i : i + size]) for i in range(len(words) - size + 1)] if words else []


class Texts(Model):
    """A text lasts until its set is replaced or changed."""

    def __init__(self, items=(), texts=()):
        self.texts = {}
        super().__init__(items)
        self.texts = dict(texts)

    def copy(self):
        return Texts(self.items(), self.texts)

    def put(self, key, elements, meta=None, text=None):
        super().put(key, elements, meta)
        self.texts[identity(key)] = text

    def add(self, key, elements):
        return self.edited(key, super().add(key, elements))

    def discard(self, key, elements):
        return self.edited(key, super().discard(key, elements))

    def edited(self, key, count):
        if count:
            self.texts[identity(key)] = None
        return count

    def text(self, key):
        return self.texts[identity(key)]

    def records(self, keys=None, *, where=None):
        found = super().records(keys, where=where)
        return [(key, elements, meta, self.text(key)) for key, elements, meta, _ in found]


class BatchMachine(Machine):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.model = Texts()

    def pick(self, weights):
        return super().pick({**STEPS, "load": 3, "merge_step": 5} if weights is STEPS else weights)

    def item(self):
        meta = {"side": self.rng.choice(VALUES), self.rng.choice([1, True, "x"]): float("inf")}
        return self.key(), self.elements(40), self.rng.choice([None, meta, meta])

    def text_item(self):
        text = ", ".join(self.rng.choices(WORDS, k=int(30 * self.rng.random() ** 2)))
        return self.key(), text, self.item()[2]

    def remember(self, reader, key, text, meta):
        kept = reader.config.keep_elements and reader.stats().format > 1
        self.reached["text replaced"] += bool(key in reader and reader.text(key))
        self.model.put(key, shingles(reader.config, text), meta, text if kept else None)

    def write(self, target=None):
        target, texts = self.db if target is None else target, dict(self.model.texts)
        if self.rng.random() < 0.3:
            items = [self.text_item() for _ in range(self.rng.choice([1, 1, 6]))]
            for item in items:
                self.remember(target, *item)
            assert target.put_many(texts=items) == len(items)
        else:
            super().write(target)
            self.reached["text edited"] += any(texts[n] and not self.model.texts[n] for n in texts)

    def load(self):
        repeats, seen, batches = self.rng.choice(["first", "last", "merge"]), set(), []
        for _ in range(3):
            by_text = self.rng.random() < 0.5
            items = [(self.text_item if by_text else self.item)() for _ in range(4)]
            for key, given, meta in items:
                self.reached["repeated key"] += (again := identity(key) in seen)
                seen.add(identity(key))
                if again and repeats == "merge":
                    self.model.add(key, shingles(self.db.config, given) if by_text else given)
                elif not again or repeats == "last":
                    (partial(self.remember, self.db) if by_text else self.model.put)(
                        key, given, meta
                    )
            keys, given, metas = map(list, zip(*items, strict=True))
            columns = (None, given) if by_text else (given, None)
            batches.append(SetBatch("file", range(4), keys, *columns, metas))
        storing = BatchLoader(pytest.fail, repeats, self.rng.choice([1, 5, 100]))
        storing.write(self.db, batches)
        assert (storing.sets, storing.repeated) == (len(seen), 12 - len(seen))
        if self.rng.random() < 0.3:
            storing.finish(self.db)

    def merge_step(self):
        if self.db.stats().format > 1:
            with self.db.transaction() as tx:
                for table in tx._scheme.tables * 2:
                    with tx._view() as view:
                        self.reached["merge resumed"] += any(
                            r.floor for r in view.state.runs[table]
                        )
                    self.reached["merge left unfinished"] += tx._write(
                        writer.Writer.merge_step, table
                    )

    def compact(self):
        migrates = self.rng.random() < 0.7 or not self.reached["migration"]
        if self.db.stats().format == 1 and migrates:
            self.db.migrate()
            self.reached["migration"] += 1
        super().compact()

    def reindex(self):
        if self.db.stats().format > 1 and self.db.config.keep_elements:
            for key in [key for key in self.model if self.model.text(key) is None]:
                assert self.db.delete(key) == self.model.delete(key)
            if not len(self.db):
                self.db.put("k", text="a b")
                self.remember(self.db, "k", "a b", None)
            size = self.rng.choice([n for n in (1, 2, 3) if n != self.db.config.tokenizer.size])
            cutter = lshdb.Tokenizer(size=size, keep_symbols=self.rng.random() < 0.5)
            self.reached["tokenizer changed"] += len(self.db) and cutter != self.db.config.tokenizer
            self.db.reindex(replace(self.db.config, tokenizer=cutter))
            for key, _, meta in self.model.items():
                self.remember(self.db, key, self.model.text(key), meta)
        super().reindex()

    def compare(self, reader, model):
        super().compare(reader, model)
        assert [reader.text(key) for key in reader] == [model.text(key) for key in model]
        if reader.config.postings:
            one, other = self.rng.sample(VALUES, 2)
            where = self.rng.choice(
                [{"side": one}, {"side": AnyOf([one, other])}, {1.0: float("inf")}]
            )
            text = self.text_item()[1]
            expected = model.search(shingles(reader.config, text), where=where)
            assert reader.search(text=text, where=where) == expected


def explore(path, reached, monkeypatch, seeds, steps):  # noqa: F811
    monkeypatch.setattr(packing, "BATCH_BYTES", 900)
    monkeypatch.setattr(packing, "GROUP_FROM", 30)
    monkeypatch.setattr(staging, "MERGE_BYTES", (700, 700))
    config = replace(FIRST, tokenizer=lshdb.Tokenizer(size=1))
    for seed in seeds:
        with monkeypatch.context() as patch:
            patch.setattr(generations, "create", partial(generations.create, version=1 + seed % 2))
            config = replace(config, keep_elements=seed % 4 != 3)
            machine = BatchMachine(path / str(seed), config, seed, reached)
        try:
            machine.run(steps)
        finally:
            machine.db.close()
    assert MILESTONES - set(+reached) == set()


def test_batches_follow_the_model(both_kernels, tmp_path, reached, monkeypatch, rounds):  # noqa: F811
    explore(tmp_path, reached, monkeypatch, [1], rounds(60, 1000))


def test_batches_follow_the_model_from_other_seeds(tmp_path, reached, monkeypatch, rounds):  # noqa: F811
    explore(tmp_path, reached, monkeypatch, range(2, rounds(6, 30)), rounds(60, 400))
    assert reached["migration"]
