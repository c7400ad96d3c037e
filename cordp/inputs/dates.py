"""Dates that a format describes: the one given by --date-format, or a file's own for a column."""

import datetime
import re
from dataclasses import dataclass

from cordp.inputs.names import quoted
from cordp_common.errors import ConfigError

_SAS_START = datetime.datetime(1960, 1, 1)
_SPSS_START = datetime.datetime(1582, 10, 14)
_SERIAL = re.compile(r"-?[0-9]{1,15}([.,][0-9]+)?")
_EXCEL_FIRST_MARCH = 61  # Excel counts a 29 February 1900, which there never was.
_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6}
# No two of its parts are alike, and none is what strptime assumes for a part that it lacks.
_PROBE = datetime.datetime(1955, 11, 23, 17, 48, 36, tzinfo=datetime.UTC)


@dataclass(frozen=True)
class Count:
    """What a number counts, and from when."""

    unit: str
    start: datetime.datetime = _SAS_START

    def moment(self, value: float) -> datetime.datetime | None:
        """None outside the years 1 to 9999. A week, a month or longer stands for its first day."""
        try:
            if self.unit in _MONTHS_IN:
                years, month = divmod(int(value // 1) * _MONTHS_IN[self.unit], 12)
                return self.start.replace(year=self.start.year + years, month=month + 1)
            if self.unit == "weeks":  # Stata's, of which each year has 52
                years, week = divmod(int(value // 1), 52)
                new_year = self.start.replace(year=self.start.year + years)
                return new_year + datetime.timedelta(weeks=week)
            return self.start + datetime.timedelta(**{self.unit: value})
        except (OverflowError, ValueError):
            return None

    def is_exact(self, value: float, moment: datetime.datetime) -> bool:
        """Whether `value` is the one number that stands for its `moment`."""
        if self.unit in (*_MONTHS_IN, "weeks"):
            return value.is_integer()
        return (moment - self.start) / datetime.timedelta(**{self.unit: 1}) == value


_SERIAL_FORMATS = {
    "excel": Count("days", datetime.datetime(1899, 12, 30)),
    "excel1904": Count("days", datetime.datetime(1904, 1, 1)),
    "sas": Count("days"),
    "stata": Count("days"),
    "spss": Count("seconds", _SPSS_START),
    "unix": Count("seconds", datetime.datetime(1970, 1, 1)),
    "unix-ms": Count("milliseconds", datetime.datetime(1970, 1, 1)),
}

# By display format: what a stored number counts, and its part. A "date", a "time" or "both" is no
# number. "either" is a date where a study needs one, and a number in a column of numbers.
_DISPLAY_FORMATS = {
    "Stata": {
        r"%-?t?d.*": (Count("days"), "date"),
        r"%-?t[cC](?i:HH:MM(:SS)?)": (Count("milliseconds"), "time"),
        r"%-?t[cC].*": (Count("milliseconds"), "both"),
        r"%-?tw.*": (Count("weeks"), "either"),
        r"%-?tm.*": (Count("months"), "either"),
        r"%-?tq.*": (Count("quarters"), "either"),
        r"%-?th.*": (Count("half-years"), "either"),
    },
    "SPSS": {
        r"[AEJS]?DATE[\d.]*": (Count("seconds", _SPSS_START), "date"),
        r"D?TIME[\d.]*": (Count("seconds", _SPSS_START), "time"),
        r"(DATETIME|YMDHMS)[\d.]*": (Count("seconds", _SPSS_START), "both"),
        r"(MO|Q|WK)YR[\d.]*": (Count("seconds", _SPSS_START), "either"),
    },
    "SAS": {
        r"(DATE|(WEEK|WORD)DAT[EX]|(IS|E|B)8601DA)[\d.]*": (Count("days"), "date"),
        r"(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?[\d.]*": (Count("days"), "date"),
        r"(TIME|TIMEAMPM|HHMM|TOD|(IS|E|B)8601TM)[\d.]*": (Count("seconds"), "time"),
        r"(DATETIME|DTDATE|(DATE|MDY)AMPM|(IS|E|B)8601D[TN])[\d.]*": (Count("seconds"), "both"),
        r"(?i)(DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
        r"|(IS|ND|E|B)8601(D[TNXZ]|LX))[\d.]*": (Count("seconds"), "either"),
        r"(?i)(DATE|(WEEK|WORD)DAT[EX]|(IS|ND|E|B)8601DA|MONYY|YYMON|JULIAN|JULDAY|PDJUL[GI]"
        r"|(MMDDYY|DDMMYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(YY)?WEEK[UVW]|WEEKDAY|DOWNAME|DAY"
        r"|MONNAME|MONTH|QTRR?|YEAR|NENGO|MINGUO|H(EB)?DATE|NLDATE[A-Z]*"
        r"|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X))[\d.]*": (Count("days"), "either"),
    },
}


def displayed_as(package: str, form: str) -> tuple[Count, str] | None:
    """What a column with this display format counts, and its part, if it has dates or times."""
    formats = _DISPLAY_FORMATS[package].items()
    return next((meaning for pattern, meaning in formats if re.fullmatch(pattern, form)), None)


def read_date(text: str, date_format: str) -> datetime.datetime | None:
    """The moment that `text` spells in a --date-format, or None."""
    if count := _SERIAL_FORMATS.get(date_format.lower()):
        return _read_serial(text, count)
    try:
        return datetime.datetime.strptime(text, date_format)
    except (ValueError, OverflowError, re.error):
        return None


def _read_serial(text: str, count: Count) -> datetime.datetime | None:
    if not _SERIAL.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    if count is _SERIAL_FORMATS["excel"] and value < _EXCEL_FIRST_MARCH:
        if not 1 <= value < _EXCEL_FIRST_MARCH - 1:
            return None
        value += 1
    return count.moment(value)


def check_format(date_format: object) -> None:
    """Refuses a --date-format that reads no date, or a day with no month."""
    if isinstance(date_format, str) and date_format.lower() in _SERIAL_FORMATS:
        return
    shown = quoted(str(date_format))
    back = _read_back(date_format) if isinstance(date_format, str) else None
    if back is None:
        raise ConfigError(
            "--date-format takes the codes of strptime, such as %d/%m/%Y for 31/12/2020, or for "
            f"serial numbers one of {', '.join(_SERIAL_FORMATS)}; not {shown}"
        )
    if back.day == _PROBE.day and back.month != _PROBE.month and back.year % 100 == 55:
        raise ConfigError(
            f"--date-format {shown} has a day and a year, but no month, so every date would be in "
            "January; the month is %m, and %M is the minute"
        )


def format_warnings(date_format: str | None) -> list[str]:
    """What a --date-format loses of a date that it wrote itself."""
    if not date_format or (back := _read_back(date_format)) is None:
        return []
    codes, losses = set(re.findall("%.", date_format)), []
    if back.year == _PROBE.year + 100:
        losses.append(
            "has a year of two digits, and reads 69 to 99 as 1969 to 1999, but 00 to 68 as 2000 to "
            "2068. Any date before 1969, such as a birth, is 100 years late; if there may be one, "
            "export the years with four digits"
        )
    elif back.year != _PROBE.year:
        losses.append("has no year (%Y), so every date is in 1900")
    if back.month != _PROBE.month:
        losses.append("has no month (%m), so every date is in January")
    elif back.day != _PROBE.day:
        losses.append("has no day (%d), so every date is the first of its month")
    if back.hour == _PROBE.hour - 12:
        losses.append("has %I without %p, so no time is after noon; %H is the hour up to 23")
    if "%Z" in codes and "%z" not in codes:
        losses.append("has %Z, but a zone's name is ignored; %z reads an offset such as +01:00")
    return [f"--date-format {quoted(date_format)} {loss}" for loss in losses]


def _read_back(date_format: str) -> datetime.datetime | None:
    if "%" not in date_format:
        return None
    try:
        return datetime.datetime.strptime(_PROBE.strftime(date_format), date_format)
    except (ValueError, re.error):
        return None
