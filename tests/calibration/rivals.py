"""A model's error under cordp and under trusted curators, on the same draws of a public table.

AdaSSP is this file's own rendering of Wang's method (2018). diffprivlib is the library itself, and
needs a scikit-learn below 1.6. Both scale each column by its public range, as they ask.
"""

import importlib.util
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from . import verdicts
from .runs import SITES, Settings, run
from .situation import Situation

NAMES = ("stages", "1 round", "AdaSSP", "dp-lib")


def errors(situation: Situation, settings: Settings) -> dict[str, np.ndarray]:
    """Each method's gaps from R, as coefficients × runs. Only regressions have rivals."""
    document, terms = situation.document, verdicts.terms(run(situation, settings).series)
    gaps = {"stages": np.array([term.gaps for term in terms])}
    model = dict(document.get("regression", [{}])[0])
    family, fits = model.pop("family", None), {}
    samples = [situation.sample(settings.seed, number) for number in range(settings.runs)]
    if family == "linear":
        one_round = replace(situation, document=document | {"regression": [model]})
        found = verdicts.terms(run(one_round, settings).series)
        gaps["1 round"] = np.array([term.gaps[: settings.runs] for term in found])
        std = math.sqrt(one_round.study(settings.epsilon).plan(clients=SITES).gaussian_variance)
        rng = situation.rng(4, settings.seed)
        fits["AdaSSP"] = [_adassp(document, rows, std, rng) for rows in samples]
    if family in ("linear", "logistic") and importlib.util.find_spec("diffprivlib"):
        fits["dp-lib"] = [
            _diffprivlib(document, rows, settings.epsilon, seed)
            for seed, rows in enumerate(samples)
        ]
    for name, values in fits.items():
        pairs = zip(terms, np.transpose(values), strict=True)
        gaps[name] = np.array([replace(term, value=value).gaps for term, value in pairs])
    return gaps


def _terms(document: dict, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The predictors' terms, and the public range of each."""
    terms, ranges = [], []
    for name in document["regression"][0]["predictors"]:
        spec = document["columns"][name]
        if "range" in spec:
            terms.append(rows[name].clip(*spec["range"]))
            ranges.append(spec["range"])
        for category in spec.get("categories", ())[1:]:
            terms.append(rows[name].astype(str) == category)
            ranges.append((0, 1))
    return np.column_stack(terms).astype(float), np.array(ranges, float)


def _outcome(document: dict, rows: pd.DataFrame) -> tuple[np.ndarray, tuple[float, float]]:
    model = document["regression"][0]
    cells, bounds = rows[model["outcome"]], document["columns"][model["outcome"]].get("range")
    if bounds is None:
        return np.asarray(cells == model["event_value"], float), (0, 1)
    return np.asarray(cells.clip(*bounds), float), tuple(bounds)


def _in_unit_ball(document: dict, rows: pd.DataFrame) -> tuple[np.ndarray, Callable]:
    """The terms and a constant, scaled by their ranges to norm 1, and the way back for a fit."""
    terms, ranges = _terms(document, rows)
    middle, half = ranges.mean(axis=1), np.ptp(ranges, axis=1) / 2
    root = math.sqrt(len(half) + 1)

    def back(fit: np.ndarray) -> np.ndarray:
        slopes = fit[1:] / half / root
        return np.append(fit[0] / root - slopes @ middle, slopes)

    return np.column_stack([np.ones(len(rows)), (terms - middle) / half]) / root, back


def _adassp(document: dict, rows: pd.DataFrame, std: float, rng: np.random.Generator) -> np.ndarray:
    """Its three releases are composed exactly, at the curator's noise."""
    (x, back), (outcome, (low, high)) = _in_unit_ball(document, rows), _outcome(document, rows)
    y, order, std = (2 * outcome - low - high) / (high - low), x.shape[1], std * math.sqrt(3)
    gram, upper = x.T @ x, np.triu(rng.normal(0, std, (order, order)))
    smallest = np.linalg.eigvalsh(gram)[0] + std * (rng.normal() - math.sqrt(math.log(6e6)))
    ridge = max(0, std * math.sqrt(order * math.log(2 * order**2 / 0.05)) - max(smallest, 0))
    gram += upper + np.triu(upper, 1).T + ridge * np.eye(order)
    fit = back(np.linalg.solve(gram, x.T @ y + rng.normal(0, std, order))) * (high - low) / 2
    fit[0] += (low + high) / 2
    return fit


def _diffprivlib(document: dict, rows: pd.DataFrame, epsilon: float, seed: int) -> np.ndarray:
    """The logistic model is run with next to no penalty."""
    from diffprivlib import models

    outcome, bounds = _outcome(document, rows)
    if document["regression"][0]["family"] == "logistic":
        x, back = _in_unit_ball(document, rows)
        settings = {"data_norm": 1, "fit_intercept": False, "C": 1e6, "max_iter": 1000}
        model = models.LogisticRegression(epsilon=epsilon, random_state=seed, **settings)
        return back(model.fit(x, outcome).coef_[0])
    terms, ranges = _terms(document, rows)
    model = models.LinearRegression(
        epsilon=epsilon, bounds_X=tuple(ranges.T), bounds_y=bounds, random_state=seed
    ).fit(terms, outcome)
    return np.append(model.intercept_, model.coef_)
