"""Structured logs on standard error: a message with named fields, as text or JSON."""

import json
import logging
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Any

from typer import Option

from cordp_common.errors import printable

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class LogFormat(StrEnum):
    text = "text"
    json = "json"


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


@dataclass(frozen=True)
class LogFlags:
    log_level: Annotated[LogLevel, Option(help="The least important log lines.")] = LogLevel.info
    log_format: Annotated[LogFormat, Option(help="How log lines look.")] = LogFormat.text

    def apply(self) -> None:
        handler = logging.StreamHandler()
        handler.setFormatter(_Json() if self.log_format is LogFormat.json else _Text())
        logger = logging.getLogger("cordp")
        logger.handlers[:] = [handler]
        logger.setLevel(self.log_level.upper())


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        fields = "".join(f" {name}={_text(value)}" for name, value in _fields(record).items())
        return printable(f"{self.formatTime(record, '%X')} {level}{record.getMessage()}{fields}")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | _fields(record))


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if name not in _STANDARD}


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return repr(value) if isinstance(value, str) and " " in value else str(value)
