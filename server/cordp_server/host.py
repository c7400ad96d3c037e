"""Starts and stops a running server: its port, its session, its health check and its metrics."""

import asyncio
import errno
import gc
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from cordp_common import forking, limits
from cordp_common.errors import ConfigError, SessionError
from cordp_common.files import PathLike
from cordp_common.masking.algorithms import check_algorithms
from cordp_common.planning.plan import Plan
from cordp_common.store import Store
from cordp_common.transport import network
from cordp_common.transport.network import SERVICE_NAME, Address
from cordp_server.inbox import Inbox, check_inbox
from cordp_server.options import Options
from cordp_server.period_session import PeriodSession
from cordp_server.progress import Phase
from cordp_server.room import Room
from cordp_server.runner import AnyRunner as AnyRunner
from cordp_server.runner import PeriodRunner, Runner, TrusteeRunner, now
from cordp_server.service import Service
from cordp_server.session import Session
from cordp_server.staging import Staging
from cordp_server.state import ServerState
from cordp_server.trustee_service import TrusteeService
from cordp_server.trustee_session import TrusteeSession

log = logging.getLogger("cordp.server")

_OPTIONS = (
    *network.KEEPALIVE_OPTIONS,
    ("grpc.so_reuseport", 0),  # or two servers would silently share the clients
    ("grpc.max_receive_message_length", limits.MAX_REQUEST_BYTES),
    # By default gRPC cancels calls once about a thousand are waiting to be accepted.
    ("grpc.server.max_pending_requests", 2 * limits.MAX_CLIENTS),
    ("grpc.server.max_pending_requests_hard_limit", 2 * limits.MAX_CLIENTS),
    ("grpc.server_max_unrequested_time_in_server", 600),
    # A fixed window bounds what gRPC buffers for each upload; left alone, it grows.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 2 * 1024 * 1024),
    # Each connection keeps a read buffer as large as its recent reads, even when it is idle.
    ("grpc.experimental.tcp_max_read_chunk_size", 32 * 1024),
    ("grpc.experimental.tcp_max_read_buffer_size", 32 * 1024),
)

_CROWD = 1000
_YOUNG_SECONDS = 0.2
_YOUNG_PER_FULL = 3000  # so about ten minutes, which bounds the garbage that can gather

_STOP_SECONDS = 0.5


@dataclass(frozen=True, kw_only=True)
class Listener:
    """Where the server listens, and with which certificate."""

    address: Address
    tls_cert: PathLike | None = None
    tls_key: PathLike | None = None
    insecure: bool = False
    shared: bool = False
    """Whether the clients share a few connections, and so need no file descriptor each."""

    def __post_init__(self) -> None:
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ConfigError("TLS needs both --tls-cert and --tls-key")
        if self.tls_cert is not None and self.insecure:
            raise ConfigError("--insecure contradicts --tls-cert")
        if self.tls_cert is None and not self.insecure and not self.address.is_loopback:
            raise ConfigError(
                f"{self.address} is not loopback: pass --tls-cert and --tls-key "
                "(`cordp certs` makes them), or --insecure to allow plaintext"
            )

    def make_room(self, plan: Plan, *, has_door: bool = False) -> Room:
        """Refuses to start a server that cannot hold those who must be connected together."""
        if self.shared:
            return Room.make(needed=1, expected=1, has_door=has_door)
        if plan.trustees:
            expected = plan.trustees + plan.clients
            return Room.make(needed=plan.trustees, expected=expected, has_door=has_door)
        return Room.make(needed=plan.clients, expected=plan.clients)

    def bind(self, room: Room) -> tuple[Any, Address]:
        """A gRPC server that has not started, and the address it is bound to."""
        forking.check_grpc_is_usable()
        credentials = None
        if self.tls_cert is not None and self.tls_key is not None:
            from cordp_common.transport.tls import read_key_and_chain

            pair = read_key_and_chain(self.tls_key, self.tls_cert)
            credentials = grpc.ssl_server_credentials([pair])
        self._check_port()
        server = forking.keep_from_children(
            grpc.aio.server(options=[*_OPTIONS, *room.grpc_options])
        )
        try:
            if credentials is None:
                port = server.add_insecure_port(str(self.address))
            else:
                port = server.add_secure_port(str(self.address), credentials)
        except RuntimeError:
            self._check_port()  # it may have been taken since
            if credentials is not None:
                raise self._unusable_certificate() from None
            raise self._cannot("the address is in use, or is not this machine's") from None
        return server, replace(self.address, port=port)

    def _check_port(self) -> None:
        """Raises with the cause if the port is taken on any of the host's addresses."""
        try:
            host, port = self.address.host, self.address.port
            places = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)
            usable = [_probe(family, kind, place) for family, kind, _, _, place in places]
        except OSError as error:
            raise self._cannot(str(error.strerror).lower()) from None
        except UnicodeError:
            raise self._cannot("that is not a host name") from None
        if not any(usable) and host != "::":  # for which gRPC falls back to IPv4
            raise self._cannot("the address is not this machine's")

    def _unusable_certificate(self) -> ConfigError:
        from cordp_common.transport.tls import USABLE_KEYS

        return ConfigError(
            f"gRPC cannot load the TLS certificate {self.tls_cert} with its key; "
            f"it needs {USABLE_KEYS}, and not RSA-PSS"
        )

    def _cannot(self, cause: str) -> SessionError:
        return SessionError(f"cannot listen on {self.address}: {cause}")


def _probe(family: int, kind: int, place: Any) -> bool:
    try:
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(place)
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            raise
        return False
    return True


