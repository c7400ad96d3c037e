"""Says when something else would be more accurate than a plan, and what to change."""

from dataclasses import replace
from typing import Any, NamedTuple

from cordp.lab import sizing
from cordp.lab.simulation import baselines
from cordp_common.errors import ConfigError
from cordp_common.planning import budget, planner
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan, Settings
from cordp_common.planning.planner import AUTO_COMPLETE_UP_TO, AUTO_TOLERANCE

_ROUNDING = 1.01  # the most that integer uploads add to the error
_NOTABLE = AUTO_TOLERANCE * _ROUNDING
_WORTH_A_FLAG = 1.5
# Guesses at the user's dropout rate, mean and rows. Advice that rests on one names it.
_RATE, _SHORT_MEAN, _ROWS_EACH = planner.ROW_DROPOUT_RATE, 0.1, 100
_FEW_CLIENTS = 100
USUAL_TRUSTEES = 3
NO_SMALLER_PANEL = (
    "No trustee can be spared: a session goes on without one only if more than --max-colluders "
    "remain."
)
_RATES = [digit / 10**power for power in range(1, 7) for digit in (5, 2, 1)]


def advise(plan: Plan, estimator: Estimator = "optimal") -> list[str]:
    """One or two sentences for each finding, the gravest first. Errors are unbiased, as planned."""
    rivals = (_guessing_zero, _local_dp, _privunit, _low_degree, _secure_aggregation)
    masking = (_no_trustees,) if plan.trustees else (_ceiling, _trustees, _roll_call)
    findings = [check(plan) for check in (*rivals, *masking, _zero_out, _rows)]
    findings.append(_adaptive(plan) if estimator == "optimal" else None)
    return [finding for finding in findings if finding]


def trustee_alternative(plan: Plan) -> Plan:
    """The plan itself if it has trustees, or else its like with the usual three."""
    return plan if plan.trustees else planner.with_trustees(plan, USUAL_TRUSTEES)


class Panel(NamedTuple):
    """The error of a round that uses so many of a plan's trustees."""

    size: int
    mse_unbiased: float
    mse_over_cdp: float


def panels(plan: Plan) -> list[Panel]:
    """The whole panel, and then each smaller one that a round may use. None without trustees."""
    sizes = range(plan.trustees or 0, plan.max_colluders, -1)
    return [
        Panel(it.degree, it.mse_unbiased, it.mse_unbiased / plan.mse_cdp)
        for it in map(plan.for_panel, sizes)
    ]


def panels_summary(plan: Plan) -> dict[str, Any]:
    """The same as JSON, for a plan with trustees."""
    return {"panels": [panel._asdict() for panel in panels(plan)]} if plan.trustees else {}


def trustees_for_sites(plan: Plan) -> str:
    """What trustees would change for a study without them, whose errors are standard errors."""
    other = trustee_alternative(plan)
    return (
        f"With --trustees {other.trustees}, the errors would be "
        f"{(other.mse_unbiased / other.mse_cdp) ** 0.5:.3g} times a curator's however many sites "
        f"vanish, and the sites would not have to be online together. {_trust_in(other)}"
    )


def _trust_in(plan: Plan) -> str:
    return (
        f"The trust differs: privacy would rest on {plan.honest} of the {plan.trustees} trustees "
        "being honest, and on no other client. A round needs each of its trustees."
    )


def _trustees(plan: Plan) -> str | None:
    other = trustee_alternative(plan)
    if (gain := plan.mse_unbiased / other.mse_unbiased) < _WORTH_A_FLAG:
        return None
    return (
        f"--trustees {other.trustees} would be {times(gain)} times as accurate, still in one "
        f"upload, and a dropout would add no noise. {_trust_in(other)}"
    )


def _no_trustees(plan: Plan) -> str | None:
    colluders = baselines.colluding_clients(plan)
    theirs = _margin(plan) * sizing.complete_mse(plan, plan.clients, plan.min_responders, colluders)
    if (gain := plan.mse_unbiased / theirs) <= _NOTABLE:
        return None
    return (
        f"With so few dropouts, a plan without --trustees would be about {times(gain)} times as "
        f"accurate. The trust differs: it withstands only {colluders:,} colluding client(s), and "
        "the clients have to be online together."
    )


