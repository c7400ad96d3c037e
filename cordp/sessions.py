"""Sets up a session for `cordp.Server` and `cordp serve`, with defaults that follow the plan."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cordp import kinds
from cordp_common import limits
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.files import PathLike
from cordp_common.masking.identity import Members
from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import Column, Layout
from cordp_server.decoder import choose_estimator
from cordp_server.options import Options

if TYPE_CHECKING:
    from cordp.study import Study

_KEPT_STEP_BYTES = 256 * 2**20


def set_up(
    plan: Plan,
    *,
    cohort: str | None,
    estimator: str | None,
    columns: Sequence[Column],
    study: "Study | None",
    members: PathLike | None,
    keep_results: int | None,
    layout: Layout | None = None,
    **settings: Any,
) -> tuple[Options, kinds.Kind]:
    """The server's options and the kind of its data. `settings` go to `Options` as they are."""
    if cohort not in (None, "fixed", "live"):
        raise ConfigError(f"cohort must be 'fixed' or 'live', not {cohort!r}")
    if study is not None and (layout is not None or estimator not in (None, "unbiased")):
        raise ConfigError("a study takes no `like`, and only the unbiased estimator")
    try:
        kind = kinds.choose(plan, columns=columns, study=study)
    except PrivacyError as error:  # here it is the operator's own mistake
        raise ConfigError(str(error)) from None
    options = Options(
        plan=plan,
        estimator=choose_estimator(estimator, columns, plan),
        live=plan.expected_dropout_rate is not None if cohort is None else cohort == "live",
        columns=tuple(columns),
        layout=layout,
        study="" if study is None else study.canonical,
        members=None if members is None else Members.load(Path(members)),
        keep_results=_results_to_keep(plan) if keep_results is None else keep_results,
        **settings,
    )
    return options, kind


def _results_to_keep(plan: Plan) -> int:
    """Training's rounds are so quick that a site which restarts needs many to catch up from."""
    if plan.adjacency != "row":
        return limits.KEEP_RESULTS
    return max(limits.KEEP_RESULTS, min(plan.rounds, _KEPT_STEP_BYTES // (8 * plan.dim + 4096)))
