"""A mod that stands in for unreliable machines."""

from flwr.app import Context, Message
from flwr.clientapp.typing import ClientAppCallable


def outage(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Fails `failure-rate` of the nodes in each training round, different ones each time."""
    if config := message.content.config_records.get("config"):
        nodes = int(context.node_config["num-partitions"])
        failing = round(nodes * float(context.run_config["failure-rate"]))
        turn = int(context.node_config["partition-id"]) + failing * int(str(config["server-round"]))
        if turn % nodes < failing:
            raise ConnectionError("this node is down")
    return call_next(message, context)
