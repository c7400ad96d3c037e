"""Range checks for settings, with errors that name the setting."""

from numbers import Integral, Real

from cordp_common.errors import ConfigError


def whole(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int in low..high."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ConfigError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def number(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float in low..high. NaN is in no range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ConfigError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def seconds(name: str, value: object) -> float:
    """`value` as a positive duration of at most a year."""
    return number(f"{name} (seconds)", value, 0.001, 366 * 86400)
