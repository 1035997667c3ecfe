"""One spelling for each value of a column, whichever program wrote it.

A cell alone can be ambiguous: `03/04/2020`, `1,500`, `NO`. Its column settles it.
"""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import filterfalse

VERSION = 1  # of these rules. A kept index holds their results, and is refilled when they change

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none"}
    | {"nil", "\\n", "-", "--", "–", "—", ".", "..", "...", "?", "#value!", "#div/0!", "#ref!"}
)
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), "true")
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n"), "false")

_NUMBER = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]{1,3})?")
_STANDARD = re.compile(r"-?(?:0\.0*\d{0,14}[1-9]|(?=.{1,16}\Z)[1-9]\d*(?:\.\d*[1-9])?)")
# By threes, or as in India by twos before the last three.
_GROUPED = re.compile(
    r"[+-]?[1-9](?:[0-9]{0,2}(?:,[0-9]{3})*|[0-9]?(?:,[0-9]{2})+),[0-9]{3}(?:\.[0-9]+)?"
)
_SPACED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[ '’][0-9]{3})+(?:[.,][0-9]+)?")
_NO_SPACES = str.maketrans("", "", " '’")
_CONTINENTAL = re.compile(r"[+-]?(?:[1-9][0-9]{0,2}(?:\.[0-9]{3})+|0|[1-9][0-9]*)(?:,[0-9]+)?")
_MAY_BE_NUMBER = re.compile(r"[0-9]*[-+.,e][-+.,e0-9]*")
_SWAP_MARKS = str.maketrans(",.", ".,")

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.(?P<part>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_YEAR_FIRST = re.compile(rf"(?P<year>\d{{4}})([-/.])(?P<month>\d\d?)\2{_DAY}{_CLOCK}")
# Without its century, only a date with slashes is told from a version or a code.
_YEAR_LAST = re.compile(rf"(?P<month>\d\d?)(/|[-.](?=\d\d?.\d{{4}})){_DAY}\2{_YEAR}{_CLOCK}")
_DAY_AND_NAME = re.compile(rf"{_DAY}[- ]?(?P<month>[a-z]{{3,9}})\.?,?[- ]?{_YEAR}{_CLOCK}")
_NAME_AND_DAY = re.compile(rf"(?P<month>[a-z]{{3,9}})\.? {_DAY},? {_YEAR}{_CLOCK}")
_MAY_BE_DATE = re.compile(
    r"[0-9]{1,4}[-/.]\d\d?[-/.]\d|(?:[0-9][0-9]?(?:st|nd|rd|th|)[- ]?|)"
    rf"(?:{'|'.join(name[:3] for name in _MONTH_NAMES.split())})[a-z]*[-., ]*\d"
)


def spellings(texts: Iterable[str]) -> list[str]:
    """The standard spelling of each of a column's texts, or "" if it marks a gap.

    That is lower case with single spaces; `true` or `false`; a number without idle zeros; or a
    date as in ISO 8601. Digits after a leading zero are a code, and stay as they are.
    """
    tidy = [" ".join((text.lower() if text.isascii() else _folded(text)).split()) for text in texts]
    changes = dict.fromkeys(MISSING, "")
    if _are_truths(tidy):
        changes |= _TRUTHS
    else:
        tidy = _unspaced(tidy)
        changes |= _numbers(set(filter(_MAY_BE_NUMBER.fullmatch, tidy)))
        changes |= _dates(set(filter(_MAY_BE_DATE.match, tidy)))
    return list(map(changes.get, tidy, tidy))


def _folded(text: str) -> str:
    text = text.encode(errors="backslashreplace").decode()  # JSON can hold half a surrogate pair
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    # İ folds to i and a dot; then the minus sign, and the spaces that have no width.
    for old, new in (("i\u0307", "i"), ("\u2212", "-"), ("\u200b", ""), ("\ufeff", "")):
        folded = folded.replace(old, new)
    return folded


def _are_truths(values: list[str]) -> bool:
    """Alone, `no` may be Norway and `f` female."""
    if not all(value in _TRUTHS or value in MISSING for value in values):
        return False
    found = set(values) - MISSING
    return found == {"yes"} or len({_TRUTHS[value] for value in found}) == 2


def _unspaced(values: list[str]) -> list[str]:
    """Closes up `1 234,5` and `1'234`, unless the column may hold phone numbers: `612 345 678`."""
    spaced = {value: value.translate(_NO_SPACES) for value in filter(_SPACED.fullmatch, values)}
    if all(value.replace(" ", "").lstrip("+").isdigit() for value in spaced):
        return values
    return list(map(spaced.get, values, values))


def _numbers(values: set[str]) -> dict[str, str]:
    commas = [value for value in values if "," in value]
    continental = any(_CONTINENTAL.fullmatch(v) and not _GROUPED.fullmatch(v) for v in commas)
    changes = {}
    for value in values if continental else filterfalse(_STANDARD.fullmatch, values):
        plain = value
        if continental and _CONTINENTAL.fullmatch(value):
            plain = value.translate(_SWAP_MARKS).replace(",", "")
        elif commas and _GROUPED.fullmatch(value):
            plain = value.replace(",", "")
        if _NUMBER.fullmatch(plain):
            changes[value] = _number(plain)
    return changes


def _number(text: str) -> str:
    number = Decimal(text)
    if number == (whole := int(number)):
        return str(whole) if abs(number.adjusted()) < 400 else text
    # Programs print a float with 15 to 17 digits, and agree on the first 15. More are no float's.
    if 15 < len(number.as_tuple().digits) <= 17 and number.adjusted() < 12:
        number = Decimal(f"{float(number):.15g}")
    digits = f"{number:f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _dates(values: Iterable[str]) -> dict[str, str]:
    forms = _YEAR_FIRST, _YEAR_LAST, _DAY_AND_NAME, _NAME_AND_DAY
    found = [
        match
        for value in values
        if (match := next(filter(None, (form.fullmatch(value) for form in forms)), None))
    ]
    open_ended = [match for match in found if match.re is _YEAR_LAST]
    lean = sum((int(match["month"]) > 12) - (int(match["day"]) > 12) for match in open_ended)
    changes = {}
    for match in found:
        day_first = match.re is _YEAR_LAST and (lean > 0 if lean else match[2] != "/")
        for swap in (day_first, not day_first) if match.re is _YEAR_LAST else (False,):
            with suppress(ValueError, OverflowError):  # no such day: it stays as it is
                changes[match.string] = _moment(match, swap)
                break
    return changes


def _moment(match: re.Match[str], swap: bool) -> str:
    year, day = int(match["year"]), int(match["day"])
    month = _MONTHS.get(match["month"]) or int(match["month"])
    if len(match["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX has it
    calendar = date(year, day, month) if swap else date(year, month, day)
    if match["hour"] is None:
        return calendar.isoformat()
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    micro = int((match["part"] or "").ljust(6, "0")[:6])
    clock = time(hour, int(match["minute"]), int(match["second"] or 0), micro)
    moment = datetime.combine(calendar, clock)
    if zone := match["zone"]:
        moment -= timedelta(hours=int(zone), minutes=int(zone[0] + (match["zone_minutes"] or "0")))
    return moment.isoformat(" ").removesuffix(" 00:00:00")
