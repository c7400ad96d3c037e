"""Each statistic's error and its chance of a value, before anything is spent.

Both come from rehearsals on made-up people. The errors stand beside those of sampling alone, and
whatever depends on the columns' spread is played on crowded columns too.
"""

import math
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cordp.study import estimates, wording
from cordp.study.design import Analysis, Design
from cordp.study.estimates import Record
from cordp.study.intervals import NORMAL_95, TOO_FEW, Figure, Noisy
from cordp.study.products import Regression
from cordp.study.rehearsal import Figures, Key, Rehearsal, key_of
from cordp.study.study import Study
from cordp.study.variables import Group, Measure
from cordp.tables import Table
from cordp_common.planning.plan import Plan

ASSUMED_ROWS = 10_000
_LIKELY = 0.9
# A column's standard deviation, as a share of its range. A one-round regression loses so much by a
# loose range that its chances are those of half the usual spread.
_WIDE, _HALVED, _CROWDED = 1 / 6, 1 / 12, 1 / 20
_REHEARSALS, _TRYOUTS = 24, 3
_MANY_ROWS = 10**7 + 0.5  # never a plan's number
_MOST_TRIES = 10
_NAMING = ("group", "column", "statistic", "level", "model", "table", "event")
_UNLISTED = ("chi_square", "log_rank", "clipped", "covariance", "people", "events", "at_risk")
_OF_A_CURVE = ("survival", "incidence", "median_survival")
_RATIOS = ("hazard_ratio", "risk_ratio", "odds_ratio")
_FRAGILE = "likely to have no value, unless the predictors fill their ranges"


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

    @property
    def unsure(self) -> list[Record]:
        """The statistics that may well have no value, though enough people would give them one."""
        return [
            record
            for record in self.statistics
            if record["chance_of_value"] < _LIKELY
            and (record["sampling_error"] or record["statistic"] in ("chi_square", "log_rank"))
        ]

    def summary(self) -> dict[str, Any]:
        names = ("assumptions", "curator_ratio", "dropout_ratio", "statistics")
        return {"assumed_rows": self.rows} | {name: getattr(self, name) for name in names}


def forecast(study: Study, plan: Plan) -> Forecast:
    responders = plan.planned_responders
    rows = responders if study.design.is_of_clients else plan.rows or ASSUMED_ROWS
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


