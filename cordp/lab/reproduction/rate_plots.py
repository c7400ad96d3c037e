"""Draws the tables of error against the rate of dropouts within a round."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.lab.charts import BLUE, SKY, STYLES, new_figure
from cordp.lab.reproduction.drawing import column, error_bars, finish, grids, plain_ticks, where
from cordp.lab.reproduction.experiments import RATE_CLIENTS
from cordp.lab.reproduction.formulas import EPSILON, MAP_BUDGETS, Row
from cordp.lab.simulation.baselines import TITLES
from cordp_common.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVES: dict[str, dict[str, Any]] = {
    "cordp": STYLES["cordp"] | {"label": "cordp, expecting that rate"},
    "planned_tenth": {"color": SKY, "linestyle": "--", "label": "cordp, expecting a tenth of it"},
    "planned_tenfold": {"color": SKY, "linestyle": ":", "label": "cordp, expecting ten times it"},
    "privunitg": STYLES["privunitg"],
    "secagg": STYLES["secagg"],
}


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
