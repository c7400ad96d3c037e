"""`cordp hub`: a network's server."""

from pathlib import Path
from typing import Annotated

from typer import Option

from cordp.cli import output, signals
from cordp.cli.network import NetworkPath
from cordp.cli.options import LogFlags, grouped
from cordp.network import STAGE_DEADLINE, TRUSTEE_DEADLINE
from cordp_common.errors import ConfigError
from cordp_common.transport.network import Address


@grouped
def hub(
    path: NetworkPath,
    state: Annotated[
        Path,
        Option(metavar="DIR", help="Keep the requests, their results and the open study here."),
    ],
    logs: LogFlags,
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where to bind. Default: the file's hub.")
    ] = None,
    tls_cert: Annotated[Path | None, Option(help="The hub's PEM certificate chain.")] = None,
    tls_key: Annotated[Path | None, Option(help="Its PEM key.")] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow plaintext, behind a proxy that speaks TLS.")
    ] = False,
    trustee_deadline: Annotated[
        float,
        Option(metavar="S", help="Go on without a trustee that has not answered after S seconds."),
    ] = TRUSTEE_DEADLINE,
    stage_deadline: Annotated[
        float,
        Option(metavar="S", help="Go on without the sites that a stage lacks after S seconds."),
    ] = STAGE_DEADLINE,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")
    ] = None,
) -> None:
    """Run a network's hub: queue analysts' studies, run each, and keep the results."""
    from cordp.network.file import NetworkFile
    from cordp.network.hub import serving
    from cordp_server.host import Listener

    logs.apply()
    network = NetworkFile.load(path)
    address = network.hub if listen is None else Address.parse(listen)
    if network.tls and tls_cert is None and not insecure:
        raise ConfigError(
            "the network file says that the hub uses TLS: pass --tls-cert and --tls-key, or "
            "--insecure behind a proxy that speaks TLS"
        )
    if tls_cert is not None and not network.tls:
        output.warn(
            "the network file has neither ca nor tls = true, so its parties will not use TLS"
        )
    listener = Listener(address=address, tls_cert=tls_cert, tls_key=tls_key, insecure=insecure)
    host = serving(
        network,
        state,
        listener,
        trustee_deadline=trustee_deadline,
        stage_deadline=stage_deadline,
        metrics=None if metrics is None else Address.parse(metrics),
    )

    async def main() -> None:
        async with host as (running, _):
            await running.run()

    signals.run(main())