class _Outlook:
    """What one analysis of a study would give, with this many people and this noise."""

    def __init__(self, study: Study, analysis: Analysis, rows: int, noise: float) -> None:
        self._study, self._rows, self._noise = study, rows, noise
        self._rehearsals = {
            spread: Rehearsal(study, analysis, spread) for spread in (_WIDE, _HALVED, _CROWDED)
        }
        self._is_fragile = isinstance(analysis, Regression)
        self._played: dict[tuple[float, float], Figures] = {}

    def record(self, named: Record) -> Record:
        """The forecast of the statistic that this record names."""
        key, is_guess = key_of(named["group"], named), named["statistic"] not in wording.COUNTS
        calm = self._calm(key, self._rows)
        runs = [figures[key] for figures in self._runs]
        given = [figure for figure in runs if figure.value is not None]
        error, reason, caution = _error(calm), None, None
        if len(given) < len(runs) / 2:
            lacking = (figure.reason or TOO_FEW for figure in runs if figure.value is None)
            error, reason = None, _FRAGILE if self._is_fragile and error else _usual(lacking)
        else:
            caution = _usual(figure.caution for figure in given)
            if error is None or (len(given) < len(runs) and not self._is_fragile):
                error = statistics.median(_error(figure) or 0.0 for figure in given)
        crowded = _error(self._calm(key, self._rows, _CROWDED)) if is_guess else error
        return {name: named[name] for name in _NAMING} | {
            "standard_error": error,
            "reason": reason,
            "sampling_error": self._sampling_error(key, named, self._rows),
            "rows_for_equal_errors": self._rows_needed(key, named, error),
            "rests_on_guess": is_guess,
            "crowded_error": error and crowded,
            "chance_of_value": _chance(len(given), len(runs)),
            "caution": caution,
        }

    @cached_property
    def _runs(self) -> list[Figures]:
        """Rehearsals with noise. One is enough if half the people do as well as any number."""
        rehearsal = self._rehearsals[_HALVED if self._is_fragile else _WIDE]
        rng, rows, noise = np.random.default_rng(1), self._rows, self._noise
        tryouts = (rehearsal.figures(rows / 2, noise, rng) for _ in range(_TRYOUTS))
        is_safe = all(_given(each) == _given(self._all_calm(_MANY_ROWS)) for each in tryouts)
        return [rehearsal.figures(rows, noise, rng) for _ in range(1 if is_safe else _REHEARSALS)]

    def _calm(self, key: Key, rows: float, spread: float = _WIDE) -> Figure:
        return self._all_calm(rows, spread)[key]

    def _all_calm(self, rows: float, spread: float = _WIDE) -> Figures:
        """With no noise drawn. With _MANY_ROWS next to none is allowed for, so that the intervals
        are sampling's."""
        if (rows, spread) not in self._played:
            noise = 0.1 if rows == _MANY_ROWS else self._noise
            self._played[rows, spread] = self._rehearsals[spread].figures(rows, noise)
        return self._played[rows, spread]

    def _sampling_error(self, key: Key, named: Record, rows: float) -> float | None:
        if named["statistic"] == "median_survival":  # its intervals span whole bins at any size
            return None
        design, ample = self._study.design, self._calm(key, _MANY_ROWS)
        if ample.population_low is None or ample.population_high is None or ample.value is None:
            return None
        error = (ample.population_high - ample.population_low) / (2 * NORMAL_95) / _unit(ample)
        if ample.statistic in wording.COUNTS:
            return error * math.sqrt(rows / _MANY_ROWS) if ample.value > 100 else None
        column = design.columns[ample.column]
        if isinstance(column, Measure) and ample.statistic in ("mean", "std", "quantile"):
            people = rows / (design.group_count if named["group"] else 1)
            return _WIDE * 2 * column.half_width * _bell_error(named) / math.sqrt(people)
        return error * math.sqrt(_MANY_ROWS / rows)

    def _rows_needed(self, key: Key, named: Record, error: float | None) -> int | None:
        """The rows at which noise and sampling err alike, and there is a value.

        Their ratio falls as 1/√n. Clipping bends that, so a model is tried just above the answer.
        """
        size, fewest = float(self._rows), 0.0
        is_bent = self._study.stages > 1 and named["statistic"] in ("coefficient", "hazard_ratio")
        for _ in range(_MOST_TRIES):
            if not (sampling := self._sampling_error(key, named, size)):
                return None
            needed = max(size * (error / sampling) ** 2, fewest) if error else 1.1 * size
            if error and (not is_bent or needed <= size <= max(4.5 * needed, 1024)):
                return math.ceil(needed)
            fewest = size if needed > size else fewest
            size = 4.0 ** math.ceil(math.log(max(needed, 1.1 * fewest, 1000), 4))
            error = _error(self._calm(key, size))
        return None


def _statistics(study: Study, rows: int, noise: float) -> Iterator[Record]:
    """In the order of a result's records, which sums of nobody name as well as any."""
    design, nobody = study.design, [Noisy(np.zeros(study.dim), noise)] * study.stages
    outlooks = {}
    for analysis in design.analyses:
        number = design.tables(analysis.table).index(analysis) if analysis.table else None
        outlooks[analysis.table, number] = _Outlook(study, analysis, rows, noise)
    for named in estimates.staged_records(design, study.layout, nobody):
        yield outlooks[named["table"], named["model"]].record(named)


def _given(figures: Figures) -> list[Key]:
    return [key for key, figure in figures.items() if figure.value is not None]


def _chance(given: int, runs: int) -> float:
    """The share of the runs that gave a value, less 1.5 standard errors. So one failure in all
    the rehearsals is enough to bring it under _LIKELY."""
    share = given / runs
    chance = share - 1.5 * math.sqrt(share * (1 - share) / runs)
    return max(math.floor(100 * chance), 0) / 100


def _usual(sentences: Iterable[str | None]) -> str | None:
    return Counter(sentences).most_common(1)[0][0]


def _unit(figure: Figure) -> float:
    """Nothing has an effect, so a ratio is 1 but for chance, which must not scale its errors."""
    return figure.value if figure.value and figure.statistic in _RATIOS else 1.0


def _error(figure: Figure) -> float | None:
    return None if figure.standard_error is None else figure.standard_error / _unit(figure)


