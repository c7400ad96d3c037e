"""Starts and stops a hub: its port, its queue, its health check and its metrics."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from cordp.network import STAGE_DEADLINE, TRUSTEE_DEADLINE
from cordp.network.file import NetworkFile
from cordp.network.running import Deadlines
from cordp.network.schedule import Schedule
from cordp.network.service import HubService
from cordp_common.files import PathLike
from cordp_common.transport.network import SERVICE_NAME, Address, served_by_this_thread
from cordp_server.host import Listener
from cordp_server.room import Room

log = logging.getLogger("cordp.hub")

_STOP_SECONDS = 0.2


@dataclass(frozen=True)
class Hub:
    schedule: Schedule
    _task: asyncio.Task[None]

    async def run(self) -> None:
        """Waits for as long as the hub serves, and raises what stops it, such as a full disk."""
        await self._task

    def collect(self) -> Iterator[Any]:
        """For Prometheus, in another thread. They are counts only."""
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        schedule, running = self.schedule, self.schedule.running
        online = [name for name, node in schedule.nodes.copy().items() if node.is_online]
        sites, trustees = schedule.network.sites, schedule.network.trustees
        for name, meaning, value in (
            ("sites_online", "Sites signed in now", sum(each in sites for each in online)),
            ("trustees_online", "Trustees signed in now", sum(each in trustees for each in online)),
            ("studies_waiting", "Requests that have yet to start", len(schedule.waiting)),
            ("studies_running", "1 while a study runs", int(running is not None)),
            ("rounds_closed", "Of the study that runs", running.stages_closed if running else 0),
        ):
            yield GaugeMetricFamily(f"cordp_{name}", meaning, value)
        yield CounterMetricFamily("cordp_studies", "Requests taken", schedule.records.count)
        refusals = CounterMetricFamily("cordp_refusals", "Calls refused", labels=["reason"])
        for reason, times in schedule.refusals.copy().items():
            refusals.add_metric([reason], times)
        yield refusals


@asynccontextmanager
async def serving(
    network: NetworkFile,
    directory: PathLike,
    listener: Listener,
    *,
    trustee_deadline: float = TRUSTEE_DEADLINE,
    stage_deadline: float = STAGE_DEADLINE,
    metrics: Address | None = None,
) -> AsyncIterator[tuple[Hub, Address]]:
    """Serves a network for as long as the block lasts, and yields the hub and its address."""
    deadlines = Deadlines(trustee=trustee_deadline, stage=stage_deadline)
    room = Room.make(needed=len(network.keys), expected=len(network.keys))
    async with AsyncExitStack() as stack:
        schedule = Schedule(network, Path(directory), deadlines, room)
        stack.push_async_callback(schedule.close)
        schedule.resume()
        server, address = listener.bind(room)
        try:
            stack.enter_context(served_by_this_thread(address))
            checks = health.aio.HealthServicer()
            await checks.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
            health_pb2_grpc.add_HealthServicer_to_server(checks, server)
            server.add_generic_rpc_handlers(HubService(schedule).handlers())
        finally:  # gRPC frees a bound port only by stopping a server that has started
            await server.start()
            stack.push_async_callback(server.stop, _STOP_SECONDS)
        task = asyncio.create_task(schedule.run())
        stack.callback(task.cancel)
        hub = Hub(schedule, task)
        if metrics is not None:
            from cordp_server.metrics import serve_metrics  # an HTTP server is slow to load

            stack.callback(serve_metrics(hub, metrics))
        log.info("listening", extra={"address": str(address), "fingerprint": network.fingerprint})
        yield hub, address
