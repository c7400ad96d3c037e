"""`cordp client`: one client, contributing one file to every round."""

import asyncio
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import rounds, running
from cordp.cli.data import FileFlags, into_ball, split_names
from cordp.cli.logs import LogFlags
from cordp.cli.options import Json, Output, ServerFlags, State, grouped
from cordp_common import limits
from cordp_common.errors import ConfigError, Reason, RefusedError, SessionError

if TYPE_CHECKING:
    from cordp_client.client import NetworkClient
    from cordp_common.arrays import Floats
    from cordp_common.transport.messages import Result, Terms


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


@grouped
def client(
    client_id: Annotated[str, Option("--id", metavar="NAME", help="Unique in the session.")],
    server: ServerFlags,
    file: FileFlags,
    limit_flags: LimitFlags,
    logs: LogFlags,
    identity: Annotated[Path | None, Option(help="This client's key from `cordp keygen`.")] = None,
    members: Annotated[Path | None, Option(help="Accept only rosters of these clients.")] = None,
    state: State = None,
    directory: Output = None,
    as_json: Json = False,
) -> None:
    """Contribute a file's vector, or the mean of its rows, to every round of a session."""
    from cordp_client.client import NetworkClient
    from cordp_client.policy import Limits

    logs.apply()
    file.check_readable()
    rounds.prepare_directory(directory)
    vectors: list[Floats] = []

    async def read_input(terms: "Terms", is_resumed: bool) -> None:
        if not is_resumed:
            rounds.refuse_to_overwrite(directory)
        vectors.append(await asyncio.to_thread(_vector, file, terms))

    async def main() -> None:
        async with NetworkClient(
            server.endpoint(),
            client_id,
            Limits(**vars(limit_flags)),
            state=state,
            identity=identity,
            members=members,
            vet=read_input,
        ) as connected:
            await _take_part(connected, vectors[-1], directory, as_json)

    running.run(main())


def _vector(file: FileFlags, terms: "Terms") -> "Floats":
    from cordp.inputs.files import client_vector

    allowed = split_names(file.columns)
    for column in terms.columns if allowed else ():
        if column.name.casefold() not in map(str.casefold, allowed or ()):
            raise ConfigError(f"the server asks for {column.name!r}, which --columns leaves out")
    table = file.read(terms.columns)
    if not terms.columns:
        return client_vector(table, terms.plan.dim)
    mean: Floats = into_ball(table.values, terms.columns, terms.plan.clip).mean(axis=0)
    return mean


async def _take_part(
    client: "NetworkClient", vector: "Floats", directory: Path | None, as_json: bool
) -> None:
    last = client.terms.plan.rounds
    # A resumed client reports its latest round again, in case it died before doing so.
    unreported = client.membership.participant.spent
    was_counted = unreported > 0
    while unreported <= last:
        if client.membership.has_rounds_left:
            latest = await client.contribute(vector)
        else:
            latest = await client.result(last)
        for result in [*await _missed(client, unreported or latest.round, latest.round), latest]:
            await asyncio.to_thread(rounds.report_round, result, client.terms, directory, as_json)
            was_counted |= bool(result.counted)
        unreported = latest.round + 1
    if not was_counted:
        raise SessionError("the session ended without counting any upload from this client")


async def _missed(client: "NetworkClient", first: int, stop: int) -> "list[Result]":
    """The results from `first` up to `stop`, as far back as the server keeps them."""
    results: list[Result] = []
    for number in reversed(range(first, stop)):
        try:
            results.insert(0, await client.result(number))
        except RefusedError as refusal:
            if refusal.reason is not Reason.NO_RESULT:
                raise
            break
    return results
