"""One side of a Flower run under a release. Messages go through files and a pipe.

`nodes [ADJACENCY]` answers the message in each file named on its input. `server PATH [SETTINGS]`
runs a strategy with those settings in JSON, and asks for answers in the same way.
"""

import json
import sys
from pathlib import Path

import numpy as np

from flower_support import FAINT, LocalGrid, TaskIdentity, app_with, record, step, values

# isort: split
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message
from flwr.serverapp.strategy import FedAvg

from cordp.flower import CordpStrategy


def save(path, message):
    Path(path).write_bytes(message_to_proto(message).SerializeToString())


def load(path):
    return message_from_proto(Message.FromString(Path(path).read_bytes()))


def ask(message, path, to_peer, from_peer):
    save(path, message)
    print(path, file=to_peer, flush=True)
    assert from_peer.readline()
    return load(path)


def answer(grid, from_peer, to_peer):
    for line in from_peer:
        save(line.strip(), grid.deliver(load(line.strip())))
        print("answered", file=to_peer, flush=True)


if __name__ == "__main__":
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    grid = LocalGrid(app_with(step), 4)
    if sys.argv[1] == "nodes":
        for config in grid.configs.values() if sys.argv[2:] else ():
            config["cordp-allow-adjacency"] = sys.argv[2]
        answer(grid, sys.stdin, sys.stdout)
    else:
        grid.deliver = lambda message: ask(message, sys.argv[2] + ".message", sys.stdout, sys.stdin)
        settings = FAINT | json.loads(sys.argv[3] if sys.argv[3:] else "{}")
        result = CordpStrategy(FedAvg(), **settings).start(grid, record(w=np.zeros(4)), 2)
        np.save(sys.argv[2], values(result.arrays)["w"])
