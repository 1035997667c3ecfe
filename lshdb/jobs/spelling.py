"""Normalizes a column's values, so that equal ones are spelt alike whichever program wrote them.

A cell alone can be ambiguous: `03/04/2020`, `1,500`, `1E2`, `NO`. Its column settles it.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import filterfalse

VERSION = 2  # of these rules. A kept index holds their results, and is refilled when they change

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none"}
    | {"nil", "\\n", "-", "--", "–", "—", ".", "..", "...", "?", "#value!", "#div/0!", "#ref!"}
)
_BOOLEANS = dict.fromkeys(("true", "t", "yes", "y"), "true")
_BOOLEANS |= dict.fromkeys(("false", "f", "no", "n"), "false")

_NUMBER = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]{1,3})?")
# A number that is in its standard spelling already.
_STANDARD = re.compile(r"-?(?:0\.0*\d{0,14}[1-9]|(?=.{1,16}\Z)[1-9]\d*(?:\.\d*[1-9])?)")
# Digits grouped by threes, or as in India by twos before the last three.
_GROUPED = re.compile(
    r"[+-]?[1-9](?:[0-9]{0,2}(?:,[0-9]{3})*|[0-9]?(?:,[0-9]{2})+),[0-9]{3}(?:\.[0-9]+)?"
)
_SPACED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[ '’][0-9]{3})+(?:[.,][0-9]+)?")
_NO_SPACES = str.maketrans("", "", " '’")
# With a decimal comma, as in 1.234,5.
_CONTINENTAL = re.compile(r"[+-]?(?:[1-9][0-9]{0,2}(?:\.[0-9]{3})+|0|[1-9][0-9]*)(?:,[0-9]+)?")
_MAY_BE_NUMBER = re.compile(r"[0-9]*[-+.,e][-+.,e0-9]*")
# Numbers that may be codes, such as room 1E2 and version 1.10, and codes that show them to be.
_BARE_EXPONENT = re.compile(r"[0-9]+e[0-9]+")
_CODE = re.compile(r"0[0-9]+|(?![0-9]+e[0-9]+\Z)(?=.*[0-9])(?=.*[a-z])[a-z0-9]+")
_TRAILING_ZERO = re.compile(r"[0-9]+\.[0-9]+0")
_DOTTED_CODE = re.compile(r"[a-z]+[0-9]+\.[0-9]+|[0-9]+\.[0-9]{1,2}(?:\.[0-9]{1,3})+")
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
_YEAR_LAST = re.compile(
    rf"(?P<month>\d\d?)(?P<mark>/|[-.](?=\d\d?.\d{{4}})){_DAY}\2{_YEAR}{_CLOCK}"
)
_DAY_AND_NAME = re.compile(rf"{_DAY}[- ]?(?P<month>[a-z]{{3,9}})\.?,?[- ]?{_YEAR}{_CLOCK}")
_NAME_AND_DAY = re.compile(rf"(?P<month>[a-z]{{3,9}})\.? {_DAY},? {_YEAR}{_CLOCK}")
_MAY_BE_DATE = re.compile(
    r"[0-9]{1,4}[-/.]\d\d?[-/.]\d|(?:[0-9][0-9]?(?:st|nd|rd|th|)[- ]?|)"
    rf"(?:{'|'.join(name[:3] for name in _MONTH_NAMES.split())})[a-z]*[-., ]*\d"
)


def spellings(texts: Iterable[str]) -> list[str]:
    """Returns the standard spelling of each of a column's texts, or "" for a missing value.

    That is lower case with single spaces; `true` or `false`; a number without needless zeros; or a
    date as in ISO 8601. Digits after a leading zero are a code, and stay as they are. So does
    a number such as `1E2` in a column of codes.
    """
    tidy = [" ".join((text.lower() if text.isascii() else _folded(text)).split()) for text in texts]
    changes = dict.fromkeys(MISSING, "")
    if _are_booleans(tidy):
        changes |= _BOOLEANS
    else:
        tidy = _without_digit_spacing(tidy)
        numbers = set(filter(_MAY_BE_NUMBER.fullmatch, tidy))
        respelt = _number_spellings(numbers)
        for code in _codes_among(respelt, numbers, tidy):
            del respelt[code]
        changes |= respelt
        changes |= _date_spellings(set(filter(_MAY_BE_DATE.match, tidy)))
    return list(map(changes.get, tidy, tidy))


def _folded(text: str) -> str:
    """Returns a text case-folded, in Unicode's NFKC form, and without zero-width spaces."""
    text = text.encode(errors="backslashreplace").decode()  # JSON can hold half a surrogate pair
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    # NFKC leaves these: the dot that İ folds to, the minus sign, and two zero-width spaces.
    for old, new in (("i\u0307", "i"), ("\u2212", "-"), ("\u200b", ""), ("\ufeff", "")):
        folded = folded.replace(old, new)
    return folded


def _are_booleans(values: list[str]) -> bool:
    """Returns whether a column holds only booleans, such as `yes` and `no` or `t` and `f`.

    It must have both a true and a false one, or only `yes`: alone, `no` may be Norway and `f`
    female.
    """
    if not all(value in _BOOLEANS or value in MISSING for value in values):
        return False
    found = set(values) - MISSING
    return found == {"yes"} or len({_BOOLEANS[value] for value in found}) == 2


