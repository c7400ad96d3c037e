"""Prometheus metrics over HTTP. They are counts only: no id and no value of any vector."""

import socket
import threading
from collections.abc import Callable, Iterator
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from cordp_common.errors import ConfigError, SessionError
from cordp_common.transport.network import Address
from cordp_server.runner import AnyRunner

_MOST_CONNECTIONS = 4


def serve_metrics(collector: Any, address: Address) -> Callable[[], None]:
    """Serves `collector.collect()` from a thread, and returns the function that stops it."""
    try:
        from prometheus_client import CollectorRegistry, make_wsgi_app
    except ImportError:
        raise ConfigError(
            "--metrics needs prometheus-client: install the extra 'metrics'"
        ) from None
    registry = CollectorRegistry()
    registry.register(collector)
    try:
        server = _Server(address)
    except OSError as error:
        raise SessionError(f"cannot serve metrics on {address}: {error.strerror}") from None
    server.set_app(make_wsgi_app(registry))
    threading.Thread(target=server.serve_forever, name="cordp-metrics", daemon=True).start()

    def stop() -> None:
        server.shutdown()
        server.server_close()

    return stop


class _Handler(WSGIRequestHandler):
    timeout = 5.0

    def log_message(self, *_: Any) -> None:
        """A scrape is not worth a line."""


class _Server(ThreadingMixIn, WSGIServer):
    """Holds only a few connections. The library's own would let idle ones take every open file."""

    daemon_threads = True

    def __init__(self, address: Address) -> None:
        places = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        self.address_family = places[0][0]
        self._slots = threading.Semaphore(_MOST_CONNECTIONS)
        super().__init__((address.host, address.port), _Handler)

    def verify_request(self, *_: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, *_: Any) -> None:
        """Nor is a connection that times out, or is cut."""


class SessionCollector:
    """The metrics of one session."""

    def __init__(self, runner: AnyRunner) -> None:
        self._runner = runner

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        session = self._runner.session
        count, last = session.headcount(), session.results.get(session.closed)
        for name, meaning, value in (
            ("clients_joined", "Clients, or else trustees, that have joined", count.joined),
            ("clients_connected", "Clients connected now", count.connected),
            ("clients_ready", "Answers to the roll call", count.ready),
            ("rounds_closed", "Rounds that have closed", session.closed),
            ("rounds_unanswered", "Rounds that wait for the trustees", count.unanswered),
            ("uploads", "Uploads in the rounds that have yet to close", count.uploads),
            ("staged_bytes", "Bytes of uploads in transit", self._runner.staging.size),
            ("responders", "Responders in the last result", last.result.responders if last else 0),
            ("dropout_rate", "Share of seats that gave no upload", session.dropouts.rate),
            ("predicted_mse", "Of the last result", last.result.predicted_mse if last else 0),
        ):
            yield GaugeMetricFamily(f"cordp_{name}", meaning, value)
        refusals = CounterMetricFamily("cordp_refusals", "Calls refused", labels=["reason"])
        for reason, times in self._runner.refusals.copy().items():
            refusals.add_metric([reason], times)
        yield refusals
