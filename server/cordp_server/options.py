"""The operator's settings for one session, checked against each other and the limits."""

import math
from dataclasses import dataclass
from urllib.parse import urlsplit

from cordp_common import limits
from cordp_common.errors import ConfigError
from cordp_common.limits import number, seconds, whole
from cordp_common.masking.encoding import WIDEST
from cordp_common.masking.identity import Members
from cordp_common.periods import Periods
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import Column, Layout, layout_size

_DEFAULT_GRACE = 5.0
_DEFAULT_PORTS = {"http": 80, "https": 443}


def parse_origin(text: str) -> str:
    """A page's origin, as a browser writes it in a request."""
    wrong = ConfigError(
        f"--origin must be a scheme and a host, such as https://app.example.org, not {text!r}"
    )
    try:
        url = urlsplit(text)
        host, port = url.hostname or "", url.port
    except (ValueError, AttributeError):
        raise wrong from None
    has_more = url.path not in ("", "/") or url.query or url.fragment or "@" in url.netloc
    if not url.scheme or not host or "*" in host or has_more:
        raise wrong
    if not host.isascii():
        raise ConfigError(f"--origin needs the host of {text!r} in ASCII, with its xn-- labels")
    origin = f"{url.scheme}://[{host}]" if ":" in host else f"{url.scheme}://{host}"
    return origin if port in (None, _DEFAULT_PORTS.get(url.scheme)) else f"{origin}:{port}"


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to run `plan`. `cordp.Server` explains the settings. Raises ConfigError for bad ones."""

    plan: Plan
    deadline: float = limits.DEADLINE
    join_deadline: float = limits.JOIN_DEADLINE
    grace: float | None = None
    trustee_deadline: float | None = None
    stage_deadline: float | None = None
    estimator: Estimator = "optimal"
    live: bool = False
    columns: tuple[Column, ...] = ()
    layout: Layout | None = None
    study: str = ""
    stages: int = 1
    """The rounds that the study's one set of results takes."""
    members: Members | None = None
    trustees: Members | None = None
    periods: Periods | None = None
    start_is_default: bool = False
    """Whether the operator named no start, so that a stored session keeps its own."""
    http: str | None = None
    """HOST:PORT on which to take devices' uploads."""
    origins: tuple[str, ...] = ()
    """The pages that may call `http`; any, if there are none."""
    keep_results: int = limits.KEEP_RESULTS
    max_clients: int = limits.MAX_CLIENTS
    max_staged_bytes: int = limits.MAX_STAGED_BYTES

    def __post_init__(self) -> None:
        plan = self.plan
        seconds("deadline", self.deadline)
        seconds("join_deadline", self.join_deadline)
        if self.grace is not None:
            number("grace (seconds)", self.grace, 0, 366 * 86400)
        self._check_deadlines_for_losses()
        self._check_plan()
        self._check_trustees()
        self._check_devices()
        whole("keep_results", self.keep_results, self.stages, 10**6)
        whole("a server's clients", plan.clients, 1, limits.MAX_CLIENTS)
        whole("a server's dim", plan.dim, 1, limits.MAX_DIM)
        whole("max_clients", self.max_clients, plan.clients, limits.MAX_CLIENTS)
        largest = WIDEST * plan.dim if plan.trustees else plan.upload_bytes  # a trustee's answer
        whole("max_staged_bytes", self.max_staged_bytes, largest, 2**60)
        whole("the number of columns", len(self.columns), 0, limits.MAX_COLUMNS)
        if self.columns and self.layout:
            raise ConfigError("a session averages a table's columns or a model's arrays, not both")
        size = len(self.columns) or layout_size(self.layout or ())
        if size not in (0, plan.dim):
            kind = "bounds name" if self.columns else "structure has"
            raise ConfigError(f"the {kind} {size} values, but the plan's dim is {plan.dim}")
        if self.members is not None and not self.live and len(self.members) < plan.min_responders:
            raise ConfigError(
                f"the members file lists {len(self.members)} clients, "
                f"but the plan needs {plan.min_responders}"
            )

    @property
    def grace_seconds(self) -> float:
        """How long a round waits for disconnected clients, if its deadline does not come first."""
        if self.grace is not None:
            return self.grace
        return math.inf if self.plan.expected_dropout_rate is None else _DEFAULT_GRACE

    @property
    def is_training(self) -> bool:
        """Whether sites compute each round's data from the results before, and need them all."""
        return self.plan.adjacency == "row" and not self.study

    def _check_deadlines_for_losses(self) -> None:
        if self.trustee_deadline is not None:
            seconds("trustee_deadline", self.trustee_deadline)
            if not self.plan.trustees:
                raise ConfigError("--trustee-deadline needs --trustees")
        if self.stage_deadline is not None:
            seconds("stage_deadline", self.stage_deadline)
            if not self.study:
                raise ConfigError("--stage-deadline needs --study; other rounds have --deadline")

    def _check_trustees(self) -> None:
        planned, listed = self.plan.trustees, len(self.trustees or ())
        if planned and not listed:
            raise ConfigError(f"the plan has {planned} trustees, so pass their file as `trustees`")
        if listed and listed != planned:
            raise ConfigError(
                f"the trustees file lists {listed} trustees, but the plan has {planned or 'none'}; "
                f"make the plan with trustees={listed}"
            )
        if listed and (self.live or self.grace is not None):
            raise ConfigError(
                "with trustees there is no roll call and nobody stays connected, so leave out "
                + ("--cohort" if self.live else "--grace")
            )

    def _check_devices(self) -> None:
        for flag, value in (("--every", self.periods), ("--http", self.http)):
            if value is not None and not self.plan.trustees:
                raise ConfigError(f"{flag} needs --trustees")
            if value is not None and self.stages > 1:
                raise ConfigError(
                    f"{flag} cannot run a study in stages, which needs the same sites in each"
                )
        if self.http is not None and self.members is not None:
            raise ConfigError("a device sends no id, so --http cannot go with --members")
        if self.origins and self.http is None:
            raise ConfigError("--origin needs --http")

    def _check_plan(self) -> None:
        plan = self.plan
        if plan.max_participations is not None and not plan.trustees:
            raise ConfigError(
                "max_participations is for Flower, which samples its nodes, and for trustees; "
                "without them this server may seat a client in every round"
            )
        if plan.max_participations is not None and self.stages > 1:
            raise ConfigError("a study in stages needs its sites in each: drop max_participations")
        if plan.adjacency == "row" and plan.rows is None and not self.study:
            raise ConfigError(
                "--adjacency row needs --rows, a public estimate of all clients' rows together, "
                "or --study"
            )
