"""Each statistic's error before anything is spent, beside the error that sampling alone gives.

The study is played without noise on an assumed table, and its records are read as if the plan's
noise were there. Whatever depends on the columns' spread is played on crowded columns too.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from cordp.study import estimates, totals, wording
from cordp.study.blocks import Block, Guess, StagedBlock
from cordp.study.design import Design
from cordp.study.estimates import Record
from cordp.study.intervals import NORMAL_95, Figure, Noisy
from cordp.study.layout import Slot
from cordp.study.study import Study
from cordp.study.variables import Group, Measure, Rows
from cordp.tables import Table
from cordp_common.arrays import Floats
from cordp_common.masking.rows import ROW_UNITS
from cordp_common.planning.plan import Plan

ASSUMED_ROWS = 10_000
_WIDE, _CROWDED = Guess(0.0, 1 / 3), Guess(0.0, 1 / 10)
_SAFE = Guess(0.0, 1 / 6)  # a one-round coefficient that this would lose is forecast no error
_MADE_UP_ROWS = 3000
_MANY_ROWS = 10**7 + 0.5  # never a plan's number
_MOST_TRIES = 10
_NAMING = ("group", "column", "statistic", "level", "model")
_NO_ERROR = ("chi_square", "log_rank", "clipped")
_FRAGILE = "likely to have no value, unless the predictors fill their ranges"

_Key = tuple[Any, ...]


@dataclass(frozen=True, kw_only=True)
class Forecast:
    rows: int
    responders: int
    statistics: list[Record]
    """Named as a result's. docs/studies.md has the keys."""
    curator_ratio: float
    """Every error, over that of a trusted curator who adds Gaussian noise to the same sums."""
    dropout_ratio: float | None
    """The factor by which the errors grow if one more site vanishes within the round."""
    assumptions: list[str]

    def summary(self) -> dict[str, Any]:
        names = ("assumptions", "curator_ratio", "dropout_ratio", "statistics")
        return {"assumed_rows": self.rows} | {name: getattr(self, name) for name in names}


def forecast(study: Study, plan: Plan) -> Forecast:
    rows, responders = plan.rows or ASSUMED_ROWS, plan.planned_responders
    noise = noise_std(plan, responders)
    return Forecast(
        rows=rows,
        responders=responders,
        statistics=list(_statistics(study, rows, noise)),
        curator_ratio=noise / math.sqrt(plan.gaussian_variance),
        dropout_ratio=noise_std(plan, responders - 1) / noise if responders > 1 else None,
        assumptions=list(_assumptions(study, plan, rows, responders)),
    )


def noise_std(plan: Plan, responders: int) -> float:
    """The noise in each value of the sum, when this many sites upload."""
    return math.sqrt(plan.unbiased_mse(responders) / plan.dim) * plan.divisor(responders)


class _Assumed:
    """The study's figures on assumed tables, for all rows and for the group that stands for all."""

    def __init__(self, study: Study, noise: float) -> None:
        self.study, self.noise = study, noise
        self._played: dict[tuple[Guess, float], dict[_Key, Figure]] = {}

    def figure(self, key: _Key, guess: Guess, rows: float) -> Figure:
        """With _MANY_ROWS there is next to no noise, so its intervals are sampling's."""
        if (guess, rows) not in self._played:
            design, noise = self.study.design, 0.1 if rows == _MANY_ROWS else self.noise
            stages = _assumed_sums(self.study, guess, rows, noise)
            self._played[guess, rows] = {
                _key(group, model, figure._asdict()): figure
                for group, model, figure in estimates.figures(design, self.study.layout, stages, 1)
            }
        return self._played[guess, rows][key]

    def sampling_error(self, key: _Key, record: Record, rows: float) -> float | None:
        design, ample = self.study.design, self.figure(key, _WIDE, _MANY_ROWS)
        if ample.population_low is None or ample.population_high is None or ample.value is None:
            return None
        error = (ample.population_high - ample.population_low) / (2 * NORMAL_95)
        if ample.statistic in wording.COUNTS:
            return error * math.sqrt(rows / _MANY_ROWS) if ample.value > 100 else None
        column = design.columns[ample.column]
        if isinstance(column, Measure) and ample.statistic in ("mean", "std", "quantile"):
            people = rows / (design.group_count if record["group"] else 1)
            return _WIDE.std * column.half_width * _bell_error(record) / math.sqrt(people)
        return error * math.sqrt(_MANY_ROWS / rows)

    def rows_needed(self, key: _Key, record: Record, rows: float) -> int | None:
        """The rows at which noise and sampling err alike, and there is a value.

        Their ratio falls as 1/√n. Clipping bends that, so a model is tried just above the answer.
        """
        size, error, fewest = float(rows), record["standard_error"], 0.0
        is_bent = self.study.stages > 1 and record["statistic"] in ("coefficient", "hazard_ratio")
        for _ in range(_MOST_TRIES):
            if not (sampling := self.sampling_error(key, record, size)):
                return None
            needed = max(size * (error / sampling) ** 2, fewest) if error else 1.1 * size
            if error and (not is_bent or needed <= size <= max(4.5 * needed, 1024)):
                return math.ceil(needed)
            fewest = size if needed > size else fewest
            size = 4.0 ** math.ceil(math.log(max(needed, 1.1 * fewest, 1000), 4))
            error = self.figure(key, _WIDE, size).standard_error
        return None