def _guessing_zero(plan: Plan) -> str | None:
    worst_guess = plan.clip**2
    if plan.mse_unbiased <= worst_guess or (plan.adjacency == "row" and not plan.rows):
        return None
    loss = (
        f"Guessing zero has an error of at most {worst_guess:.3g}, less than the unbiased "
        f"estimate's {plan.mse_unbiased:.3g}"
    )
    cures = f"--epsilon, or lower --dim{' or --rounds' * (plan.rounds > 1)}."
    if plan.rows:
        rows = plan.rows * (10 * _ROUNDING * plan.mse_unbiased / worst_guess) ** 0.5
        return f"{loss}. About {rows:,.0f} rows give a tenth of that guess's. Or raise {cures}"
    clients = sizing.least_clients(plan, sizing.Growth.like(plan), worst_guess / 10 / _NOTABLE)
    enough = f" (about {clients:,} give a tenth of that guess's error)" if clients else ""
    return (
        f"{loss}, and the optimal estimate improves on that guess by only "
        f"{100 * plan.shrinkage(plan.mse_unbiased):.2g}%. Raise --clients{enough} or {cures}"
    )


def _local_dp(plan: Plan) -> str | None:
    if plan.mse_ldp > plan.mse_unbiased * _ROUNDING:
        return None
    return (
        "Gaussian local DP is as accurate as this plan, and needs no key exchange. "
        f"{_to_beat('ldp', plan)}"
    )


def _privunit(plan: Plan) -> str | None:
    if not baselines.applies("privunitg", plan) or (gain := _lead("privunitg", plan)) <= 1:
        return None
    return (
        f"PrivUnitG, a local mechanism that is private against any colluders, would be "
        f"{gain:.3g} times as accurate. {_to_beat('privunitg', plan)}"
    )


def _to_beat(rival: baselines.Mechanism, plan: Plan) -> str:
    """A sentence that names the flags with which cordp is more accurate than `rival`."""
    if plan.trustees is not None:
        return "To beat it, cordp needs more responders, or more honest trustees."
    find = _threshold_to_beat if plan.expected_dropout_rate is None else _rate_to_beat
    return find(rival, plan) or "To beat it, cordp needs more honest clients."


def _threshold_to_beat(rival: baselines.Mechanism, plan: Plan) -> str | None:
    clients, colluders = plan.clients, plan.max_colluders

    def wins(responders: int) -> bool:
        ours = _margin(plan) * sizing.complete_mse(plan, clients, responders, colluders)
        return ours < baselines.unbiased_mse(rival, plan, responders)

    responders = sizing.least(wins, plan.min_responders + (not _freed_degree(plan)), clients)
    if responders is None:
        return None
    flags = [f"--min-responders {responders}"] * (responders > plan.min_responders)
    return (
        f"cordp beats it with {' and '.join(flags + _freed_degree(plan))}, which plans for "
        f"{clients - responders:,} dropout(s)."
    )


def _rate_to_beat(rival: baselines.Mechanism, plan: Plan) -> str | None:
    theirs, given = baselines.unbiased_mse(rival, plan, plan.clients), plan.expected_dropout_rate
    for rate in _RATES:
        if given and rate <= given and _mse_at_rate(plan, rate) * _ROUNDING < theirs:
            flags = [f"--expected-dropout-rate {rate:g}"] * (rate < given) + _freed_degree(plan)
            if flags:
                return f"cordp beats it with {' and '.join(flags)}, if {percent(rate)} drop out."
    return None


def _low_degree(plan: Plan) -> str | None:
    if plan.offsets is None or plan.degree_choice == "auto":
        return None
    if (overhead := sizing.overhead(plan)) <= _NOTABLE:
        return None
    return (
        f"Degree {plan.degree:,} has {overhead:.3g} times the error of the complete graph. "
        "Raise --degree, or leave it at auto."
    )


def _secure_aggregation(plan: Plan) -> str | None:
    if (gain := _lead("secagg", plan)) <= _NOTABLE:
        return None
    return (
        f"Secure aggregation would be {times(gain)} times as accurate, but it needs further "
        "exchanges after the upload and has no result below "
        f"{baselines.fewest_responders('secagg', plan):,} responders."
    )


