"""Options that several subcommands share, and the log lines that two of them set up."""

import functools
import inspect
import json
import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from cordp_common.errors import ConfigError, printable
from cordp_common.limits import RETRY_FOR
from cordp_common.transport.network import DEFAULT_ADDRESS, Address

if TYPE_CHECKING:
    from cordp.study import Study
    from cordp_client.endpoint import Endpoint
    from cordp_common.planning.plan import Plan

_DELTA = 1e-5
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


EstimatorName = Literal["optimal", "unbiased", "adaptive"]
Weaker = Literal["zero-out", "row"]

Seed = Annotated[int | None, Option(min=0, help="Makes the run repeat exactly.")]
Workers = Annotated[int | None, Option(help="Processes. Default: all cores if big.")]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Estimator = Annotated[
    EstimatorName | None,
    Option(
        help="Shrink the mean for the worst case, not at all, or by the data. "
        "Default: optimal; unbiased for tables and rows."
    ),
]
PanelSize = Annotated[
    int | None,
    Option(metavar="K", help="Use only K of the trustees, as after one is lost. Default: all."),
]
Dropouts = Annotated[
    int | None,
    Option(help="Clients that vanish within the round. Default: n - t; 0 with an expected rate."),
]
StudyFile = Annotated[
    Path | None,
    Option("--study", metavar="FILE", help="Run this study, private for each row or person."),
]
Output = Annotated[
    Path | None, Option("--output", metavar="DIR", help="Write round-0001.npy and .csv, ... here.")
]
State = Annotated[
    Path | None, Option(metavar="DIR", help="Keep state here, to resume after a crash.")
]


@dataclass(frozen=True)
class PlanFlags:
    """The plan flags, the same on every command that takes them."""

    clients: Annotated[int | None, Option(help="n, the number of clients.")] = None
    min_responders: Annotated[
        int | None,
        Option(
            help="t, the responders to plan for; with an expected rate, the quorum. "
            "Default: 90% of n."
        ),
    ] = None
    max_colluders: Annotated[
        int | None,
        Option(
            help="c, the clients that may side with the server. Default: 5% of n. With --trustees "
            "it counts trustees, by default the most that are fewer than half, and at least 1."
        ),
    ] = None
    dim: Annotated[int | None, Option(help="d, the number of values in a vector.")] = None
    epsilon: Annotated[float | None, Option(help="Total epsilon over all rounds.")] = None
    delta: Annotated[float, Option(help="Total delta over all rounds.")] = _DELTA
    clip: Annotated[float, Option(help="C: longer vectors are scaled to this norm.")] = 1.0
    rounds: Annotated[int, Option(help="T, the rounds that share the budget.")] = 1
    max_participations: Annotated[
        int | None,
        Option(
            metavar="P",
            help="With --trustees: the most rounds that one client uploads in. Only so many share "
            "the budget, which lowers the noise. Default: all.",
        ),
    ] = None
    degree: Annotated[
        str, Option(metavar="auto|full|K", help="Neighbours per client in the pair graph.")
    ] = "auto"
    random_placement: Annotated[
        bool,
        Option("--random-placement", help="Trust the server's shuffle, for a lower degree."),
    ] = False
    expected_dropout_rate: Annotated[
        float | None,
        Option(metavar="P", help="Tune the noise for this chance of vanishing within a round."),
    ] = None
    adjacency: Annotated[
        Literal["replace", "zero-out", "row"] | None,
        Option(
            help="Hide a change of one client's data, zeroing its vector, or adding or removing "
            "one row. Default: replace."
        ),
    ] = None
    rows: Annotated[
        int | None, Option(metavar="N", help="With row: a public estimate of all clients' rows.")
    ] = None
    sample_rate: Annotated[
        float, Option(metavar="Q", help="With row: each row's chance of being in a round.")
    ] = 1.0

    def plan(self, **defaults: Any) -> "Plan":
        """The plan for these flags. `defaults` stand in for flags that were not given."""
        from cordp_common.planning import planner

        return planner.plan(**self._values(defaults, required=("clients", "dim", "epsilon")))

    def study_plan(self, study: "Study", **defaults: Any) -> "Plan":
        """The plan for these flags and a study, which sets the budget and the vector itself."""
        values = self._values(defaults, required=("clients",))
        if study.stages > 1 and self.max_participations is not None:
            raise ConfigError(
                "a site is in all of a study's stages; leave out --max-participations"
            )
        fixed: dict[str, Any] = {"dim": study.dim, "epsilon": study.epsilon, "delta": study.delta}
        fixed |= {"adjacency": study.adjacency, "clip": 1.0, "sample_rate": 1.0}
        fixed |= {"rounds": study.stages} if study.stages > 1 else {}
        for name, value in fixed.items():
            values.pop(name, None)
            if getattr(self, name) not in (value, getattr(PlanFlags, name)):
                raise ConfigError(
                    f"--{name.replace('_', '-')} {getattr(self, name)} contradicts --study, "
                    f"which sets it to {value}"
                )
        return study.plan(**values)

    def _values(self, defaults: dict[str, Any], required: tuple[str, ...]) -> dict[str, Any]:
        values = defaults | {name: v for name, v in asdict(self).items() if v is not None}
        for name in required:
            if values.get(name) is None:
                raise ConfigError(f"--{name} is required")
        if self.max_participations is not None and values.get("trustees") is None:
            raise ConfigError(
                "--max-participations needs --trustees; without them a client is in every round"
            )
        if self.degree.isdecimal():
            values["degree"] = int(self.degree)
        return values


