"""Finds the document that a passage was taken from, however long the document is."""

import tempfile

import lshdb

DOCUMENTS = {
    "minutes": "The committee met on Monday. It approved the new budget, and then went home.",
    "forecast": "Rain will reach the coast on Monday, and clear from the west by evening.",
    "recipe": "Fold the flour into the eggs, and bake until the top springs back.",
}

with tempfile.TemporaryDirectory() as folder, lshdb.open(folder, create=True) as db:
    db.put_many(texts=DOCUMENTS)

    # The default score is containment: the share of the query's shingles that a document has.
    for hit in db.search(text="it approved the new budget, they say", threshold=0.5):
        print(f"{hit.key} has {hit.score:.0%} of the passage: {db.text(hit.key)}")
