"""`cordp client`: one client, contributing one file to every round."""

import asyncio
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output, rounds, running
from cordp.cli.data import FileFlags, split_names
from cordp.cli.logs import LogFlags
from cordp.cli.options import Json, Output, ServerFlags, State, StudyFile, grouped
from cordp_common import limits
from cordp_common.errors import ConfigError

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
    from cordp.cli.taking_part import take_part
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

    running.run(main())


def _check(study_file: Path | None, file: FileFlags, as_json: bool) -> None:
    if study_file is None:
        raise ConfigError("--check needs --study, which says what to read")
    from cordp.cli.study import print_check
    from cordp.study import Study

    study = Study.load(study_file)
    print_check(study.read(file.check_readable(), file.options()), as_json)
