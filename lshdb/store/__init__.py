"""Storage: the only code that knows LMDB and the bytes in it. See docs/format.md."""
