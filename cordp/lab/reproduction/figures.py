"""Draws the tables of `cordp reproduce`. A plot shows only what its CSV file holds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.lab.charts import BLUE, GREY, ORANGE, RED, SKY, STYLES, TRUSTEES_STYLE, new_figure
from cordp.lab.reproduction import experiments
from cordp.lab.reproduction.experiments import CLIENTS, DIM, EPSILON, MAP_BUDGETS, RATE_CLIENTS, Row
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
_CURVES: dict[str, dict[str, Any]] = {
    "cordp": STYLES["cordp"] | {"label": "cordp, expecting that rate"},
    "planned_tenth": {"color": SKY, "linestyle": "--", "label": "cordp, expecting a tenth of it"},
    "planned_tenfold": {"color": SKY, "linestyle": ":", "label": "cordp, expecting ten times it"},
    "privunitg": STYLES["privunitg"],
    "secagg": STYLES["secagg"],
}


def example(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(9, 4)
    titles = {"mse_optimal": "optimal decoder", "mse_unbiased": "unbiased decoder"}
    bars = (
        ("printed", "as printed", GREY),
        ("reproduced", "zero-out adjacency: s² = 3.975", SKY),
        ("at_theorem", "replace adjacency: s² = 15.9", BLUE),
    )
    for axes, quantity in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        chosen = where(rows, quantity=quantity)
        places = np.arange(len(chosen))
        for index, (name, label, colour) in enumerate(bars):
            shifted = places + 0.28 * (index - 1)
            drawn = axes.barh(shifted, column(chosen, name), 0.28, color=colour, label=label)
            axes.bar_label(drawn, fmt="%.3f", padding=2, fontsize=8)
        axes.set_yticks(places, [row["case"] for row in chosen])
        axes.margins(x=0.15)
        axes.set(
            title=titles[quantity], xlabel="mean squared error", ylim=(len(chosen) - 0.5, -0.5)
        )
    return finish(figure, "The paper's example: n = 10, d = 5, ε = 2", columns=3)


def responders(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(8, 5)
    axes, counts = figure.subplots(), column(rows, "responders")
    for name in ("ldp", "privunitg", "cdp"):
        axes.plot(counts, column(rows, name), **STYLES[name])
    tuned: dict[str, Any] = dict(STYLES["cordp"], label="cordp, planned for that number")
    axes.plot(counts, column(rows, "cordp"), **tuned)
    label = f"cordp, planned for {experiments.FIXED_THRESHOLD}"
    axes.plot(counts, column(rows, "fixed_plan"), color=SKY, linestyle="--", label=label)
    error_bars(axes, counts, rows, color=SKY, label="the same, measured (95% interval)")
    axes.set(yscale="log", xlabel="clients that respond", ylabel="mean squared error, unbiased")
    axes.grid(alpha=0.25)
    title = f"Error against responders: n = {CLIENTS}, c = 0, d = {DIM}, ε = {EPSILON:g}"
    return finish(figure, title, columns=3)


def panels(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(9, 7.5)
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (panel, (t, c)) in zip(grid.flat, experiments.PANELS.items(), strict=True):
        for name, style in STYLES.items():
            chosen = where(rows, panel=panel, mechanism=name)
            epsilons = column(chosen, "epsilon")
            axes.plot(epsilons, column(chosen, "predicted"), **style)
            error_bars(axes, epsilons, chosen, color=style["color"])
        axes.set(xscale="log", yscale="log", xlabel="ε", ylabel="mean squared error")
        axes.set_title(f"({panel}) {_PANEL_TITLES[panel]}: t = {t}, c = {c}", fontsize=11)
        plain_ticks(axes.xaxis, experiments.PANEL_EPSILONS)
        axes.grid(alpha=0.25)
        axes.label_outer()
    title = f"n = {CLIENTS}, d = {DIM}. Lines are formulas; points are measured, with 95% intervals"
    return finish(figure, title, columns=3)


def two_clients(rows: Sequence[Row]) -> "Figure":
    from matplotlib.colors import LogNorm

    figure = new_figure(9.5, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(5, 4))
    sigma2, rho, mse, hidden = grids(rows, "sigma2", "rho", "mse", "effective_variance")
    levels = [0.25, 0.3, 0.4, 0.5, 0.75, 1, 2, 4, 8, 20]
    shades = left.contourf(rho, sigma2, mse.clip(0.251), levels, norm=LogNorm(), cmap="Blues")
    left.contourf(rho, sigma2, hidden, [0, 1], colors=["0.85"])
    left.contour(rho, sigma2, hidden, [1], colors=[RED], linewidths=2)
    left.text(0, 0.68, "not private", ha="center")
    left.set(yscale="log", xlabel="correlation ρ", ylabel="noise variance σ² ÷ s²")
    plain_ticks(left.yaxis, (0.5, 1, 2, 5, 10, 20))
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
    return finish(figure, title, columns=3)


def collusion(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(8, 4.4)
    axes, counts = figure.subplots(), column(rows, "colluders")
    label = f"planned for t = {experiments.FIXED_THRESHOLD}"
    axes.plot(counts, column(rows, "epsilon"), color=BLUE, linewidth=2.2, label=label)
    axes.plot(counts, column(rows, "audited"), "o", color=RED, label="the same, audited")
    label = f"planned for t = {CLIENTS}"
    axes.plot(counts, column(rows, "epsilon_no_dropouts"), "--", color=SKY, label=label)
    axes.axvline(experiments.PLANNED_COLLUDERS, color="0.7", zorder=0, label="planned c")
    axes.set(yscale="log", xlabel="clients that collude", ylabel="ε left for an honest client")
    axes.set_ylim(1.5, 40)
    plain_ticks(axes.yaxis, (2, 3, 5, 10, 20, 40))
    axes.grid(alpha=0.25)
    title = f"Beyond the planned colluders: n = {CLIENTS}, c = {experiments.PLANNED_COLLUDERS}"
    return finish(figure, f"{title}, ε = {EPSILON:g}", columns=4)


def degree(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(8, 4.4)
    axes, degrees = figure.subplots(), column(rows, "degree")
    axes.plot(degrees, column(rows, "any_colluders"), color=BLUE, label="any colluders")
    error_bars(axes, degrees, rows, color=RED, label="random placement, measured (95% interval)")
    label = "random placement"
    axes.plot(degrees, column(rows, "random_placement"), "--", color=ORANGE, label=label)
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set(xscale="log", xlabel="neighbours per client", ylabel="error ÷ complete graph's")
    plain_ticks(axes.xaxis, (48, 64, 96, 128, 256, 512))
    axes.grid(alpha=0.25)
    title = (
        f"Error against degree: n = {experiments.SPARSE_CLIENTS:,}, "
        f"t = {experiments.SPARSE_RESPONDERS}, c = {experiments.SPARSE_COLLUDERS}"
    )
    return finish(figure, title, columns=3)


def rates(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(10, 4.6)
    grid = figure.subplots(1, len(RATE_CLIENTS), sharey=True)
    for axes, clients in zip(grid, RATE_CLIENTS, strict=True):
        chosen = [_over_central(row) for row in where(rows, clients=clients)]
        percent = 100 * column(chosen, "dropout_rate")
        for name, style in _CURVES.items():
            axes.plot(percent, column(chosen, name), **style)
        error_bars(axes, percent, chosen, color=BLUE, label="cordp, measured (95% interval)")
        axes.set(xscale="log", yscale="log", title=f"n = {clients:,}", xlabel="dropout rate (%)")
        plain_ticks(axes.xaxis, (0.02, 0.2, 2, 10))
        plain_ticks(axes.yaxis, (1, 3, 10, 30, 100, 300, 1000))
        axes.grid(alpha=0.25)
    grid[0].set_ylabel("mean error ÷ central DP's")
    title = f"Error against dropouts within a round: ε = {EPSILON:g}, replace adjacency"
    return finish(figure, title, columns=3)


def trustees(rows: Sequence[Row]) -> "Figure":
    figure = new_figure(10, 4.6)
    shares = sorted({row["dropout_rate"] for row in rows})
    pairs = STYLES["cordp"] | {"label": "cordp without trustees (the paper's scheme)"}
    curves = {"cordp": pairs, "trustees": TRUSTEES_STYLE, "secagg": STYLES["secagg"]}
    for axes, share in zip(figure.subplots(1, len(shares), sharey=True), shares, strict=True):
        chosen = where(rows, dropout_rate=share)
        clients = column(chosen, "clients")
        for name, style in curves.items():
            axes.plot(clients, column(chosen, name), **style)
        label = "with 3 trustees, measured (95% interval)"
        error_bars(axes, clients, chosen, color=TRUSTEES_STYLE["color"], label=label)
        axes.set(xscale="log", yscale="log", title=f"{share:.0%} drop out", xlabel="clients")
        plain_ticks(axes.yaxis, (1, 2, 10, 100, 1000, 10_000))
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("error ÷ central DP's")
    title = "Trustees rely on 2 of 3 being honest; the other two rely on 95% of the clients"
    return finish(figure, title, columns=2)


def _over_central(row: Row) -> Row:
    names = (*_CURVES, "low", "measured", "high")
    return row | {name: row[name] / row["cdp"] for name in names if row.get(name) is not None}


def winners(rows: Sequence[Row]) -> "Figure":
    from matplotlib import colormaps
    from matplotlib.colors import from_levels_and_colors

    figure = new_figure(10, 4.2)
    grid = figure.subplots(1, len(MAP_BUDGETS), sharey=True)
    levels = [1 / 4, 1 / 2, 1, 2, 4, 10, 30, 100]
    tones = colormaps["RdBu"]([0.1, 0.25, 0.4, *np.linspace(0.58, 1, 6)])  # red where cordp loses
    colours, norm = from_levels_and_colors(levels, tones.tolist(), extend="both")
    for axes, (epsilon, rounds) in zip(grid, MAP_BUDGETS, strict=True):
        cells = where(rows, epsilon=epsilon, rounds=rounds)
        names = ("clients", "dropout_rate", "cordp", "privunitg", "ldp")
        clients, rate, ours, privunit, gaussian = grids(cells, *names)
        gain = np.minimum(privunit, gaussian) / ours
        edges = _edges(clients[:, 0]), _edges(100 * rate[0])
        shades = axes.pcolormesh(*edges, gain.T, cmap=colours, norm=norm)
        _name_winners(axes, cells)
        span = ", one round" if rounds == 1 else f" over {rounds} rounds"
        axes.set(xscale="log", yscale="log", xlabel="clients", title=f"ε = {epsilon:g}{span}")
        plain_ticks(axes.yaxis, (0.02, 0.05, 0.2, 0.5, 2, 5, 10, 20, 50))
    grid[0].set_ylabel("clients that vanish within a round (%)")
    label = "best local mechanism's error ÷ cordp's"
    figure.colorbar(shades, ax=grid, format="%g", label=label)
    figure.suptitle(
        "The most accurate mechanism with a single upload "
        "(unbiased, replace adjacency, c = 5% of n)"
    )
    return figure


def _name_winners(axes: "Axes", cells: Sequence[Row]) -> None:
    """Labels each winner's region, in the column of about 3,000 clients."""
    clients = min((cell["clients"] for cell in cells), key=lambda count: abs(count - 3000))
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    for name, title in TITLES.items():
        if won := where(cells, clients=clients, winner=name):
            rate = 100 * won[len(won) // 2]["dropout_rate"]
            axes.text(clients, rate, f"{title} wins", ha="center", va="center", bbox=box)


def _edges(centres: Floats) -> Floats:
    """The borders of cells that are evenly spaced on a log scale."""
    half = np.sqrt(centres[1] / centres[0])
    return np.geomspace(centres[0] / half, centres[-1] * half, centres.size + 1)


def finish(figure: "Figure", title: str, columns: int) -> "Figure":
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


def error_bars(axes: "Axes", places: Floats, rows: Sequence[Row], **style: Any) -> None:
    low, mean, high = (column(rows, name) for name in ("low", "measured", "high"))
    axes.errorbar(places, mean, [mean - low, high - mean], fmt="o", ms=3, capsize=2, **style)


def plain_ticks(axis: Any, ticks: Sequence[float]) -> None:
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def where(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]


def column(rows: Sequence[Row], name: str) -> Floats:
    """A missing value becomes NaN, which is not drawn."""
    return np.array([row.get(name) for row in rows], dtype=np.float64)


def grids(rows: Sequence[Row], *names: str) -> list[Floats]:
    """The named columns as matrices, with a row for each value of the first."""
    height = len({row[names[0]] for row in rows})
    return [column(rows, name).reshape(height, -1) for name in names]
