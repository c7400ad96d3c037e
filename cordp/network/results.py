"""What an analyst gets back, a study's results or its forecast, for a script or a notebook."""

import html
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from cordp.network.outcome import read_outcome
from cordp.study import Study, wording
from cordp.tables import Table
from cordp_common.errors import ConfigError, StateError, printable
from cordp_common.files import PathLike, read_setting, write_whole
from cordp_common.planning.plan import Plan
from cordp_common.transport.rpc import hub_pb2

_LABEL = "study.json"
_RESULT_FILES = ("round-*.npy", "statistics.csv", "report.html")


class StudyResult:
    """A finished study. A notebook shows its report.

    Attributes:
        id: The study's id, by which `Network.result` fetches it again.
        study: The `cordp.Study` as it ran, with all that it inherited from the network.
        statistics: A record for each statistic, with the keys that docs/studies.md gives.
        sites: The ids of the sites behind the figures.
    """

    def __init__(self, request_id: str, study: Study, outcome: hub_pb2.Outcome) -> None:
        self.id, self.study = request_id, study
        result, kind = read_outcome(outcome, study)
        self._report = kind.report(result)
        self._summary: dict[str, Any] = {"id": request_id} | result.summary()
        self._summary.update(self._report.keys())
        self._asked = kind.plan.clients
        self.statistics: list[dict[str, Any]] = self._summary["statistics"]
        self.sites: list[str] = self._summary.setdefault("sites", [])

    def summary(self) -> dict[str, Any]:
        """What `cordp ask --json` prints."""
        return dict(self._summary)

    def to_frame(self) -> Any:
        """The statistics as a pandas data frame, with a row for each."""
        return _frame(self.statistics)

    def save(self, directory: PathLike) -> None:
        """Writes report.html, statistics.csv and the noisy sum, and study.json to say whose.

        They replace those of an earlier study of a network, which its hub still has.
        """
        directory = Path(directory)
        earlier = saved_study(directory)
        label = {"id": self.id, "sites": self.sites, "study": json.loads(self.study.canonical)}
        write_whole(directory / _LABEL, json.dumps(label, indent=1).encode())
        for name, data in self._files.items():
            write_whole(directory / name, data)
        for path in directory.glob("round-00[0-2][0-9].*") if earlier else ():
            if path.name not in self._files and path.suffix in (".npy", ".csv"):
                try:
                    path.unlink()
                except OSError as error:
                    raise StateError(f"cannot remove {path}: {error.strerror}") from None

    def shown(self) -> Iterable[str | Table]:
        """The lines and tables for a terminal."""
        sites = printable(", ".join(self.sites))
        return self._report.shown(
            f"study {self.id}: {len(self.sites)} of {self._asked} sites ({sites})"
        )

    def __repr__(self) -> str:
        return _as_text(self.shown())

    def _repr_html_(self) -> str:
        """In a frame that may run nothing, which also keeps its style out of the notebook."""
        page = html.escape(self._files["report.html"].decode())
        style = "width: 100%; height: 40em; border: 0; resize: vertical"
        return f'<iframe sandbox="" title="Study report" style="{style}" srcdoc="{page}"></iframe>'

    @cached_property
    def _files(self) -> Mapping[str, bytes]:
        return self._report.files()


class StudyForecast:
    """The errors that a study would have, from made-up rows. It cost nothing.

    Attributes:
        study: The `cordp.Study` as it would run.
        plan: Its `cordp.Plan`.
        statistics: A record for each statistic, as `cordp plan --study` gives.
        assumptions: The guesses that these rest on, in words.
    """

    def __init__(self, study: Study, plan: Plan) -> None:
        from cordp.study.forecast import forecast

        self.study, self.plan = study, plan
        self._forecast = forecast(study, plan)
        self.statistics, self.assumptions = self._forecast.statistics, self._forecast.assumptions

    def to_frame(self) -> Any:
        """The statistics as a pandas data frame, with a row for each."""
        return _frame(self.statistics)

    def __repr__(self) -> str:
        from cordp.study.forecast import tables

        guarantee = f"Guarantee: {wording.guarantee(self.study.design, self.plan)}"
        lines = [printable(each) for each in (guarantee, "This assumes:")]
        guesses = [printable(f"- {each}") for each in self.assumptions]
        return _as_text([*tables(self.study, self._forecast), "", *lines, *guesses])


def saved_study(directory: Path) -> dict[str, Any] | None:
    """The study whose results `save` wrote here. Refuses a directory that has others' results."""
    with suppress(ConfigError, ValueError, RecursionError):
        label = json.loads(read_setting(directory / _LABEL, "result"))
        if isinstance(label, dict) and label.keys() == {"id", "sites", "study"}:
            return dict(label["study"]) if isinstance(label["study"], dict) else None
    for pattern in (*_RESULT_FILES, _LABEL):
        if earlier := next(directory.glob(pattern), None):
            raise ConfigError(f"{earlier} is not from a network's study; choose another directory")
    return None


def _frame(records: Sequence[Mapping[str, Any]]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ConfigError("to_frame needs pandas: pip install pandas") from None
    return pandas.DataFrame(records)


def _as_text(parts: Iterable[str | Table]) -> str:
    lines = []
    for part in parts:
        if isinstance(part, str):
            lines.append(part)
            continue
        rows = [[_cell(value) for value in row] for row in (part.header, *part.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", printable(part.title)]
        for first, *others in rows:
            cells = map(str.rjust, others, widths[1:])
            lines.append("  ".join([first.ljust(widths[0]), *cells]).rstrip())
    return "\n".join(lines)


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))
