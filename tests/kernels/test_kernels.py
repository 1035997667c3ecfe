"""The compiled kernels against their NumPy references, and both against plain Python."""

import random
from bisect import bisect_left
from collections import Counter

import numpy as np
import pytest
import xxhash

from lshdb.errors import CorruptError
from lshdb.kernels import _core as core
from lshdb.kernels import layout, reference
from lshdb.kernels.layout import ENTRY, LAST_KEY, REMOVED, U32, U64
from lshdb.kernels.sources import HASHES
from lshdb.kernels.values import encode
from lshdb.sketch.family import HashFamily
from lshdb.store.engine.keyspace import damage, seal

VALUES = ["", "é", "日本語", b"\xff\x00", 0, -1, 7, "7", b"7", 2**63, -(2**63), 10**30, np.int8(-3)]


@pytest.fixture(params=core.INSTRUCTION_SETS)
def instruction_set(request):
    core.use_instruction_set(request.param)
    yield
    core.use_instruction_set(core.INSTRUCTION_SETS[-1])


def random_hashes(rng, count):
    return rng.integers(0, 2**64, count, dtype=U64)


def random_entries(rng, ids, count, removals=0.1):
    """A few long lists and many short ones."""
    keys = random_hashes(rng, 500) << np.uint64(rng.choice([0, 24]))
    entries = np.empty(count, ENTRY)
    entries["key"] = keys[np.minimum(rng.zipf(1.3, count), 500) - 1]
    entries["id"] = (rng.random(count) ** 3 * ids).astype(U32)
    entries["id"][rng.random(count) < removals] += REMOVED
    return entries


def test_hashes_are_xxh64_at_every_length(instruction_set):
    data = [random.Random(size).randbytes(size) for size in range(140)]
    assert core.hash_elements(data).tolist() == [xxhash.xxh64_intdigest(item) for item in data]


def test_values_hash_and_sort_alike():
    elements = [*VALUES, "x" * 5000, *map(str, range(300))]
    assert core.hash_elements(elements).tolist() == reference.hash_elements(elements).tolist()
    assert core.hash_set(elements).tolist() == reference.hash_set(elements).tolist()
    hashes, ordered = core.sort_set(elements)
    assert ordered == reference.sort_set(elements)[1]
    assert 7 in ordered and "7" not in ordered
    assert hashes.tolist() == core.hash_elements(ordered).tolist()


class Records:
    """As much of an LMDB transaction, and of its cursor, as a `Tree` uses."""

    def __init__(self, records):
        self.stored = {key: seal(key, value) for key, value in records}
        self.get, self.keys = self.stored.get, sorted(self.stored)

    def cursor(self):
        return self

    def set_range(self, key):
        self.at = bisect_left(self.keys, key)
        return self.at < len(self.keys)

    def item(self):
        return self.keys[self.at], self.stored[self.keys[self.at]]


def chunk_records(sets):
    sources = [bytes([HASHES]) + hashes.tobytes() for hashes in sets]
    _, chunks, owners, bounds = core.pack_sources(sources, False, 100)
    return Records(zip(core.record_keys(ord("m"), owners, bounds), chunks, strict=True))


def verified(kernels, records, query, sizes, metric=layout.OVERLAP, threshold=0):
    candidates = np.array([(0, id, 1, size) for id, size in sizes.items()], layout.MATCH)
    tree = kernels.Tree(records, damage)
    return kernels.verify(tree, ord("m"), query, candidates, metric, threshold).tolist()


def test_overlaps_add_up_over_chunks_and_give_scores():
    stored = [range(690, 2000), [], range(500), [1], range(600, 1100), range(400, 450)]
    records, query = chunk_records(map(core.hash_set, stored)), core.hash_set(range(400, 700))
    sizes = {id: len(stored[id]) for id in (4, 3, 2, 0, 1, 5)}
    best = [(1, 5, 50, 50), (0.2, 2, 100, 500), (0.2, 4, 100, 500), (10 / 1310, 0, 10, 1310)]
    for kernels in (core, reference):
        assert verified(kernels, records, query, sizes, layout.COVERAGE, 0) == best
        assert verified(kernels, records, query, sizes, layout.COVERAGE, 0.2) == best[:3]
        with pytest.raises(CorruptError, match="do not add up"):
            verified(kernels, records, query, {2: 501})


