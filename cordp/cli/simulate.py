"""`cordp simulate`, `demo` and `demo-client`: sessions on pooled or made-up data."""

import logging
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from cordp.cli import output, rounds, signals
from cordp.cli.data import Bounds, FileFlags, bounded_columns, into_ball
from cordp.cli.options import (
    Dropouts,
    Estimator,
    Json,
    LogFlags,
    PanelSize,
    Seed,
    ServerFlags,
    StudyFile,
    TrusteePlanFlags,
    Weaker,
    Workers,
    grouped,
)
from cordp_common.errors import ConfigError
from cordp_common.transport.schema import Column

if TYPE_CHECKING:
    import numpy as np

    from cordp.cli.study_simulation import Run
    from cordp.kinds import Kind
    from cordp.lab.simulation.holdings import Later, Mask
    from cordp.lab.simulation.trials import Outcome, Runs
    from cordp.study import Study
    from cordp_client.client import NetworkClient
    from cordp_client.participant import Contribution
    from cordp_common.arrays import Floats
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

_ROW_CLIENTS, _ROWS_EACH = 10, 1000
_MOST_SYNTHETIC_VALUES = 10**8
_DEMO_EPSILON = 2.0

Absent = Annotated[int, Option(metavar="K", help="Clients that leave before the roll call.")]


@dataclass(frozen=True)
class DataFlags:
    """What to run on, beside the file."""

    dataset: Annotated[
        Literal["synthetic", "digits"] | None, Option(help="Built-in data. Default: synthetic.")
    ] = None
    bounds: Bounds = None
    study: StudyFile = None
    split_by: Annotated[
        str | None, Option(metavar="COLUMN", help="With --study: a client for each of its values.")
    ] = None
    directory: Annotated[
        Path | None,
        Option("--output", metavar="DIR", help="With --study: write its statistics and report."),
    ] = None


@dataclass(frozen=True)
class Experiment:
    """A kind of data, with a vector for each of its clients, or with rows to deal to them."""

    kind: "Kind"
    vectors: "Floats"
    columns: tuple[Column, ...] = ()

    @property
    def plan(self) -> "Plan":
        return self.kind.plan


