"""How a server runs a plan."""

from dataclasses import dataclass

from cordp_common import limits
from cordp_common.checks import seconds, whole
from cordp_common.errors import ConfigError
from cordp_common.masking.identity import Members
from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import Column, Layout, layout_size
from cordp_server.decoder import Estimator


@dataclass(frozen=True, kw_only=True)
class Options:
    plan: Plan
    deadline: float = limits.DEADLINE
    join_deadline: float = limits.JOIN_DEADLINE
    estimator: Estimator = "optimal"
    live: bool = False
    columns: tuple[Column, ...] = ()
    layout: Layout | None = None
    study: str = ""
    members: Members | None = None
    keep_results: int = limits.KEEP_RESULTS
    max_clients: int = limits.MAX_CLIENTS
    max_staged_bytes: int = limits.MAX_STAGED_BYTES

    def __post_init__(self) -> None:
        plan = self.plan
        seconds("deadline", self.deadline)
        seconds("join_deadline", self.join_deadline)
        whole("keep_results", self.keep_results, 1, 10**6)
        whole("a server's clients", plan.clients, 1, limits.MAX_CLIENTS)
        whole("a server's dim", plan.dim, 1, limits.MAX_DIM)
        whole("max_clients", self.max_clients, plan.clients, limits.MAX_CLIENTS)
        whole("max_staged_bytes", self.max_staged_bytes, plan.upload_bytes, 2**60)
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
