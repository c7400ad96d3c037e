"""`cordp serve`: the server."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from cordp.cli import output, rounds, signals
from cordp.cli.data import Bounds, Columns, bounded_columns
from cordp.cli.options import (
    Estimator,
    Json,
    LogFlags,
    Output,
    PlanFlags,
    State,
    StudyFile,
    grouped,
)
from cordp_common import limits
from cordp_common.errors import ConfigError, StateError
from cordp_common.limits import whole
from cordp_common.transport.network import DEFAULT_ADDRESS, Address, allow_many_connections

if TYPE_CHECKING:
    from cordp.kinds import Kind
    from cordp_server.runner import AnyRunner

_Reports = AsyncGenerator[tuple[int, Callable[[], None]], None]
"""For each round that has something to report, its number and the work of doing so."""


@dataclass(frozen=True)
class ListenFlags:
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Where to bind.")] = DEFAULT_ADDRESS
    tls_cert: Annotated[Path | None, Option(help="The server's PEM certificate chain.")] = None
    tls_key: Annotated[Path | None, Option(help="Its PEM key.")] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow plaintext off loopback.")] = False


@dataclass(frozen=True)
class SessionFlags:
    deadline: Annotated[
        float,
        Option(
            metavar="S",
            help="Seconds from a round's opening to its close; with trustees, from upload t.",
        ),
    ] = limits.DEADLINE
    join_deadline: Annotated[
        float, Option(metavar="S", help="Seconds to wait for all n clients to join.")
    ] = limits.JOIN_DEADLINE
    trustee_deadline: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Go on without a trustee that has not joined, or answered, after S seconds. "
            "Default: wait.",
        ),
    ] = None
    stage_deadline: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Go on without the sites that a study's later stage lacks after S seconds. "
            "Default: wait.",
        ),
    ] = None
    grace: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Close a round once every missing client has been disconnected this long. "
            "Default: 5 with an expected dropout rate, though a study first waits for t uploads; "
            "otherwise wait for the deadline.",
        ),
    ] = None
    keep_results: Annotated[
        int | None,
        Option(
            help="How many rounds' results clients can still fetch. Default: 16; more for rows."
        ),
    ] = None
    max_clients: Annotated[
        int, Option(help="The most clients that may ever join a live session.")
    ] = limits.MAX_CLIENTS
    max_staged_bytes: Annotated[
        int, Option(help="Room for uploads in transit, in memory and on disk.")
    ] = limits.MAX_STAGED_BYTES


@dataclass(frozen=True)
class DeviceFlags:
    every: Annotated[
        str | None,
        Option(
            metavar="LENGTH",
            help="With trustees: each round is a period of the clock, such as 1d, 6h, 90m or 30s.",
        ),
    ] = None
    start: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="When round 1 begins, such as 2027-01-31T06:00+01:00; in UTC without a zone. "
            "Default: when the present period began.",
        ),
    ] = None
    late: Annotated[
        str | None,
        Option(
            metavar="LENGTH",
            help="How long after its end a period still takes uploads. Default: one period.",
        ),
    ] = None
    http: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="With trustees: take devices' uploads over HTTP here."),
    ] = None
    origins: Annotated[
        list[str] | None,
        Option(
            "--origin",
            metavar="URL",
            help="A site whose pages may call --http; repeat it for more. Default: any.",
        ),
    ] = None


@grouped
def serve(
    flags: PlanFlags,
    listening: ListenFlags,
    session: SessionFlags,
    devices: DeviceFlags,
    logs: LogFlags,
    cohort: Annotated[
        Literal["fixed", "live"] | None,
        Option(
            help="One roster, or a roll call before each round. "
            "Default: fixed; live with an expected dropout rate."
        ),
    ] = None,
    estimator: Estimator = None,
    study_file: StudyFile = None,
    bounds: Bounds = None,
    columns: Columns = None,
    members: Annotated[Path | None, Option(help="Admit only the clients in this file.")] = None,
    trustees_file: Annotated[
        Path | None,
        Option("--trustees", metavar="FILE", help="Clients share their noise with these trustees."),
    ] = None,
    inbox: Annotated[
        Path | None,
        Option(metavar="DIR", help="With trustees: post invitation.json here, and count uploads."),
    ] = None,
    state: State = None,
    directory: Output = None,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the server for one session, and exit after its last round."""
    from cordp import kinds, server
    from cordp_common.masking.binding import load_trustees
    from cordp_server.host import Listener, hosting

    logs.apply()
    if columns and not bounds:
        raise ConfigError("--columns needs --bounds: a server announces each column with its range")
    if flags.clients is not None:  # before planning, which is slow for millions
        most = whole("max_clients", session.max_clients, 1, limits.MAX_CLIENTS)
        whole("a server's clients", flags.clients, 1, most)
    table, study = bounded_columns(bounds, columns), kinds.as_study(study_file)
    trustees = None if trustees_file is None else load_trustees(trustees_file)
    count = None if trustees is None else len(trustees)
    if study is None:
        plan = flags.plan(dim=len(table) or None, trustees=count)
    else:
        plan = flags.study_plan(study, trustees=count)
    options, kind = server.set_up(
        plan,
        cohort=cohort,
        estimator=estimator,
        columns=table,
        study=study,
        members=members,
        trustees=trustees,
        every=devices.every,
        start=devices.start,
        late=devices.late,
        http=devices.http,
        origins=devices.origins or (),
        **vars(session),
    )
    listener = Listener(
        address=Address.parse(listening.listen),
        tls_cert=listening.tls_cert,
        tls_key=listening.tls_key,
        insecure=listening.insecure,
    )
    metrics_address = None if metrics is None else Address.parse(metrics)
    for warning in filter(None, (options.plan.dropout_warning, kind.warning)):
        output.warn(warning)
    rounds.prepare_directory(directory)
    allow_many_connections()

    async def main() -> None:
        host = hosting(options, listener, state, metrics_address, inbox=inbox, output=directory)
        async with host as (runner, _):
            clock = runner.session.terms.periods
            if not runner.session.opened:
                rounds.refuse_to_overwrite(directory, is_study=study is not None)
            elif (runner.session.is_finished or clock) and rounds.lacks_results(directory):
                runner.rewind()
            if clock and directory:
                history = rounds.history_in(directory, kind, clock)
                history.claim(runner.session.terms.session_id)
            reports = _period_reports if clock else _round_reports
            unsaved = None
            async for number, report in reports(runner, kind, directory, as_json):
                try:
                    await asyncio.to_thread(report)
                except StateError as error:
                    if state is not None:  # a restart writes this result, and goes on
                        raise
                    if number < plan.rounds:
                        output.warn(str(error))
                    unsaved = error
            if unsaved:
                raise unsaved

    signals.run(main())


async def _round_reports(
    runner: "AnyRunner", kind: "Kind", directory: Path | None, as_json: bool
) -> _Reports:
    from cordp import kinds, server

    async with aclosing(server.final_results(runner)) as results:
        async for result, earlier in results:
            unseated = runner.session.unseated.get(result.round, ())
            staged = kinds.after(kind, earlier)
            report = partial(rounds.report_round, result, staged, directory, as_json, unseated)
            yield result.round, report


async def _period_reports(
    runner: "AnyRunner", kind: "Kind", directory: Path | None, as_json: bool
) -> _Reports:
    """What covers all periods is written only for the latest to have closed, so it keeps up."""
    session = runner.session
    assert session.terms.periods is not None
    async with aclosing(runner.closings()) as closings:
        async for number in closings:
            published, is_latest = session.results.get(number), number >= runner.news.closed
            if not (published or is_latest):
                continue
            is_lost = {n: n in session.lost_rounds for n in session.empty_rounds if n <= number}
            if published:
                own = partial(rounds.report_round, published.result, kind, directory, as_json)
                yield number, partial(own, is_lost=is_lost, is_latest=is_latest)
            else:
                clock = session.terms.periods
                yield number, partial(rounds.report_no_result, kind, directory, clock, is_lost)
