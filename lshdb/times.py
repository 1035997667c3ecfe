"""Dates and datetimes in metadata: how they compare, and the text in which they are stored."""

from contextlib import suppress
from datetime import date, datetime, timezone
from zoneinfo import ZoneInfo


def instant(time: date) -> datetime:
    """Returns the moment by which a time is compared, as a datetime with a fixed offset.

    A date counts as its midnight, and a naive time as UTC, so the machine's zone never matters.
    """
    if not isinstance(time, datetime):
        return datetime(time.year, time.month, time.day, tzinfo=timezone.utc)
    offset = time.utcoffset()
    return time.replace(tzinfo=timezone(offset) if offset else timezone.utc)


def to_text(time: date) -> str:
    """Returns a time in ISO 8601, and after it the name of its `ZoneInfo`, if any, in brackets."""
    if not isinstance(time, datetime):
        return date.isoformat(time)
    text, zone = datetime.isoformat(time), time.tzinfo
    return f"{text}[{zone.key}]" if isinstance(zone, ZoneInfo) and zone.key else text


def from_text(text: str) -> date:
    """Returns the date or datetime that `to_text` wrote. Raises `ValueError` for other text.

    The offset fixes the moment. A zone that this machine does not know is left out.
    """
    stamp, _, zone = text.removesuffix("]").partition("[")
    if len(stamp) == len("2000-01-01"):
        return date.fromisoformat(stamp)
    time = datetime.fromisoformat(stamp)
    if zone:
        with suppress(KeyError, ValueError, OSError, OverflowError):
            zoned = time.astimezone(ZoneInfo(zone))
            # A time that the clocks skipped would come back as another.
            return zoned if zoned.utcoffset() == time.utcoffset() else time
    return time
