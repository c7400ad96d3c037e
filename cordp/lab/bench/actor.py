"""Plays a server, or some clients, on any version of cordp, and reports what it measured.

It uses only the public names that every release has, and imports them once the version is chosen.
"""

import asyncio
import functools
import importlib
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from cordp.lab.processes import Tell

Script = dict[str, Any]

_PATIENCE_SECONDS = 3600
_BEAT_SECONDS, _POLL_SECONDS = 0.002, 0.05


async def act(tell: Tell, paths: list[str], script: Script) -> Script:
    """Plays the script's role on the version in `paths`, or on this one if there are none.

    Run it in a child process: it replaces the modules of cordp that are loaded.
    """
    if paths:
        sys.path[:0] = paths
        for name in [name for name in sys.modules if name.startswith("cordp")]:
            del sys.modules[name]
    try:
        cordp = importlib.import_module("cordp")
        if script["role"] == "server":
            return await _serve(cordp, script, tell)
        return await _contribute(cordp, script)
    except Exception as error:  # the parent cannot unpickle another version's errors
        return {"failed": f"{type(error).__name__}: {error}"}


class _Stopwatch:
    """This process's mean time for a round, leaving out the warm-up and the last round."""

    def __init__(self, script: Script) -> None:
        self._first, self._last = script["warm_up"], script["plan"]["rounds"] - 1
        self._marks: dict[int, tuple[float, float]] = {}

    def mark(self, number: int) -> None:
        self._marks[number] = time.process_time(), time.perf_counter()

    def report(self) -> Script:
        if (rounds := self._last - self._first) < 1:
            return {}
        cpu, wall = np.subtract(self._marks[self._last], self._marks[self._first]) / rounds
        return {"cpu_s": cpu, "wall_s": wall}


class _Heartbeat:
    """The longest that the event loop kept a timer waiting, and the most it computed meanwhile."""

    def __init__(self) -> None:
        self.longest = {"stall_s": 0.0, "busy_s": 0.0}

    async def run(self) -> None:
        while True:
            due, cpu = time.perf_counter() + _BEAT_SECONDS, time.thread_time()
            await asyncio.sleep(_BEAT_SECONDS)
            latest = {"stall_s": time.perf_counter() - due, "busy_s": time.thread_time() - cpu}
            self.longest = {key: max(self.longest[key], latest[key]) for key in latest}


async def _serve(cordp: Any, script: Script, tell: Tell) -> Script:
    plan, watch, heartbeat = cordp.plan(**script["plan"]), _Stopwatch(script), _Heartbeat()
    patience: Script = {"deadline": _PATIENCE_SECONDS, "join_deadline": _PATIENCE_SECONDS}
    async with cordp.Server(plan, listen="127.0.0.1:0", **patience, **script["server"]) as server:
        beating = asyncio.create_task(heartbeat.run()) if script["heartbeat"] else None
        written = _written_bytes()
        tell({"address": server.address})
        async for result in server.rounds():
            watch.mark(result.round)
            if result.responders != plan.clients:
                raise cordp.SessionError(f"only {result.responders} clients were counted")
        # A server lingers only briefly, and thousands of clients take longer to fetch a result.
        while not Path(script["finished"]).exists():
            await asyncio.sleep(_POLL_SECONDS)
        if beating is not None:
            beating.cancel()
    sizes = {"bytes_per_value": plan.bytes_per_value, "written_bytes": _written_bytes() - written}
    return watch.report() | heartbeat.longest | sizes


async def _contribute(cordp: Any, script: Script) -> Script:
    dim, watch = script["plan"]["dim"], _Stopwatch(script)
    vector = np.full(dim, 0.5 * dim**-0.5)
    _read_members_once(cordp)

    async def play(name: str) -> None:
        options = {key: path.replace("{id}", name) for key, path in script["client"].items()}
        async with cordp.Client(
            script["address"], id=name, retry_for=_PATIENCE_SECONDS, **options
        ) as client:
            for _ in range(script["plan"]["rounds"]):
                watch.mark((await client.contribute(vector)).round)

    await asyncio.gather(*(play(f"client-{index}") for index in range(*script["indices"])))
    return watch.report()


def _read_members_once(cordp: Any) -> None:
    """Thousands of clients in one process have no room for a copy each of the members file."""
    cordp.Client  # noqa: B018 (imports its modules)
    modules = [module for name, module in sys.modules.items() if name.startswith("cordp_common.")]
    for members in {module.Members for module in modules if hasattr(module, "Members")}:
        members.load = functools.cache(members.load)


def _written_bytes() -> int:
    """What this process has sent to disk. Only Linux says."""
    counters = Path("/proc/self/io")
    return int(counters.read_text().split("write_bytes:")[1].split()[0]) if counters.exists() else 0
