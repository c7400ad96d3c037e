"""The date and time that one cell spells, whatever the other cells hold."""

import datetime
import math
import re
from typing import NamedTuple

from cordp.inputs.dates import read_date

DAY = 86400
ISO_DATE = re.compile(
    r"\d{8}|\d{4}-\d\d-\d\d([T ]([01]\d|2[0-3]):\d\d(:\d\d([.,]\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?)?",
    re.ASCII,
)
_EPOCH = datetime.datetime(1970, 1, 1)
_EPOCH_IN_UTC = _EPOCH.replace(tzinfo=datetime.UTC)
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES, 1)
    for spelling in (name, name[:3], name.replace("september", "sept"))
}
_LONGEST = 64
_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? )?"
_YEAR, _NAME = r"(?P<year>\d{4})", r"(?P<month>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_TIME = (
    r"(?:(?:[t :]|, )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap]m))?(?: ?(?:z|utc|gmt|[a-z]{1,3}t))?(?: ?[-+]\d\d?(?::?\d\d)?)?)?"
)
# A year of four digits, with the month after it or in words. 13/01/2020 can mean only one date too,
# but to read it and not 12/01/2020 would keep a part of each month, and look like success.
_PLAIN_SPELLINGS = [
    re.compile(_WEEKDAY + date + _TIME, re.ASCII)
    for date in (
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){_DAY}",
        rf"{_YEAR}[年년] ?(?P<month>\d\d?)[月월] ?{_DAY}[日일]",
        rf"{_YEAR}[-/ ]?{_NAME}[-/ ]?{_DAY}",
        rf"{_DAY}(?:[-/. ]|\. | of )?{_NAME}(?:[-/ ]|, )?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}(?:[-/ ]|, ?){_YEAR}",
    )
]


class Moment(NamedTuple):
    """Seconds from 1970, or NaN, as each version of a study reads a cell."""

    clock: float = math.nan
    """Version 3: by the calendar and the clock as they are written, whatever the time zone."""
    instant: float = math.nan
    """Version 2: in UTC if there is an offset, and only of ISO 8601 or the site's format."""


def moment_in(text: str, date_format: str | None = None) -> Moment:
    moment = read_date(text, date_format) if date_format else None
    moment = moment or _iso_moment(text)
    if moment is None:
        return Moment(clock=_plain_clock(text))
    if moment.tzinfo is None:
        seconds = (moment - _EPOCH).total_seconds()
        return Moment(seconds, seconds)
    clock = (moment.replace(tzinfo=None) - _EPOCH).total_seconds()
    return Moment(clock, (moment - _EPOCH_IN_UTC).total_seconds())


def is_date(text: str) -> bool:
    """Whether a study may have this text as a date."""
    return _iso_moment(text) is not None


def _iso_moment(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text) if ISO_DATE.fullmatch(text) else None
    except ValueError:
        return None


def _plain_clock(text: str) -> float:
    """The seconds of a spelling that can mean only one date, such as 2020/03/01 or 1 Mar 2020."""
    if len(text) > _LONGEST:
        return math.nan
    text = " ".join(text.lower().split())
    found = next(filter(None, (form.fullmatch(text) for form in _PLAIN_SPELLINGS)), None)
    if found is None:
        return math.nan
    month = int(found["month"]) if found["month"].isdigit() else _MONTHS.get(found["month"], 0)
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if found["half"] and hour <= 12:
        hour = hour % 12 + (12 if found["half"] == "pm" else 0)
    try:
        moment = datetime.datetime(
            int(found["year"]), month, int(found["day"]), hour, minute, second
        )
    except ValueError:
        return math.nan
    return (moment - _EPOCH).total_seconds()
