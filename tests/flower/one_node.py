"""One node, and a server that the test controls."""

import os

import numpy as np
import pytest

from flower_support import FIRST_NODE, LocalGrid, app_with, record, unchanged

# isort: split
from flwr.app import Message, RecordDict

import cordp
from cordp.flower import CordpMod, records
from cordp_common.masking import encoding
from cordp_common.masking.keys import KeyPair
from cordp_common.transport.messages import Enrolment, Terms
from cordp_server.roster import Roster

SECRET = "patient 4711"


class Session:
    """A server's side of a session with the grid's first node, and four keys of its own."""

    def __init__(self, grid, node=FIRST_NODE, **settings):
        settings = {"clients": 5, "min_responders": 4, "dim": 4, "epsilon": 4} | settings
        self.terms = Terms(session_id=os.urandom(16), plan=cordp.plan(**settings), live=True)
        self.grid, self.node = grid, node
        self.join()

    def send(self, request, **content):
        content = RecordDict({"cordp": records.request_record(request), **content})
        return self.grid.deliver(Message(content, self.node, "train"))

    @property
    def key(self):
        return records.read_key(self.joined.content).public_key

    def join(self):
        self.joined = self.send(records.Request(self.terms))

    def train(self, number=1, plan=None, clipping=None, buffers=(), **content):
        seats = [Enrolment(str(self.node), self.key)]
        seats += [Enrolment(str(n), KeyPair(os.urandom(32)).public_key) for n in range(4)]
        roster = Roster(self.terms.session_id, plan or self.terms.plan, seats)
        content = content or {"arrays": record(w=np.zeros(self.terms.plan.dim - bool(clipping)))}
        request = records.Request(self.terms, number, roster.assignment(0), buffers, clipping)
        return self.send(request, **content)

    def uploaded(self, reply):
        plan, payload = self.terms.plan, records.read_upload(reply.content).payload
        return encoding.levels_of(payload, plan.bytes_per_value) * plan.step


def node(train=unchanged, config=None, **arguments):
    grid = LocalGrid(app_with(train, CordpMod(**arguments)), 2)
    grid.configs[FIRST_NODE] |= config or {}
    return grid


def ask(grid, kind):
    return grid.deliver(Message(RecordDict({"arrays": record(w=[0.0])}), FIRST_NODE, kind))


def must_not_run(weights, index):
    pytest.fail("the app was called")


def raises(weights, index):
    raise ValueError(SECRET)
