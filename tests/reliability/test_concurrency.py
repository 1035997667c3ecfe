"""Readers, writers and compaction at once.

The invariant spans sets: the purses hold each coin exactly once, and a commit moves some coins and
counts itself.
"""

import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from trials import FORK, Child, checked_contents

import lshdb
from lshdb import recovery
from lshdb.store.engine.environment import Environment

PURSES, COINS = range(20), range(1000)


def audit(view):
    """Checks the invariant through the members, the postings and the bands. Returns the count."""
    held = {purse: view.get(purse) for purse in PURSES}
    assert sorted(coin for coins in held.values() for coin in coins) == list(COINS)
    overlaps = {hit.key: hit.overlap for hit in view.search(COINS, 99, method="exact")}
    assert overlaps == {purse: len(coins) for purse, coins in held.items() if coins}
    fullest = max(held, key=lambda purse: len(held[purse]))
    [hit] = view.search(held[fullest], metric="jaccard", threshold=0.5, method="minhash")
    assert hit.key == fullest
    return view.meta("commits")["count"]


def read(db, acknowledged, stop):
    counts, seen = Counter(), 0
    while not stop.value:
        least = max(seen, *acknowledged)
        with db.snapshot() as view:
            seen = audit(view)
            assert seen >= least, "a snapshot lacks an earlier commit"
            if counts["snapshots"] % 50 == 0:
                time.sleep(0.05)  # it outlives commits, and often its generation
                assert audit(view) == seen
        assert sum(hit.overlap for hit in db.search(COINS, 99)) == len(COINS)
        counts["snapshots"] += 1
    return counts


def write(db, acknowledged, stop, me):
    counts, rng = Counter(), random.Random(me)
    while not stop.value:
        source, target = rng.sample(PURSES, 2)
        with db.transaction() as tx:
            coins = [coin for coin in tx.get(source) if rng.random() < 0.3]
            tx.drop_features(coins) if rng.random() < 0.5 else tx.discard(source, coins)
            kept = tx.get(target)
            if rng.random() < 0.2:
                tx.delete(target)  # so that ids change, and compaction renumbers them
                tx.put(target, kept)
            tx.add(target, coins)
            count = tx.meta("commits")["count"] + 1
            tx.put("commits", [], meta={"count": count})
        acknowledged[me] = count
        counts.update(["commits", f"commits by writer {me}"])
        time.sleep(rng.random() * 0.004)
    return counts


def maintain(db, stop):
    counts = Counter()
    while not stop.value:
        db.compact()
        counts["compactions"] += 1
        time.sleep(0.1)
    return counts


def inspect(db, stop):
    counts = Counter()
    while not stop.value:
        assert db.check() == [] == recovery.check(db.path)
        counts["checks"] += 2
        time.sleep(0.1)
    return counts


def test_a_reader_whose_transaction_id_lags_sees_one_commit(path, monkeypatch):
    """LMDB takes the id first and the root after it, so commits can come between."""

    class Lagging:
        def __init__(self, txn):
            self.get, self.cursor, self.abort, self.id = txn.get, txn.cursor, txn.abort, lambda: 1

    def begin(environment, user, write, begin=Environment.begin):
        if begin(environment, user, write) and not write:
            user.txn = Lagging(user.txn)
        return True

    monkeypatch.setattr(Environment, "begin", begin)
    with lshdb.open(path, create=True) as db:
        for size in (1, 2, 3):
            db.add("k", [size])
            assert db.search([1, 2, 3]) == [("k", size / 3, size, size)]


def test_every_snapshot_keeps_the_invariant(path, rounds):
    seconds = rounds(3, 300)
    acknowledged, stop = FORK.RawArray("q", 2), FORK.RawValue("b")
    with lshdb.open(path, create=True, config=lshdb.Config(buffer_from=60)) as db:
        db.put_many((purse, COINS[purse :: len(PURSES)]) for purse in PURSES)
        db.put("commits", [], meta={"count": 0})

    def process(send, *jobs):
        """Each job is a thread, and all share one Index."""
        with lshdb.open(path) as db, ThreadPoolExecutor(len(jobs)) as pool:
            futures = [pool.submit(job, db, *arguments) for job, *arguments in jobs]
            for future in futures:
                future.add_done_callback(lambda _: setattr(stop, "value", 1))
            return sum((future.result() for future in futures), Counter())

    reader = (read, acknowledged, stop)
    processes = [
        *[[reader]] * 4,
        [(write, acknowledged, stop, 0), reader, reader],
        [(write, acknowledged, stop, 1)],
        [(maintain, stop), reader],
        [(inspect, stop)],
    ]
    with ExitStack() as stack:
        children = [stack.enter_context(Child(process, *jobs)) for jobs in processes]
        end = time.monotonic() + seconds
        while not stop.value and (time.monotonic() < end or min(acknowledged) == 0):
            time.sleep(0.05)
        stop.value = 1
        counts = sum((child.receive() for child in children), Counter())
    assert checked_contents(path)["commits"][1] == {"count": counts["commits"]}
    assert counts["compactions"] and counts["snapshots"]
    print(f"\n{seconds} s of concurrency: {dict(counts)}")
