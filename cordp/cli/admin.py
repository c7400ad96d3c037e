"""Small commands around a deployment: `keygen`, `certs`, `budget` and `health`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output, signals
from cordp.cli.options import Json, ServerFlags, grouped
from cordp_common import limits
from cordp_common.errors import ConfigError, SessionError, printable
from cordp_common.files import write_whole
from cordp_common.limits import number, whole
from cordp_common.transport.network import SERVICE_NAME

if TYPE_CHECKING:
    from cordp_client.endpoint import Endpoint

_HEALTH_SECONDS = 5


def keygen(
    client_id: Annotated[str, Option("--id", metavar="NAME", help="The client's id.")],
    path: Annotated[Path, Option("--output", metavar="FILE", help="Where to put the key.")] = Path(
        "identity.pem"
    ),
) -> None:
    """Make a client identity, and print its line for the members file."""
    from cordp_common.masking.identity import Identity

    if fault := limits.id_fault(client_id):
        raise ConfigError(fault)
    _refuse_existing(path)
    identity = Identity()
    output.results_also_go_to(None)
    with signals.saving():
        write_whole(path, identity.to_pem(), secret=True)
        try:
            output.print_utf8(identity.member_line(client_id))
        except SessionError:
            path.unlink()  # nobody has seen its line, and it would block another try
            raise


def certs(
    hosts: Annotated[
        list[str] | None,
        Option("--host", help="A name or IP address that clients dial; repeat it for more."),
    ] = None,
    directory: Annotated[
        Path, Option("--output", metavar="DIR", help="Where to put the three files.")
    ] = Path("certs"),
    days: Annotated[int, Option(help="How long the certificates last.")] = 825,
) -> None:
    """Make a private CA and a server certificate. Without --host it is for loopback."""
    from cordp_common.transport.tls import issue

    authority, certificate, key = (directory / n for n in ("ca.pem", "server.pem", "server.key"))
    _refuse_existing(authority, certificate, key)
    issued = issue(hosts or ["localhost", "127.0.0.1", "::1"], whole("days", days, 1, 36500))
    with signals.saving():
        write_whole(key, issued.key, secret=True)
        write_whole(certificate, issued.certificate)
        write_whole(authority, issued.authority)
    print(printable(f"server:  --tls-cert {certificate} --tls-key {key}"))
    print(printable(f"clients: --ca {authority}"))


def budget(
    state: Annotated[Path, Option(metavar="DIR", help="A client's state directory.")],
    delta: Annotated[float, Option(help="The delta to state epsilon at.")] = limits.MAX_DELTA,
    as_json: Json = False,
) -> None:
    """Show the privacy that a client has spent, over all its sessions."""
    from cordp_client.state import ClientState
    from cordp_common.planning.budget import DELTA_RANGE, UNITS

    number("delta", delta, *DELTA_RANGE)
    ledger = ClientState(state, read_only=True)
    ledger.close()
    total, unit = ledger.spending.epsilon(delta), ledger.unit
    if total == math.inf:
        raise ConfigError(f"random placement has already used more than --delta {delta:g}")
    sessions = [
        {
            "started": record.started,
            "id": record.client_id,
            "rounds_spent": record.rounds_spent,
            "rounds": record.rounds,
            "max_colluders": record.max_colluders,
            "adjacency": record.adjacency,
            "sample_rate": record.sample_rate,
            "epsilon": record.cost(record.rounds_spent, unit).epsilon(delta),
            "agreed_epsilon": record.epsilon,
            "agreed_delta": record.delta,
        }
        for record in sorted(ledger.sessions.values(), key=lambda record: record.started)
    ]
    is_assumed = ledger.spending.assumes_fixed_settings
    if as_json:
        summary = {"epsilon": total, "delta": delta, "unit": unit, "sessions": sessions}
        output.print_json(summary | {"assumes_fixed_settings": is_assumed})
        return
    print(f"Spent: epsilon {total:.4g} at delta {delta:g}, for {UNITS[unit]}")
    if is_assumed:
        print(
            "With sampled rows, this total assumes that no session's settings were chosen from "
            "earlier results."
        )
    header = ("started", "id", "rounds spent", "of", "colluders", "adjacency", "sample rate")
    output.print_table(
        f"Sessions, each with what it spent at delta {delta:g}, and the budget that was agreed",
        (*header, "epsilon", "agreed epsilon", "agreed delta"),
        (list(session.values()) for session in sessions),
    )


@grouped
def health(server: ServerFlags) -> None:
    """Ask a server's gRPC health service once. Exit 0 if it is serving."""
    signals.run(_check_health(server.endpoint()))
    print("serving")


async def _check_health(endpoint: "Endpoint") -> None:
    import grpc
    from grpc_health.v1 import health_pb2, health_pb2_grpc

    from cordp_client.endpoint import Interrupted

    # Connecting then times out before the call does, with a more exact cause.
    endpoint = replace(endpoint, retry_for=_HEALTH_SECONDS - 0.5)
    request = health_pb2.HealthCheckRequest(service=SERVICE_NAME)
    statuses = health_pb2.HealthCheckResponse.ServingStatus
    async with endpoint.open_channel() as channel:
        stub = health_pb2_grpc.HealthStub(channel)
        try:
            reply = await stub.Check(request, timeout=_HEALTH_SECONDS)
        except grpc.RpcError as error:
            cause = endpoint.translate(error)
            if error.code() is grpc.StatusCode.NOT_FOUND:
                cause = SessionError(f"it has no service {SERVICE_NAME}")
            if isinstance(cause, Interrupted):
                await endpoint.check_plaintext(cause)
            raise SessionError(f"{endpoint.address} is not serving: {cause}") from None
    if reply.status != statuses.Value("SERVING"):
        name = statuses.Name(reply.status) if reply.status in statuses.values() else reply.status
        raise SessionError(f"{endpoint.address} is not serving: its status is {name}")


def _refuse_existing(*paths: Path) -> None:
    for path in paths:
        if path.exists() or path.is_symlink():
            raise ConfigError(f"{path} exists, and keys are never overwritten")
