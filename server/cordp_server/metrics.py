"""Prometheus metrics. They are counts only: no id and no value of any vector."""

from collections.abc import Callable, Iterator
from typing import Any

from cordp_common.errors import ConfigError, SessionError
from cordp_common.transport.network import Address
from cordp_server.runner import Runner


def serve_metrics(runner: Runner, address: Address) -> Callable[[], None]:
    """Starts the HTTP endpoint in a thread, and returns the function that stops it."""
    try:
        from prometheus_client import CollectorRegistry, start_http_server
    except ImportError:
        raise ConfigError(
            "--metrics needs prometheus-client: install the extra 'metrics'"
        ) from None
    registry = CollectorRegistry()
    registry.register(_Collector(runner))
    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise SessionError(f"cannot serve metrics on {address}: {error.strerror}") from None

    def stop() -> None:
        server.shutdown()
        server.server_close()

    return stop


class _Collector:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        session = self._runner.session
        current, last = session.round, session.results.get(session.closed)
        for name, meaning, value in (
            ("clients_joined", "Clients that have joined", len(session.registry.entries)),
            ("clients_connected", "Clients connected now", session.gathering.size),
            ("clients_ready", "Answers to the roll call", len(session.gathering.waiting)),
            ("rounds_closed", "Rounds that have closed", session.closed),
            ("uploads", "Uploads in the open round", len(current.receipts) if current else 0),
            ("staged_bytes", "Bytes of uploads in transit", self._runner.staging.size),
            ("responders", "Responders in the last result", len(last.receipts) if last else 0),
            ("dropout_rate", "Share of seats that gave no upload", session.dropouts.rate),
            ("predicted_mse", "Of the last result", last.result.predicted_mse if last else 0),
        ):
            yield GaugeMetricFamily(f"cordp_{name}", meaning, value)
        refusals = CounterMetricFamily("cordp_refusals", "Calls refused", labels=["reason"])
        for reason, count in self._runner.refusals.copy().items():
            refusals.add_metric([reason], count)
        yield refusals
