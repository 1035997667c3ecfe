"""Records that are wrong but pass their checksums, given to every kernel that decodes them.

Each must raise `CorruptError` or return. Under `make sanitize` that shows that it stays in bounds.
"""

import random
from collections import Counter

import numpy as np
import pytest
from test_kernels import Records, Table, mangled, outcome, random_hashes

from lshdb import Tokenizer
from lshdb.kernels import _core as core
from lshdb.kernels import layout, reference
from lshdb.kernels.layout import ENTRY, LAST_KEY, U32
from lshdb.kernels.sources import Ragged
from lshdb.store.engine.keyspace import MEMBERS, damage, seal
from lshdb.tokenizer import text_source

IDS = 70_000  # beyond 16 bits, so that long lists become pages
SOURCES = {
    "narrow codes": core.element_source(f"{n:b}" for n in range(200)),
    "patches": core.element_source(str(n * n) + chr(65 + n % 50) for n in range(200)),
    "a prefix": core.element_source(f"https://example.org/{n}" for n in range(200)),
    "a text in pieces": text_source(Tokenizer(), " ".join(f"{n**5:x}" for n in range(200))),
}


def every_kind_of_list():
    """Returns entries that make a bitmap, pages, groups of one key, and groups of several."""
    rng = np.random.default_rng(0)
    lists = [np.arange(500, 700), *(rng.choice(IDS, n, replace=False) for n in (300, 150, 40, 9))]
    lists += [rng.choice(IDS, n % 3 + 1, replace=False) for n in range(150)]
    keys = random_hashes(rng, len(lists)).tolist()
    pairs = sorted((key, id) for key, ids in zip(keys, lists, strict=True) for id in ids.tolist())
    return np.array(pairs, ENTRY)


def test_mangled_groups_and_pages_are_refused_or_read(rounds):
    rng, entries, refusals = random.Random(0), every_kind_of_list(), Counter()
    table, keys = Table([entries], np.full(IDS, 200), 700), np.unique(entries["key"])
    words, weights = IDS // 64 + 1, np.ones(len(keys))
    allowed = np.full(words, 0x5555_5555_5555_5555, layout.U64)
    readers = {
        "frequencies": lambda *run: core.frequencies(*run, keys),
        "allowed frequencies": lambda *run: core.frequencies(*run, keys, allowed),
        "holders": lambda *run: core.holders(*run, keys, words),
        "range": lambda *run: core.holders_between(*run, 1 << 58, LAST_KEY, words, 99),
        "rank": lambda *_: table.rank(core, [keys], layout.JACCARD, 5, 0.0),
        "weights": lambda *_: table.rank(core, [keys], layout.OVERLAP, 5, 0.0, None, [weights]),
    }
    for _ in range(count := rounds(300, 30_000)):
        place = rng.choice([key for key in table.records.keys if key.startswith(b"r")])
        sound = table.records.stored[place]
        table.records.stored[place] = seal(place, block := mangled(rng, sound[:-8]))
        decoded = outcome(core.decode_blocks, [block], 0, LAST_KEY)
        assert decoded == outcome(reference.decode_blocks, [block], 0, LAST_KEY)
        for name, read in readers.items():
            refusals[name] += outcome(read, *table.open(core)) == "damaged"
        table.records.stored[place] = sound
    assert all(0 < refusals[name] < count for name in readers), refusals


@pytest.mark.parametrize("name", SOURCES)
def test_mangled_members_are_refused_or_read(rounds, name):
    rng, ids, refusals = random.Random(name), np.zeros(1, U32), Counter()
    (hashes, _), chunks, owners, bounds = core.pack_sources([SOURCES[name]], True, 300, True)
    keys = core.record_keys(MEMBERS, owners, bounds)
    candidates = np.array([(0, 0, 0, len(hashes))], layout.MATCH)
    edit = ids, Ragged.of([hashes[::9].copy()]), [core.element_source(range(30))]
    readers = {
        "holds": lambda tree: core.holds(tree, MEMBERS, 0, hashes),
        "read": lambda tree: core.read_sets(tree, MEMBERS, ids),
        "verify": lambda tree: core.verify(tree, MEMBERS, hashes, candidates, layout.OVERLAP, 0),
        "edit": lambda tree: core.edit_chunks(tree, MEMBERS, *edit, True, 300, True),
    }
    for _ in range(count := rounds(150, 15_000)):
        stored, at = list(chunks), rng.randrange(len(chunks))
        stored[at] = mangled(rng, stored[at])
        source = outcome(core.unpack_source, stored, True)
        assert source == outcome(reference.unpack_source, stored, True)
        tree = core.Tree(Records(zip(keys, stored, strict=True)), damage)
        for verb, read in readers.items():
            refusals[verb] += isinstance(outcome(read, tree), str)
    assert all(0 < refusals[verb] < count for verb in readers), refusals
