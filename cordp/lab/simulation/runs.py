"""Repeated rounds in memory: who takes part in each, and the result that a mechanism gives."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cordp.lab.simulation import baselines, holdings
from cordp.lab.simulation.baselines import Mechanism
from cordp.lab.simulation.cohort import Cohort
from cordp.lab.simulation.dropouts import (
    Mask,
    among_all,
    choose_seated,
    dropout_model,
    planned_dropouts,
    seated_plan,
)
from cordp.lab.simulation.holdings import Holdings
from cordp_common.checks import whole
from cordp_common.errors import ConfigError, SessionError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_server.decoder import Estimator

Progress = Callable[[int, int], None]


def choose_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else whole("seed", seed, 0, 2**64)


@dataclass(frozen=True, kw_only=True, eq=False)
class Runs:
    """How to run the trials. `cordp.simulate` describes the fields."""

    mechanism: Mechanism
    absent: int
    dropouts: int | None
    dropout_rate: float | None
    latency: ArrayLike | None
    latency_spread: float | None
    deadline: float | None
    trials: int
    seed: int
    workers: int | None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        whole("trials", self.trials, 1, 10**7)
        if self.workers is not None:
            whole("workers", self.workers, 1, 1024)

    def as_planned(self, plan: Plan) -> Self:
        """These runs with the plan's own dropouts, unless they have a model for those."""
        if any(model is not None for model in (self.dropouts, self.dropout_rate, self.latency)):
            return self
        return replace(self, dropouts=planned_dropouts(seated_plan(plan, self.absent)))

    def play(
        self, plan: Plan, held: Holdings, estimator: Estimator
    ) -> tuple[Iterator[Result], list[Mask]]:
        """The result of each trial that has one, and which of all the clients it counts."""
        _check_applies(self.mechanism, plan)
        rng, played = np.random.default_rng(self.seed), seated_plan(plan, self.absent)
        seated = choose_seated(plan.clients, self.absent, rng)
        by_seat = _with_results(self._draw(seated, rng), self.mechanism, played)
        masks = [among_all(mask, seated) for mask in by_seat]
        if self.mechanism == "cordp":
            cohort, held = Cohort(played, self.seed), holdings.among(held, seated)
            workers, progress = self.workers, self.progress
            return cohort.run(held, by_seat, estimator, workers=workers, progress=progress), masks
        inputs = holdings.exact_rounds(held, masks, plan)
        results = (baselines.run(self.mechanism, played, rows, estimator, rng) for rows in inputs)
        return _reported(results, masks, self.progress), masks

    def _draw(self, seated: Mask, rng: np.random.Generator) -> list[Mask]:
        draw = dropout_model(
            seated,
            dropouts=self.dropouts,
            dropout_rate=self.dropout_rate,
            latency=self.latency,
            latency_spread=self.latency_spread,
            deadline=self.deadline,
        )
        return [draw(rng) for _ in range(self.trials)]


def _check_applies(mechanism: Mechanism, plan: Plan) -> None:
    if not baselines.applies(mechanism, plan):
        raise ConfigError(
            f"{baselines.TITLES[mechanism]} hides one vector, so it has no form for rows; "
            "under mechanism 'ldp' each client adds its own noise to its total"
        )


def _with_results(masks: Sequence[Mask], mechanism: Mechanism, plan: Plan) -> list[Mask]:
    """The trials with enough responders for a result. There must be one."""
    fewest = baselines.fewest_responders(mechanism, plan)
    if kept := [mask for mask in masks if mask.sum() >= fewest]:
        return kept
    if most := max(int(mask.sum()) for mask in masks):
        raise SessionError(
            f"secure aggregation has no result below {fewest} responders, and at most {most} came"
        )
    raise SessionError("every client drops out, so there is no result")


def _reported(
    results: Iterator[Result], masks: Sequence[Mask], progress: Progress | None
) -> Iterator[Result]:
    done, total = 0, sum(int(mask.sum()) for mask in masks)
    for result in results:
        done += result.responders
        if progress:
            progress(done, total)
        yield result
