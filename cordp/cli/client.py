"""`cordp client`, which contributes one file to a session, and `cordp trustee`."""

import asyncio
import os
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output, rounds, signals
from cordp.cli.data import FileFlags, split_names
from cordp.cli.options import Json, LogFlags, Output, ServerFlags, State, StudyFile, Weaker, grouped
from cordp_common import limits
from cordp_common.errors import (
    ConfigError,
    EmptyRoundError,
    InputError,
    Reason,
    RefusedError,
    SessionError,
    printable,
)
from cordp_common.files import write_whole
from cordp_common.periods import time_text

if TYPE_CHECKING:
    from cordp.kinds import Kind, Offer, Source
    from cordp_client.by_the_clock import ClockMembership
    from cordp_client.client import NetworkClient
    from cordp_client.invited import InvitedClient
    from cordp_client.policy import Limits
    from cordp_client.stages import Staged
    from cordp_common.transport.by_file import Invitation
    from cordp_common.transport.messages import Result, Terms

_STATE_FILES = tuple(
    f"{role}.{ending}"
    for role in ("client", "trustee", "server")
    for ending in ("sqlite", "lock", "settled")
)
_NEVER_COUNTED = "the session ended without counting any upload from this client"
_ALREADY = "; it is the one that was made earlier, and this run's input was not used"


@dataclass(frozen=True)
class LimitFlags:
    max_epsilon: Annotated[
        float, Option(help="The most epsilon; for a client with --state, over all sessions.")
    ] = limits.MAX_EPSILON
    max_delta: Annotated[float, Option(help="The delta at which that holds.")] = limits.MAX_DELTA
    min_colluders: Annotated[
        int,
        Option(
            help="The least collusion a plan must withstand. With --trustees it counts them, "
            "and is by default the most that are fewer than half."
        ),
    ] = 0
    random_placement: Annotated[
        bool, Option("--random-placement", help="Trust the server to shuffle the roster honestly.")
    ] = False
    max_dim: Annotated[int, Option(help="The longest vector to accept.")] = limits.MAX_DIM
    max_degree: Annotated[int, Option(help="The most neighbours to accept.")] = limits.MAX_DEGREE
    allow_adjacency: Annotated[
        Weaker | None, Option(help="Accept a plan with this weaker guarantee too.")
    ] = None

    def limits(self) -> "Limits":
        from cordp_client.policy import Limits

        return Limits(**vars(self))


