"""The text of an HTML page: what a browser would show of it, and its title."""

import re
from html.parser import HTMLParser

_UNSEEN = {"script", "style", "template"}
# These may stand inside a word. Any other tag ends a line.
_INLINE = re.compile(
    "a|abbr|b|bdi|bdo|big|cite|code|del|dfn|em|font|i|ins|kbd|mark|q|s|samp|small|span|strike"
    "|strong|sub|sup|time|tt|u|var|wbr"
)


class _Page(HTMLParser):
    """Collects the visible text of a page in `parts`, with a line end between its blocks."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self._unseen: str | None = None

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag in _UNSEEN and not self._unseen:
            self._unseen = tag
        self._end_line(tag)

    def handle_endtag(self, tag: str) -> None:
        if tag == self._unseen:
            self._unseen = None
        self._end_line(tag)

    def handle_data(self, data: str) -> None:
        if not self._unseen:
            self.parts.append(data.replace("\n", " "))

    def _end_line(self, tag: str) -> None:
        """Ends the line of text, unless the tag may stand inside a word."""
        if not _INLINE.fullmatch(tag):
            self.parts.append("\n")


def text_of(html: str) -> str:
    """Returns a line for each block of the page, without tags, scripts and styles."""
    page = _Page()
    page.feed(re.sub(r"<!\[(?!CDATA\[)", "<!-[", html))  # The parser chokes on unknown sections.
    page.close()
    lines = (" ".join(line.split()) for line in "".join(page.parts).split("\n"))
    return "\n".join(filter(None, lines))
