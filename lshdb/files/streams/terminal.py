"""Makes text safe to show on a terminal, which would obey the control characters in it."""

import re

UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""Control characters, those that reorder text, and surrogates, which cannot be encoded."""


def printable(text: str) -> str:
    """Returns the text with Python escapes for the characters that could control a terminal."""
    return UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def printable_line(line: bytes) -> str:
    """Returns a line of a file as `printable` text, but with its tabs and its line end."""
    text = line.decode(errors="backslashreplace")
    bare = text.removesuffix("\n").removesuffix("\r")
    return "\t".join(map(printable, bare.split("\t"))) + ("\n" if bare != text else "")
