"""What all plots share, and the plot of a plan. Only drawing needs matplotlib."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.lab import advice
from cordp.lab.simulation import baselines
from cordp_common.errors import ConfigError
from cordp_common.files import write_whole
from cordp_common.planning.plan import Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".svg", ".pdf")
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, SKY, RED = "#0072B2", "#56B4E9", "#D55E00"
ORANGE, GREEN, GREY = "#E69F00", "#009E73", "#555555"
TRUSTEES_STYLE: dict[str, Any] = {"color": "#CC79A7", "label": "cordp, with 3 trustees"}
STYLES: dict[str, dict[str, Any]] = {
    "ldp": {"color": RED, "label": "Gaussian local DP"},
    "privunitg": {"color": ORANGE, "label": "PrivUnitG (local)"},
    "cordp": {"color": BLUE, "label": "cordp, unbiased", "linewidth": 2.2},
    "cordp_optimal": {"color": SKY, "label": "cordp, optimal decoder", "linestyle": "--"},
    "secagg": {"color": GREEN, "label": "secure aggregation", "linestyle": "-."},
    "cdp": {"color": GREY, "label": "central DP", "linestyle": ":"},
}


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ConfigError("plots need matplotlib: install the extra 'lab'") from None


def new_figure(width: float, height: float) -> "Figure":
    """A figure of this size in inches, which needs no display."""
    require_matplotlib()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save(figure: "Figure", path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise ConfigError(f"a plot's name must end in {', '.join(FORMATS)}, unlike {path}")
    picture = io.BytesIO()
    figure.savefig(picture, format=suffix[1:])
    write_whole(path, picture.getvalue())


def plot_plan(plan: Plan) -> "Figure":
    """The plan's error against the number of responders, beside every baseline."""
    figure = new_figure(8.5, 4.8)
    axes = figure.subplots()
    counts = _responder_counts(plan)
    rows = [baselines.compare(plan, count) for count in counts]
    if plan.adjacency != "row":  # rows are not shrunk by default
        for row, count in zip(rows, counts, strict=True):
            row["cordp_optimal"] = plan.optimal_mse(count)
    planned = [counts.index(plan.planned_responders)]
    if plan.trustees is None:
        other = advice.trustee_alternative(plan)
        for row, count in zip(rows, counts, strict=True):
            row["trustees"] = other.unbiased_mse(count)
    for name, style in (STYLES | {"trustees": TRUSTEES_STYLE}).items():
        errors = np.array([row.get(name) for row in rows], dtype=np.float64)  # None becomes a gap
        if not np.isnan(errors).all():
            axes.plot(counts, errors, marker="o", markersize=4, markevery=planned, **style)
    if plan.adjacency != "row" or plan.rows:
        axes.axhline(plan.clip**2, color="black", linewidth=0.7, label="guessing zero, at worst")
    axes.axvline(plan.planned_responders, color="0.8", zorder=0, label="planned responders")
    axes.set(yscale="log", xlabel="clients that respond", ylabel="mean squared error")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.25)
    figure.suptitle(_title(plan))
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _title(plan: Plan) -> str:
    rate = plan.expected_dropout_rate
    tuning = f"t = {plan.min_responders:,}" if rate is None else f"dropout rate {rate:g}"
    among = f" of {plan.trustees} trustees" if plan.trustees else ""
    return (
        f"n = {plan.clients:,}, {tuning}, c = {plan.max_colluders:,}{among}, d = {plan.dim:,}, "
        f"{plan.rounds:,} round(s)\nε = {plan.epsilon:g}, δ = {plan.delta:g} "
        f"{advice.guarantee(plan)}"
    )


def _responder_counts(plan: Plan) -> list[int]:
    """Up to n from half of t, or from 20 times the expected dropouts. Densest near n."""
    clients, planned = plan.clients, plan.planned_responders
    fewest = (planned + 1) // 2
    if plan.expected_dropout_rate is not None:
        fewest = max(fewest, clients - 10 - round(20 * plan.absent_neighbours))
    even = np.linspace(fewest, clients, 150)
    steep = clients + 1 - np.geomspace(1, clients + 1 - fewest, 50)
    return sorted({planned, *np.rint([*even, *steep]).astype(int).tolist()})