@contextmanager
def collected_in_small_steps(clients: int) -> Iterator[None]:
    """For a crowd, collects young objects often and old ones rarely while the block lasts.

    A full collection visits the objects of every open stream, which takes most of a second at
    10,000 clients, and one comes whenever the crowd has grown by a quarter. Young collections grow
    long too: each stream frees as many objects as it makes, so they pile up uncollected.
    """
    if clients < _CROWD or not gc.isenabled():
        yield
        return
    young, middle, old = usual = gc.get_threshold()
    gc.set_threshold(young, middle, max(old, _YOUNG_PER_FULL))
    ours, collector = gc.get_threshold(), asyncio.create_task(_collect_young())
    try:
        yield
    finally:
        collector.cancel()
        if gc.get_threshold() == ours:  # or else somebody has chosen since
            gc.set_threshold(*usual)


async def _collect_young() -> None:
    while True:
        await asyncio.sleep(_YOUNG_SECONDS)
        gc.collect(1)


def _runner_and_handler(
    options: Options, state: ServerState, staging: Staging, room: Room
) -> tuple[AnyRunner, Any]:
    if options.trustees is None:
        runner = Runner(Session(options, state, now()), state, staging)
        return runner, Service(runner).handler()
    if options.periods is None:
        with_trustees = TrusteeRunner(TrusteeSession(options, state, now()), state, staging, room)
    else:
        with_trustees = PeriodRunner(PeriodSession(options, state, now()), state, staging, room)
    return with_trustees, TrusteeService(with_trustees).handler()


def _session_is_over(directory: PathLike | None, output: PathLike | None) -> str:
    where = "Its latest results are in that state, and --output DIR writes them out"
    if output is not None:
        where = f"Its results are in {output}"
    return (
        f"the session in {directory} is over, and takes no more uploads. {where}. "
        "To start another session, pass a new --state directory and a new --output"
    )


@asynccontextmanager
async def hosting(
    options: Options,
    listener: Listener,
    directory: PathLike | None,
    metrics: Address | None,
    *,
    inbox: PathLike | None = None,
    output: Path | None = None,
) -> AsyncIterator[tuple[AnyRunner, Address]]:
    """Serves a session for as long as the block lasts, and yields its runner and address.

    `directory` holds the state. `output` is where the caller writes the results, which the state
    remembers so that it can say where they are once the session is over.
    """
    check_algorithms()
    if inbox is not None and options.trustees is None:
        raise ConfigError("--inbox needs --trustees: without them, clients must connect to join")
    if inbox is not None and options.periods is not None:
        raise ConfigError(
            "--inbox cannot go with --every: an invitation is for one round, and would put a "
            "later day's data into it"
        )
    inbox = None if inbox is None else check_inbox(inbox, directory, output)
    door = None if options.http is None else replace(listener, address=Address.parse(options.http))
    room = listener.make_room(options.plan, has_door=door is not None)
    async with AsyncExitStack() as stack:
        stack.enter_context(collected_in_small_steps(options.plan.clients))
        store = Store(directory, "server")
        stack.callback(store.close)
        server, address = listener.bind(room)
        try:
            stack.enter_context(network.served_by_this_thread(address))
            state = ServerState(store, options)
            stored_output = state.output()
            staging = Staging(options.max_staged_bytes, room.staging_files, store.directory)
            runner, handler = _runner_and_handler(options, state, staging, room)
            session = runner.session
            stack.push_async_callback(runner.writer.close)
            if inbox is not None and isinstance(runner, TrusteeRunner):
                files = Inbox(inbox, runner)
                files.remove_stale_invitation()
                stack.callback(files.close)
                stack.callback(asyncio.create_task(files.run()).cancel)
            if door is not None and isinstance(runner, TrusteeRunner):
                from cordp_server.door import serving  # aiohttp is slow to load

                doorway = serving(runner, door, room.door_connections)
                runner.http_address = await stack.enter_async_context(doorway)
                if options.plan.adjacency == "row":
                    log.warning(
                        "this session protects rows, so devices will refuse it; a study for them "
                        'needs adjacency = "replace"'
                    )
            if metrics is not None:
                # An HTTP server is slow to load.
                from cordp_server.metrics import SessionCollector, serve_metrics

                stack.callback(serve_metrics(SessionCollector(runner), metrics))
            checks = health.aio.HealthServicer()
            await checks.set(SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
            health_pb2_grpc.add_HealthServicer_to_server(checks, server)
            server.add_generic_rpc_handlers([handler])
        finally:  # gRPC frees a bound port only by stopping a server that has started
            await server.start()
            stack.push_async_callback(server.stop, _STOP_SECONDS)
        stack.callback(asyncio.create_task(runner.run()).cancel)
        fields = {"address": str(address), "resumed": state.resumed}
        if runner.http_address is not None:
            fields["http"] = str(runner.http_address)
        log.info("listening", extra=fields)
        if session.is_finished:
            log.warning("%s", _session_is_over(directory, stored_output or output))
        if output is not None and not (session.is_finished and stored_output):
            state.save_output(output)
        is_cancelled = False
        try:
            yield runner, address
        except (asyncio.CancelledError, KeyboardInterrupt):
            is_cancelled = True
            raise
        finally:
            if runner.news.phase is not Phase.OVER:
                stopped = SessionError("the server was stopped before the last round")
                # Clients are told to give up only if a restart could not carry on with them.
                runner.fail(stopped, is_final=not state.is_durable and session.opened > 0)
            if runner.failure_for_clients or not is_cancelled:
                await runner.linger()
