"""The `lshdb` command. Results go to standard output, and all else to standard error.

To keep `--help` quick, no module here loads NumPy, rich or the index's classes on import.
"""

import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

__all__ = ["main"]


def main(args: Sequence[str] | None = None) -> NoReturn:
    """Runs the command with `args`, or with the process's arguments, and exits with its code."""
    # Batches make many objects and few cycles, so frequent garbage collection would be wasted.
    gc.set_threshold(100_000)
    # NumPy would start OpenBLAS's threads, which use processor time even when idle.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from lshdb.cli.app import run

        code = run(args)
        gc.freeze()  # Spares the interpreter a slow collection of every module at exit.
        sys.exit(code)
    except KeyboardInterrupt:
        sys.exit(130)  # `Exit.INTERRUPTED`, whose module may not have been imported yet.