def _statistics(study: Study, rows: int, noise: float) -> Iterator[Record]:
    design, assumed = study.design, _Assumed(study, noise)
    stages = _assumed_sums(study, _WIDE, rows, noise)
    for record in estimates.staged_records(design, study.layout, stages):
        key = _key(record["group"], record["model"], record)
        error, reason = record["standard_error"], record["reason"]
        if error and _is_one_round(design, record) and assumed.figure(key, _SAFE, rows).reason:
            error, reason = None, _FRAGILE
        is_guess = record["statistic"] not in wording.COUNTS
        crowded = assumed.figure(key, _CROWDED, rows).standard_error if is_guess else error
        yield {name: record[name] for name in _NAMING} | {
            "standard_error": error,
            "reason": reason,
            "sampling_error": assumed.sampling_error(key, record, rows),
            "rows_for_equal_errors": assumed.rows_needed(key, record, rows),
            "rests_on_guess": is_guess,
            "crowded_error": error and crowded,
        }


def _bell_error(record: Record) -> float:
    """The sampling error of a statistic of n standard normal values, times √n. A study's own
    intervals are wider, as they take in whole bins or bound the variance."""
    if record["statistic"] != "quantile":
        return 1.0 if record["statistic"] == "mean" else math.sqrt(0.5)
    share, bell = record["level"], NormalDist()
    return math.sqrt(share * (1 - share)) / bell.pdf(bell.inv_cdf(share))


def _key(group: Group, model: int | None, figure: Mapping[str, Any]) -> _Key:
    """The same for a figure of any group, since the groups are assumed to be alike."""
    column, statistic = figure["column"], figure["statistic"]
    is_even = statistic == "cell" or (statistic == "frequency" and column in group)
    return frozenset(group), column, statistic, None if is_even else figure["level"], model


def _is_one_round(design: Design, record: Record) -> bool:
    is_coefficient = record["statistic"] == "coefficient"
    return is_coefficient and design.regressions[record["model"]].family is None


def _assumed_sums(study: Study, guess: Guess, rows: float, noise: float) -> list[Noisy]:
    """Each stage's sums for the assumed table. They carry the noise's size, but none of it."""
    stages = [Noisy(np.zeros(study.dim), noise) for _ in range(study.stages)]
    for slot in study.layout:
        if isinstance(slot.block, Block):
            expected = slot.block.assumed(guess, slot.groups) * (rows * slot.scale / ROW_UNITS)
            for stage in stages:
                stage.sums[slot.cells] = expected
    for analysis in study.design.analyses:
        for key, block, _ in analysis.parts(study.design):
            if isinstance(block, StagedBlock):
                rng = np.random.default_rng(0)
                table = analysis.assume(_made_up(block, guess, rng), rng)
                for slot in filter(None, [study.layout.slots[key], study.layout.overall.get(key)]):
                    _play(block, slot, study.design, table, rows, stages)
    return stages


def _made_up(block: StagedBlock, guess: Guess, rng: np.random.Generator) -> Rows:
    """Independent columns: bell-shaped numbers, and even categories."""
    numbers, levels = {}, {}
    for column in block.columns:
        if isinstance(column, Measure):
            unit = np.clip(rng.normal(guess.mean, guess.std, _MADE_UP_ROWS), -1, 1)
            numbers[column.name] = column.middle + column.half_width * unit
        else:
            places = rng.permutation(_MADE_UP_ROWS) % len(column.categories)
            levels[column.name] = places.astype(np.int32)
    return Rows(count=_MADE_UP_ROWS, numbers=numbers, levels=levels)


