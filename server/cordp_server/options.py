"""The operator's settings for one session, checked against each other and the limits."""

import math
from dataclasses import dataclass

from cordp_common import limits
from cordp_common.errors import ConfigError
from cordp_common.limits import number, seconds, whole
from cordp_common.masking.encoding import WIDEST
from cordp_common.masking.identity import Members
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import Column, Layout, layout_size

_DEFAULT_GRACE = 5.0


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

    def _check_plan(self) -> None:
        plan = self.plan
        if plan.max_participations is not None:
            raise ConfigError(
                "max_participations is for Flower, which samples its nodes; "
                "this server may seat a client in every round"
            )
        if plan.adjacency == "row" and plan.rows is None and not self.study:
            raise ConfigError(
                "--adjacency row needs --rows, a public estimate of all clients' rows together, "
                "or --study"
            )
