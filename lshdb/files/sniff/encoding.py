"""The encoding of a text file. UTF-8, -16 and -32 show; Windows-1252 is the only one guessed."""

import codecs
import re
from contextlib import suppress

from lshdb.files.description import suffix
from lshdb.files.formats.text import Text
from lshdb.files.source import Source

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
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
# Weaker signs, which count only against a guess that is still to be made.
_UNLIKELY = re.compile(
    rb"(?<![A-Za-z\x80-\xff])[\xb0-\xff][\xa1-\xff](?![A-Za-z])"  # a word of one wide character
    rb"|[a-z][\x82\x84\x8a\x8e\x9f\xa3\xa5\xb1\xb3\xb6\xb9\xbc\xbe\xbf][a-z\xe0-\xff]"  # signs
)
_SUGGESTED = ("gbk", "big5", "cp932", "cp949", "cp1251", "cp1250", "cp1252", "mac_roman", "cp850")
_DECLARED = re.compile(rb"(?i)<meta[^>]+charset=[\"']?([\w-]+)")


def text_of(source: Source, start: bytes) -> Text:
    """The source as text, judged by its `start`."""
    bom, marked = next(((m, name) for m, name in _MARKS.items() if start.startswith(m)), (b"", ""))
    if given := source.options.encoding:
        name = codecs.lookup(given).name.removesuffix("-sig")
        return Text(source, marked, bom) if marked.startswith(name) else Text(source, name)
    if known := marked or _unmarked(start) or _declared(source, start):
        text = Text(source, known, bom)
        start = start.decode(known, "replace").encode()
    else:
        text = Text(source, "ascii", guess=_Guess(source))
    if b"\0" in start and len(re.findall(rb"[\0-\x08]", start)) > 2 + len(start) // 200:
        raise source.error("holds NUL bytes: it is not text, or needs --encoding")
    text.settle([start[: codecs.utf_8_decode(start, "ignore")[1]]], 1)
    return text


def _unmarked(start: bytes) -> str | None:
    """UTF-16, which its zero bytes give away."""
    if re.match(rb"([^\x00]\x00){3}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\x00[^\x00]){3}", start) else None


def _declared(source: Source, start: bytes) -> str | None:
    """What a page says of itself, unless it has since been saved as UTF-8."""
    if suffix(source.file.name) in (".html", ".htm") and (found := _DECLARED.search(start[:2048])):
        with suppress(LookupError, UnicodeError):
            name = codecs.lookup(found[1].decode()).name
            is_mostly_utf8 = _is_mostly_utf8(start) or start.isascii()
            if not is_mostly_utf8 and not name.startswith("utf") and b"a".decode(name) == "a":
                return {"iso8859-1": "cp1252", "gb2312": "gbk"}.get(name, name)  # as browsers do
    return None


class _Guess:
    """Tells UTF-8 from Windows-1252 by the first lines that are not ASCII, or else stops."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._is_western = False

    def __call__(self, data: bytes, first: int) -> str:
        if self._is_western:
            if found := _NOT_WESTERN.search(data):
                raise self._refusal(data, found.start(), first)
            return "cp1252"
        lines = [(n, line) for n, line in enumerate(data.splitlines(), first) if not line.isascii()]
        broken = [(n, line) for n, line in lines if not _is_mostly_utf8(line)]
        if broken[:1] != lines[:1] or 2 * len(broken) < len(lines) or not lines:
            return "utf-8"
        for number, line in broken:
            if found := _NOT_WESTERN.search(line) or _UNLIKELY.search(line):
                is_stray = sum(byte > 127 for byte in line) == len(broken) == 1
                if is_stray and self._source.options.format == "columns":
                    return "utf-8"
                raise self._refusal(line, found.start(), number)
        self._is_western = True
        number, line = broken[0]
        at = next(at for at, byte in enumerate(line) if byte > 127)
        sample = line[max(0, at - 8) : at + 8].decode("cp1252")
        self._source.note(
            f"not UTF-8, so read as Windows-1252: line {number} has {sample!r} "
            "(--encoding overrides)"
        )
        return "cp1252"

    def _refusal(self, data: bytes, at: int, line: int) -> Exception:
        """Shows the word in each encoding that fits: its writer will know it at a glance."""
        start = len(re.sub(rb"[@-\xff]{1,24}\Z", b"", data[max(at - 24, 0) : at])) + max(at - 24, 0)
        word = re.split(rb"[\0-?]", data[start : at + 16])[0]
        readings = []
        for name in _SUGGESTED:
            with suppress(UnicodeError):
                readings.append(f"{name} ({codecs.getincrementaldecoder(name)().decode(word)!r})")
        cause = f"is not UTF-8; pass --encoding, such as {', '.join(readings)}"
        return self._source.error(cause, line + data.count(b"\n", 0, at))


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    broken = text.count("\ufffd") - data.count("\ufffd".encode())
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * broken and broken < 3