def _play(
    block: StagedBlock, slot: Slot, design: Design, table: Rows, rows: float, stages: list[Noisy]
) -> None:
    """Fills the slot in each stage. One group's copy stands for all."""
    copies, group = max(slot.groups, 1), design.groups[0] if slot.groups else {}
    for number, stage in enumerate(stages):
        earlier = [slot.read(each, 0) for each in stages[:number]]
        vectors = block.stage(earlier, len(stages), group)(table)
        sums: Floats = totals.clipped_sum(vectors, np.full(table.count, slot.scale)) / ROW_UNITS
        stage.sums[slot.cells] = np.tile(sums * (rows / copies / table.count), copies)


def _assumptions(study: Study, plan: Plan, rows: int, responders: int) -> Iterator[str]:
    design = study.design
    size = f"{rows:,} {design.units} in all" + ("" if plan.rows else " (give --rows to change it)")
    kept = ", after `where`" * bool(design.where)
    yield (
        f"{size}{kept}, with nothing missing. The noise in counts holds for any number; the "
        "others' halves when it doubles."
    )
    yield f"{responders:,} of {plan.clients:,} sites upload."
    if design.factors:
        yield (
            f"{'Groups and categories' if design.group_by else 'Categories'} are even. A rare one "
            "has larger errors, or no value."
        )
    if design.measures:
        yield (
            "A guess at the spread, on which every figure but the noise in counts rests: columns "
            "are independent and bell-shaped, around the middle of their range, with a standard "
            "deviation of a sixth of it. Crowded columns have a twentieth. A mean's noise can be "
            "up to 1.4 times this, and a narrower spread lowers its sampling error."
        )
    if design.tables("survival"):
        yield "A guess at survival: a third have the event, and a third are censored early."
    if study.stages > 1:
        yield (
            "A guess at the models: no predictor has an effect, a quarter have a logistic model's "
            "event, and counts are Poisson. Rare events, skewed columns and strong effects can "
            "double the noise beside the sampling error, and so take four times the rows."
        )
    elif plan.rounds > 1:
        yield f"The errors are those of each of the {plan.rounds:,} rounds on its own."


def tables(study: Study, expected: Forecast) -> Iterator[Table]:
    """The errors overall, and in the first group, which stands for all."""
    design = study.design
    titles = ["Standard errors in each column's units; 95% intervals reach twice as far"]
    titles += [f"In each of {design.group_count:,} groups"] * bool(design.group_by)
    header = ("statistic", "noise", "if crowded", "sampling", f"{design.units} for equal errors")
    for title, group in zip(titles, [{}, *design.groups], strict=False):
        records = (record for record in expected.statistics if _is_of(design, record, group))
        if lines := [_line(label, record) for label, record in _labelled(design, records).items()]:
            yield Table(title, header, lines)


def _is_of(design: Design, record: Record, group: Group) -> bool:
    """A survival curve's group also has the category of `by` that the curve is for."""
    own = record["group"]
    if record["statistic"] == "survival" and (by := design.tables("survival")[record["model"]].by):
        return {**own, by.name: ""} == {**group, by.name: ""}
    return bool(own == group)


def _labelled(design: Design, records: Iterable[Record]) -> dict[str, Record]:
    """One line stands for a column's bins or categories, a table's cells, or a curve: that of the
    fullest cell, or of the curve's least certain point."""
    each = {"histogram": "each bin", "frequency": "each category", "cell": "each cell"}
    lines: dict[str, Record] = {}
    for record in records:
        if (statistic := record["statistic"]) in _NO_ERROR:
            continue
        name = (each | {"survival": "survival"}).get(statistic) or wording.statistic_name(record)
        if statistic == "quantile" and isinstance(of := design.columns[record["column"]], Measure):
            name += f", to a bin of {of.bin_width:,.6g}"
        number = f" #{record['model'] + 1}" if record["model"] else ""
        kept = lines.setdefault(label := f"{record['column']}{number}: {name}", record)
        if (record["sampling_error"] or 0) > (kept["sampling_error"] or 0):
            lines[label] = record
    return lines


def _line(label: str, record: Record) -> tuple[str, ...]:
    def size(key: str, lacking: str) -> str:
        return lacking if record[key] is None else wording.error_size(record[key])

    crowded = size("crowded_error", "no value") if record["rests_on_guess"] else ""
    needed = record["rows_for_equal_errors"]
    rows = f"{float(f'{needed:.2g}'):,.0f}" if needed else ""
    return label, size("standard_error", "no value"), crowded, size("sampling_error", ""), rows
