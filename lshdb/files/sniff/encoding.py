"""Detects the encoding of a text file.

UTF-8, -16 and -32 are recognised by their bytes. Windows-1252 is the only one that is guessed.
"""

import codecs
import re
from contextlib import suppress

from lshdb.files.description import suffix
from lshdb.files.source import Source
from lshdb.files.streams.text import Text
from lshdb.keywords import option

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has an accent here and there; other scripts have whole words of high bytes.
_NOT_WESTERN = re.compile(
    rb"[\xa1-\xff]{4}"
    rb"|(?<![A-Za-z])[\xc0-\xff]{3}(?![A-Za-z])"
    rb"|([\x80-\xff][@-\xff]){5}"  # Two bytes a character.
    rb"|[\x81\x83\x88\x8d\x8f\x90\x9d]"  # Unassigned or unused there, and common in Shift JIS.
)
# Weaker signs. They prevent a guess of Windows-1252, but do not overturn one already made.
_UNLIKELY = re.compile(
    rb"(?<![A-Za-z\x80-\xff])[\xb0-\xff][\xa1-\xff](?![A-Za-z])"  # a word of one wide character
    rb"|[a-z][\x82\x84\x8a\x8e\x9f\xa3\xa5\xb1\xb3\xb6\xb9\xbc\xbe\xbf][a-z\xe0-\xff]"  # a symbol
)
_SUGGESTED = ("gbk", "big5", "cp932", "cp949", "cp1251", "cp1250", "cp1252", "mac_roman", "cp850")
_META_CHARSET = re.compile(rb"(?i)<meta[^>]+charset=[\"']?([\w-]+)")


def text_of(source: Source, start: bytes) -> Text:
    """Returns a reader of the source's text, in the encoding given or shown by `start`.

    `start` is the source's first bytes. If they are all ASCII, the choice is put off until other
    bytes appear. Raises `InputError` if they do not look like text.
    """
    boms = (bom for bom in _BYTE_ORDER_MARKS if start.startswith(bom))
    bom = next(boms, b"")
    marked = _BYTE_ORDER_MARKS.get(bom, "")
    if given := source.options.encoding:
        name = codecs.lookup(given).name.removesuffix("-sig")
        return Text(source, marked, bom) if marked.startswith(name) else Text(source, name)
    if known := marked or _utf16_without_bom(start) or _html_charset(source, start):
        text = Text(source, known, bom)
        start = start.decode(known, "replace").encode()
    else:
        text = Text(source, "ascii", guess=_EncodingGuesser(source))
    if b"\0" in start and len(re.findall(rb"[\0-\x08]", start)) > 2 + len(start) // 200:
        raise source.error(f"holds NUL bytes: it is not text, or needs {option('encoding')}")
    _, complete = codecs.utf_8_decode(start, "ignore")  # The last character may be cut short.
    text.settle([start[:complete]], 1)
    return text


def _utf16_without_bom(start: bytes) -> str | None:
    """Returns the UTF-16 variant that alternating zero bytes reveal, or None."""
    if re.match(rb"([^\x00]\x00){3}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\x00[^\x00]){3}", start) else None


def _html_charset(source: Source, start: bytes) -> str | None:
    """Returns the legacy encoding that an HTML file declares in a `<meta>` tag, or None.

    The declaration is ignored if the bytes show that the page has since been saved as UTF-8.
    """
    if suffix(source.file.name) in (".html", ".htm") and (
        found := _META_CHARSET.search(start[:2048])
    ):
        with suppress(LookupError, UnicodeError):
            name = codecs.lookup(found[1].decode()).name
            is_mostly_utf8 = _is_mostly_utf8(start) or start.isascii()
            if not is_mostly_utf8 and not name.startswith("utf") and b"a".decode(name) == "a":
                return {"iso8859-1": "cp1252", "gb2312": "gbk"}.get(name, name)  # as browsers do
    return None


class _EncodingGuesser:
    """Chooses between UTF-8 and Windows-1252 by a file's first lines that are not ASCII."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._is_western = False

    def __call__(self, data: bytes, first: int) -> str:
        """Returns the encoding of `data`, which begins at the line `first`.

        Raises `InputError` if it looks like neither UTF-8 nor Western text.
        """
        if self._is_western:
            if found := _NOT_WESTERN.search(data):
                raise self._not_utf8_error(data, found.start(), first)
            return "cp1252"
        numbered = enumerate(data.splitlines(), first)
        lines = [(number, line) for number, line in numbered if not line.isascii()]
        broken = [(number, line) for number, line in lines if not _is_mostly_utf8(line)]
        if broken[:1] != lines[:1] or 2 * len(broken) < len(lines) or not lines:
            return "utf-8"
        for number, line in broken:
            if found := _NOT_WESTERN.search(line) or _UNLIKELY.search(line):
                is_stray = sum(byte > 127 for byte in line) == len(broken) == 1
                if is_stray and self._source.options.format == "columns":
                    return "utf-8"
                raise self._not_utf8_error(line, found.start(), number)
        self._is_western = True
        number, line = broken[0]
        at = next(at for at, byte in enumerate(line) if byte > 127)
        sample = line[max(0, at - 8) : at + 8].decode("cp1252")
        self._source.note(
            f"not UTF-8, so read as Windows-1252: line {number} has {sample!r} "
            f"({option('encoding')} overrides)"
        )
        return "cp1252"

    def _not_utf8_error(self, data: bytes, at: int, line: int) -> Exception:
        """Returns an error that shows the word at offset `at` in each encoding that fits it.

        Whoever wrote the file will recognise the right one. `data` begins at `line`.
        """
        earliest = max(at - 24, 0)
        start = earliest + len(re.sub(rb"[@-\xff]{1,24}\Z", b"", data[earliest:at]))
        word = re.split(rb"[\0-?]", data[start : at + 16])[0]
        readings = []
        for name in _SUGGESTED:
            with suppress(UnicodeError):
                readings.append(f"{name} ({codecs.getincrementaldecoder(name)().decode(word)!r})")
        cause = f"is not UTF-8; pass {option('encoding')}, such as {', '.join(readings)}"
        return self._source.error(cause, line + data.count(b"\n", 0, at))


def _is_mostly_utf8(data: bytes) -> bool:
    """Returns whether `data` is UTF-8 but for at most two bad sequences.

    They must not outnumber the valid characters beyond ASCII.
    """
    text = data.decode(errors="replace")
    broken = text.count("\ufffd") - data.count("\ufffd".encode())
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * broken and broken < 3