@dataclass(frozen=True)
class TrusteePlanFlags(PlanFlags):
    """The plan flags of the commands that need only the number of trustees, and not their file."""

    trustees: Annotated[
        int | None,
        Option(metavar="H", help="Share noise with H trustees, 2 to 64, not among the clients."),
    ] = None


@dataclass(frozen=True)
class ServerFlags:
    """How to reach a server."""

    server: Annotated[str, Option(metavar="HOST:PORT", help="Its address.")] = DEFAULT_ADDRESS
    ca: Annotated[Path | None, Option(help="Use TLS, trusting this PEM certificate.")] = None
    tls: Annotated[bool, Option("--tls", help="Use TLS, trusting the public CAs.")] = False
    server_name: Annotated[
        str | None, Option(help="The name on the certificate, if it is not HOST.")
    ] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow plaintext off loopback.")] = False
    retry_for: Annotated[
        float, Option(metavar="S", help="Seconds to keep trying a server that is away.")
    ] = RETRY_FOR

    def endpoint(self) -> "Endpoint":
        from cordp_client.endpoint import Endpoint

        values = asdict(self)
        return Endpoint(address=Address.parse(values.pop("server")), **values)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Lets a command take a dataclass, such as PlanFlags, whose fields become its options."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in declared.items() if is_dataclass(p.annotation)
    }
    options: list[inspect.Parameter] = []
    for name, parameter in declared.items():
        parts = inspect.signature(groups[name]).parameters if name in groups else {name: parameter}
        options += [part.replace(kind=part.KEYWORD_ONLY) for part in parts.values()]

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        built = {
            name: group(**{field: values.pop(field) for field in group.__dataclass_fields__})
            for name, group in groups.items()
        }
        command(**built, **values)

    setattr(wrapper, "__signature__", inspect.Signature(options))  # noqa: B010
    wrapper.__annotations__ = {option.name: option.annotation for option in options}
    return wrapper


@dataclass(frozen=True)
class LogFlags:
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], Option(help="The least important log lines.")
    ] = "info"
    log_format: Annotated[Literal["text", "json"], Option(help="How log lines look.")] = "text"

    def apply(self) -> None:
        handler = logging.StreamHandler()
        handler.setFormatter(_Json() if self.log_format == "json" else _Text())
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
