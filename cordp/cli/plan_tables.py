"""What `cordp plan` prints about a plan."""

import textwrap
from collections.abc import Mapping, Sequence

from cordp.cli import output
from cordp.lab import wording
from cordp.lab.simulation import baselines
from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import Column

_WIDTH = 80
_HEADINGS = {
    "optimal": "optimal",
    "cordp": "unbiased",
    "ldp": "local DP",
    "privunitg": "PrivUnitG",
    "secagg": "SecAgg",
    "cdp": "central DP",
}


def print_noise(plan: Plan) -> None:
    graph = "complete" if plan.offsets is None else "sparse"
    turnout = f"at least {plan.min_responders:,} responding"
    if (rate := plan.expected_dropout_rate) is not None:
        turnout = f"a quorum of {plan.min_responders:,}, expected dropout rate {rate:g}"
    rows = f"; {plan.rows:,} rows" if plan.rows else ""
    sampling = f" at sample rate {plan.sample_rate:g}" if plan.sample_rate < 1 else ""
    output.print_line(
        f"{plan.clients:,} clients, {turnout}, at most {plan.max_colluders:,} colluding; "
        f"dim {plan.dim:,}, clip {plan.clip:g}{rows}\n"
        f"Budget: epsilon {plan.epsilon:g}, delta {plan.delta:g} over {plan.rounds:,} round(s)"
        f"{sampling}, {wording.adjacency(plan)}\n"
        f"Noise per round: Gaussian variance {plan.gaussian_variance:.5g}, "
        f"own variance {plan.own_variance:.5g}, pair variance {plan.pair_variance:.5g}\n"
        f"Pair graph: {graph}, degree {plan.degree:,}\n"
        f"Each client sends a 32-byte key once, then {output.size(plan.upload_bytes)} a round "
        f"({plan.bytes_per_value} byte(s) a value); it receives "
        f"{output.size(32 * plan.degree)} of keys"
    )


def print_errors(plan: Plan) -> None:
    is_rows = plan.adjacency == "row"
    names = [name for name in _HEADINGS if not (is_rows and name in ("optimal", "privunitg"))]
    mark = " (planned)" if plan.expected_dropout_rate is None else " (likeliest)"

    def row(responders: int) -> tuple[object, ...]:
        label = f"{responders:,}" + mark * (responders == plan.planned_responders)
        errors = baselines.compare(plan, responders) | {"optimal": plan.optimal_mse(responders)}
        return label, *(errors[name] or "none" for name in names)

    subject = " of the total" if is_rows and not plan.rows else ""
    output.print_table(
        f"Mean squared error{subject} (the baselines are unbiased; SecAgg is secure aggregation)",
        ("responders", *(_HEADINGS[name] for name in names)),
        map(row, _responder_counts(plan)),
    )
    if plan.mse_expected is not None:
        _print_wrapped(
            f"Averaged over rounds at the expected rate, the unbiased error is "
            f"{plan.mse_expected:.4g}: {wording.times(plan.mse_expected / plan.mse_cdp)} times "
            "central DP's."
        )
    if plan.sample_rate < 1:
        _print_wrapped("Sampling adds an error of its own, the same for every mechanism.")
    if plan.rounds > 1 and not is_rows:
        each = baselines.privunit_epsilon(plan)
        output.print_line(
            f"PrivUnitG gets a pure epsilon of {each:.4g} a round, by optimal composition."
        )


def print_columns(columns: Sequence[Column], errors: Mapping[str, float]) -> None:
    output.print_table(
        "Each column's unbiased mean, in its own units",
        ("column", "low", "high", "standard error"),
        ((column.name, column.low, column.high, errors[column.name]) for column in columns),
    )


def print_collusion(plan: Plan) -> None:
    n, c = plan.clients, plan.max_colluders
    counts = sorted({k for k in (c, c + 1, 2 * c, n // 4, n // 2, n - 1) if c <= k < n})
    output.print_table(
        f"Privacy left if more clients collude, under this very plan ({plan.adjacency} adjacency)",
        ("colluders", "epsilon at most"),
        ((f"{k:,}" + " (planned)" * (k == c), plan.epsilon_against(k)) for k in counts),
    )
    if len(counts) > 1:
        _print_wrapped(
            "Clients verify only the planned row. The server may assign a round other noise, as "
            "it does for fewer clients, and that can leave less against further colluders."
        )
    if plan.random_placement and plan.offsets is not None:
        _print_wrapped("Every row assumes that the colluders are placed at random.")


def print_advice(findings: Sequence[str]) -> None:
    if findings:
        output.print_line("\nAdvice")
    for finding in findings:
        _print_wrapped(f"- {finding}", indent="  ")


def _responder_counts(plan: Plan) -> list[int]:
    """Around t; or around the expected dropouts, down to ten times as many and to the quorum."""
    n, t = plan.clients, plan.min_responders
    if plan.expected_dropout_rate is None:
        counts = {n, (n + t) // 2, t, 2 * t - n, (t + 1) // 2}
    else:
        counts = {n, n - 1, plan.planned_responders, n - round(10 * plan.absent_neighbours), t}
    return sorted({max(1, count) for count in counts}, reverse=True)


def _print_wrapped(text: str, indent: str = "") -> None:
    output.print_line(textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False))
