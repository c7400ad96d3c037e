"""Rounds by the clock: round k is the k-th period. Times are whole milliseconds of Unix time."""

import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from cordp_common.errors import ConfigError

_UNIT_MS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}
_DURATION = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,15})?) ?([dhms])")
_SHORTEST_MS, _LONGEST_MS = 100, 366 * _UNIT_MS["d"]
_MOST_LATE_PERIODS = 1000
_START_LIMIT_MS = 2**46

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_LAST_MS = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MILLISECOND


@dataclass(frozen=True)
class Periods:
    """Periods of `every_ms` from `start_ms`. Each takes uploads until `late_ms` after its end."""

    start_ms: int
    every_ms: int
    late_ms: int

    def __post_init__(self) -> None:
        if not _SHORTEST_MS <= self.every_ms <= _LONGEST_MS:
            raise ConfigError(
                f"--every must be from 0.1s to 366d, not {duration_text(self.every_ms)}"
            )
        if not 0 <= self.late_ms <= _MOST_LATE_PERIODS * self.every_ms:
            raise ConfigError(
                f"--late must be from 0s to {_MOST_LATE_PERIODS:,} periods, "
                f"not {duration_text(self.late_ms)}"
            )
        if not 0 <= self.start_ms < _START_LIMIT_MS:
            raise ConfigError("--start must be between the years 1970 and 4199")

    def round_at(self, ms: float) -> int:
        """The round whose period has this moment. It is below 1 before the start."""
        return int((ms - self.start_ms) // self.every_ms) + 1

    def begins(self, number: int) -> int:
        return self.start_ms + (number - 1) * self.every_ms

    def ends(self, number: int) -> int:
        return self.begins(number + 1)

    def closes(self, number: int) -> int:
        """The first moment at which round `number` takes no upload."""
        return self.ends(number) + self.late_ms

    def span(self, number: int) -> tuple[datetime, datetime]:
        """The beginning and the end of round `number`, in UTC."""
        return moment(self.begins(number)), moment(self.ends(number))


def now_ms() -> int:
    """The wall clock, which periods follow. It may step back or forward."""
    return time.time_ns() // 1_000_000


def parse_duration(name: str, value: str | timedelta) -> int:
    """The milliseconds in a text such as `1d`, `90m` or `0.5s`. `name` is for the error."""
    if isinstance(value, timedelta):
        ms = Fraction(value // timedelta(microseconds=1), 1000)
    elif isinstance(value, str) and (match := _DURATION.fullmatch(value.strip())):
        ms = Fraction(match[1]) * _UNIT_MS[match[2]]
    else:
        raise ConfigError(
            f"{name} must be a number with s, m, h or d, such as 1d or 90m, not {value!r}"
        )
    if ms.denominator != 1:
        raise ConfigError(f"{name} must be a whole number of milliseconds, not {value}")
    return int(ms)


def parse_time(name: str, value: str | datetime) -> int:
    """The Unix milliseconds of an ISO 8601 time, which is in UTC unless it names its zone."""
    try:
        when = value if isinstance(value, datetime) else datetime.fromisoformat(value.strip())
    except (ValueError, AttributeError):
        raise ConfigError(
            f"{name} must be a time such as 2027-01-31 or 2027-01-31T06:00+01:00, not {value!r}"
        ) from None
    if when.utcoffset() is None:
        when = when.replace(tzinfo=UTC)
    return (when - _EPOCH) // _MILLISECOND


def moment(ms: int) -> datetime:
    """In UTC. A time beyond the calendar's end is given as that end."""
    return _EPOCH + min(ms, _LAST_MS) * _MILLISECOND


def time_text(when: datetime) -> str:
    """ISO 8601 in UTC, such as 2027-01-31T05:00:00Z, with milliseconds only if it has any."""
    text = when.astimezone(UTC).isoformat(timespec="milliseconds")
    return text.removesuffix("+00:00").removesuffix(".000") + "Z"


def duration_text(ms: int) -> str:
    """As `parse_duration` reads it, in the largest unit that divides it."""
    for unit, size in _UNIT_MS.items():
        if ms and ms % size == 0:
            return f"{ms // size}{unit}"
    return f"{ms / 1000:.15g}s"
