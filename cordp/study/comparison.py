"""The curves of one life table, compared: unadjusted hazard ratios and the log-rank test."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cordp.study.intervals import (
    MARGINAL,
    TOO_FEW,
    Figure,
    Spread,
    is_clear_of_zero,
    is_marginal,
    too_rare,
)
from cordp.study.lifetable import Counts
from cordp.study.variables import Factor, Mask
from cordp_common.arrays import Floats

_NEWTON_STEPS = 50
_DOUBT_ERRORS = 0.4  # a bias of so many errors makes a test reject 7% of true nulls
_LEAST_KEPT = 0.7  # of the information that exact times would give

_APART = "too few events while both categories are at risk; try more bins"
_AT_ONCE = "nearly everybody has the event within one bin; use more bins or a narrower range"
_COARSE = (
    "the bins are too wide to show in which order people left; use more bins or a narrower range"
)


class _Risks(NamedTuple):
    """Draws × curves × bins."""

    events: Floats
    at_risk: Floats
    doubt: Floats
    """The events by which binning may put each cell off; curves × bins."""

    @classmethod
    def of(cls, counts: Counts, curves: Mask, *, with_survivors: bool = False) -> "_Risks":
        """These curves, over the bins in which the people at risk stand clear of the noise."""
        counts = counts.of_curves(curves)
        events, at_risk = counts.events, counts.at_risk
        bins = is_clear_of_zero(at_risk.sum(axis=1))
        if with_survivors:  # a bin in which all have the event only adds noise
            bins &= is_clear_of_zero((at_risk - events).sum(axis=1))
        doubt = counts.doubt * np.maximum(at_risk[0] - events[0], 0.0)
        return cls(events[:, :, bins], at_risk[:, :, bins], doubt[:, bins])


class _Fit(NamedTuple):
    logs: Floats
    noise: Floats
    sampling: Floats
    """The covariances of the logarithms from each source."""
    is_coarse: Mask


def hazard_ratios(column: str, names: Sequence[str], counts: Counts) -> Iterator[Figure]:
    """Proportional hazards with a free baseline in each bin, among the curves that have events.

    The ratios are followed by the covariances of their logarithms.
    """
    events, at_risk, _ = _Risks.of(counts, np.ones(len(names), np.bool_))
    has_events = is_clear_of_zero(events.sum(axis=2))
    expected = at_risk[0] @ (events[0].sum(axis=0) / at_risk[0].sum(axis=0))
    is_few = is_marginal(events.sum(axis=2), expected)
    reasons = [f"too few events with {name if has_events[0] else names[0]}" for name in names[1:]]
    terms = names[1:]
    logs, is_coarse = np.full(len(terms), np.nan), np.zeros(len(terms), np.bool_)
    noise, sampling = np.full((2, len(terms), len(terms)), np.nan)
    if has_events[0] and has_events[1:].any():
        risks, fitted = _Risks.of(counts, has_events, with_survivors=True), has_events[1:]
        is_at_once = risks.events[0].sum() < counts.events[0, has_events].sum() / 2
        failure = _AT_ONCE if is_at_once else _APART
        reasons = [failure if has else why for has, why in zip(fitted, reasons, strict=True)]
        if fit := _log_ratios(risks):
            pairs = np.ix_(fitted, fitted)
            logs[fitted], noise[pairs], sampling[pairs], is_coarse[fitted] = fit
            is_coarse |= is_at_once
    ratios = Spread.normal(logs, np.sqrt(np.diag(noise))).sampled(np.sqrt(np.diag(sampling)))
    cautions = [
        _COARSE if coarse else MARGINAL if few or is_few[0] else None
        for coarse, few in zip(is_coarse, is_few[1:], strict=True)
    ]
    yield from (
        ratios.tested()
        .exponentiated()
        .figures(column, "hazard_ratio", terms, True, reasons, cautions)
    )
    for one, other in itertools.combinations_with_replacement(range(len(terms)), 2):
        yield from Spread.normal((noise + sampling)[[one], other], 0.0).figures(
            column,
            "covariance",
            [f"{terms[one]} & {terms[other]}"],
            reason=reasons[one if np.isnan(logs[one]) else other],
            caution=cautions[one] or cautions[other],
        )


def _log_ratios(risks: _Risks) -> _Fit | None:
    """Prentice and Gloeckler's model for grouped times, by Fisher scoring.

    Somebody at risk has the event in a bin with the chance 1 − exp(−H), where H is the bin's
    baseline times the curve's ratio. So neither the ratio nor its error needs events to be rare in
    a bin. The score is linear in the noisy cells, and has the baselines projected out.
    """
    events, at_risk, doubt = risks
    people, totals = np.maximum(at_risk[0], 0.0), events[0].sum(axis=0)
    logs = np.zeros(len(people) - 1)
    for _ in range(_NEWTON_STEPS):
        hazard = _hazards(np.exp(np.append(0.0, logs)), people, totals)
        chance = -np.expm1(-hazard)
        weight = hazard / chance
        worth = people * weight * hazard * (1 - chance)  # a cell's information on its log hazard
        shares = worth / worth.sum(axis=0)
        kept = worth.sum(axis=0) / (people * chance).sum(axis=0)
        information = _covariance(shares, totals * kept)
        if not _is_positive(information):
            return None
        inverse = np.asarray(np.linalg.inv(information), np.float64)
        step = inverse @ _excess(weight * (events[0] - at_risk[0] * chance), shares)
        logs += np.clip(step, -1, 1)
        if abs(step).max() < 1e-8:
            break
    else:
        return None
    redrawn = _excess(weight * (events[1:] - at_risk[1:] * chance), shares) @ inverse
    noise = np.atleast_2d(np.cov(redrawn, rowvar=False, bias=True))
    moved = inverse @ _excess(weight * doubt, shares)
    is_lossy = worth.sum(axis=1) < _LEAST_KEPT * (people * chance).sum(axis=1)
    is_moved = abs(moved) > _DOUBT_ERRORS * np.sqrt(np.diag(noise + inverse))
    return _Fit(logs, noise, inverse, is_moved | is_lossy[0] | is_lossy[1:])


def _hazards(ratios: Floats, people: Floats, totals: Floats) -> Floats:
    """The cumulative hazard of each curve in each bin, at which the bins have their events."""
    wanted = np.clip(totals, 1e-9 * people.sum(axis=0), (1 - 1e-9) * people.sum(axis=0))
    hazards = np.zeros_like(people)
    for _ in range(_NEWTON_STEPS):  # from below, Newton's method cannot overshoot
        lacking = wanted + (people * np.expm1(-hazards)).sum(axis=0)
        hazards += np.outer(ratios, lacking / (ratios @ (people * np.exp(-hazards))))
        if (abs(lacking) < 1e-10 * wanted).all():
            break
    return hazards


def log_rank(column: str, by: Factor, counts: Counts) -> Figure:
    """Observed less expected events, over a variance that has the noise's added to it."""
    from scipy.special import chdtrc

    has_rows = np.asarray(is_clear_of_zero(counts.at_risk).any(axis=1))
    if has_rows.sum() < 2:
        rare = too_rare(by.name, by.categories[has_rows.argmin()])
        return Figure(column, "log_rank", None, reason=rare if has_rows.any() else TOO_FEW)
    all_events = _Risks.of(counts, has_rows).events.sum(axis=(1, 2))
    if not is_clear_of_zero(all_events[:, None])[0]:
        return Figure(column, "log_rank", None, reason="too few events")
    events, at_risk, doubt = _Risks.of(counts, has_rows, with_survivors=True)
    at_risk = np.maximum(at_risk, 0.0)
    totals, people = events.sum(axis=1, keepdims=True), at_risk.sum(axis=1, keepdims=True)
    shares = np.nan_to_num(at_risk / people)
    excess = _excess(events, shares)
    ties = np.clip((people - totals) / np.maximum(people - 1, 1e-9), 0, 1)[0, 0]
    sampling = _covariance(shares[0], totals[0, 0] * ties)
    is_at_once = totals[0, 0] @ ties < all_events[0] / 4
    if not _is_positive(sampling):
        return Figure(column, "log_rank", None, reason=_AT_ONCE if is_at_once else _APART)
    variance = sampling + np.cov(excess[1:], rowvar=False)
    statistic = float(excess[0] @ np.linalg.solve(variance, excess[0]))
    without_allowance = (excess * np.linalg.solve(sampling, excess.T).T).sum(axis=1)
    spread = Spread.of_test(statistic, without_allowance, chdtrc(len(sampling), statistic))
    moved = _excess(doubt, shares[0])
    is_coarse = is_at_once or moved @ np.linalg.solve(variance, moved) > _DOUBT_ERRORS**2
    return spread.figures(column, "log_rank", caution=_COARSE if is_coarse else None)[0]


def _excess(events: Floats, shares: Floats) -> Floats:
    """The events of every curve but the first, beyond its shares of each bin's."""
    excess: Floats = (events - shares * events.sum(axis=-2, keepdims=True)).sum(axis=-1)[..., 1:]
    return excess


def _covariance(shares: Floats, events: Floats) -> Floats:
    """Of the events of every curve but the first, if each bin's fall on the curves by chance."""
    weighted = shares[1:] * events
    covariance: Floats = np.diag(weighted.sum(axis=1)) - weighted @ shares[1:].T
    return covariance


def _is_positive(matrix: Floats) -> bool:
    return math.isfinite(matrix.sum()) and bool(np.linalg.eigvalsh(matrix)[0] > 1e-3)
