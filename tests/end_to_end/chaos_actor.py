"""Runs a `cordp` command that journals its uploads, and kills itself at awkward moments.

usage: chaos_actor.py JOURNAL SEED ARGUMENTS...
"""

import json
import os
import random
import signal
import sys

from cordp.cli import main
from cordp_client import replies
from cordp_client.connection import Connection
from cordp_common.store import Store
from cordp_server import state

journal = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
chance = random.Random(sys.argv[2])
name = next((flag[5:] for flag in sys.argv if flag.startswith("--id=")), "server")
upload, submit, checked_result = Connection.upload, Connection.submit, replies.checked_result


def note(**fields):
    os.write(journal, f"{json.dumps(fields)}\n".encode())


def maybe_die():
    if chance.random() < 0.005:
        note(event="died")
        os.kill(os.getpid(), signal.SIGKILL)


async def journalled_upload(self, credentials, made, layout):
    """Some clients upload by a call, which acknowledges it, and the others on the Attend stream."""
    note(event="sending", client=name, round=made.round, payload=made.payload.hex())
    maybe_die()
    if name in "ab":
        self.carry = None
    await upload(self, credentials, made, layout)
    if name in "ab":
        note(event="acknowledged", client=name, round=made.round)
    maybe_die()


async def journalled_submit(self, credentials, made, layout):
    """With trustees: a client's upload, or a trustee's answer."""
    note(event="sending", client=name, round=made.round, payload=made.payload.hex())
    maybe_die()
    await submit(self, credentials, made, layout)
    maybe_die()


def journalled_result(*arguments):
    result = checked_result(*arguments)
    note(event="told", client=name, round=result.round, estimate=result.estimate.tolist())
    if result.counted:
        note(event="acknowledged", client=name, round=result.round)
    return result


def fragile(function):
    def call(*arguments, **options):
        maybe_die()
        value = function(*arguments, **options)
        maybe_die()
        return value

    return call


Connection.upload, Connection.submit = journalled_upload, journalled_submit
replies.checked_result = journalled_result
Store.write, state.save_uploads = fragile(Store.write), fragile(state.save_uploads)
main(sys.argv[3:])
