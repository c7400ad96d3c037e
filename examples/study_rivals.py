"""A study's errors under cordp, a trusted curator, and each site adding its own noise.

usage: python examples/study_rivals.py [--trials N] [--json]      (needs opendp and statsmodels)

All get the same ten sites of clinics.py, the same sums and the same way from sums to statistics.
Only the noise differs. The rivals' noise is OpenDP's, which cannot be seeded.
"""

import argparse
import json
import math
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import opendp.prelude as dp
from clinics import STUDY, deal, rand_rows

from cordp.lab.simulation.cohort import Cohort
from cordp.study import Study, estimates, simulation
from cordp_common.masking.rows import RowTotal

Records = list[dict[str, Any]]
Noise = tuple[Callable[[list[float]], list[float]], float]  # a measurement, and its deviation

ONE_MEAN = "epsilon = 1.0\ndelta = 1e-6\ncolumns.visits = { range = [0, 20] }"
LARGEST_ROW = {"visits": [20], "diseases": [40], "deductible": ["yes"], "health": ["poor"]}
SHOWN = {"mean": None, "std": None, "quantile": 0.9, "coefficient": "diseases"}


def noises(study: Study, exact_std: float) -> dict[str, Noise]:
    """Laplace noise for the study's L1 sensitivity, and Gaussian noise for its L2 one, which is 1.

    OpenDP accounts for Gaussian noise through zCDP, which asks for more than the exact calibration.
    """
    dp.enable_features("contrib")
    domain = dp.vector_domain(dp.atom_domain(T=float, nan=False))
    l1 = float(abs(study.read(LARGEST_ROW).total().vector(1.0)).sum())

    def laplace(scale: float) -> Any:
        return dp.m.make_laplace(domain, dp.l1_distance(T=float), scale)

    def gaussian(std: float) -> Any:
        return dp.m.make_gaussian(domain, dp.l2_distance(T=float), std)

    def is_private(std: float) -> bool:
        profile = dp.c.make_zCDP_to_approxDP(gaussian(std)).map(1.0)
        return bool(profile.epsilon(study.delta) <= study.epsilon)

    scale = dp.binary_search_param(laplace, d_in=l1, d_out=study.epsilon)
    std = dp.binary_search(is_private, bounds=(exact_std, 2 * exact_std))
    return {
        "Laplace": (laplace(scale), math.sqrt(2) * scale),
        "Gaussian": (gaussian(exact_std), exact_std),
        "Gaussian, OpenDP's accounting": (gaussian(std), std),
    }


def rival(study: Study, parts: list[np.ndarray], noise: Noise, trials: int) -> Iterator[Records]:
    """Each of the parts is noised on its own, and then they are added."""
    measure, std = noise
    for _ in range(trials):
        sums = np.sum([measure(part.tolist()) for part in parts], axis=0)
        yield estimates.records(study.design, study.layout, sums, std * math.sqrt(len(parts)))


def methods(study: Study, sites: list[RowTotal], trials: int) -> dict[str, Iterator[Records]]:
    plan = study.plan(clients=len(sites))

    def cordp(dropouts: int) -> Iterator[Records]:
        # The site that drops out is given no rows, so that every method has the same truth.
        merged = RowTotal(sum(site.levels for site in sites[: dropouts + 1]))
        totals = [merged, *sites[dropouts + 1 :], *[RowTotal(0 * merged.levels)] * dropouts]
        masks = [np.arange(len(sites)) < len(sites) - dropouts] * trials
        for result in Cohort(plan, seed=0).run(totals, masks, "unbiased", workers=1):
            yield study.statistics(result, plan)

    vectors = [site.vector(1.0) for site in sites]
    runs = {"cordp": cordp(0), "cordp, one site drops out": cordp(1)}
    for name, noise in noises(study, math.sqrt(plan.gaussian_variance)).items():
        runs[f"curator, {name}"] = rival(study, [np.sum(vectors, axis=0)], noise, trials)
        if "accounting" not in name:
            runs[f"each site, {name}"] = rival(study, vectors, noise, trials)
    return runs


def errors(study: Study, trials: int) -> dict[str, dict[str, float]]:
    """Each method's root mean squared error in some overall statistics of `visits`."""
    rows = rand_rows()
    sites = [study.read(part).total() for part in deal(rows)]
    truth = simulation.exact_statistics(study, sites, len(rows))
    places = {
        record["statistic"]: place
        for place, record in enumerate(truth)
        if (record["group"], record["column"]) == ({}, "visits")
        and (record["statistic"], record["level"]) in SHOWN.items()
    }
    measured = {}
    for method, runs in methods(study, sites, trials).items():
        values = np.array([[run[at]["value"] for at in places.values()] for run in runs], float)
        if nulls := np.isnan(values).sum():
            print(f"{method}: {nulls} of {values.size} figures had no value", file=sys.stderr)
        squares = np.square(values - [truth[at]["value"] for at in places.values()])
        measured[method] = dict(zip(places, np.sqrt(np.nanmean(squares, 0)).tolist(), strict=True))
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description="A study's errors beside OpenDP's.")
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "mean.toml").write_text(ONE_MEAN)
        alone = errors(Study.load(Path(directory, "mean.toml")), arguments.trials)
    full = errors(Study.load(STUDY), arguments.trials)
    table = {method: {"mean alone": alone[method]["mean"]} | full[method] for method in full}
    if arguments.json:
        print(json.dumps(table))
        return
    print(f"{'root mean squared error':40}" + "".join(f"{name:>12}" for name in table["cordp"]))
    for method, row in table.items():
        print(f"{method:40}" + "".join(f"{error:12.4f}" for error in row.values()))


if __name__ == "__main__":
    main()
