"""What the Flower tests share: a Grid that calls ClientApps in this process."""

import copy
import os

import numpy as np
import pytest

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
pytest.importorskip("flwr")

from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.task_identity import TaskIdentity

from cordp.flower import CordpMod, CordpStrategy

FIRST_NODE = 100
# So little noise that a mean can be checked to two decimals.
FAINT = {"epsilon": 1e6, "clip": 1.0}


@pytest.fixture(autouse=True)
def flower_home(tmp_path, monkeypatch):
    """A temporary Flower home, and the identity that Flower's runtime gives a ServerApp."""
    monkeypatch.setenv("FLWR_HOME", str(tmp_path / "flower"))
    for name in ("_task_id", "_run_id", "_node_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)
    return tmp_path / "flower"


class LocalGrid:
    """Serialises every message, and gives every call an empty Context.state, as a crash would."""

    def __init__(self, app, nodes, run_config=None):
        self.app, self.run_config = app, run_config or {}
        self.configs = {
            FIRST_NODE + index: {"partition-id": index, "num-partitions": nodes}
            for index in range(nodes)
        }
        self.offline = set()
        self.silent = set()
        self.tamper = lambda reply: reply
        self.trips = []

    def get_node_ids(self):
        return [node for node in self.configs if node not in self.offline]

    def restart(self, node, new_id):
        """The same SuperNode, under the id that the SuperLink gives it next."""
        self.configs[new_id] = self.configs[node]
        self.offline.add(node)

    def send_and_receive(self, messages, *, timeout=None):
        messages = list(messages)
        heard = [each for each in messages if each.metadata.dst_node_id not in self.silent]
        replies = [self.tamper(self.deliver(message)) for message in heard]
        if messages:
            self.trips.append((messages, replies))
        return replies

    def deliver(self, message):
        node = message.metadata.dst_node_id
        self.context = Context(1, node, self.configs[node], RecordDict(), self.run_config)
        try:
            reply = self.app(over_the_wire(message), self.context)
        except Exception as error:
            reply = Message(Error(2, repr(error)), reply_to=message)
        return over_the_wire(reply)


def over_the_wire(message):
    return message_from_proto(message_to_proto(copy.deepcopy(message)))


def record(**arrays):
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def values(arrays):
    return {name: array.numpy() for name, array in arrays.items()}


def app_with(train, mod=None):
    """A ClientApp whose nodes return `train(weights, index)`, with metrics."""
    app = ClientApp(mods=[mod or CordpMod(max_epsilon=1e6)])

    @app.train()
    def _(message, context):
        index = context.node_config["partition-id"]
        arrays = record(**train(values(message.content["arrays"]), index))
        metrics = MetricRecord({"num-examples": 1 + index, "loss": float(index)})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    @app.evaluate()
    def _(message, context):
        index = context.node_config["partition-id"]
        metrics = MetricRecord({"num-examples": 1 + index, "loss": float(index)})
        return Message(RecordDict({"metrics": metrics, "raw": record(w=[7.0])}), reply_to=message)

    @app.query()
    def _(message, context):
        return Message(RecordDict({"raw": record(w=[7.0])}), reply_to=message)

    return app


def unchanged(weights, index):
    return weights


def run(grid, rounds=1, initial=None, inner=None, after_round=None, **settings):
    strategy = CordpStrategy(inner or FedAvg(), **FAINT | settings)
    hook = after_round and (lambda number, _: after_round(number))
    return strategy.start(grid, initial or record(w=np.zeros(4)), rounds, evaluate_fn=hook)


def figure(result, name):
    return [metrics[f"cordp-{name}"] for metrics in result.train_metrics_clientapp.values()]


def step(weights, index):
    return {"w": weights["w"] + 0.01 * index}


def lose_upload(reply, nodes):
    if reply.metadata.src_node_id in nodes:
        reply.content.pop("cordp-upload", None)
    return reply
