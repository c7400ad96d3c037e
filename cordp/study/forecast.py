"""Each statistic's error before anything is spent, from the plan and an assumed table."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cordp.study.blocks import Bins, Block, Categories, Moments, Products
from cordp.study.design import Design, Measure
from cordp.study.estimates import Record, records
from cordp.study.study import Study
from cordp_common.arrays import Floats
from cordp_common.masking.rows import ROW_UNITS
from cordp_common.planning.plan import Plan

ASSUMED_ROWS = 10_000
_VARIANCE = 1 / 9  # of z, for a standard deviation of a sixth of the range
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
    slots = study.layout.slots.values()
    sums = np.concatenate(
        [_expected(s.block, design) * (rows * s.scale / ROW_UNITS) for s in slots]
    )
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


def _expected(block: Block, design: Design) -> Floats:
    """What one row of the assumed table adds to the block, on average."""
    groups = design.group_count
    shares = np.append(np.full(groups, 1 / groups), 0.0) if groups else np.ones(1)
    if isinstance(block, Categories) and block.defines_groups:
        return np.append(shares[:-1], np.zeros(len(block.factor.levels)))
    return np.outer(shares, _expected_copy(block)).ravel()


def _expected_copy(block: Block) -> Floats:
    if isinstance(block, Moments):
        return np.array([1.0, 0.0, 2 * _VARIANCE - 1][: block.width])
    if isinstance(block, Bins):
        edges = block.measure.unit_scaled(block.measure.edges)
        heights = np.diff([math.erf(edge / math.sqrt(2 * _VARIANCE)) for edge in edges])
        return np.asarray(heights / heights.sum(), np.float64)
    if isinstance(block, Categories):
        listed = len(block.factor.categories)
        return np.append(np.full(listed, 1 / listed), [0.0, 0.0])
    assert isinstance(block, Products)
    return _expected_products(block)[np.triu_indices(block.order)]


def _expected_products(block: Products) -> Floats:
    means, squares = np.zeros(block.order), np.ones(block.order)
    means[0] = 1.0
    for column, span in zip(block.columns, block.spans, strict=True):
        if isinstance(column, Measure):
            squares[span] = _VARIANCE
        elif len(span) > 1:
            means[span] = squares[span] = 1 / len(column.categories)
    products = np.outer(means, means)
    for span in block.spans:
        products[span.start : span.stop, span.start : span.stop] = np.diag(squares[span])
    return products
