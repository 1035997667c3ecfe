"""Tells what a field holds from its name. The tuples of names are in order of preference."""

import re
from collections.abc import Iterable
from typing import Any

from lshdb.files.fields import find, plain
from lshdb.files.options import Options

KEY = ("key", "id", "docid", "setid", "uid", "uuid")
ELEMENTS = ("elements", "tokens", "items", "features", "members", "set", "tags", "words")
TEXT = ("text", "content", "contents", "body", "document")
META = ("meta", "metadata")
ELEMENT = ("element", "token", "item", "feature", "member", "tag", "word")
ORIGIN = ("src", "source", "from", "fromnodeid")
TARGET = ("dst", "target", "to", "tonodeid", "dest", "destination")

# Each of these names gives a field a role.
_RESERVED = (*KEY, *ELEMENTS, *TEXT, *ELEMENT, *ORIGIN, *TARGET)
# A field named by one of these holds sentences, however short.
_PROSE_WORDS = """abstract answer caption comment completion description headline hypothesis
instruction message paragraph passage premise prompt query question response review sentence
summary text tweet utterance"""
_OTHER_WORDS = """account actor address age album amount article artist author authors basket birth
book brand category channel city class code color colour company cost count country county created
currency customer data date day department director district doi domain email employee end event
file film first flag full gender genre group height index ingredient input invoice isbn job keyword
kind label lang language last lat latitude left length level link location lon longitude maker
manufacturer model month movie name node note notes number order org organization output owner page
paper parent path person phone place player playlist position post postcode price product province
qty quantity rank rating recipe region result right role row rownames school score second sentiment
session sex shop size skill sku song species start state status store street student subject
surname team term time timestamp title topic total town track transaction type unit updated url
user username val value vendor venue version weight year zip"""
_FOREIGN_WORDS = """adresse année apellido artikel autor auteur beschreibung betrag categoria città
ciudad client cliente datum dirección fecha jahr kategorie kunde land naam nom nombre nome nummer
ort país pays plz prénom preis precio prix prodotto producto produit produkt produto stadt straße
titel titre título ville vorname"""
_PROSE = frozenset(_PROSE_WORDS.split())
_USUAL = _PROSE.union(_OTHER_WORDS.split(), _FOREIGN_WORDS.split(), _RESERVED, META)


def any_reserved(names: Iterable[Any], options: Options) -> bool:
    """Returns whether one of `names` gives a field a role, as `id` does, or is in `options`."""
    names = list(names)
    return find(names, _RESERVED) is not None or any_asked(names, options)


def any_asked(names: Iterable[Any], options: Options) -> bool:
    """Returns whether `options` asks for one of `names` by name, as opposed to by position."""
    asked = (name.partition(".")[0] for name in (*options.named_fields, *options.meta_fields))
    wanted = [plain(name) for name in (*asked, *options.named_fields) if not name.isdecimal()]
    return find(names, wanted) is not None


def is_usual(name: Any) -> bool:
    """Returns whether columns are often called this, as `City`, `zipCode` or `first name` are."""
    words = _words(name)
    known = [word in _USUAL or word.removesuffix("s") in _USUAL for word in words]
    is_identifier = re.fullmatch(r"[A-Za-z]\w*", str(name)[:100]) is not None
    return 0 < len(words) <= 4 and (any(known) if is_identifier else all(known))


def are_usual(names: Iterable[Any]) -> bool:
    """Returns whether more than half of `names` are common names for columns."""
    usual = list(map(is_usual, names))
    return 2 * sum(usual) > len(usual)


def is_prose(name: Any) -> bool:
    """Returns whether a field's name, such as `review` or `user_comment`, implies sentences."""
    words = _words(name)
    return bool(words) and words[-1] in _PROSE


def is_id(name: Any) -> bool:
    """Returns whether a name ends in a separate `id` or `key`, as `user_id` and `movieId` do."""
    return isinstance(name, str) and bool(re.search(r"[a-z]I[dD]$|(?i:[ _-](id|key)$)", name))


def _words(name: Any) -> list[str]:
    """Splits a name into lower-case words, at camelCase humps and at anything but letters."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100]) if isinstance(name, str) else ""
    return re.findall(r"[^\W\d_]+", spaced.lower())