def _ceiling(plan: Plan) -> str | None:
    dropouts = plan.clients - plan.min_responders
    gain = plan.mse_ldp / plan.mse_unbiased
    if plan.expected_dropout_rate is not None or not dropouts or gain <= _ROUNDING:
        return None
    return (
        f"The plan is {times(gain)} times as accurate as Gaussian local DP. With "
        f"{percent(dropouts / plan.clients)} dropouts planned for, no number of clients takes "
        f"that above {times(plan.clients / dropouts)}; a higher --min-responders does."
    )


def _roll_call(plan: Plan) -> str | None:
    if plan.expected_dropout_rate is not None:
        return None
    if (gain := plan.mse_unbiased / _mse_at_rate(plan, _RATE)) < _WORTH_A_FLAG:
        return None
    flags = " and ".join([f"--expected-dropout-rate {_RATE:g}", *_freed_degree(plan)])
    return (
        "Clients that leave before a round need cost nothing, because a roll call leaves them "
        f"out. If only {percent(_RATE)} vanish during the upload itself, {flags} would be about "
        f"{times(gain)} times as accurate."
    )


def _zero_out(plan: Plan) -> str | None:
    if plan.adjacency != "replace" or not _is_noisy(plan):
        return None
    gain = (plan.sensitivity / budget.sensitivity("zero-out", plan.clip)) ** 2
    return (
        f"--adjacency zero-out would be {times(gain)} times as accurate. Its guarantee is weaker, "
        "since it hides a vector from zero but not from any other, so each client must opt in."
    )


def _rows(plan: Plan) -> str | None:
    if plan.adjacency == "row" or plan.clients > _FEW_CLIENTS or not _is_noisy(plan):
        return None
    settings = plan.settings()
    settings.update(adjacency="row", rows=_ROWS_EACH * plan.clients)
    try:
        gain = plan.mse_unbiased / planner.plan(**settings).mse_unbiased
    except ConfigError:
        return None
    return (
        "If each client holds many people's rows, and each person is what needs hiding, use "
        f"--study or --adjacency row. At {_ROWS_EACH} rows a client, that would be {times(gain)} "
        "times as accurate."
    )


def _adaptive(plan: Plan) -> str | None:
    length, alpha = _SHORT_MEAN * plan.clip, plan.shrinkage(plan.mse_unbiased)
    now = alpha**2 * plan.mse_unbiased + ((1 - alpha) * length) ** 2
    if (gain := now / sizing.adaptive_mse(plan.mse_unbiased, plan.dim, length)) < _WORTH_A_FLAG:
        return None
    return (
        f"If the true mean's norm is only {percent(_SHORT_MEAN)} of --clip, --estimator adaptive "
        f"would be at least {times(gain)} times as accurate as the optimal estimator, which "
        "allows for the longest mean."
    )


def _is_noisy(plan: Plan) -> bool:
    """Whether the noise's norm is over a tenth of the radius, so a weaker guarantee may pay."""
    return plan.mse_unbiased > (plan.clip / 10) ** 2


def _lead(rival: baselines.Mechanism, plan: Plan) -> float:
    return plan.mse_unbiased / baselines.unbiased_mse(rival, plan, plan.planned_responders)


def _mse_at_rate(plan: Plan, rate: float) -> float:
    """About the error at that rate. A real plan would take seconds for a large n."""
    settings = Settings(**plan.settings(), noise_multiplier=plan.noise_multiplier)
    sizes = (plan.clients, plan.min_responders, plan.max_colluders)
    best = sizing.complete_mse(replace(settings, expected_dropout_rate=rate), *sizes)
    return best * (_ROUNDING if plan.degree_choice == "full" else _margin(plan))


def _margin(plan: Plan) -> float:
    """The most that rounding and the planner's own choice of degree add to the error."""
    return _NOTABLE if plan.clients > AUTO_COMPLETE_UP_TO else _ROUNDING


def _freed_degree(plan: Plan) -> list[str]:
    return ["--degree auto"] * (isinstance(plan.degree_choice, int) and plan.offsets is not None)


def guarantee(plan: Settings) -> str:
    """The words that follow an ε wherever it is shown, to say what it hides."""
    return f"for {plan.unit} ({plan.adjacency} adjacency)"


def collusion(plan: Settings) -> str:
    """Who may side with the server, in words."""
    if plan.trustees is None:
        return f"at most {plan.max_colluders:,} colluding"
    return f"{plan.trustees} trustees, of whom at most {plan.max_colluders} colluding"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def times(factor: float) -> str:
    return f"{factor:.3g}" if factor < 100 else f"{factor:,.0f}"
