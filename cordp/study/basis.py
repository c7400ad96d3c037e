"""Which stages a study's figures come from, once a stage or a site has been lost.

Stages with different sites are sums over different people, so they are never averaged. The figures
come from one run of stages that had the same sites. The choice rests on the published results
alone, so the server and every site make the same one.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from cordp.study.design import Design
from cordp.study.estimates import Record, staged_records
from cordp.study.layout import Layout, stage_numbers
from cordp.study.wording import listed
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

_MOST_NAMED = 50


@dataclass(frozen=True, kw_only=True)
class Basis:
    """A study's statistics, and the results behind them."""

    plan: Plan
    stages: int
    results: dict[int, Result]
    """All that there are, by the stage's number."""
    used: list[int]
    """The stages that the statistics come from."""
    statistics: list[Record]

    @property
    def latest(self) -> Result:
        """The last result that is used."""
        return self.results[self.used[-1]]

    @property
    def sites(self) -> tuple[str, ...]:
        """The ids behind the statistics; none in a study of one round."""
        return self.latest.sites

    @property
    def lost(self) -> dict[str, int]:
        """Each site that was lost, with the first stage whose result is without it."""
        lost, sites = dict[str, int](), set[str]()
        for number, result in self.results.items():
            if result.sites:
                lost |= dict.fromkeys(sorted(sites.difference(result.sites)), number)
                sites = set(result.sites)
        return lost

    def sites_in_words(self, shown: Callable[[str], str]) -> Iterator[str]:
        """Whose rows the figures are for, if the results say. `shown` makes an id safe to show."""
        if sites := self.sites:
            source = "" if len(self.used) == self.stages else f", from {_stages(self.used)}"
            yield f"The figures are for {_sites(sites, shown)}{source}."

    def losses_in_words(self, shown: Callable[[str], str]) -> Iterator[str]:
        """A sentence for each site, stage or trustee that the study went on without."""
        lost = self.lost
        for number in dict.fromkeys(lost.values()):
            sites = [site for site, stage in lost.items() if stage == number]
            whose = "its" if len(sites) == 1 else "their"
            share = "all" if number > self.used[-1] else "none"
            when = "in" if number - 1 in self.results else "by"
            yield (
                f"The study lost {_sites(sites, shown)} {when} stage {number}; "
                f"{whose} rows are in {share} of the figures."
            )
        if skipped := [n for n in range(1, self.stages + 1) if n not in self.results]:
            yield f"There was no result in {_stages(skipped)}."
        panels = {number: self.results[number].panel for number in self.used}
        for panel in dict.fromkeys(panels.values()):
            if 0 < len(panel) < (self.plan.trustees or 0):
                numbers = [number for number in panels if panels[number] == panel]
                when = f" in {_stages(numbers)}" if self.stages > 1 else ""
                yield (
                    f"Of the {self.plan.trustees} trustees, only {listed(map(shown, panel))} took "
                    f"part{when}. That kept the guarantee and added noise, which the intervals "
                    "allow for."
                )


def choose_basis(design: Design, layout: Layout, plan: Plan, results: Sequence[Result]) -> Basis:
    """The run of stages that gives the most coefficients their smallest error.

    Failing that it is the one with the least noise, and then the one with the most sites.
    """
    by_stage = dict(zip(stage_numbers(results, layout.stages), results, strict=True))
    sums, runs = layout.placed(results, plan), _runs(by_stage)
    if len(runs) > 1:
        runs.sort(key=lambda run: -_precision(by_stage[number] for number in run))
    candidates = [
        staged_records(design, layout, sums[: run[-1]], counted=[number - 1 for number in run])
        for run in runs
    ]
    votes = Counter(_best_of(records) for records in zip(*candidates, strict=True))
    best = max(range(len(runs)), key=votes.__getitem__)
    return Basis(
        plan=plan,
        stages=layout.stages,
        results=by_stage,
        used=runs[best],
        statistics=candidates[best],
    )


def _runs(results: dict[int, Result]) -> list[list[int]]:
    """The numbers of the stages, cut wherever the sites change."""
    runs: list[list[int]] = []
    for number, result in results.items():
        if runs and _have_same_sites(results[runs[-1][-1]], result):
            runs[-1].append(number)
        else:
            runs.append([number])
    return runs


def _have_same_sites(one: Result, other: Result) -> bool:
    """Sites only ever become fewer, so their number decides where a result does not name them."""
    if one.sites and other.sites:
        return set(one.sites) == set(other.sites)
    return one.responders == other.responders


def _precision(results: Iterable[Result]) -> float:
    return math.fsum(float(result.standard_error) ** -2 for result in results)


def _best_of(records: Sequence[Record]) -> int | None:
    """The place of the narrowest of one coefficient's records, if any has a value."""
    widths = [_width(record) for record in records]
    return widths.index(min(widths)) if min(widths) < math.inf else None


def _width(record: Record) -> float:
    """Of a coefficient's interval with sampling, in which fewer sites count against it."""
    low, high = record["population_low"], record["population_high"]
    if low is None or high is None:
        return math.inf
    if record["statistic"] == "hazard_ratio" and low > 0:
        return math.log(high / low)
    return float(high - low) if record["statistic"] == "coefficient" else math.inf


def _sites(ids: Sequence[str], shown: Callable[[str], str]) -> str:
    names = [shown(name) for name in ids[:_MOST_NAMED]]
    if len(ids) > _MOST_NAMED:
        names.append(f"{len(ids) - _MOST_NAMED:,} more")
    return f"the site {names[0]}" if len(ids) == 1 else f"the sites {listed(names)}"


def _stages(numbers: Sequence[int]) -> str:
    if len(numbers) == 1:
        return f"stage {numbers[0]}"
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"stages {numbers[0]} to {numbers[-1]}"
    return f"stages {listed(map(str, numbers))}"
