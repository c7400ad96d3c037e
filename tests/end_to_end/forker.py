"""Programs that fork around a client: `python forker.py SCENARIO ADDRESS STATE`."""

import asyncio
import gc
import multiprocessing
import os
import signal
import sys
import time

scenario, address, state = sys.argv[1:]
if scenario == "workers":
    import grpc  # noqa: F401

import cordp  # noqa: E402

DATA = [0.1, 0.2]


def fork():
    sys.stdout.flush()
    if not (pid := os.fork()):
        signal.alarm(60)
    return pid


def wait(pid):
    print("child", os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def attempt(action):
    try:
        action()
    except cordp.ConfigError as error:
        print(error)


def contribute_alone(name="child"):
    with cordp.BlockingClient(address, id=name) as client:
        print("counted", client.contribute(DATA).counted)


def threads_in_child():
    time.sleep(0.05)
    sys.exit(len(os.listdir("/proc/self/task")) - 1)


def workers():
    """As a data loader's, beside an open client."""
    with cordp.BlockingClient(address, id="parent") as client:
        context = multiprocessing.get_context("fork")
        children = [context.Process(target=threads_in_child) for _ in range(20)]
        for child in children:
            child.start()
        for child in children:
            child.join()
        print("children", {child.exitcode for child in children})
        print("counted", client.contribute(DATA).counted)


def through_the_block():
    with cordp.BlockingClient(address, id="parent", state=state) as client:
        if not (pid := fork()):
            attempt(lambda: client.contribute(DATA))
            attempt(contribute_alone)
            sys.exit(0)
        wait(pid)
        print("counted", client.contribute(DATA).counted)
    if not (pid := fork()):
        del client
        gc.collect()
        sys.exit(0)
    wait(pid)


def through_an_async_block():
    async def main():
        plan = cordp.plan(clients=1, dim=2, epsilon=8)
        async with cordp.Server(plan, listen="127.0.0.1:0") as server:
            if not (pid := fork()):
                sys.exit(3)
            wait(pid)
            async with cordp.Client(server.address, id="parent") as client:
                if not (pid := fork()):
                    attempt(lambda: asyncio.run(client.contribute(DATA)))
                    sys.exit(0)
                wait(pid)
                print("counted", (await client.contribute(DATA)).counted)

    asyncio.run(main())


def before():
    unopened = cordp.BlockingClient(address, id="child")
    if not (pid := fork()):
        with unopened:
            print("counted", unopened.contribute(DATA).counted)
        sys.exit(0)
    wait(pid)


def after():
    """The child works if gRPC has wound down by then, and else says why it cannot."""
    contribute_alone("parent")
    gc.collect()
    time.sleep(0.5)
    if not (pid := fork()):
        attempt(contribute_alone)
        sys.exit(0)
    wait(pid)


globals()[scenario]()
