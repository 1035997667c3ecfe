"""The former home of `as_text`, which `lshdb.files.output` now exports."""

from lshdb.files.streams.cells import as_text

__all__ = ["as_text"]
