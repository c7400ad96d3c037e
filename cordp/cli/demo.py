"""`cordp demo`, and `cordp demo-client` for the Compose file's containers."""

import logging
import secrets
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output, report, rounds, running
from cordp.cli.client import Weaker
from cordp.cli.data import FileFlags
from cordp.cli.experiment import Absent, DataFlags, load_experiment, run_study
from cordp.cli.logs import LogFlags
from cordp.cli.options import Dropouts, Estimator, Json, PlanFlags, ServerFlags, grouped

if TYPE_CHECKING:
    from cordp.cli.study_simulation import Run
    from cordp.lab.simulation.dropouts import Mask
    from cordp_client.client import NetworkClient
    from cordp_common.masking.rows import RowTotal
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

_DEMO_EPSILON = 2.0


@grouped
def demo(
    flags: PlanFlags,
    file: FileFlags,
    data: DataFlags,
    absent: Absent = 0,
    dropouts: Dropouts = None,
    estimator: Estimator = None,
    as_json: Json = False,
) -> None:
    """Run a server and its clients over loopback gRPC. Epsilon defaults to 2.

    Each row of the data is a client. With --adjacency row or --study, rows are dealt to --clients.
    """
    import numpy as np

    from cordp.kinds import as_study
    from cordp.lab.simulation.demo import choose_leavers, run_demo
    from cordp_server.decoder import choose_estimator

    logging.getLogger("cordp").setLevel(logging.ERROR)  # or every client would warn again
    if study := as_study(data.study):
        run = _study_runner(study.canonical, absent, dropouts)
        run_study(study, flags, file, data, estimator, run, None, as_json)
        return
    rng = np.random.default_rng()  # for the data; the clients never see it
    experiment = load_experiment(flags, file, data, rng, epsilon=_DEMO_EPSILON)
    plan = experiment.plan
    seated, responds = choose_leavers(plan, absent, dropouts)
    report.warn_before(experiment)
    decoder = choose_estimator(estimator, experiment.columns, plan)
    with output.progress() as show:
        outcome = running.run(run_demo(experiment.vectors, plan, responds, decoder, show, seated))
    report.print_outcome(experiment, outcome, absent, decoder, as_json)


def _study_runner(study: str, absent: int, dropouts: int | None) -> "Run":
    from cordp.lab.simulation.demo import choose_leavers, run_session
    from cordp_server.options import Options

    def run(plan: "Plan", totals: list["RowTotal"]) -> list[tuple["Result", "Mask"]]:
        seated, responds = choose_leavers(plan, absent, dropouts)
        options = Options(plan=plan, estimator="unbiased", study=study)
        with output.progress() as show:
            results = running.run(run_session(options, totals, responds, show, seated))
        return [(result, responds) for result in results]

    return run


@grouped
def demo_client(
    server: ServerFlags,
    logs: LogFlags,
    allow_adjacency: Annotated[
        Weaker | None, Option(help="Accept a plan with this weaker guarantee too.")
    ] = None,
) -> None:
    """Join with made-up data, and leave if this client's seat is one that should.

    As many clients drop out as the plan allows for. With an expected rate, one leaves before the
    last round's roll call and one vanishes after it.
    """
    from cordp_client.client import NetworkClient
    from cordp_client.policy import Limits, OptIn

    opt_ins: dict[str | None, OptIn] = {"zero-out": "zero-out", "row": "row"}
    limits = Limits(allow_adjacency=opt_ins.get(allow_adjacency))

    async def main() -> None:
        name = f"demo-{secrets.token_hex(4)}"
        async with NetworkClient(server.endpoint(), name, limits) as client:
            if leaving := await _play_part(client):
                output.print_line(f"{name} {leaving}")

    logs.apply()
    running.run(main())


async def _play_part(client: "NetworkClient") -> str | None:
    """Takes part until the session ends, or says how this client leaves it."""
    from cordp import kinds
    from cordp.lab.simulation.demo import made_up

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
