"""Storing only the texts that are new: `put_many_if_new` beside datasketch's query-then-insert.

    python -m benchmarks.new_sets TEXTS.jsonl

Nine tenths of the posts are the file's first texts of 20 words or more. The rest are copies of
earlier ones, half of them with a word added. Both sides begin with the texts, and compare runs of
three words at Jaccard 0.8. datasketch works in memory, and lshdb in a default index on disk.
"""

import argparse
import json
import random
import re
import tempfile
import time
from itertools import islice
from pathlib import Path

from datasketch import MinHash, MinHashLSH

import lshdb
from benchmarks.timing import print_table

THRESHOLD = 0.8
WORD = re.compile(r"\w+")


def posts_from(path, count):
    rng, posts = random.Random(0), []
    with path.open(encoding="utf-8") as lines:
        texts = (json.loads(line)["text"] for line in lines)
        long_enough = (text for text in texts if len(text.split()) >= 20)
        for text in islice(long_enough, count * 9 // 10):
            posts.append(text)
            if len(posts) % 10 == 9:
                posts.append(rng.choice(posts) + rng.choice(["", " reposted"]))
    return posts


def shingles(text):
    words = WORD.findall(text.lower())
    return [" ".join(run).encode() for run in zip(words, words[1:], words[2:], strict=False)]


def with_datasketch(posts):
    """Returns how many posts it stored. `generator` is its fastest way to make many sketches."""
    index, stored = MinHashLSH(threshold=THRESHOLD, num_perm=128), 0
    for key, sketch in enumerate(MinHash.generator(map(shingles, posts), num_perm=128)):
        if not index.query(sketch):
            index.insert(key, sketch, check_duplication=False)
            stored += 1
    return stored


def in_batches(size):
    """Returns a contender that offers the posts to a new index, so many in each call."""

    def store(posts):
        with tempfile.TemporaryDirectory() as folder, lshdb.open(folder, create=True) as db:
            for start in range(0, len(posts), size):
                batch = enumerate(posts[start : start + size], start)
                db.put_many_if_new(texts=batch, threshold=THRESHOLD)
            return len(db)

    return store


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path)
    parser.add_argument("--count", type=int, default=100_000)
    arguments = parser.parse_args()
    posts = posts_from(arguments.texts, arguments.count)
    contenders = {
        "datasketch": with_datasketch,
        "lshdb, one call": in_batches(len(posts)),
        "lshdb, ten calls": in_batches(len(posts) // 10),
    }
    rows = []
    for name, store in contenders.items():
        start = time.perf_counter()
        stored = store(posts)
        rows.append([name, f"{time.perf_counter() - start:.2f}", f"{stored:,}"])
    print_table([f"{len(posts):,} posts", "Seconds", "Stored"], rows)


if __name__ == "__main__":
    main()