def test_verifying_needs_no_luck_with_the_hashes():
    rng = np.random.default_rng(0)
    crowded = np.r_[np.arange(60, dtype=U64), LAST_KEY - np.arange(60, dtype=U64)[::-1]]
    for share in (0.01, 0.1, 0.5, 1):
        query, *sets = (crowded[rng.random(120) < odds] for odds in (share, 0.1, 0.5, 1))
        records, sizes = chunk_records(sets), dict(enumerate(map(len, sets)))
        assert verified(core, records, query, sizes) == verified(reference, records, query, sizes)


def test_keys_are_read_by_number():
    records = Records((b"n\0\0\1%c" % i, b"%c%b" % encode(v)[::-1]) for i, v in enumerate(VALUES))
    for kernels in (core, reference):
        tree = kernels.Tree(records, damage)
        assert kernels.read_keys(tree, ord("n"), range(256, 256 + len(VALUES))) == VALUES
        with pytest.raises(CorruptError, match="missing"):
            kernels.read_keys(tree, ord("n"), [1])


def test_batches_of_signatures_agree():
    functions, sets = HashFamily(70, 3).functions, [range(size) for size in range(100)]
    expected = [core.signature(functions, core.hash_set(elements)).tolist() for elements in sets]
    for kernels in (core, reference):
        assert kernels.signatures(functions, sets).tolist() == expected
        assert kernels.signatures(functions, (list(s) for s in sets)).tolist() == expected
        assert kernels.signatures(functions, []).shape == (0, 70)


@pytest.mark.parametrize("k", [1, 63, 64, 200])
def test_signatures_are_the_minima(instruction_set, k):
    functions = HashFamily(k, 5).functions
    hashes = random_hashes(np.random.default_rng(k), 77)
    expected = [
        min((a * (x >> 32) + b) % 2**32 for x in hashes.tolist())
        for a, b in functions[:2].T.tolist()
    ]
    for kernels in (core, reference):
        assert kernels.signature(functions, hashes).tolist() == expected
        assert kernels.signature(functions, hashes[:0]).tolist() == [2**32 - 1] * k


@pytest.mark.parametrize("padding", [0, 1, 37, 1000, 2**31])
def test_band_keys_agree(padding):
    functions, rng = HashFamily(130, 1).functions, np.random.default_rng(padding)
    for size in (1, 40, 3000):
        signature = core.signature(functions, random_hashes(rng, size))
        wins = core.padding_wins(functions, signature, padding)
        assert wins.tolist() == reference.padding_wins(functions, signature, padding).tolist()
        for rows, count in ((1, 130), (4, 32), (3, 1)):
            keys = core.band_keys(functions, signature, rows, count, padding).tolist()
            assert keys == reference.band_keys(functions, signature, rows, count, padding).tolist()
            assert keys == sorted(set(keys))


@pytest.mark.parametrize("depth", [1, 3, 8])
def test_buffers_keep_the_three_invariants_through_ties(instruction_set, depth):
    family, rng = HashFamily(40, 2), np.random.default_rng(depth)
    # Forty elements with ten high halves: every hash value is tied.
    universe = np.repeat(random_hashes(rng, 10) << 32, 4) | np.arange(40, dtype=U64)
    states, members, faults = {core: None, reference: None}, set(), 0
    for step in range(200):
        element, insert = rng.choice(universe, 1), bool(rng.random() < (step % 100 < 50) * 0.9)
        (members.add if insert else members.discard)(int(element[0]))
        everything = np.array(sorted(members), U64)
        for kernels, state in states.items():
            flags = np.array([insert])
            if (
                state is None
                or kernels.update_buffers(family.functions, state, element, flags) == 0
            ):
                states[kernels], faults = family.new_buffers(depth), faults + (state is not None)
                flags = np.ones(len(members), bool)
                kernels.update_buffers(family.functions, states[kernels], everything, flags)
        assert (states[core] == states[reference]).all()
        for (a, b, _), row in zip(family.functions.T.tolist(), states[core].tolist(), strict=True):
            pairs = sorted((a * (x >> 32) + b) % 2**32 << 32 | x % 2**32 for x in members)
            buffer = [pair for pair in row[1:] if pair != layout.EMPTY_SLOT]
            assert buffer == [pair for pair in pairs if pair <= row[0]]
            assert bool(buffer) == bool(members)
    assert faults


