"""Bounded means: each client's mean of named columns with public ranges, averaged."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cordp.inputs import export
from cordp.inputs.bounds import bounded_mean, from_ball
from cordp.inputs.request import AS_SAVED, ReadOptions
from cordp.kinds.interface import Offer, Report, Source
from cordp.tables import Table
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Column

_USEFUL_SHARE = 0.1  # of a column's range; a 95% interval is four times as wide


@dataclass(frozen=True)
class Means:
    plan: Plan
    columns: tuple[Column, ...]
    may_be_empty = False
    study = None

    @property
    def standard_errors(self) -> dict[str, float]:
        """What the plan predicts for each column's plain mean, in the column's units."""
        plan = self.plan
        noise_std = math.sqrt(plan.mse_unbiased / plan.dim)
        return from_ball(np.zeros(plan.dim), noise_std, self.columns, plan.clip)[1]

    @property
    def warning(self) -> str | None:
        column = self.columns[0]  # each has the same share of its range
        error = self.standard_errors[column.name]
        if (share := error / (column.high - column.low)) <= _USEFUL_SHARE:
            return None
        return (
            f"the means will be very noisy: {column.name!r} will have a standard error of "
            f"{error:.3g}, which is {share:.0%} of its range. With bounds the noise hides a whole "
            "client; a study (--study) hides each person, with far less"
        )

    def offer(self, data: Any, options: ReadOptions = AS_SAVED) -> Offer:
        vector, warnings = bounded_mean(
            data, self.columns, self.plan.clip, options=options, lenient=True
        )
        return Offer(lambda: vector, warnings=warnings)

    def read(self, source: Source) -> Offer:
        vector, warnings = bounded_mean(
            source.path,
            self.columns,
            self.plan.clip,
            options=source.options,
            allowed=source.columns,
            may_be_empty=self.may_be_empty,
        )
        return Offer(lambda: vector, warnings=warnings)

    def answer(self, result: Result) -> Result:
        clip = self.plan.clip
        means, errors = from_ball(result.estimate, result.standard_error, self.columns, clip)
        return replace(result, estimate=means, standard_error=errors)

    def report(self, result: Result) -> Report:
        answer = self.answer(result)
        rows = [(name, mean, answer.standard_error[name]) for name, mean in answer.estimate.items()]

        def files() -> dict[str, bytes]:
            clip = self.plan.clip
            table = export.results_csv(result.estimate, result.standard_error, self.columns, clip)
            return export.round_files(result.round, np.array([row[1] for row in rows]), table)

        named = {name: {"mean": mean, "standard_error": error} for name, mean, error in rows}
        return Report(
            keys=lambda: {"columns": named},
            shown=lambda headline: [Table(headline, ("column", "mean", "standard error"), rows)],
            files=files,
        )
