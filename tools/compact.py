#!/usr/bin/env python3
"""The same as `lshdb compact`; see its --help."""

import sys

from lshdb.cli import main

if __name__ == "__main__":
    main(["compact", *sys.argv[1:]])
