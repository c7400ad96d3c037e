"""`cordp serve`: the server."""

import asyncio
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from cordp.cli import output, rounds, running
from cordp.cli.data import Bounds, Columns, bounded_columns
from cordp.cli.logs import LogFlags
from cordp.cli.options import Estimator, Json, Output, PlanFlags, State, grouped
from cordp_common import limits
from cordp_common.errors import ConfigError
from cordp_common.transport.network import DEFAULT_ADDRESS, Address, allow_many_connections


class Cohort(StrEnum):
    fixed = "fixed"
    live = "live"


@dataclass(frozen=True)
class ListenFlags:
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Where to bind.")] = DEFAULT_ADDRESS
    tls_cert: Annotated[Path | None, Option(help="The server's PEM certificate chain.")] = None
    tls_key: Annotated[Path | None, Option(help="Its PEM key.")] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow plaintext off loopback.")] = False


@dataclass(frozen=True)
class SessionFlags:
    deadline: Annotated[
        float, Option(metavar="S", help="Seconds from a round's opening to its close.")
    ] = limits.DEADLINE
    join_deadline: Annotated[
        float, Option(metavar="S", help="Seconds to wait for all n clients to join.")
    ] = limits.JOIN_DEADLINE
    keep_results: Annotated[
        int, Option(help="How many rounds' results clients can still fetch.")
    ] = limits.KEEP_RESULTS
    max_clients: Annotated[
        int, Option(help="The most clients that may ever join a live session.")
    ] = limits.MAX_CLIENTS
    max_staged_bytes: Annotated[
        int, Option(help="Room for uploads in transit, in memory and on disk.")
    ] = limits.MAX_STAGED_BYTES


@grouped
def serve(
    flags: PlanFlags,
    listening: ListenFlags,
    session: SessionFlags,
    logs: LogFlags,
    cohort: Annotated[
        Cohort, Option(help="One roster, or each round the clients then connected.")
    ] = Cohort.fixed,
    estimator: Estimator = None,
    bounds: Bounds = None,
    columns: Columns = None,
    members: Annotated[Path | None, Option(help="Admit only the clients in this file.")] = None,
    state: State = None,
    directory: Output = None,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the server for one session, and exit after its last round."""
    from cordp_common.masking.identity import Members
    from cordp_server.decoder import choose_estimator
    from cordp_server.host import hosting
    from cordp_server.listener import Listener
    from cordp_server.options import Options

    logs.apply()
    if columns and not bounds:
        raise ConfigError("--columns needs --bounds: a server announces each column with its range")
    table = bounded_columns(bounds, columns)
    options = Options(
        plan=flags.plan(dim=len(table) or None),
        estimator=choose_estimator(estimator, table),
        live=cohort is Cohort.live,
        columns=table,
        members=None if members is None else Members.load(members),
        **vars(session),
    )
    listener = Listener(
        address=Address.parse(listening.listen),
        tls_cert=listening.tls_cert,
        tls_key=listening.tls_key,
        insecure=listening.insecure,
    )
    metrics_address = None if metrics is None else Address.parse(metrics)
    if options.plan.dropout_warning:
        output.warn(options.plan.dropout_warning)
    rounds.prepare_directory(directory)
    allow_many_connections()

    async def main() -> None:
        async with hosting(options, listener, state, metrics_address) as (runner, _):
            if not runner.session.opened:
                rounds.refuse_to_overwrite(directory)
            async for result in runner.results():
                terms = runner.session.terms
                await asyncio.to_thread(rounds.report_round, result, terms, directory, as_json)

    running.run(main())
