"""The parts of an .xlsx workbook, which is a ZIP file of XML, and the links between them."""

import posixpath
import zipfile
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

BOOK = "xl/workbook.xml"


class Relation(NamedTuple):
    """A link from one part to another: its kind, such as "table", and the other's path."""

    kind: str
    path: str


class Package:
    """An open workbook. Its methods raise `ElementTree.ParseError` for XML that is damaged."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self._paths = {name.lower(): name for name in archive.namelist()}  # Case does not count.

    def __contains__(self, path: str) -> bool:
        return path.lower() in self._paths

    def text(self, path: str, size: int = -1) -> str:
        """Returns a part, or its first `size` bytes, as text that encodes to the same bytes.

        A part that is missing is empty.
        """
        if path not in self:
            return ""
        with self.archive.open(self._paths[path.lower()]) as part:
            return part.read(size).decode(errors="surrogateescape")

    def tree(self, path: str) -> ElementTree.Element:
        """Returns a part's parsed XML. A part that is missing is an empty element."""
        is_there = path in self
        return ElementTree.fromstring(
            self.archive.read(self._paths[path.lower()]) if is_there else "<a/>"
        )

    def relations(self, path: str) -> dict[str, Relation]:
        """Returns the links from a part, by their ids. The path "" stands for the whole package."""
        found = {}
        for link in self.tree(relations_path(path)):
            target = posixpath.join(posixpath.dirname(path), unquote(link.get("Target", "")))
            target = posixpath.normpath(target).lstrip("/")
            kind = link.get("Type", "").rpartition("/")[2]
            found[link.get("Id", "")] = Relation(kind, self._paths.get(target.lower(), target))
        return found

    def parts(self, kind: str, owner: str = BOOK) -> list[str]:
        """Returns the paths of the parts of one kind to which the part `owner` links."""
        return [link.path for link in self.relations(owner).values() if link.kind == kind]

    def sheets(self) -> dict[str, str]:
        """Returns the path of each sheet's part by the sheet's name, in the workbook's order."""
        links = self.relations(BOOK)
        return {
            sheet.get("name", ""): links[link].path
            for sheet in self.tree(BOOK).findall("{*}sheets/{*}sheet")
            for attribute, link in sheet.items()
            if attribute.endswith("}id") and link in links
        }


def relations_path(path: str) -> str:
    """Returns the path of the part that lists the links from the part at `path`."""
    folder, name = posixpath.split(path)
    return posixpath.join(folder, "_rels", f"{name}.rels")
