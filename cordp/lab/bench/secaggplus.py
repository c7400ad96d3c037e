"""Drives one round of Flower's SecAgg+ workflow and mod through an in-memory grid."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, serde
from flwr.compat.common import recorddict_compat as compat
from flwr.server import LegacyContext, SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.server.workflow import SecAggPlusWorkflow, constant
from flwr.supercore.task_identity import TaskIdentity

from cordp.lab.bench.measure import Row, busy_seconds
from cordp_common.errors import SessionError

_RUN, _FIRST_NODE = 1, 100
_UPLOAD_TRIP = 3  # after set-up and key sharing
_FULL_WEIGHT = 1000  # Flower's default cap; a lower weight would cost it precision


class _Grid:
    """Delivers messages by calling each node's mod. Dropouts go silent after sharing keys."""

    def __init__(self, clients: int, dropouts: int, vector: Any, pause: Callable[[], None]) -> None:
        ids = range(_FIRST_NODE, _FIRST_NODE + clients)
        self.nodes = {node: Context(_RUN, node, {}, RecordDict(), {}) for node in ids}
        self.trips = self.upload_bytes = 0
        self.paused_seconds = 0.0
        self._silent, self._vector, self._pause = set(ids[:dropouts]), vector, pause

    def send_and_receive(self, messages: Iterable[Message], timeout: Any = None) -> list[Message]:
        self.trips += 1
        absent = self._silent if self.trips >= _UPLOAD_TRIP else set()
        return [self._deliver(m) for m in messages if m.metadata.dst_node_id not in absent]

    def _deliver(self, message: Message) -> Message:
        self.paused_seconds += busy_seconds(self._pause)
        received = serde.message_from_proto(serde.message_to_proto(message))
        reply = secaggplus_mod(received, self.nodes[message.metadata.dst_node_id], self._train)
        if self.trips == _UPLOAD_TRIP and not self.upload_bytes:
            self.upload_bytes = serde.message_to_proto(reply).ByteSize()
        return reply

    def _train(self, message: Message, _: Context) -> Message:
        fit = FitRes(Status(Code.OK, ""), ndarrays_to_parameters([self._vector]), _FULL_WEIGHT, {})
        return Message(compat.fitres_to_recorddict(fit, keep_input=False), reply_to=message)


def time_secaggplus(
    clients: int, dim: int, shares: int, dropouts: int, pause: Callable[[], None]
) -> Row:
    """`pause` is called before each message is delivered, and its time is not counted."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = _RUN
    vector = np.linspace(-1, 1, dim, dtype=np.float32)
    grid: Any = _Grid(clients, dropouts, vector, pause)
    context = _server_context(grid)
    workflow = SecAggPlusWorkflow(num_shares=shares, reconstruction_threshold=shares // 2 + 1)
    elapsed = busy_seconds(lambda: workflow(grid, context)) - grid.paused_seconds
    (mean,) = context.state.array_records[constant.MAIN_PARAMS_RECORD].to_numpy_ndarrays()
    if mean.shape != vector.shape or not np.allclose(mean, vector, atol=1e-3):
        raise SessionError("Flower's SecAgg+ did not return the mean, so its time means nothing")
    return {
        "flower_s": elapsed,
        "flower_round_trips": grid.trips,
        "flower_bytes_per_value": grid.upload_bytes / dim,
    }


def _server_context(grid: Any) -> LegacyContext:
    manager = SimpleClientManager()
    for node in grid.nodes:
        manager.register(GridClientProxy(node, grid, _RUN))
    state = RecordDict(
        {
            constant.MAIN_CONFIGS_RECORD: ConfigRecord({constant.Key.CURRENT_ROUND: 1}),
            constant.MAIN_PARAMS_RECORD: compat.parameters_to_arrayrecord(
                ndarrays_to_parameters([np.zeros(1, np.float32)]), keep_input=True
            ),
        }
    )
    return LegacyContext(Context(_RUN, 0, {}, state, {}), strategy=FedAvg(), client_manager=manager)
