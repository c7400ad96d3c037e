"""Whether a site takes a request. That follows from the request, its flags and its ledger alone."""

from dataclasses import dataclass
from typing import Literal

from cordp.network.request import Request
from cordp.study import Study
from cordp.study.blocks import StagedBlock
from cordp_client.ledger import Spending
from cordp_client.policy import Limits
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.limits import MAX_STUDIES, whole
from cordp_common.planning.plan import Plan

MAX_VALUES = 2**29  # held at once: 4 GiB
MAX_OPERATIONS = 10**11  # on single values, over all stages: some minutes

HALTED = (
    "the site has stopped taking studies, since two took longer than they were given; it can go "
    "on with `cordp requests --resume`"
)


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What a site agrees to, beside the limits of any client."""

    approve: Literal["auto", "manual"] = "auto"
    max_studies: int = MAX_STUDIES
    """In any 24 hours."""

    def __post_init__(self) -> None:
        whole("max_studies", self.max_studies, 0, 10**6)
        if self.approve not in ("auto", "manual"):
            raise ConfigError(f"approve must be 'auto' or 'manual', not {self.approve!r}")

    def check_pace(self, studies_today: int) -> None:
        if studies_today >= self.max_studies:
            raise PrivacyError(
                f"the site has run its --max-studies, {self.max_studies:,}, in the last 24 hours; "
                "ask again later"
            )


def checked_plan(request: Request, limits: Limits) -> Plan:
    """The request's plan, if it is within a site's or a trustee's limits. Raises PrivacyError."""
    try:
        plan = request.plan()
    except ConfigError as error:
        raise PrivacyError(f"the request has no plan: {error}") from None
    limits.verify(plan)
    return plan


def price(plan: Plan) -> Spending:
    """What all of a study's stages cost a site."""
    return Spending(plan.loss(plan.required_variance) * plan.rounds)


def check_price(plan: Plan, spent: Spending, limits: Limits) -> None:
    """Raises PrivacyError unless the site can pay for every stage."""
    try:
        limits.check_budget(spent, spent + price(plan), "row")
    except PrivacyError as error:
        raise PrivacyError(f"{error}; ask with a smaller epsilon, or without this site") from None


def check_size(study: Study, max_rows: int) -> None:
    """Raises PrivacyError for a study that would be too much for a table of `max_rows` rows."""
    design = study.design
    steps = sum(1 for expression in design.expressions for _ in expression.tree.walk())
    per_row = len(design.columns) + steps
    work = 20 * per_row  # a step of an expression may go through Python
    for slot in study.layout:
        if isinstance(slot.block, StagedBlock):
            work += slot.block.width * study.stages
        else:
            work += (len(slot.block.columns) + 1) ** 2
    if max_rows * per_row > MAX_VALUES or max_rows * work > MAX_OPERATIONS:
        raise PrivacyError(
            f"the study is too large for a site of up to {max_rows:,} rows; use fewer columns, "
            "predictors or stages, or shorter expressions"
        )