@grouped
def client(
    server: ServerFlags,
    file: FileFlags,
    limit_flags: LimitFlags,
    logs: LogFlags,
    client_id: Annotated[
        str | None, Option("--id", metavar="NAME", help="Unique in the session. Required.")
    ] = None,
    study_file: StudyFile = None,
    check: Annotated[
        bool, Option("--check", help="With --study: show what is read, and contact no server.")
    ] = False,
    identity: Annotated[Path | None, Option(help="This client's key from `cordp keygen`.")] = None,
    members: Annotated[Path | None, Option(help="Accept only rosters of these clients.")] = None,
    trustees: Annotated[
        Path | None, Option(metavar="FILE", help="Accept only a session with these trustees.")
    ] = None,
    no_wait: Annotated[
        bool, Option("--no-wait", help="With --trustees: upload for the open round, and exit.")
    ] = False,
    invitation: Annotated[
        Path | None, Option(metavar="FILE", help="Answer this invitation, and do not connect.")
    ] = None,
    write: Annotated[
        Path | None, Option(metavar="FILE", help="With --invitation: write the upload here.")
    ] = None,
    state: State = None,
    directory: Output = None,
    as_json: Json = False,
) -> None:
    """Contribute a file to every round of a session: its vector, its rows' mean, or its rows."""
    logs.apply()
    if check:
        _check(study_file, file, client_id, as_json)
        return
    if client_id is None:
        raise ConfigError("--id is required")
    _check_leaving_early(no_wait, invitation, write, trustees, state, directory)
    from cordp import kinds
    from cordp.client import opt_in

    source = kinds.Source(file.check_readable(), file.options(), split_names(file.columns))
    study, accepted = kinds.as_study(study_file), limit_flags.limits()
    accepted = replace(accepted, allow_adjacency=opt_in(accepted.allow_adjacency, study))

    def read_input(terms: "Terms") -> tuple["Kind", "Offer"]:
        kind = kinds.for_client(terms, study, site=client_id, allowed=accepted.allow_adjacency)
        offer = kind.read(source)
        for warning in filter(None, (kind.warning, *offer.warnings)):
            output.warn(warning)
        return kind, offer

    if invitation and write and trustees and state:
        from cordp_client.invited import InvitedClient
        from cordp_common.transport.by_file import Invitation

        _check_destination(write, state, [source.path, study_file, identity, trustees, invitation])
        invited = Invitation.read(invitation)
        with InvitedClient(
            invited, client_id, accepted, trustees=trustees, state=state, identity=identity
        ) as by_file:
            _write_upload(by_file, invited, read_input(invited.terms)[1], write, as_json)
        return
    if not no_wait:
        rounds.prepare_directory(directory)
    ready: list[tuple[Kind, Offer]] = []

    async def vet(terms: "Terms", is_resumed: bool) -> "Staged | None":
        if not (is_resumed or no_wait):
            rounds.refuse_to_overwrite(directory, is_study=study is not None)
        ready.append(await asyncio.to_thread(read_input, terms))
        return ready[-1][1].draw_after

    async def main() -> None:
        from cordp_client.client import NetworkClient

        async with NetworkClient(
            server.endpoint(),
            client_id,
            accepted,
            state=state,
            identity=identity,
            members=members,
            trustees=trustees,
            vet=vet,
        ) as connected:
            if no_wait:
                await _submit(connected, ready[-1][1], server.retry_for, as_json)
            elif connected.terms.periods is not None:
                await _stay(connected, *ready[-1], source, directory, as_json)
            else:
                await _report_rounds(connected, *ready[-1], directory, as_json)

    signals.run(main())


@grouped
def trustee(
    server: ServerFlags,
    limit_flags: LimitFlags,
    logs: LogFlags,
    trustee_id: Annotated[
        str, Option("--id", metavar="NAME", help="This trustee's name in the trustees file.")
    ],
    identity: Annotated[Path, Option(metavar="FILE", help="Its key from `cordp keygen`.")],
    trustees: Annotated[Path, Option(metavar="FILE", help="Every trustee's line from keygen.")],
    state: Annotated[
        Path, Option(metavar="DIR", help="Keep the key and answers here. Never copy or restore it.")
    ],
) -> None:
    """Be a trustee of one session: cancel the noise of those who uploaded, once in each round."""
    logs.apply()
    from cordp_client.trustee_client import NetworkTrustee

    async def main() -> None:
        async with NetworkTrustee(
            server.endpoint(),
            trustee_id,
            limit_flags.limits(),
            identity=identity,
            trustees=trustees,
            state=state,
        ) as joined:
            await joined.run()

    signals.run(main())


def _check(study_file: Path | None, file: FileFlags, site: str | None, as_json: bool) -> None:
    if study_file is None:
        raise ConfigError("--check needs --study, which says what to read")
    from cordp.cli.study import print_check
    from cordp.study import Study

    study = Study.load(study_file)
    print_check(study.read(file.check_readable(), file.options(), site=site), as_json)


def _check_leaving_early(
    no_wait: bool,
    invitation: Path | None,
    write: Path | None,
    trustees: Path | None,
    state: Path | None,
    directory: Path | None,
) -> None:
    """Checks the flags of a client that does not stay for the result."""
    if (invitation is None) != (write is None):
        raise ConfigError("--invitation and --write go together")
    if not (flag := "--write" if write else "--no-wait" if no_wait else None):
        return
    if state is None:
        raise ConfigError(f"{flag} needs --state, which remembers that the round is spent")
    if trustees is None:
        raise ConfigError(f"{flag} needs --trustees: without them, a client stays for its round")
    if directory is not None:
        output.warn(f"with {flag} this client gets no result, so nothing is written to --output")


