"""Drops the copies from a list of records, and finds each survivor in a supplier's catalogue."""

import lshdb

OURS = [
    {"title": "Steel kettle, 1.7 litres"},
    {"title": "steel kettle 1.7 litres"},
    {"title": "Oak chopping board"},
]
THEIRS = [
    {"sku": "B-12", "title": "Chopping board (oak)"},
    {"sku": "K-40", "title": "Kettle 1.7 litres, steel"},
]

distinct = lshdb.dedup(OURS).kept
for row in lshdb.match(distinct, THEIRS, on="title"):
    print(row["left_title"], "is", row["right_sku"])
