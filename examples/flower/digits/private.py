"""The ClientApp and the ServerApp. `plain.py` and `private.py` differ only by cordp."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Strategy

from cordp.flower import CordpMod, CordpStrategy

from . import privacy, task
from .outage import outage

client = ClientApp(mods=[outage, CordpMod(allow_adjacency=privacy.ALLOWED)])
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    node = context.node_config
    examples = task.partition(int(node["partition-id"]), int(node["num-partitions"]))
    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    arrays = ArrayRecord([task.fit(weights, examples)])
    metrics = MetricRecord({"num-examples": len(examples[1])})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    nodes = int(config["nodes"])
    strategy: Strategy = FedAvg(min_train_nodes=nodes, fraction_evaluate=0)
    strategy = CordpStrategy(strategy, **privacy.settings(config))
    initial = ArrayRecord([task.initial_weights()])
    result = strategy.start(grid, initial, int(config["rounds"]), evaluate_fn=evaluate)
    print(f"final accuracy: {evaluate(0, result.arrays)['accuracy']:.3f}")


def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
    (weights,) = arrays.to_numpy_ndarrays()
    return MetricRecord({"accuracy": task.accuracy(weights)})