@pytest.mark.parametrize("count", [0, 1, 20, 30_000])
def test_sorting_cancels_like_a_counter(count):
    entries = random_entries(np.random.default_rng(count), 300, count, removals=0.4)
    balance = Counter()
    for key, id in entries.tolist():
        balance[key, id % REMOVED] += -1 if id >= REMOVED else 1
    expected = sorted(
        (key, id + REMOVED * (n < 0)) for (key, id), n in balance.items() for _ in range(abs(n))
    )
    for kernels in (core, reference):
        assert kernels.sort_entries(entries.copy()).tolist() == expected


@pytest.mark.parametrize("limit", [64, 2000, 32744])
@pytest.mark.parametrize("ids", [100, 5000, 300_000, REMOVED])
@pytest.mark.parametrize("groups", [False, True])
def test_blocks_encode_alike_and_decode_to_their_entries(ids, limit, groups):
    rng = np.random.default_rng(ids)
    entries = random_entries(rng, ids, 20_000 if groups else 60_000)
    if groups:  # mostly short lists of additions, whose keys lie near, far, or on a coarse grid
        short = np.empty(12_000, ENTRY)
        short["id"] = rng.integers(ids, size=len(short))
        keys = random_hashes(rng, 3000) >> rng.choice([0, 0, 0, 30, 52], 3000).astype(U64)
        short["key"] = keys[(rng.random(len(short)) ** 6 * len(keys)).astype(int)]
        entries = np.r_[entries, short]
        entries["key"] <<= np.uint64(24 * (limit == 2000))
    entries = np.unique(entries)
    blocks = core.encode_blocks(entries, limit, groups)
    assert blocks == reference.encode_blocks(entries, limit, groups)
    assert (blocks != core.encode_blocks(entries, limit)) == groups
    low, high = np.sort(entries["key"][[100, -100]]).tolist()
    inside = entries[(entries["key"] >= np.uint64(low)) & (entries["key"] <= np.uint64(high))]
    for kernels in (core, reference):
        data = [block for _, block in blocks]
        assert (kernels.decode_blocks(data, 0, LAST_KEY) == entries).all()
        assert (kernels.decode_blocks(data, low, high) == inside).all()


