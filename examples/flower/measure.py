"""Repeats a run of the app with every node in this process, and prints its accuracy.

    python measure.py --runs 10 --run-config 'adjacency="zero-out"'
    python measure.py --plain

The nodes allow whichever adjacency the run asks for, and each run has new ledgers.
"""

import argparse
import copy
import importlib
import io
import logging
import os
import statistics
import tempfile
import tomllib
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.config import parse_config_args
from flwr.supercore.task_identity import TaskIdentity


class Grid:
    """As much of Flower's Grid as a strategy uses."""

    def __init__(self, client: ClientApp, config: dict[str, Any]) -> None:
        self._client, self._config = client, config

    def get_node_ids(self) -> range:
        return range(self._config["nodes"])

    def send_and_receive(self, messages: Iterable[Message], timeout: float) -> list[Message]:
        return [self._deliver(copy.deepcopy(message)) for message in messages]

    def _deliver(self, message: Message) -> Message:
        node, config = message.metadata.dst_node_id, self._config
        own = {"partition-id": node, "num-partitions": config["nodes"]}
        own["cordp-allow-adjacency"] = config["adjacency"]
        try:
            return self._client(message, Context(1, node, own, RecordDict(), config))
        except ConnectionError as error:
            return Message(Error(0, str(error)), reply_to=message)


def accuracy(app: Any, config: dict[str, Any]) -> float:
    with tempfile.TemporaryDirectory() as home, redirect_stdout(io.StringIO()) as output:
        os.environ["FLWR_HOME"] = home
        app.server(Grid(app.client, config), Context(1, 1, {}, RecordDict(), config))
    return float(output.getvalue().split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the digits app's accuracy.")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--plain", action="store_true", help="without cordp")
    parser.add_argument("--run-config", default="", help="as for `flwr run`")
    options = parser.parse_args()
    project = tomllib.loads(Path(__file__).with_name("pyproject.toml").read_text())
    config, changes = project["tool"]["flwr"]["app"]["config"], {}
    if options.run_config:
        changes = parse_config_args([options.run_config])
    if options.runs < 1 or changes.keys() - config.keys():
        parser.error(f"--runs is at least 1, and --run-config sets {', '.join(config)}")
    config |= changes
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    logging.getLogger("flwr").setLevel(logging.ERROR)
    app = importlib.import_module("digits.plain" if options.plain else "digits.private")
    scores = [accuracy(app, config) for _ in range(options.runs)]
    budget = f"epsilon {config['epsilon']:g}, {config['adjacency']} adjacency"
    print(
        f"{'no privacy' if options.plain else budget}: mean accuracy {statistics.mean(scores):.3f} "
        f"({min(scores):.3f} to {max(scores):.3f}, runs: {len(scores)})"
    )


if __name__ == "__main__":
    main()
