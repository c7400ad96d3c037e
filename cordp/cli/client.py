"""`cordp client`: one client, contributing one file to every round."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output, rounds, signals
from cordp.cli.data import FileFlags, split_names
from cordp.cli.options import Json, LogFlags, Output, ServerFlags, State, StudyFile, grouped
from cordp.client import agreed
from cordp.kinds import Offer
from cordp_client.client import NetworkClient
from cordp_common import limits
from cordp_common.errors import ConfigError, EmptyRoundError, Reason, RefusedError, SessionError
from cordp_common.transport.messages import Result

if TYPE_CHECKING:
    from cordp_common.transport.messages import Terms


class Weaker(StrEnum):
    zero_out = "zero-out"
    row = "row"


@dataclass(frozen=True)
class LimitFlags:
    max_epsilon: Annotated[
        float, Option(help="The most epsilon to spend; with --state, over all sessions.")
    ] = limits.MAX_EPSILON
    max_delta: Annotated[float, Option(help="The delta at which that holds.")] = limits.MAX_DELTA
    min_colluders: Annotated[int, Option(help="The least collusion a plan must withstand.")] = 0
    random_placement: Annotated[
        bool, Option("--random-placement", help="Trust the server to shuffle the roster honestly.")
    ] = False
    max_dim: Annotated[int, Option(help="The longest vector to accept.")] = limits.MAX_DIM
    max_degree: Annotated[int, Option(help="The most neighbours to accept.")] = limits.MAX_DEGREE
    allow_adjacency: Annotated[
        Weaker | None, Option(help="Accept a plan with this weaker guarantee too.")
    ] = None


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
    state: State = None,
    directory: Output = None,
    as_json: Json = False,
) -> None:
    """Contribute a file to every round of a session: its vector, its rows' mean, or its rows."""
    logs.apply()
    if check:
        _check(study_file, file, as_json)
        return
    if client_id is None:
        raise ConfigError("--id is required")
    from cordp import kinds
    from cordp.client import opt_in
    from cordp_client.client import NetworkClient
    from cordp_client.policy import Limits

    source = kinds.Source(file.check_readable(), file.options(), split_names(file.columns))
    study = kinds.as_study(study_file)
    accepted = Limits(**vars(limit_flags))
    accepted = replace(accepted, allow_adjacency=opt_in(accepted.allow_adjacency, study))
    rounds.prepare_directory(directory)
    ready: list[tuple[kinds.Kind, kinds.Offer]] = []

    async def read_input(terms: "Terms", is_resumed: bool) -> None:
        kind = kinds.for_client(terms, study)
        if not is_resumed:
            rounds.refuse_to_overwrite(directory, is_study=study is not None)
        offer = await asyncio.to_thread(kind.read, source)
        for warning in filter(None, (kind.warning, *offer.warnings)):
            output.warn(warning)
        ready.append((kind, offer))

    async def main() -> None:
        async with NetworkClient(
            server.endpoint(),
            client_id,
            accepted,
            state=state,
            identity=identity,
            members=members,
            vet=read_input,
        ) as connected:
            kind, offer = ready[-1]
            async for result in take_part(connected, offer):
                await asyncio.to_thread(rounds.report_round, result, kind, directory, as_json)

    signals.run(main())


def _check(study_file: Path | None, file: FileFlags, as_json: bool) -> None:
    if study_file is None:
        raise ConfigError("--check needs --study, which says what to read")
    from cordp.cli.study import print_check
    from cordp.study import Study

    study = Study.load(study_file)
    print_check(study.read(file.check_readable(), file.options()), as_json)


async def take_part(client: NetworkClient, offer: Offer) -> AsyncIterator[Result]:
    """Yields the result of each round since the client joined, and warns of any that is gone."""
    membership, last = client.membership, client.terms.plan.rounds
    spent = membership.participant.spent
    closed = membership.status.closed if membership.status and client.terms.live else 0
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
            restore = offer.restore
            yield result if restore is None else replace(result, estimate=restore(result.estimate))
        unreported = number + 1
    if not was_counted:
        raise SessionError("the session ended without counting any upload from this client")


async def _next_result(client: NetworkClient, offer: Offer) -> Result:
    if not client.membership.has_rounds_left:
        return await client.result(client.terms.plan.rounds)
    is_slow = client.terms.plan.sample_rate < 1
    drawn = await asyncio.to_thread(offer.draw) if is_slow else offer.draw()
    return await client.contribute(drawn, offer.layout)


async def _missed(client: NetworkClient, numbers: range) -> list[Result]:
    """The results of these rounds, as far back as the server keeps them."""
    results: list[Result] = []
    for number in reversed(numbers):
        try:
            results.insert(0, await client.result(number))
        except EmptyRoundError:
            output.warn(f"round {number} has no result, because nobody uploaded")
        except RefusedError as refusal:
            if refusal.reason is not Reason.NO_RESULT:
                raise
            which = (
                f"round {number}" if number == numbers[0] else f"rounds {numbers[0]} to {number}"
            )
            output.warn(f"this client missed {which}, and the server no longer has the result")
            break
    return results
