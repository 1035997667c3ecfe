"""python -m benchmarks.papers DATA_DIR [EXPERIMENT...] [--plots DIR]

DATA_DIR holds docword.kos.txt.gz, facebook_combined.txt.gz, news20.jsonl.gz and mnist.jsonl.gz.
Experiments whose names end in "-time" want an idle machine; the others give the same figures on
every run.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.papers import asymmetric, bits, buffered, feature_hashing, lift_drop
from benchmarks.papers.report import Report

EXPERIMENTS = {
    "lift-drop-error": lift_drop.error,
    "lift-drop-time": lift_drop.time,
    "features-error": feature_hashing.error,
    "features-time": feature_hashing.time,
    "bits-error": bits.error,
    "bits-time": bits.time,
    "buffered-time": buffered.time,
    "buffered-faults": buffered.faults,
    "buffered-error": buffered.error,
    "buffered-pairs": buffered.pairs,
    "ranking": asymmetric.ranking,
    "buckets-news20": partial(asymmetric.buckets, name="news20"),
    "buckets-mnist": partial(asymmetric.buckets, name="mnist"),
}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--plots", type=Path, metavar="DIR", help="write papers-*.png here")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {min(unknown)!r}; choose from {', '.join(EXPERIMENTS)}")
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a directory")
    for name in arguments.names or EXPERIMENTS:
        print(f"\n## {name}", flush=True)
        EXPERIMENTS[name](arguments.data, Report(arguments.plots))


if __name__ == "__main__":
    main()
