"""Runs a situation through cordp's real blocks and estimators, and sets each figure beside R's.

Sites' sums are exact, so the rows are added in one go, and each stage gets the noise of the plan.
Runs come in pairs, with rows of their own and opposite noise. Most of the noise then cancels in
their mean, which shows a bias that is far smaller than it.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cordp.study import Study, estimates, simulation
from cordp.study.forecast import noise_std

from .reference import Key, key_of, ordinary
from .situation import Situation

SITES = 10
RATIOS = ("hazard_ratio", "risk_ratio", "odds_ratio")
TERMS = ("coefficient", "hazard_ratio")
COUNTS = ("people", "events", "at_risk", "cell")
_ONE_ROUND_REPEATS = 4  # such a run is cheap, and a test's size takes many
_NUMBERS = ("value", "population_low", "population_high", "p_value")


@dataclass(frozen=True)
class Settings:
    runs: int
    seed: int = 0
    epsilon: float = 1.0
    is_exact: bool = False
    trustees: int | None = None
    keys: dict = field(default_factory=dict)
    """Top-level keys of the study file, for the situations that do not set them."""
    cache: Path | None = None


@dataclass
class Series:
    """One figure in every run. Ratios are logarithms, and what a run lacks is NaN."""

    key: Key
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray
    has_caution: np.ndarray
    words: Counter
    """Its reasons and cautions."""
    pooled: np.ndarray
    """R's value on the same rows, in the first runs."""
    error: float
    """R's sampling error: the median over those runs."""
    truth: float
    is_null: bool

    @property
    def is_plain(self) -> np.ndarray:
        """The runs in which it has a value and no caution."""
        return np.isfinite(self.value) & ~self.has_caution

    @property
    def gaps(self) -> np.ndarray:
        """From R's value on the same rows, in sampling errors."""
        return (self.value - self.pooled) / self.error


@dataclass
class Outcome:
    series: list[Series]
    absent: list[Key]
    """R's figures for which cordp has no record at all."""


def run(situation: Situation, settings: Settings) -> Outcome:
    study = situation.study(settings.epsilon, **settings.keys)
    noise = _noise(study, settings.trustees)
    count = settings.runs * (1 if study.stages > 1 or settings.is_exact else _ONE_ROUND_REPEATS)
    records = [_records(situation, study, noise, settings.seed, number) for number in range(count)]

    samples = (situation.for_r(situation.sample(settings.seed, n)) for n in range(settings.runs))
    is_weighted = any("case_weights" in table for table in situation.document.get("survival", ()))
    pooled = ordinary(situation.document, samples, settings.is_exact or is_weighted, settings.cache)
    truths = {} if settings.is_exact else _truths(situation, settings.cache)
    series = []
    for key in records[0]:
        is_null = (key.level if key.statistic in TERMS else key.statistic) in situation.nulls
        if key in pooled[0] or is_null:
            theirs = np.full((count, 2), np.nan)
            theirs[: len(pooled)] = [each.get(key, (np.nan, np.nan)) for each in pooled]
            truth = 0.0 if is_null and key in pooled[0] else truths.get(key, np.nan)
            series.append(_series(key, [each[key] for each in records], theirs, truth, is_null))
    if truths and (joint := _joint_test(series)):
        series.append(joint)
    return Outcome(series, [key for key in pooled[0] if key not in records[0]])


def _noise(study: Study, trustees: int | None) -> float:
    others = {"trustees": trustees} if trustees else {}
    return noise_std(study.plan(clients=SITES, **others), SITES)


@dataclass(frozen=True)
class _Mirrored:
    rng: np.random.Generator

    def normal(self, centres: np.ndarray, std: float) -> np.ndarray:
        return 2 * centres - self.rng.normal(centres, std)


def _records(situation: Situation, study: Study, noise: float, seed: int, number: int) -> dict:
    rows = study.read(situation.sample(seed, number)).table
    rng = situation.rng(2, seed, number // 2)
    stages = simulation.rehearse(study, rows, noise, _Mirrored(rng) if number % 2 else rng)
    return {
        key_of(map("=".join, record["group"].items()), record["statistic"], record["level"]): record
        for record in estimates.staged_records(study.design, study.layout, stages)
    }


def _truths(situation: Situation, kept_in: Path | None) -> dict[Key, float]:
    rows, samples = situation.population()
    (figures,) = ordinary(situation.document, [situation.for_r(rows)], False, kept_in)
    return {
        key: value / samples if key.statistic in COUNTS else value
        for key, (value, _) in figures.items()
    }


def _series(
    key: Key, records: list[dict], theirs: np.ndarray, truth: float, is_null: bool
) -> Series:
    numbers = np.array([[record[name] for name in _NUMBERS] for record in records], float).T
    if key.statistic in RATIOS:
        with np.errstate(divide="ignore"):
            numbers[:3] = np.log(numbers[:3])
    errors = theirs[:, 1][theirs[:, 1] > 0]
    return Series(
        key,
        *numbers,
        has_caution=np.array([bool(record.get("caution")) for record in records]),
        words=Counter(filter(None, (r["reason"] or r.get("caution") for r in records))),
        pooled=theirs[:, 0],
        error=float(np.median(errors)) if errors.size else math.nan,
        truth=truth,
        is_null=is_null,
    )


def _joint_test(series: list[Series]) -> Series | None:
    """Wald's test that all of a model's terms have their true values, from its `covariance`."""
    from scipy.special import chdtrc

    found = {each.key: each for each in series}
    terms = [each for each in series if each.key.statistic in TERMS and not each.key.group]
    pairs = [
        key_of((), "covariance", f"{a.key.level} & {b.key.level}") for a in terms for b in terms
    ]
    if len(terms) < 2 or not all(key in found for key in pairs):
        return None
    gaps = np.array([each.value - each.truth for each in terms]).T
    matrices = np.array([found[key].value for key in pairs]).T.reshape(len(gaps), len(terms), -1)
    statistic, nothing = np.full((2, len(gaps)), np.nan)
    for number in np.flatnonzero(np.isfinite(gaps.sum(axis=1) + matrices.sum(axis=(1, 2)))):
        statistic[number] = gaps[number] @ np.linalg.solve(matrices[number], gaps[number])
    return Series(
        Key("", "joint test", ""),
        value=statistic,
        low=nothing,
        high=nothing,
        p_value=chdtrc(len(terms), statistic),
        has_caution=np.any([each.has_caution for each in terms], axis=0),
        words=Counter(),
        pooled=nothing,
        error=math.nan,
        truth=math.nan,
        is_null=True,
    )