def _check_destination(write: Path, state: Path, inputs: list[Path | None]) -> None:
    if write.is_dir():
        raise ConfigError(f"--write needs the name of a file, but {write} is a directory")
    if write.is_symlink() or (write.exists() and not write.is_file()):
        raise ConfigError(f"--write would replace {write}, which is a link or a special file")
    # By name, because a first run has yet to make its state's files.
    is_in_state = os.path.realpath(write.parent) == os.path.realpath(state)
    is_state = is_in_state and write.name.lower().startswith(_STATE_FILES)
    is_input = write.exists() and any(it and it.exists() and write.samefile(it) for it in inputs)
    if is_state or is_input:
        raise ConfigError(f"--write would overwrite {write}, which this client needs")


def _write_upload(
    client: "InvitedClient", invitation: "Invitation", offer: "Offer", path: Path, as_json: bool
) -> None:
    from cordp.kinds.alignment import aligned
    from cordp_common.transport.wire import names_to_wire

    number, plan = invitation.round, invitation.terms.plan
    if offer.names and invitation.names not in ((), tuple(names_to_wire(offer.names).names)):
        offer = aligned(offer, invitation.names)
    already = client.has_uploaded
    upload = client.upload(offer.draw_after or offer.draw(), offer.names)
    with signals.saving():
        write_whole(path, upload.to_json())
    if as_json:
        written = {"file": str(path), "already": already}
        output.print_json({"round": number, "rounds": plan.rounds} | written)
        return
    line = printable(f"round {number} of {plan.rounds}: wrote {path}, for the server's inbox")
    output.print_line(line + _ALREADY if already else line)


async def _submit(client: "NetworkClient", offer: "Offer", patience: float, as_json: bool) -> None:
    from cordp.client import agreed

    offer, last = await agreed(client, offer), client.terms.plan.rounds
    data = offer.draw_after or offer.draw()
    number, already = await client.submit(data, offer.layout, patience=patience)
    outcome: dict[str, object] = {"round": number, "rounds": last}
    name = f"round {number} of {last}"
    if (periods := client.terms.periods) is not None:
        start, end = map(time_text, periods.span(number))
        outcome["period"] = {"start": start, "end": end}
        name += f" ({start} to {end})"
    if as_json:
        output.print_json(outcome | {"stored": True, "already": already})
        return
    line = f"{name}: the server has stored this client's upload"
    output.print_line(line + _ALREADY if already else line)


async def _report_rounds(
    client: "NetworkClient", kind: "Kind", offer: "Offer", directory: Path | None, as_json: bool
) -> None:
    """Reports every round; or for a study in stages, the one result that they all lead to."""
    if offer.draw_after is None:
        async for result in take_part(client, offer):
            await asyncio.to_thread(rounds.report_round, result, kind, directory, as_json)
        return
    from cordp.kinds import after

    *earlier, last = await client.contribute_in_stages(offer.draw_after)
    await asyncio.to_thread(rounds.report_round, last, after(kind, earlier), directory, as_json)


async def take_part(client: "NetworkClient", offer: "Offer") -> AsyncIterator["Result"]:
    """Yields the result of each round since the client joined, and warns of any that is gone."""
    from cordp.client import agreed

    membership, last = client.membership, client.terms.plan.rounds
    spent = membership.participant.spent
    may_come_late = client.terms.live or client.terms.plan.trustees
    closed = membership.progress.closed if may_come_late else 0
    # A resumed client reports its latest round again, in case it died before doing so.
    unreported, was_counted = spent or min(closed + 1, last), spent > 0
    offer = await agreed(client, offer)
    while unreported <= last:
        try:
            latest = [await _next_result(client, offer)]
            number = latest[0].round
        except EmptyRoundError as empty:
            latest, number = [], empty.round
        for result in await _missed(client, range(unreported, number + 1 - len(latest))) + latest:
            was_counted |= bool(result.counted)
            yield _restored(result, offer)
        unreported = number + 1
    if not was_counted:
        raise SessionError(_NEVER_COUNTED)


