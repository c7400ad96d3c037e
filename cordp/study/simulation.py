"""A study on pooled rows: dealing them to sites, and judging results against the truth."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from cordp.inputs.columns import Labels
from cordp.study.estimates import Record, staged_records
from cordp.study.intervals import Noisy
from cordp.study.matching import NOBODY, category_key
from cordp.study.study import Study
from cordp.study.totals import Totals
from cordp.study.variables import Codes, Mask, Rows
from cordp.study.wording import COUNTS
from cordp_common.arrays import Floats
from cordp_common.masking.rows import ROW_UNITS, RowTotal
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

_NAMING = ("group", "column", "statistic", "level", "model")
_KEPT_TRUTHS = 16
_EXACT_STAGES = (10, 20)  # without noise to pay for, a hard model may be given more steps
_FITTED = ("coefficient", "hazard_ratio")
_OF_THE_NOISE = ("clipped", "covariance")  # they describe the private fit, and have no true value


def deal(rows: Rows, sites: int, rng: np.random.Generator) -> Codes:
    """Each row's site, at random and evenly. A person's rows stay together."""
    person = np.arange(rows.count) if rows.person is None else rows.person - NOBODY
    site_of = rng.permutation(int(person.max(initial=0)) + 1) % sites
    return np.asarray(site_of[person], np.int32)


def split(labels: Labels) -> tuple[Codes, int]:
    """Each row's site, and the number of sites: one for each value, and one for missing."""
    numbers: dict[object, int] = {}
    site_of = [
        numbers.setdefault(None if is_missing else category_key(text), len(numbers))
        for text, is_missing in zip(labels.values, labels.missing(), strict=True)
    ]
    used, site = np.unique(np.array(site_of, np.int32)[labels.codes], return_inverse=True)
    return site.astype(np.int32), len(used)


def people_at_several_sites(rows: Rows, site: Codes) -> int:
    if rows.person is None:
        return 0
    pairs = np.unique((rows.person.astype(np.int64) << 32 | site)[rows.person != NOBODY])
    return int(np.count_nonzero(np.bincount(pairs >> 32) > 1))


def site_tables(study: Study, rows: Rows, site: Codes, sites: int) -> list[Totals]:
    order = np.argsort(site, kind="stable")
    parts = np.split(order, np.searchsorted(site[order], np.arange(1, sites)))
    return [Totals(study.design, study.layout, rows.take(part)) for part in parts]


def site_totals(study: Study, rows: Rows, site: Codes, sites: int) -> list[RowTotal]:
    """Each site's vector in the first stage."""
    return stage_totals(None, site_tables(study, rows, site, sites), ())


def stage_totals(
    plan: Plan | None, tables: Sequence[Totals], earlier: Sequence[Result]
) -> list[RowTotal]:
    """Each site's vector in the stage that follows the `earlier` results."""
    return [table.after(earlier, plan) for table in tables]


def rehearse(study: Study, rows: Rows, noise: float, rng: np.random.Generator) -> list[Noisy]:
    """Each stage's sum of these rows, with Gaussian noise of this size in each value.

    Sites' sums are exact, so that is what the protocol gives, however the rows are dealt.
    """
    table, stages = Totals(study.design, study.layout, rows), list[Noisy]()
    for _ in range(study.stages):
        sums = (table.plain + table.staged(stages)) / ROW_UNITS
        stages.append(Noisy(rng.normal(sums, noise), noise))
    return stages


def exact_statistics(
    study: Study, counted: Iterable[RowTotal], rows: int, tables: Sequence[Totals] = ()
) -> list[Record]:
    """The statistics without noise. All that is left is the rounding of at most `rows` rows.

    `counted` has the sites' first vectors. A study in stages needs their `tables` too.
    """
    levels = np.sum([total.levels for total in counted], axis=0)
    first = Noisy(levels / ROW_UNITS, (rows + 1) / ROW_UNITS)
    for stages in _EXACT_STAGES if study.stages > 1 else (1,):
        exact = _without_noise(study, first, tables, stages)
        if all(r["value"] is not None for r in exact if r["statistic"] in _FITTED):
            break
    for record in exact:
        if record["statistic"] in _OF_THE_NOISE:
            record["value"] = None
        elif record["statistic"] in COUNTS and record["value"] and not study.design.has_people:
            record["value"] = float(round(record["value"]))
    return exact


def _without_noise(
    study: Study, first: Noisy, tables: Sequence[Totals], count: int
) -> list[Record]:
    """The records of a study that had so many stages."""
    design, layout, stages = study.design, copy.copy(study.layout), [first]
    layout.stages = count
    plain = sum(table.plain for table in tables)
    anew = [Totals(design, layout, table.rows) for table in tables]
    while len(stages) < count:
        levels = plain + sum(table.staged(stages) for table in anew)
        stages.append(Noisy(np.asarray(levels) / ROW_UNITS, first.std))
    return staged_records(design, layout, stages)


@dataclass(frozen=True, kw_only=True, eq=False)
class Trials:
    """What repeated rounds on the same sites gave."""

    result: Result
    statistics: list[Record]
    """The first trial's, each with the `true_value` of the sites that were counted."""
    count: int
    judged: Floats
    """For each statistic, the trials in which it had both a value and a true value."""
    covered: Floats
    squared_error: Floats

    @property
    def coverage(self) -> float | None:
        """The share of all intervals that held their true value."""
        return float(self.covered.sum() / self.judged.sum()) if self.judged.any() else None

    def accuracy(self) -> list[Record]:
        """Each statistic's measured error and coverage."""
        sums = zip(self.statistics, self.judged, self.covered, self.squared_error, strict=True)
        return [
            {key: record[key] for key in _NAMING}
            | {
                "trials_with_value": int(judged),
                "rmse": float(np.sqrt(squared / judged)) if judged else None,
                "coverage": float(covered / judged) if judged else None,
            }
            for record, judged, covered, squared in sums
        ]


def judge(
    study: Study,
    plan: Plan,
    sites: Sequence[RowTotal],
    rows: int,
    rounds: Iterable[tuple[Result, Mask]],
    tables: Sequence[Totals] = (),
) -> Trials:
    """Compares each trial's statistics with the truth of the sites that its mask counts.

    A study in stages has a round for each stage of a trial, and needs the sites' `tables`.
    """
    first, count, sums = None, 0, np.zeros((3, 1))
    truths: dict[bytes, list[Record]] = {}
    for *earlier, (result, mask) in zip(*[iter(rounds)] * study.stages, strict=True):
        if (key := mask.tobytes()) not in truths:
            if len(truths) >= _KEPT_TRUTHS:
                truths.clear()
            counted = list(compress(tables, mask))
            truths[key] = exact_statistics(study, compress(sites, mask), rows, counted)
        records = study.statistics(result, plan, [each for each, _ in earlier])
        made = zip(records, truths[key], strict=True)
        statistics = [record | {"true_value": true["value"]} for record, true in made]
        first, count, sums = first or (result, statistics), count + 1, sums + _scores(statistics)
    assert first is not None, "the simulator refuses a run without a result"
    judged, covered, squared_error = sums
    return Trials(
        result=first[0],
        statistics=first[1],
        count=count,
        judged=judged,
        covered=covered,
        squared_error=squared_error,
    )


def _scores(statistics: Sequence[dict[str, Any]]) -> Floats:
    keys = ("value", "low", "high", "true_value")
    value, low, high, true = np.array([[r[key] for key in keys] for r in statistics], float).T
    error = value - true
    return np.array([np.isfinite(error), (low <= true) & (true <= high), np.nan_to_num(error**2)])
