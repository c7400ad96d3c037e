"""Plots of the suites whose tables are sweeps."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from cordp.lab.bench.measure import Row
from cordp.lab.bench.phases import PHASES
from cordp.lab.charts import BLUE, GREEN, ORANGE, RED, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = dict(zip(PHASES, (ORANGE, BLUE, GREEN, RED), strict=True))
_MEASURES = {
    "seconds": "seconds",
    "bytes": "bytes on the wire",
    "peak_bytes": "peak bytes allocated",
}


def phases(rows: list[Row]) -> "Figure":
    figure = new_figure(12, 8.5)
    sweeps = list(dict.fromkeys(row["sweep"] for row in rows))
    grid = figure.subplots(len(_MEASURES), len(sweeps), sharex="col", sharey="row")
    for line, (measure, label) in zip(grid, _MEASURES.items(), strict=True):
        line[0].set_ylabel(label)
        for axes, sweep in zip(line, sweeps, strict=True):
            swept = [row for row in rows if row["sweep"] == sweep]
            for phase, side in dict.fromkeys((row["phase"], row["side"]) for row in swept):
                curve = [
                    r for r in swept if (r["phase"], r["side"]) == (phase, side) and r[measure]
                ]
                axes.loglog(
                    [row[sweep] for row in curve],
                    [row[measure] for row in curve],
                    "o-" if side == "client" else "s--",
                    color=_COLOURS[phase],
                    markersize=4,
                    label=f"{phase}, {'one client' if side == 'client' else side}",
                )
            ticks = sorted({row[sweep] for row in swept})
            axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks], fontsize=8)
            axes.minorticks_off()
            axes.grid(alpha=0.25)
    for axes, sweep in zip(grid[-1], sweeps, strict=True):
        axes.set_xlabel(sweep.replace("_", " "))
    base = {name: next(row[name] for row in rows if row["sweep"] != name) for name in sweeps}
    figure.suptitle(
        "Unless swept: " + ", ".join(f"{n.replace('_', ' ')} {v:,}" for n, v in base.items())
    )
    handles = grid[0][0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def amortisation(rows: list[Row]) -> "Figure":
    figure = new_figure(6, 3.6)
    axes, labels = figure.subplots(), [str(row["rounds"]) for row in rows]
    totals = [1e3 * row["client_s_per_round"] for row in rows]
    rest = [
        total * (1 - row["key_exchange_share"]) for total, row in zip(totals, rows, strict=True)
    ]
    axes.bar(labels, totals, color=ORANGE, label="key exchange")
    axes.bar(labels, rest, color=BLUE, label="noise and upload")
    axes.set(xlabel="rounds in the session", ylabel="a client's milliseconds per round")
    axes.set_title(f"degree {rows[0]['degree']}, dim {rows[0]['dim']:,}")
    axes.legend(frameon=False)
    return figure


PLOTS: dict[str, Callable[[list[Row]], "Figure"]] = {"phases": phases, "amortisation": amortisation}
