"""`cordp.simulate`: repeated rounds in memory, who responds in each, and the error measured."""

import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cordp.lab.simulation import baselines, holdings
from cordp.lab.simulation.baselines import Mechanism
from cordp.lab.simulation.cohort import cohort_for, panel_plan
from cordp.lab.simulation.holdings import Holdings, Later, Mask, holdings_of
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, SessionError
from cordp_common.limits import number, seconds, whole
from cordp_common.masking import encoding
from cordp_common.planning import planner
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_server.tally import choose_estimator

Progress = Callable[[int, int], None]

_DEFAULT_SPREAD = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The errors are means over all trials; the other figures are the first trial's."""

    estimate: Any = field(repr=False)
    true_mean: Any = field(repr=False)
    """What the round would give without noise: the mean of the responders' clipped vectors, or
    the total of their sampled and clipped rows over the plan's divisor."""
    squared_error: float
    predicted_mse: float
    squared_errors: tuple[float, ...] = field(repr=False)
    standard_error: float
    alpha: float
    responders: int
    below_threshold: bool

    @classmethod
    def of(cls, trials: Iterable[tuple[Result, Floats]]) -> Self:
        """Compares each trial's result with its true mean."""
        errors: list[float] = []
        predictions: list[float] = []
        for result, true_mean in trials:
            if not errors:
                first, first_mean = result, true_mean
            errors.append(encoding.norm(result.estimate - true_mean) ** 2)
            predictions.append(result.predicted_mse)
        return cls(
            estimate=first.estimate,
            true_mean=first_mean,
            squared_error=float(np.mean(errors)),
            predicted_mse=float(np.mean(predictions)),
            squared_errors=tuple(errors),
            standard_error=first.standard_error,
            alpha=first.alpha,
            responders=first.responders,
            below_threshold=first.below_threshold,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation(Outcome):
    """The outcome of the trials that had a result."""

    mechanism: Mechanism = "cordp"
    responder_counts: tuple[int, ...] = field(default=(), repr=False)
    """The responders of each trial, in the order of `squared_errors`."""
    failed_trials: int = 0
    """Trials without a result: nobody responded, or too few did to open a secure sum."""


def simulate(
    vectors: Any,
    plan: Plan,
    *,
    mechanism: Mechanism = "cordp",
    absent: int = 0,
    dropouts: int | None = None,
    dropout_rate: float | None = None,
    latency: ArrayLike | None = None,
    latency_spread: float | None = None,
    deadline: float | None = None,
    panel_size: int | None = None,
    estimator: Estimator | None = None,
    trials: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Runs one round of `plan`, or of a baseline at its budget, `trials` times.

    There is one input for each client: whatever `Client.contribute` takes. The estimate has the
    same structure. Under row adjacency each input is a matrix of rows, or one array's rows are
    dealt out in turn.

    `absent` random clients leave before the roll call, and the round is planned for the others.
    With trustees there is no roll call, and they just never upload. The others all respond, unless
    one of these is given:

    - `dropouts`: that many random clients drop out.
    - `dropout_rate`: each client drops out with that probability.
    - `latency`: the median seconds an upload takes, for all clients or for each. The time's
      logarithm has standard deviation `latency_spread` (0.5), and must beat `deadline`.

    `panel_size` plays rounds that use only so many of the plan's trustees, as after one is lost.

    `estimator` defaults to "optimal", and to "unbiased" for rows. A trial with fewer responders
    than `min_responders` is measured too, though a real server with trustees would wait for more.

    The same `seed` gives the same outcome for any number of `workers`, and the same responders
    for every mechanism. So this is for experiments: its noise protects nobody.
    """
    runs = Runs(
        mechanism=baselines.choose_mechanism(mechanism),
        absent=absent,
        dropouts=dropouts,
        dropout_rate=dropout_rate,
        latency=latency,
        latency_spread=latency_spread,
        deadline=deadline,
        panel_size=panel_size,
        trials=trials,
        seed=choose_seed(seed),
        workers=workers,
        progress=progress,
    )
    return measure(vectors, plan, runs, choose_estimator(estimator, plan=plan))


def measure(inputs: Any, plan: Plan, runs: "Runs", estimator: Estimator) -> Simulation:
    """Plays the runs on the clients' inputs, and compares each result with the truth."""
    held, restore = holdings_of(inputs, plan, runs.seed)
    results, masks = runs.play(plan, held, estimator)
    outcome = Simulation.of(zip(results, holdings.true_means(held, masks, plan), strict=True))
    return replace(
        outcome,
        estimate=restore(outcome.estimate),
        true_mean=restore(outcome.true_mean),
        mechanism=runs.mechanism,
        responder_counts=tuple(int(mask.sum()) for mask in masks),
        failed_trials=runs.trials - len(masks),
    )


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
    panel_size: int | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        whole("trials", self.trials, 1, 10**7)
        if self.workers is not None:
            whole("workers", self.workers, 1, 1024)

    def as_planned(self, plan: Plan) -> Self:
        """These runs with as many dropouts as the plan allows for, if they say nothing of any."""
        if self._dropout_models:
            return self
        return replace(self, dropouts=planned_dropouts(plan, self.absent))

    def play(
        self, plan: Plan, held: Holdings, estimator: Estimator, later: Later | None = None
    ) -> tuple[Iterator[Result], list[Mask]]:
        """The result of each trial that has one, and which of all the clients it counts.

        With `later`, a trial plays all the plan's rounds with the same clients, and gives a result
        and a mask for each round.
        """
        if not baselines.applies(self.mechanism, plan):
            raise ConfigError(
                f"{baselines.TITLES[self.mechanism]} hides one vector, so it has no form for rows; "
                "under mechanism 'ldp' each client adds its own noise to its total"
            )
        panel_plan(plan, self.panel_size)  # refuses a wrong size, for a baseline too
        rng, played = np.random.default_rng(self.seed), seated_plan(plan, self.absent)
        seated = choose_seated(plan.clients, self.absent, rng)
        by_seat = _with_results(self._draw(seated, rng), self.mechanism, played)
        masks = [among_all(mask, seated) for mask in by_seat]
        if plan.trustees is not None:  # without a roll call, the absent keep their places
            seated, by_seat = np.ones_like(seated), masks
        if later is not None:
            results = self._stages(played, seated, masks, held, later, rng)
            masks = [mask for mask in masks for _ in range(plan.rounds)]
            return _reported(results, masks, self.progress), masks
        if self.mechanism == "cordp":
            cohort = cohort_for(played, self.seed, self.panel_size)
            held = holdings.among(held, seated)
            workers, progress = self.workers, self.progress
            return cohort.run(held, by_seat, estimator, workers=workers, progress=progress), masks
        inputs = holdings.exact_rounds(held, masks, plan)
        results = (baselines.run(self.mechanism, played, rows, estimator, rng) for rows in inputs)
        return _reported(results, masks, self.progress), masks

    def _stages(
        self,
        plan: Plan,
        seated: Mask,
        masks: list[Mask],
        first: Holdings,
        later: Later,
        rng: np.random.Generator,
    ) -> Iterator[Result]:
        """Every round's unbiased result, trial after trial. `plan` is for the seated clients."""
        cohort, seats = cohort_for(plan, self.seed, self.panel_size), np.cumsum(seated) - 1
        for trial, mask in enumerate(masks):
            results: list[Result] = []
            for stage in range(1, plan.rounds + 1):
                held = holdings.fixed(later(results)) if results else first
                sent = {int(seats[k]): held(trial, k) for k in np.flatnonzero(mask).tolist()}
                if self.mechanism == "cordp":
                    result = cohort.tally(trial, stage, sent).decode(stage, "unbiased")
                else:
                    rows = np.array([holdings.exact(data, plan.clip) for data in sent.values()])
                    result = baselines.run(self.mechanism, plan, rows, "unbiased", rng, stage)
                results.append(result)
                yield result

    def _draw(self, seated: Mask, rng: np.random.Generator) -> list[Mask]:
        """For each trial, which of the seated clients respond. By default they all do."""
        clients, trials = int(seated.sum()), range(self.trials)
        if self._dropout_models > 1:
            raise ConfigError("give only one of dropouts, dropout_rate and latency")
        if self.latency is not None:  # an upload takes a log-normal time around its median
            medians = _medians(self.latency, seated.size)[seated]
            if self.deadline is None:
                raise ConfigError("latency needs a deadline")
            limit = seconds("deadline", self.deadline)
            spread = _DEFAULT_SPREAD if self.latency_spread is None else self.latency_spread
            log_std = number("latency_spread", spread, 0, 10)
            return [medians * rng.lognormal(0, log_std, clients) <= limit for _ in trials]
        if self.deadline is not None or self.latency_spread is not None:
            raise ConfigError("deadline and latency_spread need a latency")
        if self.dropout_rate is not None:
            rate = number("dropout_rate", self.dropout_rate, 0, 1)
            return [rng.random(clients) >= rate for _ in trials]
        dropouts = 0 if self.dropouts is None else self.dropouts
        return [choose_responders(clients, dropouts, rng) for _ in trials]

    @property
    def _dropout_models(self) -> int:
        return sum(model is not None for model in (self.dropouts, self.dropout_rate, self.latency))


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


def seated_plan(plan: Plan, absent: int) -> Plan:
    """The plan that the server makes when `absent` clients miss the roll call."""
    if not whole("absent", absent, 0, plan.clients) or plan.trustees is not None:
        return plan
    seated = plan.clients - absent
    threshold = planner.cohort_threshold(plan, seated)
    if threshold > seated:
        raise SessionError(
            f"with {absent:,} absent, {seated:,} clients are short of the quorum of {threshold:,}, "
            "so no round opens; lower min_responders"
        )
    if threshold <= plan.max_colluders:
        raise SessionError(
            f"with {absent:,} absent, {seated:,} clients are too few for "
            f"{plan.max_colluders:,} colluder(s), so no round opens"
        )
    return planner.replan(plan, seated, threshold)


def planned_dropouts(plan: Plan, absent: int) -> int:
    """What a command plays unless told otherwise: all but t, and none with an expected rate."""
    threshold = seated_plan(plan, absent).min_responders
    return max(0, plan.clients - absent - threshold) if plan.expected_dropout_rate is None else 0


def choose_seated(clients: int, absent: int, rng: np.random.Generator) -> Mask:
    """Marks all clients but a random `absent` of them."""
    return rng.permutation(clients) >= absent if absent else np.ones(clients, np.bool_)


def among_all(by_seat: Mask, seated: Mask) -> Mask:
    """A mask over the seated clients as one over all of them."""
    mask = seated.copy()
    mask[seated] = by_seat
    return mask


def choose_responders(clients: int, dropouts: int, rng: np.random.Generator) -> Mask:
    """Marks all clients but a random `dropouts` of them."""
    if whole("dropouts", dropouts, 0, clients) == clients:
        raise SessionError("every client drops out, so there is no result")
    return rng.permutation(clients) >= dropouts


def _medians(latency: ArrayLike, clients: int) -> Floats:
    try:
        medians = np.broadcast_to(np.asarray(latency, dtype=np.float64), clients)
    except (TypeError, ValueError):
        raise ConfigError(
            f"latency must be a number of seconds, or one for each of the {clients} clients"
        ) from None
    if not (medians >= 0).all():
        raise ConfigError("a latency cannot be negative or NaN")
    return medians