def _bell_error(record: Record) -> float:
    """The sampling error of a statistic of n standard normal values, times √n. A study's own
    intervals are wider, as they take in whole bins or bound the variance."""
    if record["statistic"] != "quantile":
        return 1.0 if record["statistic"] == "mean" else math.sqrt(0.5)
    share, bell = record["level"], statistics.NormalDist()
    return math.sqrt(share * (1 - share)) / bell.pdf(bell.inv_cdf(share))


def _assumptions(study: Study, plan: Plan, rows: int, responders: int) -> Iterator[str]:
    design = study.design
    size = f"{rows:,} {design.units} in all" + ("" if plan.rows else " (give --rows to change it)")
    if design.is_of_clients:
        size = f"Clients that upload in a round: {rows:,} (give --min-responders to change it)"
    kept = ", after `where`" * bool(design.where)
    yield (
        f"{size}{kept}, with nothing missing. The noise in counts holds for any number; the "
        "others' halves when it doubles."
    )
    if not design.is_of_clients:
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
        yield (
            "A guess at survival: a third have the event, and a third are censored early, both at "
            "an even pace. So a curve seldom falls to its median."
        )
    if any(isinstance(analysis, Regression) for analysis in design.analyses):
        yield "For the chances of a regression without a `family`, columns have half that spread."
    if study.stages > 1:
        yield (
            "A guess at the models: no predictor has an effect, a quarter have a logistic model's "
            "event, counts are Poisson, and case weights vary by a third. Rare events, skewed "
            "columns and strong effects can make the noise several times larger beside the "
            "sampling error, or leave no value. `simulate --study` on rows like yours shows it."
        )
    elif plan.rounds > 1:
        yield f"The errors are those of each of the {plan.rounds:,} rounds on its own."


def tables(study: Study, expected: Forecast) -> Iterator[Table]:
    """The errors overall, and in the first group, which stands for all."""
    design = study.design
    titles = ["Standard errors in each column's units; 95% intervals reach twice as far"]
    titles += [f"In each of {design.group_count:,} groups"] * bool(design.group_by)
    equal = f"{design.units} for equal errors"
    header = ("statistic", "noise", "if crowded", "sampling", equal, "chance of a value")
    for title, group in zip(titles, [{}, *design.groups], strict=False):
        records = (record for record in expected.statistics if _is_of(design, record, group))
        if lines := [_line(label, record) for label, record in _labelled(design, records).items()]:
            yield Table(title, header, lines)


def _is_of(design: Design, record: Record, group: Group) -> bool:
    """A survival curve's group also has the category of `by` that the curve is for."""
    own = record["group"]
    if record["statistic"] in _OF_A_CURVE and (by := design.tables("survival")[record["model"]].by):
        return {**own, by.name: ""} == {**group, by.name: ""}
    return bool(own == group)


def _labelled(design: Design, records: Iterable[Record]) -> dict[str, Record]:
    """One line stands for a column's bins or categories, a table's cells, or a curve: that of the
    fullest cell, or of the curve's least certain point."""
    each = {"histogram": "each bin", "frequency": "each category", "cell": "each cell"}
    lines: dict[str, Record] = {}
    for record in records:
        if (statistic := record["statistic"]) in _UNLISTED:
            continue
        name = (each | {"survival": "survival", "incidence": "incidence"}).get(
            statistic
        ) or wording.statistic_name(record)
        if statistic == "quantile" and isinstance(of := design.columns[record["column"]], Measure):
            name += f", to a bin of {of.bin_width:,.6g}"
        number = f" #{record['model'] + 1}" if record["model"] else ""
        kept = lines.setdefault(label := f"{record['column']}{number}: {name}", record)
        lines[label] = max(kept, record, key=_doubt)
    return lines


def _doubt(record: Record) -> tuple[float, float]:
    return -record["chance_of_value"], record["sampling_error"] or 0.0


def _line(label: str, record: Record) -> tuple[str, ...]:
    def size(key: str, lacking: str) -> str:
        return lacking if record[key] is None else wording.error_size(record[key])

    crowded = size("crowded_error", "no value") if record["rests_on_guess"] else ""
    needed = record["rows_for_equal_errors"]
    rows = f"{float(f'{needed:.2g}'):,.0f}" if needed else ""
    noise, chance = size("standard_error", "no value"), f"{record['chance_of_value']:.0%}"
    return label, noise, crowded, size("sampling_error", ""), rows, chance
