"""Keeps each person's friends as a set while friendships form, and suggests whom to meet next."""

import tempfile

import lshdb

FRIENDSHIPS = [("ann", "bob"), ("ann", "cy"), ("dee", "bob"), ("dee", "cy"), ("eli", "cy")]

with tempfile.TemporaryDirectory() as folder, lshdb.open(folder, create=True) as db:
    with db.transaction() as tx:
        for one, other in FRIENDSHIPS:
            tx.add(one, {other})
            tx.add(other, {one})

    friends = db.get("ann")
    for hit in db.search(friends, metric="jaccard"):
        if hit.key != "ann" and hit.key not in friends:
            print(f"ann and {hit.key} have {hit.overlap} in common")
