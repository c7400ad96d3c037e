"""What an --output has of a session by the clock: how each period ended, and their one table.

periods.json is the record, and periods.csv is made from it and from each period's own table. So a
restart needs no result that the server has dropped, and doing a period twice changes nothing.
"""

import codecs
import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal, get_args

from cordp_common.errors import StateError
from cordp_common.files import write_whole
from cordp_common.periods import Periods, time_text
from cordp_common.planning.budget import MAX_ROUNDS
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

RECORD, TABLE = "periods.json", "periods.csv"
_FORMAT, _VERSION = "cordp-periods", 1
_HEADER = b"round,start,end,uploads,status"

Status = Literal["ok", "full", "below_threshold", "empty", "lost", "not_saved"]


@dataclass(frozen=True)
class Period:
    round: int
    start: datetime
    end: datetime
    uploads: int | None
    """None if it is not known."""
    status: Status

    @property
    def has_result(self) -> bool:
        return bool(self.uploads)


@dataclass
class History:
    """The periods that have closed. `table_name` is a round's table, with {} for its number."""

    directory: Path
    plan: Plan
    clock: Periods
    study: str
    table_name: str | None
    _session_id: str | None = field(default=None, init=False)
    _ended: dict[int, tuple[int | None, Status]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        """Raises StateError for a record that is damaged, or another session's."""
        path = self.directory / RECORD
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != _FORMAT or stored["version"] != _VERSION:
                raise StateError(f"{path} is in a format that this cordp cannot read; upgrade it")
            for each in stored["periods"]:
                self._restore(each["round"], each["uploads"], each["status"])
            self._session_id = stored["session_id"]
            if stored["terms"] != self._terms:
                self._start_afresh()
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            raise StateError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError):
            raise StateError(f"{path} is damaged; restore it, or choose another --output") from None

    def _restore(self, number: int, uploads: int | None, status: Status) -> None:
        is_whole = type(number) is int and (uploads is None or type(uploads) is int)
        if not (is_whole and 1 <= number <= MAX_ROUNDS and status in get_args(Status)):
            raise ValueError
        self._ended[number] = uploads, status

    def claim(self, session_id: bytes) -> None:
        """Makes the directory this session's, which even one with the same terms cannot share."""
        if self._session_id != session_id.hex():
            self._start_afresh()
            self._session_id = session_id.hex()
            self.save_record()

    def _start_afresh(self) -> None:
        if any(uploads for uploads, _ in self._ended.values()):
            path = self.directory / RECORD
            raise StateError(f"{path} is from another session; choose another --output")
        self._session_id, self._ended = None, {}

    @property
    def _terms(self) -> str:
        """What periods must share to belong in one table."""
        plan, clock = self.plan, self.clock
        sizes = (plan.clients, plan.dim, plan.rounds, clock.start_ms, clock.every_ms)
        terms = json.dumps([*sizes, plan.epsilon, plan.adjacency, self.study])
        return hashlib.sha256(terms.encode()).hexdigest()

    def add(self, result: Result) -> None:
        status: Status = "below_threshold" if result.below_threshold else "ok"
        if result.responders >= self.plan.clients:
            status = "full"
        self._ended[result.round] = result.responders, status

    def add_without_result(self, is_lost: Mapping[int, bool]) -> None:
        """Takes each period that was empty, or else was lost with a trustee."""
        for number, lost in is_lost.items():
            self._ended[number] = (None, "lost") if lost else (0, "empty")

    @property
    def periods(self) -> list[Period]:
        """From the first that is known to the last, with none left out."""
        numbers = range(min(self._ended), max(self._ended) + 1) if self._ended else ()
        return [
            Period(number, *self.clock.span(number), *self._ended.get(number, (None, "not_saved")))
            for number in numbers
        ]

    def lines(self, period: Period) -> list[bytes]:
        """The period's own table, header first. It is empty if there is none, or no longer is one
        as cordp writes it, as after a spreadsheet has saved it with semicolons."""
        if self.table_name is None or not period.has_result:
            return []
        path = self.directory / self.table_name.format(period.round)
        try:
            data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
        except FileNotFoundError:
            return []
        except OSError as error:
            raise StateError(f"cannot read {path}: {error.strerror}") from None
        return data.splitlines() if data.startswith((b"group,", b"column,")) else []

    def save_record(self) -> None:
        periods = [
            {"round": number, "uploads": uploads, "status": status}
            for number, (uploads, status) in sorted(self._ended.items())
        ]
        record: dict[str, object] = {"format": _FORMAT, "version": _VERSION, "terms": self._terms}
        record |= {"session_id": self._session_id, "periods": periods}
        write_whole(self.directory / RECORD, json.dumps(record).encode())

    def save_table(self) -> None:
        write_whole(self.directory / TABLE, self._table())

    def _table(self) -> Iterator[bytes]:
        """Each line of every period's table, after the period's own cells. No cell has a newline.

        A period without figures has one line, so that none is missing from the table.
        """
        periods = self.periods
        latest = next(filter(None, map(self.lines, reversed(periods))), [])
        if not all(line.isascii() for line in latest):  # Excel needs it to read UTF-8
            yield codecs.BOM_UTF8
        yield b",".join([_HEADER, *latest[:1]]) + b"\n"
        blanks = b"," * (latest[0].count(b",") + 1) if latest else b""
        for period in periods:
            uploads = "" if period.uploads is None else period.uploads
            times = f"{time_text(period.start)},{time_text(period.end)}"
            own = f"{period.round},{times},{uploads},{period.status}".encode()
            if lines := self.lines(period)[1:]:
                yield own + b"," + (b"\n" + own + b",").join(lines) + b"\n"
            else:
                yield own + blanks + b"\n"
