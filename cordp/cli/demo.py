"""`cordp demo`, and `cordp demo-client` for the Compose file's containers."""

import logging
import secrets
from typing import Annotated

from typer import Option

from cordp.cli import output, report, rounds, running
from cordp.cli.data import Bounds, FileFlags
from cordp.cli.experiment import Dataset, load_experiment
from cordp.cli.logs import LogFlags
from cordp.cli.options import Dropouts, Estimator, Json, PlanFlags, ServerFlags, grouped

_DEMO_EPSILON = 2.0


@grouped
def demo(
    flags: PlanFlags,
    file: FileFlags,
    dataset: Annotated[Dataset | None, Option(help="Built-in data. Default: synthetic.")] = None,
    bounds: Bounds = None,
    dropouts: Dropouts = None,
    estimator: Estimator = None,
    as_json: Json = False,
) -> None:
    """Run a server and one client a row over loopback gRPC. Epsilon defaults to 2."""
    import numpy as np

    from cordp.lab.simulation.demo import run_demo
    from cordp.lab.simulation.dropouts import choose_responders
    from cordp_server.decoder import choose_estimator

    rng = np.random.default_rng()  # for the data and the dropouts; the clients never see it
    experiment = load_experiment(flags, file, dataset, bounds, rng, epsilon=_DEMO_EPSILON)
    plan = experiment.plan
    if dropouts is None:
        dropouts = plan.clients - plan.min_responders
    responds = choose_responders(plan.clients, dropouts, rng)
    report.warn_before(experiment)
    logging.getLogger("cordp").setLevel(logging.ERROR)  # or every client would warn again
    decoder = choose_estimator(estimator, experiment.columns)
    with output.progress() as show:
        outcome = running.run(run_demo(experiment.vectors, plan, responds, decoder, show))
    report.print_outcome(experiment, outcome, as_json)


@grouped
def demo_client(server: ServerFlags, logs: LogFlags) -> None:
    """Join with a made-up vector. As many clients drop out as the plan allows for."""
    import numpy as np

    from cordp import kinds
    from cordp.lab.simulation.datasets import synthetic
    from cordp_client.client import NetworkClient
    from cordp_client.policy import Limits

    async def main() -> None:
        name = f"demo-{secrets.token_hex(4)}"
        async with NetworkClient(server.endpoint(), name, Limits()) as client:
            seat = await client.membership.seated()
            plan = seat.plan
            if seat.position >= plan.min_responders:
                output.print_line(f"{name} drops out after the key exchange")
                return
            (vector,) = synthetic(1, plan.dim, plan.clip, np.random.default_rng())
            for _ in range(plan.rounds):
                rounds.report_round(await client.contribute(vector), kinds.choose(plan))

    logs.apply()
    running.run(main())
