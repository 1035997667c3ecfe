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
    """Run the command with `args`, or with the process's arguments, and exit."""
    # Batches make many objects and few cycles. And OpenBLAS's idle threads would spin.
    gc.set_threshold(100_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from lshdb.cli.app import run

        code = run(args)
        gc.freeze()  # or the exit collects every module
        sys.exit(code)
    except KeyboardInterrupt:
        sys.exit(130)
