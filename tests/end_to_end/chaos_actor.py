"""Runs a `cordp` command that journals its uploads, and kills itself at awkward moments.

usage: chaos_actor.py JOURNAL SEED ARGUMENTS...
"""

import json
import os
import random
import signal
import sys

from cordp.cli import main
from cordp_client.connection import Connection
from cordp_common.store import Store

journal = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
chance = random.Random(sys.argv[2])
upload, write = Connection.upload, Store.write


def note(**fields):
    os.write(journal, f"{json.dumps(fields)}\n".encode())


def maybe_die():
    if chance.random() < 0.006:
        note(event="died")
        os.kill(os.getpid(), signal.SIGKILL)


async def journalled_upload(self, credentials, made, layout):
    what = {"client": credentials.client_id, "round": made.round, "payload": made.payload.hex()}
    note(event="sending", **what)
    maybe_die()
    await upload(self, credentials, made, layout)
    note(event="acknowledged", **what)
    maybe_die()


def fragile_write(*arguments, **options):
    maybe_die()
    write(*arguments, **options)
    maybe_die()


Connection.upload, Store.write = journalled_upload, fragile_write
main(sys.argv[3:])
