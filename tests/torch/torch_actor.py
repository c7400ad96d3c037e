"""A site that kills itself, with no clean-up, once it has sent its upload for the given round."""

import os
import signal
import sys

import torch
from torch_support import HUGE_EPSILON, Trainer

import cordp.torch
from cordp_client.connection import Connection

address, state, fatal_round = sys.argv[1:]
download = Connection.result


async def die_or_download(connection, credentials, number, *rest, **options):
    if number == int(fatal_round):
        os.kill(os.getpid(), signal.SIGKILL)
    return await download(connection, credentials, number, *rest, **options)


Connection.result = die_or_download
torch.set_num_threads(1)
with cordp.torch.Site(address, id="b", state=state, max_epsilon=HUGE_EPSILON) as site:
    Trainer().join(site, checkpoint_every=2).run()
