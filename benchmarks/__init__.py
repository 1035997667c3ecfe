"""Benchmarks; docs/benchmarks.md says how to run them."""

import os

# One thread for the peers that would take more. Set before they are imported.
for _name in ("RAYON_NUM_THREADS", "LANCE_CPU_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
