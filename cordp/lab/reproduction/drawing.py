"""From a table's rows to what is drawn, and the finishing touches that the plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.lab.reproduction.formulas import Row
from cordp_common.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