def _restored(result: "Result", offer: "Offer") -> "Result":
    restore = offer.restore
    return result if restore is None else replace(result, estimate=restore(result.estimate))


async def _stay(
    client: "NetworkClient",
    kind: "Kind",
    offer: "Offer",
    source: "Source",
    directory: Path | None,
    as_json: bool,
) -> None:
    """By the clock: uploads in each period, and meanwhile reports the results as they come."""
    from cordp_client.by_the_clock import ClockMembership

    membership, last = client.membership, client.terms.plan.rounds
    assert isinstance(membership, ClockMembership)
    spent, progress = membership.participant.spent, membership.progress
    first = min(spent, progress.closed + 1) if spent else max(1, min(membership.present, last))

    async def report() -> None:
        unreported, was_counted = first, spent > 0
        while unreported <= last:
            newest = max(unreported, progress.closed)
            for result in await _missed(client, range(unreported, newest + 1)):
                was_counted |= bool(result.counted)
                shown = _restored(result, offer)
                await asyncio.to_thread(rounds.report_round, shown, kind, directory, as_json)
            unreported = newest + 1
        if not was_counted:
            raise SessionError(_NEVER_COUNTED)

    upload = _upload_each_period(client, membership, kind, offer, source)
    tasks = [asyncio.create_task(upload), asyncio.create_task(report())]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _upload_each_period(
    client: "NetworkClient",
    membership: "ClockMembership",
    kind: "Kind",
    offer: "Offer",
    source: "Source",
) -> None:
    """The file is read as each period begins, so that no period gets an earlier one's data."""
    from cordp.client import agreed

    plan, number = client.terms.plan, membership.present
    is_pipe = not source.path.is_file()  # which can be read only once
    await membership.catch_up(number)
    is_stale, number = number < 1, max(1, number)
    while number <= plan.rounds:
        await membership.begun(number)
        await membership.catch_up(number)
        if not membership.has_rounds_left:
            break
        try:
            if is_stale and not is_pipe:
                offer = await asyncio.to_thread(kind.read, source)
                for warning in offer.warnings:
                    output.warn(warning)
            offer = await agreed(client, offer)
            drawn = await asyncio.to_thread(offer.draw)
            if (number := membership.present) <= plan.rounds:
                number, _ = await client.submit(drawn, offer.layout)
        except InputError as error:
            output.warn(f"round {number} gets no upload from this client: {error}")
        except RefusedError as refusal:
            if refusal.reason not in (Reason.LATE, Reason.FULL):
                raise
            output.warn(str(refusal))
        is_stale, number = True, number + 1
    if number <= plan.rounds and membership.participant.spent < plan.rounds:
        output.warn(
            f"this client has uploaded in {plan.max_participations} round(s), which is the most "
            "that the budget allows; it stays only for the results"
        )


async def _next_result(client: "NetworkClient", offer: "Offer") -> "Result":
    if not client.membership.has_rounds_left:
        return await client.result(client.terms.plan.rounds)
    is_slow = client.terms.plan.sample_rate < 1
    drawn = await asyncio.to_thread(offer.draw) if is_slow else offer.draw()
    return await client.contribute(drawn, offer.layout)


async def _missed(client: "NetworkClient", numbers: range) -> list["Result"]:
    """The results of these rounds, as far back as the server keeps them."""
    results: list[Result] = []
    for number in reversed(numbers):
        try:
            results.insert(0, await client.result(number))
        except EmptyRoundError as empty:
            cause = "it lacks a trustee's answer" if empty.lost else "nobody uploaded"
            output.warn(f"round {number} has no result, because {cause}")
        except RefusedError as refusal:
            if refusal.reason is not Reason.NO_RESULT:
                raise
            which = (
                f"round {number}" if number == numbers[0] else f"rounds {numbers[0]} to {number}"
            )
            output.warn(f"this client missed {which}, and the server no longer has the result")
            break
    return results
