"""The oracle: an index as a plain dict of sets, searched by brute force in exact fractions."""

import math
import operator
from datetime import date, datetime, timedelta
from fractions import Fraction
from itertools import combinations

import pytest

import lshdb

METRICS = ("containment", "coverage", "jaccard", "cosine", "overlap")
WEIGHTED_METRICS = ("containment", "cosine", "overlap")
METHODS = ("exact", "minhash", "alsh")


class AnyOf(lshdb.AnyOf):
    """Keeps its values where the model can see them."""

    def __init__(self, values):
        super().__init__(values)
        self.given = values


class Range(lshdb.Range):
    def __init__(self, **bounds):
        super().__init__(**bounds)
        self.given = bounds


class Has(lshdb.Has):
    def __init__(self, item):
        super().__init__(item)
        self.given = item


class Not(lshdb.Not):
    def __init__(self, condition):
        super().__init__(condition)
        self.given = condition


def identity(value):
    """A value is its bytes: 7, "7" and b"7" are one."""
    return value if isinstance(value, bytes) else str(value).encode()


def merit(metric, overlap, query, size):
    """The score as a fraction; for cosine its square, which orders sets alike."""
    if not overlap:
        return Fraction(0)
    if metric == "cosine":
        return Fraction(overlap**2, query * size)
    union = query + size - overlap
    divisor = {"containment": query, "coverage": size, "jaccard": union, "overlap": 1}[metric]
    return Fraction(overlap, divisor)


def weighted_merit(metric, weight):
    """For a query whose elements have these weights. Sums are rounded once, as is containment."""
    whole, squares = math.fsum(weight.values()), sum(Fraction(w) ** 2 for w in weight.values())

    def merit(shared, size):
        total = math.fsum(weight[element] for element in shared)
        if metric == "cosine":
            return total and Fraction(total) ** 2 / size / squares
        return total and Fraction(total / whole if metric == "containment" else total)

    return merit


def least_merit(metric, threshold):
    """What the caller meant: 0.7 is 7/10, and 2 / 3 is two thirds."""
    meant = Fraction(threshold or 0).limit_denominator(10**6)
    return meant**2 if metric == "cosine" else meant


def score(metric, value):
    """What a reported score must equal. Only a square root may be off, in its last digits."""
    return pytest.approx(math.sqrt(value), rel=1e-14) if metric == "cosine" else float(value)


class Model:
    """Has the verbs of `lshdb.Index`, and returns what they must."""

    def __init__(self, items=()):
        # All by the key's identity. A dict keeps the order in which keys were first stored.
        self.keys, self.sets, self.metas = {}, {}, {}
        self.put_many(items)

    def copy(self):
        return Model(self.items())

    def items(self):
        return [(key, self.get(key), self.meta(key)) for key in self]

    def __iter__(self):
        return iter(self.keys.values())

    def __len__(self):
        return len(self.keys)

    def get(self, key):
        return frozenset(self.sets[identity(key)].values())

    def meta(self, key):
        return self.metas[identity(key)]

    def put(self, key, elements, meta=None):
        name = identity(key)
        self.keys[name], self.sets[name], self.metas[name] = key, {}, meta
        self.add(key, elements)

    def put_many(self, items):
        return len([self.put(*item) for item in items])

    def put_if_new(self, key, elements, meta=None, *, threshold=0.8, metric="jaccard", where=None):
        hits = self.search(elements, 1, metric=metric, threshold=threshold, where=where)
        return hits[0] if hits else self.put(key, elements, meta)

    def put_many_if_new(self, items, **options):
        return [self.put_if_new(*item, **options) for item in items]

    def set_meta(self, key, meta):
        self.metas[identity(self.keys[identity(key)])] = meta

    def delete_many(self, keys=None, *, where=None):
        return sum(self.delete(key) for key, *_ in self.records(keys, where=where))

    def count(self, where=None):
        return len(self.passing(where))

    def records(self, keys=None, *, where=None):
        names = dict.fromkeys(map(identity, self if keys is None else keys))
        stored = [self.keys[name] for name in names if name in self.keys]
        records = [(key, self.get(key), self.meta(key), None) for key in stored]
        return [record for record in records if _passes(where, record[0], record[2])]

    def neighbors(self, key, k=None, *, metric="jaccard", exclude=(), **options):
        return self.search(self.get(key), k, metric=metric, exclude=[key, *exclude], **options)

    def delete(self, key):
        name = identity(key)
        if name not in self.keys:
            return False
        del self.keys[name], self.sets[name], self.metas[name]
        return True

    def add(self, key, elements):
        if identity(key) not in self.keys:
            self.put(key, ())
        members = self.sets[identity(key)]
        before = len(members)
        for element in elements:
            members.setdefault(identity(element), element)
        return len(members) - before

    def discard(self, key, elements):
        members = self.sets.get(identity(key), {})
        return sum(members.pop(identity(element), None) is not None for element in elements)

    def add_feature(self, element, keys):
        return sum(self.add(key, [element]) for key in keys)

    def drop_features(self, elements):
        return sum(self.discard(key, elements) > 0 for key in self)

    def search(
        self,
        elements,
        k=None,
        *,
        metric="containment",
        threshold=None,
        where=None,
        weights=None,
        exclude=(),
    ):
        """Tuples that compare equal to the right hits."""
        query, least = set(map(identity, elements)), least_merit(metric, threshold)
        weight, excluded = self.weights(query, weights), set(map(identity, exclude))
        weighted, found = weight and weighted_merit(metric, weight), []
        for name, members in self.sets.items():
            key, shared = self.keys[name], members.keys() & query
            if shared and name not in excluded and _passes(where, key, self.metas[name]):
                if weight is None:
                    value = merit(metric, len(shared), len(query), len(members))
                else:
                    value = weighted(shared, len(members))
                if value and (value >= least or (weight and float(value) == float(least))):
                    found.append((value, key, len(shared), len(members)))
        found.sort(key=lambda match: match[0], reverse=True)  # stable, so ties stay in order
        best = found[: 10 if k is None and threshold is None else k]
        return [(key, score(metric, value), *counts) for value, key, *counts in best]

    def passing(self, where):
        """The keys of the sets that pass a filter."""
        return [key for key in self if _passes(where, key, self.meta(key))]

    def weights(self, query, weights):
        if weights == "idf":
            holders = {e: sum(e in members for members in self.sets.values()) for e in query}
            return {e: math.log((1 + len(self)) / (1 + holders[e])) + 1 for e in query}
        if weights is not None:
            given = {identity(element): weight for element, weight in weights.items()}
            return {element: given.get(element, 1) for element in query}
        return None

    def merit(self, a, b, metric="jaccard"):
        query, members = self.sets[identity(a)], self.sets[identity(b)]
        return merit(metric, len(query.keys() & members.keys()), len(query), len(members))

    def similarity(self, a, b, metric="jaccard"):
        return score(metric, self.merit(a, b, metric))

    def pairs(self, threshold, metric="jaccard"):
        """Scores by pair. The first key scores higher as the query, or else was stored first."""
        least, found = least_merit(metric, threshold), {}
        for a, b in combinations(self, 2):
            if forth := self.merit(a, b, metric):
                back = self.merit(b, a, metric)
                if max(forth, back) >= least:
                    found[(b, a) if back > forth else (a, b)] = score(metric, max(forth, back))
        return found

    def clusters(self, pairs):
        groups = {key: {key} for key in self}
        for a, b in pairs:
            joined = groups[a] | groups[b]
            groups.update(dict.fromkeys(joined, joined))
        ordered = {key: [other for other in self if other in groups[key]] for key in self}
        return [group for key, group in ordered.items() if len(group) > 1 and group[0] == key]

    def duplicates(self, pairs):
        """For each dropped key, the first kept one that it pairs with, and their score."""
        kept, dropped = [], {}
        for key in self:
            original = next((other for other in kept if (other, key) in pairs), None)
            if original is None:
                kept.append(key)
            else:
                dropped[key] = original, pairs[original, key]
        return dropped


