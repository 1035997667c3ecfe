"""What the rest of the package may ask about the file formats as a whole."""

from lshdb.files.formats import arrow, delimited, jsons
from lshdb.files.sniff.container import DATABASES, WORKBOOKS


def data_suffixes() -> tuple[str, ...]:
    """Returns the extensions that mark a file in a folder as a table."""
    return (*delimited.SUFFIXES, *jsons.SUFFIXES, *arrow.SUFFIXES, *WORKBOOKS, *DATABASES)