@grouped
def simulate(
    flags: TrusteePlanFlags,
    file: FileFlags,
    data: DataFlags,
    mechanism: Annotated[
        Literal["cordp", "ldp", "cdp", "privunitg", "secagg"],
        Option(help="cordp, or a baseline at the same budget and adjacency."),
    ] = "cordp",
    absent: Absent = 0,
    dropouts: Dropouts = None,
    dropout_rate: Annotated[
        float | None, Option(help="Instead: each client's chance of dropping out.")
    ] = None,
    latency: Annotated[
        float | None, Option(help="Instead: an upload's median seconds, against --deadline.")
    ] = None,
    latency_spread: Annotated[
        float | None, Option(help="Standard deviation of the latency's logarithm. Default: 0.5.")
    ] = None,
    deadline: Annotated[float | None, Option(help="Seconds after which an upload is late.")] = None,
    panel_size: PanelSize = None,
    estimator: Estimator = None,
    trials: Annotated[int, Option(help="Rounds to average the error over.")] = 1,
    seed: Seed = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Measure a plan's error in memory.

    Each row of the data is a client. With --adjacency row, or a --study without `adjacency`, rows
    are dealt to --clients.
    """
    import numpy as np

    from cordp.kinds import as_study
    from cordp.lab.simulation.trials import Runs, choose_seed, measure
    from cordp_server.tally import choose_estimator

    runs = Runs(
        mechanism=mechanism,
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
    )
    if study := as_study(data.study):
        _run_study(
            study, flags, file, data, estimator, _study_in_memory(runs), seed, as_json, panel_size
        )
        return
    data_rng = np.random.default_rng(None if seed is None else [seed, 1])
    experiment = _load_experiment(flags, file, data, data_rng)
    plan = experiment.plan
    _warn_before(experiment, mechanism)
    decoder = choose_estimator(estimator, experiment.columns, plan)
    with _shown(runs, plan) as shown:
        outcome = measure(experiment.vectors, plan, shown, decoder)
    _warn_of_failures(outcome.failed_trials, trials)
    if mechanism == "cordp":
        _warn_of_waiting(plan, outcome.responder_counts)
    _print_outcome(experiment, outcome, absent, decoder, as_json, panel_size)


@grouped
def demo(
    flags: TrusteePlanFlags,
    file: FileFlags,
    data: DataFlags,
    absent: Absent = 0,
    dropouts: Dropouts = None,
    estimator: Estimator = None,
    as_json: Json = False,
) -> None:
    """Run a server and its clients over loopback gRPC. Epsilon defaults to 2.

    Each row of the data is a client. With --adjacency row, or a --study without `adjacency`, rows
    are dealt to --clients.
    """
    import numpy as np

    from cordp.kinds import as_study, choose
    from cordp.lab.simulation.loopback import choose_leavers, run_demo
    from cordp_server.tally import choose_estimator

    if flags.max_participations is not None:
        raise ConfigError("a demo's clients are in every round; leave out --max-participations")
    logging.getLogger("cordp").setLevel(logging.ERROR)  # or every client would warn again
    if study := as_study(data.study):
        run = _study_over_grpc(study.canonical, flags, absent, dropouts)
        _run_study(study, flags, file, data, estimator, run, None, as_json)
        return
    rng = np.random.default_rng()  # for the data; the clients never see it
    experiment = _load_experiment(flags, file, data, rng, epsilon=_DEMO_EPSILON)
    seated, responds = choose_leavers(experiment.plan, absent, dropouts)
    plan = _closing_at(experiment.plan, flags, responds)
    if plan is not experiment.plan:
        experiment = replace(experiment, kind=choose(plan, columns=experiment.columns))
    _warn_before(experiment)
    decoder = choose_estimator(estimator, experiment.columns, plan)
    with output.progress() as show:
        outcome = signals.run(run_demo(experiment.vectors, plan, responds, decoder, show, seated))
    _print_outcome(experiment, outcome, absent, decoder, as_json)


@grouped
def demo_client(
    server: ServerFlags,
    logs: LogFlags,
    allow_adjacency: Annotated[
        Weaker | None, Option(help="Accept a plan with this weaker guarantee too.")
    ] = None,
) -> None:
    """Join a session with made-up data, and perhaps drop out, to show what that does.

    As many clients drop out as the plan allows for. With an expected rate, one leaves before the
    last round's roll call and one vanishes after it.
    """
    from cordp_client.client import NetworkClient
    from cordp_client.policy import Limits

    async def main() -> None:
        name = f"demo-{secrets.token_hex(4)}"
        async with NetworkClient(
            server.endpoint(), name, Limits(allow_adjacency=allow_adjacency)
        ) as client:
            if leaving := await _play_part(client):
                output.print_line(f"{name} {leaving}")

    logs.apply()
    signals.run(main())


def _load_experiment(
    flags: TrusteePlanFlags,
    file: FileFlags,
    data: DataFlags,
    rng: "np.random.Generator",
    epsilon: float | None = None,
) -> Experiment:
    """The rows of the file or the dataset, and their plan. `epsilon` is the default budget."""
    from cordp import kinds
    from cordp.lab.simulation import holdings

    if data.split_by is not None or data.directory is not None:
        raise ConfigError("--split-by and --output need --study")
    if file.input is not None and data.dataset is not None:
        raise ConfigError("give --input or --dataset, not both")
    if file.input is None and (data.bounds or file.columns):
        raise ConfigError("--bounds and --columns need --input")
    if file.input is None and data.dataset != "digits":
        return _synthetic(flags, rng, epsilon)
    columns, is_dealt = bounded_columns(data.bounds, file.columns), flags.adjacency == "row"
    if file.input is not None:
        table = file.read(columns)
        rows = table.values if columns or is_dealt else table.complete()
    else:
        rows = holdings.digits(flags.clip)[: flags.rows if is_dealt else flags.clients]
    plan = (_plan_to_deal if is_dealt else _plan_a_row_each)(
        flags, len(rows), rows.shape[1], epsilon
    )
    kind = kinds.choose(plan, columns=columns)
    return Experiment(kind, into_ball(rows, columns, plan.clip) if columns else rows, columns)


def _run_study(
    study: "Study",
    flags: TrusteePlanFlags,
    file: FileFlags,
    data: DataFlags,
    estimator: str | None,
    run: "Run",
    seed: int | None,
    as_json: bool,
    panel_size: int | None = None,
) -> None:
    """Deals the file's rows to the sites of --study, and reports what `run` makes of them."""
    from cordp.cli.study import run_simulation

    if data.dataset or data.bounds:
        raise ConfigError("--dataset and --bounds do not go with --study, which reads --input")
    if estimator not in (None, "unbiased"):
        raise ConfigError("a study's counts and sums are never shrunk; leave out --estimator")
    rounds.refuse_to_overwrite(data.directory, is_study=True)
    rounds.prepare_directory(data.directory)
    run_simulation(
        study,
        flags,
        file,
        run,
        split_by=data.split_by,
        panel_size=panel_size,
        seed=seed,
        directory=data.directory,
        as_json=as_json,
    )


def _synthetic(
    flags: TrusteePlanFlags, rng: "np.random.Generator", epsilon: float | None
) -> Experiment:
    from cordp import kinds
    from cordp.lab.simulation import holdings

    if flags.adjacency == "row":
        rows = _ROWS_EACH * (flags.clients or _ROW_CLIENTS)
        plan = flags.plan(clients=_ROW_CLIENTS, rows=rows, dim=8, epsilon=epsilon)
    else:
        plan = flags.plan(clients=200, dim=8, epsilon=epsilon)
    if plan.rows and plan.rows * plan.dim > _MOST_SYNTHETIC_VALUES:
        raise ConfigError(
            f"{plan.rows:,} made-up rows of {plan.dim:,} values are too many to hold; "
            "lower --rows or --dim, or use cordp plan"
        )
    count = plan.rows or plan.clients
    return Experiment(kinds.choose(plan), holdings.synthetic(count, plan.dim, plan.clip, rng))


def _plan_a_row_each(flags: TrusteePlanFlags, rows: int, dim: int, epsilon: float | None) -> "Plan":
    plan = flags.plan(clients=rows, dim=dim, epsilon=epsilon)
    if (plan.clients, plan.dim) != (rows, dim):
        raise ConfigError(
            f"the data has {rows} rows of {dim} values, which does not fit "
            f"--clients {plan.clients} and --dim {plan.dim}"
        )
    return plan


def _plan_to_deal(flags: TrusteePlanFlags, rows: int, dim: int, epsilon: float | None) -> "Plan":
    plan = flags.plan(clients=_ROW_CLIENTS, rows=rows, dim=dim, epsilon=epsilon)
    if plan.dim != dim:
        raise ConfigError(f"the data has rows of {dim} values, which does not fit --dim {plan.dim}")
    if plan.rows != rows:
        output.warn(
            f"the data has {rows:,} rows, but their total is divided by --rows {plan.rows:,}, "
            "in the true mean too"
        )
    return plan


def _study_over_grpc(
    study: str, flags: TrusteePlanFlags, absent: int, dropouts: int | None
) -> "Run":
    from cordp.lab.simulation.loopback import choose_leavers, in_stages, run_session

    def run(
        plan: "Plan", totals: list["Contribution"], later: "Later | None" = None
    ) -> list[tuple["Result", "Mask"]]:
        seated, responds = choose_leavers(plan, absent, dropouts)
        plan = _closing_at(plan, flags, responds)
        stages = 1 if later is None else plan.rounds
        settings: dict[str, Any] = {"estimator": "unbiased", "study": study}
        settings |= {"stages": stages, "keep_results": plan.rounds}
        parts = totals if later is None else in_stages(totals, later)
        with output.progress() as show:
            results = signals.run(run_session(plan, settings, parts, responds, show, seated))
        return [(result, responds) for result in results]

    return run


def _closing_at(plan: "Plan", flags: TrusteePlanFlags, responds: "Mask") -> "Plan":
    """With trustees, t is only the quorum. Unless a flag sets it, these responders reach it."""
    if plan.trustees is None or flags.min_responders is not None:
        return plan
    return replace(plan, min_responders=min(plan.min_responders, int(responds.sum())))


async def _play_part(client: "NetworkClient") -> str | None:
    """Takes part until the session ends, or says how this client leaves it."""
    from cordp import kinds
    from cordp.lab.simulation.loopback import made_up

    base = client.terms.plan
    kind = kinds.for_client(client.terms, None)
    draw, has_rate = made_up(base), base.expected_dropout_rate is not None
    if not has_rate:
        seat = await client.membership.seated()
        if seat.position >= seat.plan.min_responders:
            return "drops out after the key exchange"
    for rounds_left in reversed(range(base.rounds)):
        if has_rate:
            seat = await client.membership.seated()
        is_chosen = has_rate and seat.position == seat.plan.clients - 1 > 0
        if is_chosen and not rounds_left:
            return "vanishes after the roll call"
        result = await client.contribute(draw())
        rounds.report_round(result, kind)
        if is_chosen and rounds_left == 1 and seat.plan.clients > base.min_responders:
            return "leaves before the roll call"
        if result.round == base.rounds:
            break
    return None


def _study_in_memory(runs: "Runs") -> "Run":
    from cordp.lab.simulation.holdings import fixed

    def run(
        plan: "Plan", totals: list["Contribution"], later: "Later | None" = None
    ) -> Iterator[tuple["Result", "Mask"]]:
        with _shown(runs, plan) as shown:
            results, masks = shown.play(plan, fixed(totals), "unbiased", later)
            yield from zip(results, masks, strict=True)
        _warn_of_failures(runs.trials - len(masks) // (plan.rounds if later else 1), runs.trials)
        if runs.mechanism == "cordp":
            _warn_of_waiting(plan, [int(mask.sum()) for mask in masks])

    return run


@contextmanager
def _shown(runs: "Runs", plan: "Plan") -> Iterator["Runs"]:
    """The runs with the command's default dropouts, and a progress bar."""
    runs = runs.as_planned(plan)
    with output.progress() as show:
        yield replace(runs, progress=lambda done, total: show("uploads", done, total))


def _warn_of_failures(failed: int, trials: int) -> None:
    if failed:
        output.warn(
            f"{failed:,} of {trials:,} trials had too few responders for a result, and are left out"
        )


def _warn_of_waiting(plan: "Plan", responders: Sequence[int]) -> None:
    if plan.trustees is not None and (fewest := min(responders)) < plan.min_responders:
        output.warn(
            f"with {fewest:,} responders, a real server would wait for {plan.min_responders:,}; "
            "with trustees, a lower --min-responders costs no accuracy"
        )


def _warn_before(experiment: Experiment, mechanism: str = "cordp") -> None:
    """Warns of a fragile or useless plan, and of data that will not count as it is."""
    import numpy as np

    plan = experiment.plan
    for warning in (plan.dropout_warning, experiment.kind.warning):
        if warning and mechanism == "cordp":
            output.warn(warning)
    with np.errstate(all="ignore"):  # a length that overflows is too long as well
        lengths = np.linalg.norm(experiment.vectors / plan.clip, axis=1)
    if count := np.count_nonzero(lengths > 1 + 1e-6):
        output.warn(f"{count} vector(s) are longer than --clip {plan.clip:g} and will be clipped")
    if count := np.count_nonzero(np.isnan(lengths)):
        output.warn(f"{count} row(s) have a missing value, and count as rows of zeros")


def _print_outcome(
    experiment: Experiment,
    outcome: "Outcome",
    absent: int,
    estimator: str,
    as_json: bool,
    panel_size: int | None = None,
) -> None:
    from cordp.lab.simulation.cohort import panel_plan
    from cordp.lab.simulation.trials import seated_plan

    played = seated_plan(experiment.plan, absent)
    of_panel = panel_plan(played, panel_size)
    figures = _figures(experiment, of_panel, outcome, absent)
    figures |= {"estimator": estimator, "panel_size": of_panel.trustees}
    if as_json:
        output.print_json(figures)
        return
    _print_round(played, figures)
    _print_errors(outcome, figures)
    if experiment.columns:
        rows = ((name, *values.values()) for name, values in figures["columns"].items())
        output.print_table("Means", ("column", "estimate", "standard error", "true mean"), rows)


def _print_round(plan: "Plan", figures: dict[str, Any]) -> None:
    from cordp.lab import advice

    rate, least = plan.expected_dropout_rate, plan.min_responders
    below = f"the {least:,} planned for" if rate is None else f"the quorum of {least:,}"
    graph, trust = f"degree {plan.degree:,}, ", f"at most {plan.max_colluders:,} colluders"
    if plan.trustees is not None:
        graph, trust = "", advice.collusion(plan)
    output.print_line(
        f"{figures['responders']:,} of {figures['clients']:,} clients responded"
        f"{f', below {below}' * figures['below_threshold']}; dim {plan.dim:,}, "
        f"{graph}epsilon {plan.epsilon:g}, delta {plan.delta:g}, {trust}\n"
        f"The guarantee is {advice.guarantee(plan)}."
    )
    if plan.trustees is None and (rate is not None or figures["absent"]):
        tuning = "" if rate is None else f"; the noise is tuned for a dropout rate of {rate:g}"
        output.print_line(
            f"{figures['absent']:,} left before the roll call, and {figures['dropouts']:,} "
            f"vanished after it{tuning}."
        )
    if figures["panel_size"] != plan.trustees:
        output.print_line(
            f"Only {figures['panel_size']} of the trustees took part, so all added more noise."
        )
    if plan.sample_rate < 1:
        output.print_line(
            f"Rows are sampled at rate {plan.sample_rate:g}. Errors are the noise's alone: "
            "sampling adds its own, the same for every mechanism."
        )


def _print_errors(outcome: "Outcome", figures: dict[str, Any]) -> None:
    from cordp.lab.simulation.baselines import TITLES

    trials, mechanism = len(outcome.squared_errors), figures["mechanism"]
    label = "this run" if mechanism == "cordp" else f"this run ({TITLES[mechanism]})"
    bound = {"optimal": "at most ", "adaptive": "about "}.get(figures["estimator"], "")
    title = "Squared error of the mean" + f", averaged over {trials:,} trials" * (trials > 1)
    counts = figures.get("responder_counts", ())
    if len(set(counts)) > 1:
        title += (
            f" with {min(counts):,} to {max(counts):,} responders; "
            f"the other rows are for {outcome.responders:,}"
        )
    output.print_table(
        title,
        ("", "measured", "predicted"),
        (
            (label, outcome.squared_error, f"{bound}{outcome.predicted_mse:.4g}"),
            ("cordp, unbiased", "", figures["mse_unbiased"]),
            ("local DP, unbiased", "", figures["mse_ldp"]),
            ("PrivUnitG, unbiased", "", figures["mse_privunitg"] or "not for rows"),
            ("secure aggregation, unbiased", "", figures["mse_secagg"] or "no result"),
            ("central DP, trusted server", "", figures["mse_cdp"]),
        ),
    )
    if figures["expected_dropout_rate"] is not None or figures["trustees"]:
        output.print_line(_comparison(figures))
    if trials == 1:
        output.print_line(
            "Predictions are averages over the noise; one run can fall on either side."
        )


def _comparison(figures: dict[str, Any]) -> str:
    from cordp.lab.advice import times

    ours = figures["mse_unbiased"]
    text = f"cordp's predicted error is {times(ours / figures['mse_cdp'])} times central DP's"
    if theirs := figures["mse_privunitg"]:
        side = "below" if ours < theirs else "above"
        text += f", and {times(max(ours / theirs, theirs / ours))} times {side} PrivUnitG's"
    return f"{text}."


def _figures(
    experiment: Experiment, played: "Plan", outcome: "Outcome", absent: int
) -> dict[str, Any]:
    from cordp.lab.simulation import baselines

    plan = experiment.plan
    errors_by_mechanism = baselines.compare(played, outcome.responders)
    figures = plan.settings() | {"mechanism": "cordp", "degree": played.degree} | vars(outcome)
    figures["absent"] = absent
    figures["dropouts"] = plan.clients - absent - outcome.responders
    figures["mse_expected"] = played.mse_expected
    figures["mse_unbiased"] = errors_by_mechanism.pop("cordp")
    figures |= {f"mse_{name}": mse for name, mse in errors_by_mechanism.items()}
    if experiment.columns:
        from cordp.inputs.bounds import from_ball

        means, errors = from_ball(
            outcome.estimate, outcome.standard_error, experiment.columns, plan.clip
        )
        truth, _ = from_ball(outcome.true_mean, 0.0, experiment.columns, plan.clip)
        figures["columns"] = {
            name: {"mean": mean, "standard_error": errors[name], "true_mean": truth[name]}
            for name, mean in means.items()
        }
    return figures
