"""Changes two sets in one transaction, while a snapshot goes on seeing them as they were."""

import tempfile

import lshdb

with tempfile.TemporaryDirectory() as folder, lshdb.open(folder, create=True) as db:
    db.put_many({"ann": {"tea", "milk", "jam"}, "bob": {"eggs"}})

    with db.snapshot() as before:
        # The end of the block commits both changes. An exception inside it would undo both.
        with db.transaction() as tx:
            tx.discard("ann", {"jam"})
            tx.add("bob", {"jam"})

        print("jam was with", before.search({"jam"})[0].key)
        print("jam is with", db.search({"jam"})[0].key)
