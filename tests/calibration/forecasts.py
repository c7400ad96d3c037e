"""Whether a forecast keeps its word, on people who are as it guesses.

Each situation lends only its study. Its people are drawn one by one, in every group, and at sizes
around those where values begin to be lost.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cordp.study import Study, estimates, simulation
from cordp.study.forecast import forecast, noise_std
from cordp.study.variables import Measure, Rows

from .runs import SITES, Settings
from .situation import Situation
from .verdicts import Finding, Share

SIZES = (500, 1000, 2200, 4000)
PROMISED, LEAST_GIVEN = 0.9, 0.85


def promises(situation: Situation, settings: Settings) -> dict[str, np.ndarray]:
    """For each figure with a chance of PROMISED or more, the runs in which it had a value."""
    study, kept = situation.study(settings.epsilon, **settings.keys), {}
    for people in SIZES:
        plan = study.plan(clients=SITES, rows=people)
        noise, rng = noise_std(plan, SITES), situation.rng(3, settings.seed, people)
        given = np.array([_given(study, people, noise, rng) for _ in range(settings.runs)])
        for record, runs in zip(forecast(study, plan).statistics, given.T, strict=True):
            if record["chance_of_value"] >= PROMISED:
                names = (record["statistic"], record["level"], *record["group"].values())
                kept[f"{' '.join(map(str, filter(None, names)))} of {people:,} people"] = runs
    return kept


def _given(study: Study, people: int, noise: float, rng: np.random.Generator) -> list[bool]:
    numbers, levels = {}, {}
    for name, column in study.design.columns.items():
        if isinstance(column, Measure):
            numbers[name] = rng.normal(column.middle, column.half_width / 3, people)
        else:
            levels[name] = rng.integers(len(column.categories), size=people, dtype=np.int32)
    rows = Rows(count=people, numbers=numbers, levels=levels)
    for analysis in study.design.analyses:
        rows = analysis.assume(rows, rng)
    if study.design.person:
        rows = replace(rows, person=np.arange(people, dtype=np.int32))
    stages = simulation.rehearse(study, rows, noise, rng)
    records = estimates.staged_records(study.design, study.layout, stages)
    return [record["value"] is not None for record in records]


def judge(promised: dict[str, np.ndarray]) -> Iterator[Finding]:
    for name, runs in promised.items():
        yield from Share.of([(runs, np.ones_like(runs))]).at_least(
            LEAST_GIVEN, f"{name} had a value"
        )
