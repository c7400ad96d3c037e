"""A site that kills itself, with no clean-up, between spending a round and sending it."""

import os
import signal
import sys

import torch
from torch_support import HUGE_EPSILON, Trainer

import cordp.torch
from cordp_client.state import ClientState

address, state, fatal_round = sys.argv[1:]
spend = ClientState.spend


def spend_and_die(ledger, session_id, upload, *rest, **options):
    spend(ledger, session_id, upload, *rest, **options)
    if upload.round == int(fatal_round):
        os.kill(os.getpid(), signal.SIGKILL)


ClientState.spend = spend_and_die
torch.set_num_threads(1)
with cordp.torch.Site(address, id="b", state=state, max_epsilon=HUGE_EPSILON) as site:
    Trainer().join(site, checkpoint_every=2).run()