def _without_digit_spacing(values: list[str]) -> list[str]:
    """Returns the values with numbers such as `1 234,5` and `1'234` closed up.

    They stay as they are if all such values could be phone numbers, as `612 345 678` could.
    """
    spaced = {value: value.translate(_NO_SPACES) for value in filter(_SPACED.fullmatch, values)}
    if all(value.replace(" ", "").lstrip("+").isdigit() for value in spaced):
        return values
    return list(map(spaced.get, values, values))


def _number_spellings(values: set[str]) -> dict[str, str]:
    """Maps the numbers among a column's values to their standard spellings.

    Those that are standard already may be left out. Commas group digits, unless some value can only
    have a decimal comma; then the whole column is read in that way.
    """
    commas = [value for value in values if "," in value]
    continental = any(
        _CONTINENTAL.fullmatch(value) and not _GROUPED.fullmatch(value) for value in commas
    )
    changes = {}
    for value in values if continental else filterfalse(_STANDARD.fullmatch, values):
        plain = value
        if continental and _CONTINENTAL.fullmatch(value):
            plain = value.translate(_SWAP_MARKS).replace(",", "")
        elif commas and _GROUPED.fullmatch(value):
            plain = value.replace(",", "")
        if _NUMBER.fullmatch(plain):
            changes[value] = _standard_number(plain)
    return changes


def _codes_among(respelt: Collection[str], numbers: set[str], column: list[str]) -> list[str]:
    """Returns those of the `respelt` numbers that their column shows to be codes.

    `1e2` is one beside a code such as `4b7`. It also is where no value is plainly one of the
    `numbers`, unless all are powers of ten. `1.10` is one beside `1.2.3` or `v58.1`.
    """
    codes = []
    if exponents := list(filter(_BARE_EXPONENT.fullmatch, respelt)):
        has_plain_number = any(map(_NUMBER.fullmatch, numbers.difference(exponents)))
        are_powers = all(value.startswith("1e") for value in exponents)
        if not (has_plain_number or are_powers) or any(map(_CODE.fullmatch, column)):
            codes += exponents
    decimals = list(filter(_TRAILING_ZERO.fullmatch, respelt))
    if decimals and any(map(_DOTTED_CODE.fullmatch, column)):
        codes += decimals
    return codes


def _standard_number(text: str) -> str:
    """Returns a number without an exponent, a plus sign or needless zeros.

    A printed float is rounded to 15 digits. An integer of over 400 digits stays as it is.
    """
    number = Decimal(text)
    if number == (whole := int(number)):
        return str(whole) if abs(number.adjusted()) < 400 else text
    # Programs print a float with 15 to 17 digits, and agree on the first 15. A longer number is
    # not a float, so its digits are kept.
    if 15 < len(number.as_tuple().digits) <= 17 and number.adjusted() < 12:
        number = Decimal(f"{float(number):.15g}")
    digits = f"{number:f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _date_spellings(values: Iterable[str]) -> dict[str, str]:
    """Maps the dates among a column's values to their ISO 8601 spellings.

    Whether `03/04/2020` has its day or its month first is decided by the column's unambiguous
    dates. Failing those, slashes mean month first, and dots or dashes day first.
    """
    forms = _YEAR_FIRST, _YEAR_LAST, _DAY_AND_NAME, _NAME_AND_DAY
    found = [
        match
        for value in values
        if (match := next(filter(None, (form.fullmatch(value) for form in forms)), None))
    ]
    ambiguous = [match for match in found if match.re is _YEAR_LAST]
    day_first_votes = sum(int(match["month"]) > 12 for match in ambiguous)
    month_first_votes = sum(int(match["day"]) > 12 for match in ambiguous)
    changes = {}
    for match in found:
        if match.re is not _YEAR_LAST:
            swaps = [False]
        elif day_first_votes == month_first_votes:
            swaps = [False, True] if match["mark"] == "/" else [True, False]
        else:
            swaps = [True, False] if day_first_votes > month_first_votes else [False, True]
        for swap in swaps:
            with suppress(ValueError, OverflowError):  # No such day: try the other order, or none.
                changes[match.string] = _iso_date(match, swap)
                break
    return changes


def _iso_date(match: re.Match[str], swap: bool) -> str:
    """Returns a matched date in ISO 8601, with its time unless that is midnight.

    A time with a zone is converted to UTC. `swap` exchanges the groups `day` and `month`. Raises
    `ValueError` or `OverflowError` if there is no such date.
    """
    year, day = int(match["year"]), int(match["day"])
    month = _MONTHS.get(match["month"]) or int(match["month"])
    if len(match["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX has it
    calendar = date(year, day, month) if swap else date(year, month, day)
    if match["hour"] is None:
        return calendar.isoformat()
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    micro = int((match["part"] or "").ljust(6, "0")[:6])
    clock = time(hour, int(match["minute"]), int(match["second"] or 0), micro)
    moment = datetime.combine(calendar, clock)
    if zone := match["zone"]:
        sign = zone[0]
        moment -= timedelta(hours=int(zone), minutes=int(sign + (match["zone_minutes"] or "0")))
    return moment.isoformat(" ").removesuffix(" 00:00:00")
