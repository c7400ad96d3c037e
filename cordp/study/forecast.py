"""Each statistic's error before anything is spent, from the plan and an assumed table."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cordp.study.analysis import Block, Guess
from cordp.study.design import Design
from cordp.study.estimates import Record, records
from cordp.study.study import Study
from cordp_common.masking.rows import ROW_UNITS
from cordp_common.planning.plan import Plan

ASSUMED_ROWS = 10_000
_WIDE = Guess(0.0, 1 / 3)
_KEYS = ("group", "column", "statistic", "level", "standard_error")


@dataclass(frozen=True, kw_only=True)
class Forecast:
    rows: int
    responders: int
    statistics: list[Record]
    """As a result's, with `standard_error` as the only number."""
    curator_ratio: float
    """Every error, over that of a trusted curator who adds Gaussian noise to the same sums."""
    dropout_ratio: float | None
    """The factor by which the errors grow if one more site vanishes within the round."""
    assumptions: list[str]

    def summary(self) -> dict[str, Any]:
        names = ("assumptions", "curator_ratio", "dropout_ratio", "statistics")
        return {"assumed_rows": self.rows} | {name: getattr(self, name) for name in names}


def forecast(study: Study, plan: Plan) -> Forecast:
    design, rows = study.design, plan.rows or ASSUMED_ROWS
    responders = plan.planned_responders
    noise = noise_std(plan, responders)
    sums = np.zeros(study.dim)
    for slot in study.layout:
        if isinstance(slot.block, Block):
            expected = slot.block.assumed(_WIDE, slot.groups)
            sums[slot.cells] = expected * (rows * slot.scale / ROW_UNITS)
    made = records(design, study.layout, sums, noise)
    return Forecast(
        rows=rows,
        responders=responders,
        statistics=[{key: record[key] for key in _KEYS} for record in made],
        curator_ratio=noise / math.sqrt(plan.gaussian_variance),
        dropout_ratio=noise_std(plan, responders - 1) / noise if responders > 1 else None,
        assumptions=_assumptions(design, plan, rows, responders),
    )


def noise_std(plan: Plan, responders: int) -> float:
    """The noise in each value of the sum, when this many sites upload."""
    return math.sqrt(plan.unbiased_mse(responders) / plan.dim) * plan.divisor(responders)


def _assumptions(design: Design, plan: Plan, rows: int, responders: int) -> list[str]:
    size = f"{rows:,} {design.units} in all" + ("" if plan.rows else " (give --rows to change it)")
    lines = [
        f"{size}, with nothing missing. The errors of counts hold for any number; the others "
        "halve when it doubles.",
        f"{responders:,} of {plan.clients:,} sites upload.",
    ]
    if design.factors:
        lines.append(f"{'Groups and categories' if design.group_by else 'Categories'} are even.")
    if design.measures:
        lines.append(
            "Columns are independent and bell-shaped, around the middle of their range with a "
            "standard deviation of a sixth of it. A mean's error can be up to 1.4 times this; the "
            "others grow if values crowd together or predictors are correlated."
        )
    if plan.rounds > 1:
        lines.append(f"The errors are those of each of the {plan.rounds:,} rounds on its own.")
    return lines
