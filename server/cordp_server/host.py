"""Starts and stops everything that a running server consists of."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from cordp_common.errors import SessionError
from cordp_common.files import PathLike
from cordp_common.store import Store
from cordp_common.transport import hosted
from cordp_common.transport.network import SERVICE_NAME, Address
from cordp_server import garbage
from cordp_server.listener import Listener
from cordp_server.metrics import serve_metrics
from cordp_server.options import Options
from cordp_server.runner import Runner, now
from cordp_server.service import Service
from cordp_server.session import Session
from cordp_server.staging import Staging
from cordp_server.state import ServerState

log = logging.getLogger("cordp.server")

_STOP_SECONDS = 0.5


@asynccontextmanager
async def hosting(
    options: Options, listener: Listener, directory: PathLike | None, metrics: Address | None
) -> AsyncIterator[tuple[Runner, Address]]:
    """Serves a session for as long as the block lasts, and yields its runner and address."""
    listener.make_room(options.plan.clients)
    async with AsyncExitStack() as stack:
        stack.enter_context(garbage.collected_in_small_steps(options.plan.clients))
        store = Store(directory, "server")
        stack.callback(store.close)
        server, address = listener.bind()
        try:
            stack.enter_context(hosted.in_this_thread(address))
            state = ServerState(store, options)
            session = Session(options, state, now())
            runner = Runner(session, state, Staging(options.max_staged_bytes, store.directory))
            stack.push_async_callback(runner.writer.close)
            if metrics is not None:
                stack.callback(serve_metrics(runner, metrics))
            checks = health.aio.HealthServicer()
            await checks.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
            health_pb2_grpc.add_HealthServicer_to_server(checks, server)
            server.add_generic_rpc_handlers([Service(runner).handler()])
        finally:  # gRPC frees a bound port only by stopping a server that has started
            await server.start()
            stack.push_async_callback(server.stop, _STOP_SECONDS)
        stack.callback(asyncio.create_task(runner.run()).cancel)
        log.info("listening", extra={"address": str(address), "resumed": state.resumed})
        if session.is_finished:
            log.warning("the stored session is over; a new one needs a new state directory")
        is_cancelled = False
        try:
            yield runner, address
        except (asyncio.CancelledError, KeyboardInterrupt):
            is_cancelled = True
            raise
        finally:
            if runner.news.closed < options.plan.rounds:
                stopped = SessionError("the server was stopped before the last round")
                # Clients are told to give up only if a restart could not carry on with them.
                runner.fail(stopped, is_final=not state.is_durable and session.opened > 0)
            if runner.failure_for_clients or not is_cancelled:
                await runner.linger()