def _passes(where, key, meta):
    if callable(where):
        return where(key, meta)
    return all(_meets(test, (meta or {}).get(field, ...)) for field, test in (where or {}).items())


COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def ordered(value):
    """A time as the span since the year 1 in UTC, and any other value as it is."""
    if isinstance(value, datetime):
        return value.replace(tzinfo=None) - datetime.min - (value.utcoffset() or timedelta())
    return value - date.min if isinstance(value, date) else value


def _meets(test, value):
    if isinstance(test, Not):
        return not _meets(test.given, value)
    if isinstance(test, Has):
        return isinstance(value, list) and any(_meets(test.given, item) for item in value)
    if isinstance(test, AnyOf):
        return any(_meets(one, value) for one in test.given)
    if not isinstance(test, Range):
        return ordered(value) == ordered(test)
    try:
        return all(COMPARISONS[name](ordered(value), ordered(b)) for name, b in test.given.items())
    except TypeError:  # Python compares just the kinds that a range does.
        return False


def contents(reader):
    """All that an index or a model holds, in order."""
    return [(key, reader.get(key), reader.meta(key)) for key in reader]


def keys_of(hits):
    return [hit[0] for hit in hits]


def families(rng, count, universe=400, largest=60):
    """Items whose sets are skewed in size and in elements, with copies and near copies."""
    weights = [1 / (rank + 5) for rank in range(universe)]
    sets = []
    for _ in range(count):
        if sets and rng.random() < 0.5:
            members = sorted(rng.choice(sets))
            members = rng.sample(members, max(0, len(members) - rng.choice([0, 0, 1, 2, 5])))
            members += rng.sample(range(universe), rng.choice([0, 0, 1, 3]))
        else:
            members = rng.choices(range(universe), weights, k=int(largest * rng.random() ** 2))
        sets.append(set(members))
    # Neither the keys' order nor their bytes' is the order stored.
    names = rng.sample(range(10 * count), count)
    return [
        (f"s{name}", members, {"group": name % 4, "odd": name % 2 == 1} if name % 5 else None)
        for name, members in zip(names, sets, strict=True)
    ]


def share_a_band(bands, a, b):
    """Whether two signatures agree in all the rows of some band."""
    agree = a.tolist(), b.tolist()
    starts = range(0, bands.rows * bands.count, bands.rows)
    return any(agree[0][i : i + bands.rows] == agree[1][i : i + bands.rows] for i in starts)


def assert_band_search(reader, model, method, query, k=None, **options):
    """Checks a band method's answer against brute force, and returns it.

    For MinHash it is brute force over the sets that collide with the query, of which there must be
    fewer than the method verifies. ALSH may miss any set by chance, but none with a recall of 1.
    """
    hits = reader.search(query, k, method=method, **options)
    limit = 10 if k is None and options.get("threshold") is None else k
    expected = model.search(query, **options | {"threshold": options.get("threshold") or 0})
    if method == "alsh":
        sure = reader.search(query, k, method=method, recall=1, candidates=10**9, **options)
        assert sure == expected[:limit]
        found = set(keys_of(hits))
        expected = [hit for hit in expected if hit[0] in found]
    else:
        bands, sign = reader.config.minhash, reader.hasher.signature
        signature = sign(query)
        expected = [h for h in expected if share_a_band(bands, signature, sign(model.get(h[0])))]
    assert hits == expected[:limit]
    return hits
