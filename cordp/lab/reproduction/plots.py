"""Draws each table. A plot shows only what its CSV file holds, and curves through it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.lab.charts import BLUE, GREY, ORANGE, RED, SKY, STYLES, new_figure
from cordp.lab.reproduction import experiments
from cordp.lab.reproduction.formulas import CLIENTS, DIM, EPSILON, MAP_BUDGETS, Row
from cordp.lab.simulation.baselines import TITLES
from cordp_common.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_TITLES = {
    "a": "no dropouts, no collusion",
    "b": "only collusion",
    "c": "only dropouts",
    "d": "dropouts and collusion",
}


def example(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(9, 4)
    titles = {"mse_optimal": "optimal decoder", "mse_unbiased": "unbiased decoder"}
    bars = (
        ("printed", "as printed", GREY),
        ("reproduced", "ours at the paper's s² = 3.975", SKY),
        ("at_theorem", "ours at the theorem's s² = 15.9", BLUE),
    )
    for axes, quantity in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        chosen = _where(rows, quantity=quantity)
        places = np.arange(len(chosen))
        for index, (name, label, colour) in enumerate(bars):
            shifted = places + 0.28 * (index - 1)
            drawn = axes.barh(shifted, _column(chosen, name), 0.28, color=colour, label=label)
            axes.bar_label(drawn, fmt="%.3f", padding=2, fontsize=8)
        axes.set_yticks(places, [row["case"] for row in chosen])
        axes.margins(x=0.15)
        axes.set(
            title=titles[quantity], xlabel="mean squared error", ylim=(len(chosen) - 0.5, -0.5)
        )
    return _finish(figure, "The paper's example: n = 10, d = 5, ε = 2", columns=3)


def responders(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(8, 5)
    axes, counts = figure.subplots(), _column(rows, "responders")
    for name in ("ldp", "privunitg", "cdp"):
        axes.plot(counts, _column(rows, name), **STYLES[name])
    tuned: dict[str, Any] = dict(STYLES["cordp"], label="cordp, planned for that number")
    axes.plot(counts, _column(rows, "cordp"), **tuned)
    label = f"cordp, planned for {experiments.FIXED_THRESHOLD}"
    axes.plot(counts, _column(rows, "fixed_plan"), color=SKY, linestyle="--", label=label)
    _error_bars(axes, counts, rows, color=SKY, label="the same, measured (95% interval)")
    axes.set(yscale="log", xlabel="clients that respond", ylabel="mean squared error, unbiased")
    axes.grid(alpha=0.25)
    title = f"Error against responders: n = {CLIENTS}, c = 0, d = {DIM}, ε = {EPSILON:g}"
    return _finish(figure, title, columns=3)


def panels(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(9, 7.5)
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (panel, (t, c)) in zip(grid.flat, experiments.PANELS.items(), strict=True):
        for name, style in STYLES.items():
            chosen = _where(rows, panel=panel, mechanism=name)
            epsilons = _column(chosen, "epsilon")
            axes.plot(epsilons, _column(chosen, "predicted"), **style)
            _error_bars(axes, epsilons, chosen, color=style["color"])
        axes.set(xscale="log", yscale="log", xlabel="ε", ylabel="mean squared error")
        axes.set_title(f"({panel}) {_PANEL_TITLES[panel]}: t = {t}, c = {c}", fontsize=11)
        _plain_ticks(axes.xaxis, experiments.PANEL_EPSILONS)
        axes.grid(alpha=0.25)
        axes.label_outer()
    title = f"n = {CLIENTS}, d = {DIM}. Lines are formulas; points are measured, with 95% intervals"
    return _finish(figure, title, columns=3)


def two_clients(rows: Sequence[Row]) -> "Figure":
    from matplotlib.colors import LogNorm

    figure = new_figure(9.5, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(5, 4))
    sigma2, rho, mse, hidden = _grids(rows, "sigma2", "rho", "mse", "effective_variance")
    levels = [0.25, 0.3, 0.4, 0.5, 0.75, 1, 2, 4, 8, 20]
    shades = left.contourf(rho, sigma2, mse.clip(0.251), levels, norm=LogNorm(), cmap="Blues")
    left.contourf(rho, sigma2, hidden, [0, 1], colors=["0.85"])
    left.contour(rho, sigma2, hidden, [1], colors=[RED], linewidths=2)
    left.text(0, 0.68, "not private", ha="center")
    left.set(yscale="log", xlabel="correlation ρ", ylabel="noise variance σ² ÷ s²")
    _plain_ticks(left.yaxis, (0.5, 1, 2, 5, 10, 20))
    figure.colorbar(shades, ticks=levels, format="%g")
    left.set_title("mean squared error ÷ d·s²", fontsize=11)
    right.set_title("along the edge of the private region", fontsize=11)
    edge = np.linspace(-0.99, 0.5, 200)
    right.plot(
        edge, 1 / (2 * (1 - edge)), color=RED, label="least noise that is private: σ²(1 − ρ²) = s²"
    )
    right.axhline(0.5, color="black", linewidth=0.8, label="local DP")
    right.axhline(0.25, **STYLES["cdp"])
    right.set(xlabel="correlation ρ", ylabel="mean squared error ÷ d·s²", ylim=(0, 1))
    right.grid(alpha=0.25)
    title = "Two clients: more noise, more anti-correlated, gives less error at the same privacy"
    return _finish(figure, title, columns=3)


def collusion(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(8, 4.4)
    axes, counts = figure.subplots(), _column(rows, "colluders")
    label = f"planned for t = {experiments.FIXED_THRESHOLD}"
    axes.plot(counts, _column(rows, "epsilon"), color=BLUE, linewidth=2.2, label=label)
    axes.plot(counts, _column(rows, "audited"), "o", color=RED, label="the same, audited")
    label = f"planned for t = {CLIENTS}"
    axes.plot(counts, _column(rows, "epsilon_no_dropouts"), "--", color=SKY, label=label)
    axes.axvline(experiments.PLANNED_COLLUDERS, color="0.7", zorder=0, label="planned c")
    axes.set(yscale="log", xlabel="clients that collude", ylabel="ε left for an honest client")
    axes.set_ylim(1.5, 40)
    _plain_ticks(axes.yaxis, (2, 3, 5, 10, 20, 40))
    axes.grid(alpha=0.25)
    title = f"Beyond the planned colluders: n = {CLIENTS}, c = {experiments.PLANNED_COLLUDERS}"
    return _finish(figure, f"{title}, ε = {EPSILON:g}", columns=4)


def degree(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(8, 4.4)
    axes, degrees = figure.subplots(), _column(rows, "degree")
    axes.plot(degrees, _column(rows, "any_colluders"), color=BLUE, label="any colluders")
    _error_bars(axes, degrees, rows, color=RED, label="random placement, measured (95% interval)")
    label = "random placement"
    axes.plot(degrees, _column(rows, "random_placement"), "--", color=ORANGE, label=label)
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set(xscale="log", xlabel="neighbours per client", ylabel="error ÷ complete graph's")
    _plain_ticks(axes.xaxis, (48, 64, 96, 128, 256, 512))
    axes.grid(alpha=0.25)
    title = (
        f"Error against degree: n = {experiments.SPARSE_CLIENTS:,}, "
        f"t = {experiments.SPARSE_RESPONDERS}, c = {experiments.SPARSE_COLLUDERS}"
    )
    return _finish(figure, title, columns=3)


def winners(rows: Sequence[Row]) -> "Figure":
    from matplotlib.colors import BoundaryNorm

    figure = new_figure(10, 4.2)
    grid = figure.subplots(1, len(MAP_BUDGETS), sharey=True)
    levels = [1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8]
    for axes, (epsilon, rounds) in zip(grid, MAP_BUDGETS, strict=True):
        cells = _where(rows, epsilon=epsilon, rounds=rounds)
        names = ("clients", "dropout_rate", "cordp", "privunitg", "ldp")
        clients, rate, ours, privunit, gaussian = _grids(cells, *names)
        gain = np.ma.masked_where(clients * rate < 0.5, np.minimum(privunit, gaussian) / ours)
        norm = BoundaryNorm(levels, 256, extend="both")
        shades = axes.pcolormesh(_edges(clients[:, 0]), _edges(100 * rate[0]), gain.T, norm=norm)
        shades.set_cmap("RdBu")
        _name_winners(axes, cells)
        axes.text(10, 0.22, "under one\ndropout", color=GREY, fontsize=9)
        span = ", one round" if rounds == 1 else f" over {rounds} rounds"
        axes.set(xscale="log", yscale="log", xlabel="clients", title=f"ε = {epsilon:g}{span}")
        _plain_ticks(axes.yaxis, (0.2, 0.5, 1, 2, 5, 10, 20, 50))
    grid[0].set_ylabel("dropouts planned for (%)")
    label = "best local mechanism's error ÷ cordp's"
    figure.colorbar(shades, ax=grid, format="%g", label=label)
    figure.suptitle("The most accurate mechanism with a single upload (unbiased, c = 5% of n)")
    return figure


def _name_winners(axes: "Axes", cells: Sequence[Row]) -> None:
    """Labels each winner's region, in the column of about 3,000 clients."""
    clients = min((cell["clients"] for cell in cells), key=lambda count: abs(count - 3000))
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    for name, title in TITLES.items():
        if won := _where(cells, clients=clients, winner=name):
            rate = 100 * won[len(won) // 2]["dropout_rate"]
            axes.text(clients, rate, f"{title} wins", ha="center", va="center", bbox=box)


def _finish(figure: "Figure", title: str, columns: int) -> "Figure":
    """Adds the title, and one legend for all the axes."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.suptitle(title)
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries.keys(), loc=place, ncols=columns, frameon=False)
    return figure


def _error_bars(axes: "Axes", places: Floats, rows: Sequence[Row], **style: Any) -> None:
    low, mean, high = (_column(rows, name) for name in ("low", "measured", "high"))
    axes.errorbar(places, mean, [mean - low, high - mean], fmt="o", ms=3, capsize=2, **style)


def _plain_ticks(axis: Any, ticks: Sequence[float]) -> None:
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def _where(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]


def _column(rows: Sequence[Row], name: str) -> Floats:
    """A missing value becomes NaN, which is not drawn."""
    return np.array([row.get(name) for row in rows], dtype=np.float64)


def _grids(rows: Sequence[Row], *names: str) -> list[Floats]:
    """The named columns as matrices, with a row for each value of the first."""
    height = len({row[names[0]] for row in rows})
    return [_column(rows, name).reshape(height, -1) for name in names]


def _edges(centres: Floats) -> Floats:
    """The borders of cells that are evenly spaced on a log scale."""
    half = np.sqrt(centres[1] / centres[0])
    return np.geomspace(centres[0] / half, centres[-1] * half, centres.size + 1)