class Table:
    """Runs held in a dict, for `rank`."""

    def __init__(self, batches, sizes, limit):
        rows = sizes.astype(U32).reshape(-1, layout.SIZES_PER_BLOCK)
        values, self.fences = {b"s": [row.tobytes() for row in rows]}, {}
        for number, entries in enumerate(batches):
            lasts, values[b"r%d" % number] = zip(
                *core.encode_blocks(entries, limit, True), strict=True
            )
            self.fences[b"r%d" % number] = np.array(lasts, U64).tobytes()
        self.size_blocks = len(rows)
        self.records = Records(
            (name + number.to_bytes(4, "big"), block)
            for name, blocks in values.items()
            for number, block in enumerate(blocks)
        )

    def open(self, kernels):
        runs = [kernels.Run(name, f, 0, bytearray(len(f) // 8)) for name, f in self.fences.items()]
        return tuple(runs), kernels.Tree(self.records, damage)

    def rank(self, kernels, *arguments):
        (runs, tree), sizes = self.open(kernels), kernels.Sizes(b"s", self.size_blocks)
        return [matches.tolist() for matches in kernels.rank(runs, sizes, tree, *arguments)]


def table_with_removals(rng, ids, count):
    """The table, and how many ids each key has in the end."""
    added = np.unique(random_entries(rng, ids, count, removals=0))
    gone = rng.random(len(added)) < 0.3
    removed = added[gone]
    removed["id"] += REMOVED
    sizes = np.bincount(added["id"], minlength=ids) + rng.zipf(1.4, ids) % 100_000
    return Table([added, removed], sizes, 3000), added[~gone]


@pytest.mark.parametrize("query_size", [30, 400, 70_000])
def test_ranking_agrees(instruction_set, query_size):
    rng = np.random.default_rng(query_size)
    table, live = table_with_removals(rng, 40_000, 30_000)
    keys, counts = np.unique(live["key"], return_counts=True)
    common = keys[counts.argsort()[5 - query_size :]]
    query = np.sort(np.r_[common, random_hashes(rng, query_size - len(common))])
    skip = rng.random(30_000) < 0.5
    allowed = random_hashes(rng, 625) * (rng.random(625) < 0.5)
    options = [(metric, 7, 0.0) for metric in range(5)] + [(layout.OVERLAP, None, 3.0, skip)]
    options += [(metric, 7, 0.0, None, None, allowed) for metric in range(2)]
    for metric in (layout.CONTAINMENT, layout.COSINE, layout.OVERLAP):
        weights = [rng.random(query_size) ** 4, np.empty(0)]
        options.append((metric, 20, 0.0, skip, weights, allowed))
    for option in options:
        found = table.rank(core, [query, query[:0]], *option)
        assert found == table.rank(reference, [query, query[:0]], *option)
        assert found[0] and not found[1]


@pytest.mark.parametrize("count", [254, 255, 256, 1025, 65_534, 65_535, 65_536])
def test_counters_hold_the_largest_count(instruction_set, count):
    rng = np.random.default_rng(count)
    entries = np.empty(2 * count - 1, ENTRY)
    query = np.sort(random_hashes(rng, count))
    entries["key"], entries["id"] = query.repeat(2)[1:], 900 - np.arange(1, 2 * count) % 2 * 800
    table = Table([np.sort(entries)], np.full(1000, count), 3000)
    for weights in (None, [np.ones(count)]):
        for metric, best in ((layout.OVERLAP, count), (layout.COSINE, 1)):
            found = table.rank(core, [query], metric, 1, 0.0, None, weights)
            assert found == [[(best, 100, count, count)]]


def test_frequencies_and_holders_count_what_is_left(instruction_set):
    rng = np.random.default_rng(0)
    table, live = table_with_removals(rng, 9000, 20_000)
    keys, counts = np.unique(live["key"], return_counts=True)
    asked = rng.choice(np.r_[keys, random_hashes(rng, 50)], 3000)
    held = Counter(live["key"].tolist())
    expected = [held[key] for key in asked.tolist()]
    for kernels in (core, reference):
        runs, tree = table.open(kernels)
        assert kernels.frequencies(runs, tree, asked).tolist() == expected
        for key in keys[counts.argsort()[::-20]]:
            bits = kernels.holders(runs, tree, np.array([key]), 141).view(np.uint8)
            ids = np.flatnonzero(np.unpackbits(bits, bitorder="little"))
            assert ids.tolist() == live["id"][live["key"] == key].tolist()


def outcome(function, *arguments):
    try:
        result = function(*arguments)
    except CorruptError:
        return "damaged"
    return result.tolist() if isinstance(result, np.ndarray) else result


def mangled(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        data[rng.randrange(min(len(data), rng.choice([20, 200, 10**6])))] = rng.randrange(256)
    return bytes(data[: rng.choice([len(data), len(data), rng.randrange(len(data))])])


def test_mangled_blocks_raise_or_decode_alike(rounds):
    rng = random.Random(1)
    entries = np.unique(random_entries(np.random.default_rng(1), 900, 2000))
    table, keys = Table([entries], np.full(1000, 600), 700), np.unique(entries["key"])
    for _ in range(rounds(1000, 200_000)):
        place = rng.choice(table.records.keys[:-1])
        sound = table.records.stored[place]
        table.records.stored[place] = seal(place, block := mangled(rng, sound[:-8]))
        decoded = outcome(core.decode_blocks, [block], 0, LAST_KEY)
        assert decoded == outcome(reference.decode_blocks, [block], 0, LAST_KEY)
        found = outcome(table.rank, core, [keys], layout.JACCARD, 5, 0.0)
        assert found == "damaged" or all(id < 1000 for _, id, _, _ in found[0])
        table.records.stored[place] = sound


@pytest.mark.parametrize("compact", [False, True])
def test_mangled_chunks_raise_or_decode_alike(rounds, compact):
    rng = random.Random(2)
    source = core.element_source([*VALUES, *range(100, 160)])
    (hashes, _), [sound], _, _ = core.pack_sources([source], True, 9000, compact)

    def elements(kernels, chunk):
        source = kernels.unpack_source([chunk], True)
        return kernels.unpack_elements(source), kernels.unpack_source([chunk], False)

    for _ in range(rounds(1000, 100_000)):
        chunk = mangled(rng, sound)
        assert outcome(elements, core, chunk) == outcome(elements, reference, chunk)
        found = outcome(
            verified,
            core,
            Records([(b"m" + bytes(4) + b"\xff" * 8, chunk)]),
            hashes,
            {0: len(hashes)},
        )
        assert found == "damaged" or all(match[2] <= len(hashes) for match in found)
