"""`lshdb pairs`, `clusters` and `dedup` on an index, against brute force."""

import itertools


def jaccard(a, b):
    return len(a & b) / len(a | b)


def keys(result):
    return [row["key"] for row in result.rows]


def test_pairs_and_clusters_equal_brute_force(sh, families):
    true = {
        frozenset(pair)
        for pair in itertools.combinations(families, 2)
        if jaccard(*map(families.get, pair)) >= 0.8
    }
    found = [frozenset((row["a"], row["b"])) for row in sh("pairs", "db", "--json").rows]
    assert len(found) == len(true) > 100
    assert set(found) == true
    rows = sh("clusters", "db", "--json").rows
    assert {(row["cluster"] - 1, row["key"]) for row in rows} == {
        (int(key.split(".")[0]), key) for key in families
    }


def test_dedup_never_drops_through_a_chain(sh, families):
    rows = sh("dedup", "db", "--threshold", 0.85, "--json").rows
    assert [row["key"] for row in rows] == list(families)
    kept = {row["key"] for row in rows if row["action"] == "keep"}
    assert 20 < len(kept) < 100
    for row in rows:
        if row["key"] not in kept:
            assert row["duplicate_of"] in kept
            assert (
                row["score"] == jaccard(families[row["key"]], families[row["duplicate_of"]]) >= 0.85
            )
    assert all(jaccard(families[a], families[b]) < 0.85 for a, b in itertools.combinations(kept, 2))


def test_dedup_keeps_one_copy_every_empty_set_and_matches_short_texts(sh):
    texts = ["the very same words in a row"] * 3 + ["", "", "Hi there", "hi, there", "hi"]
    sh.load([{"id": n, "text": text} for n, text in enumerate(texts)], "--tokenizer", "word:3")
    assert keys(sh("dedup", "db", "--only", "keep", "--json")) == [0, 3, 4, 5, 7]
