"""Files that are one text each: plain text and HTML."""

import re
from dataclasses import replace

from lshdb.files.batches import ColumnRows
from lshdb.files.description import Description, FormatTraits, Layout, suffix
from lshdb.files.formats import jsons
from lshdb.files.formats.base import FoundTable, TextFile, TextFormat
from lshdb.files.source import Source
from lshdb.files.streams import delimited
from lshdb.files.streams.text import Text
from lshdb.keywords import option

_PAGES = (".html", ".htm", ".xhtml")
_DOCUMENTS = (".md", ".rst", ".tex", ".eml", ".py", ".c", ".h", ".js", ".java", *_PAGES)
_PAGE = re.compile(r"(?i)\s*(<\?xml[^>]*>\s*)?<(!doctype html|html[\s>])")


class _DocumentFormat(TextFormat):
    """A file that is a single row, with the field `text`. A copy has all of it or none."""

    def read(self, file: TextFile, description: Description) -> FoundTable:
        whole = self._content(file.text)
        row = ColumnRows(("text",), lambda name: [whole], [0])
        return FoundTable(replace(description, is_document=True), iter([row]))

    def suits_name(self, description: Description, suffix: str) -> bool:
        return suffix in delimited.SUFFIXES

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        return None

    def _content(self, text: Text) -> str:
        """Returns the part of the file that is compared."""
        return text.whole()


class PlainTextFormat(_DocumentFormat):
    """Prose or source code, compared as it is written."""

    name = "text"
    traits = FormatTraits(
        layout=Layout("rows", text=("text",)), layout_note="a text a file, keyed by its name"
    )

    def recognises(self, text: Text) -> bool:
        if _is_document(text):
            return True
        if _is_left_open(text) and re.match(r"\s*<\?xml ", text.head):
            raise text.source.error(
                f"is XML; convert it, or pass {option('format', 'files')} to compare it, tags too"
            )
        return False


class HtmlFormat(_DocumentFormat):
    """A web page, compared by what a browser would show. One that poses as a table is refused."""

    name = "html"
    traits = FormatTraits(
        layout=Layout("rows", text=("text",)),
        layout_note="the text of a page, without tags, keyed by its name",
    )

    def recognises(self, text: Text) -> bool:
        ending = suffix(text.source.file.name)
        if ending not in _PAGES and (ending in _DOCUMENTS or not _PAGE.match(text.head)):
            return False
        is_named_as_table = ending in (*delimited.SUFFIXES, *jsons.SUFFIXES, ".xls")
        if _is_document(text) or (_is_left_open(text) and not is_named_as_table):
            return True
        if ending not in _PAGES and not text.source.options.delimiter:
            raise text.source.error(
                f"is a web page, not a table; {option('format', 'files')} reads it as one text"
            )
        return False

    def _content(self, text: Text) -> str:
        from lshdb.files.formats.documents.markup import text_of

        return text_of(text.whole())


def _is_left_open(text: Text) -> bool:
    """Tells whether no option says or implies what kind of file this is."""
    options = text.source.options
    return not (options.format or options.named_fields or options.delimiter or options.header)


def _is_document(text: Text) -> bool:
    """Tells whether the options, or failing them the file's extension, make it one text."""
    if text.source.options.format == "files":
        return True
    return _is_left_open(text) and suffix(text.source.file.name) in _DOCUMENTS
