"""Says when something else would be more accurate than a plan, and what to change."""

from cordp.lab import sizing
from cordp.lab.simulation import baselines
from cordp_common.planning.plan import Plan
from cordp_common.planning.sparse import AUTO_COMPLETE_UP_TO, AUTO_TOLERANCE

_ROUNDING = 1.01  # the most that integer uploads add to the error
_NOTABLE = AUTO_TOLERANCE * _ROUNDING


def advise(plan: Plan) -> list[str]:
    """One or two sentences for each finding, the gravest first. Errors are unbiased, at t."""
    checks = (_guessing_zero, _local_dp, _privunit, _low_degree, _secure_aggregation, _ceiling)
    return [finding for check in checks if (finding := check(plan))]


def _guessing_zero(plan: Plan) -> str | None:
    worst_guess = plan.clip**2
    if plan.mse_unbiased <= worst_guess:
        return None
    limit = worst_guess / 10 / _NOTABLE
    clients = sizing.least_clients(plan, sizing.Growth.like(plan), limit)
    enough = f" (about {clients:,} give a tenth of that guess's error)" if clients else ""
    return (
        f"Guessing zero has an error of at most {worst_guess:.3g}, less than the unbiased "
        f"estimate's {plan.mse_unbiased:.3g}, and the optimal estimate improves on that guess by "
        f"only {100 * plan.shrinkage(plan.mse_unbiased):.2g}%. Raise --clients{enough} or "
        f"--epsilon, or lower --dim{' or --rounds' * (plan.rounds > 1)}."
    )


def _local_dp(plan: Plan) -> str | None:
    if plan.mse_ldp > plan.mse_unbiased * _ROUNDING:
        return None
    return (
        "Gaussian local DP is as accurate as this plan, and needs no key exchange. "
        f"{_to_beat('ldp', plan)}"
    )


def _privunit(plan: Plan) -> str | None:
    gain = plan.mse_unbiased / baselines.unbiased_mse("privunitg", plan, plan.min_responders)
    if gain <= 1:
        return None
    return (
        f"PrivUnitG, a local mechanism that is private against any colluders, would be "
        f"{gain:.3g} times as accurate. {_to_beat('privunitg', plan)}"
    )


def _to_beat(rival: baselines.Mechanism, plan: Plan) -> str:
    """The least t at which cordp wins for certain, with the degree left to the planner."""
    clients, colluders = plan.clients, plan.max_colluders
    margin = _NOTABLE if clients > AUTO_COMPLETE_UP_TO else _ROUNDING

    def wins(responders: int) -> bool:
        ours = margin * sizing.complete_mse(plan, clients, responders, colluders)
        return ours < baselines.unbiased_mse(rival, plan, responders)

    fixed_degree = isinstance(plan.degree_choice, int) and plan.offsets is not None
    responders = sizing.least(wins, plan.min_responders + (not fixed_degree), clients)
    if responders is None:
        return "To beat it, cordp needs more honest clients."
    flags = [f"--min-responders {responders}"] * (responders > plan.min_responders)
    flags += ["--degree auto"] * fixed_degree
    return (
        f"cordp beats it with {' and '.join(flags)}, which plans for "
        f"{clients - responders:,} dropout(s)."
    )


def _low_degree(plan: Plan) -> str | None:
    overhead = sizing.overhead(plan)
    if plan.offsets is None or overhead <= _NOTABLE:
        return None
    return (
        f"Degree {plan.degree:,} has {overhead:.3g} times the error of the complete graph. "
        "Raise --degree, or leave it at auto."
    )


def _secure_aggregation(plan: Plan) -> str | None:
    gain = plan.mse_unbiased / baselines.unbiased_mse("secagg", plan, plan.min_responders)
    if gain <= _NOTABLE:
        return None
    return (
        f"Secure aggregation would be {_times(gain)} times as accurate, but it needs further "
        f"exchanges after the upload and has no result below {plan.min_responders:,} responders."
    )


def _ceiling(plan: Plan) -> str | None:
    dropouts = plan.clients - plan.min_responders
    gain = plan.mse_ldp / plan.mse_unbiased
    if not dropouts or gain <= _ROUNDING:
        return None
    return (
        f"The plan is {_times(gain)} times as accurate as Gaussian local DP. With "
        f"{100 * dropouts / plan.clients:.3g}% dropouts planned for, no number of clients takes "
        f"that above {_times(plan.clients / dropouts)}; a higher --min-responders does."
    )


def _times(factor: float) -> str:
    return f"{factor:.3g}" if factor < 100 else f"{factor:,.0f}"
