"""The study that the hub is running: one session with trustees, on the classes of `cordp serve`."""

import asyncio
import math
import shutil
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

from cordp import server
from cordp.network.request import Request
from cordp_common.errors import SessionError
from cordp_common.limits import seconds
from cordp_common.masking.identity import Members
from cordp_common.store import Store
from cordp_common.transport import wire
from cordp_common.transport.rpc import hub_pb2
from cordp_server.options import Options
from cordp_server.progress import Phase
from cordp_server.roll_call import named
from cordp_server.room import Room
from cordp_server.runner import TrusteeRunner, now
from cordp_server.staging import Staging
from cordp_server.state import ServerState
from cordp_server.trustee_service import TrusteeService
from cordp_server.trustee_session import TrusteeSession


@dataclass(frozen=True, kw_only=True)
class Deadlines:
    """In seconds. A stage's must leave room for the slowest site's hold."""

    trustee: float
    stage: float

    def __post_init__(self) -> None:
        seconds("trustee_deadline", self.trustee)
        seconds("stage_deadline", self.stage)


class RunningStudy:
    """Opens the session in `directory`, or takes it up again. `on_news` hears of each step."""

    def __init__(
        self,
        request: Request,
        sites: Collection[str],
        absent_trustees: Collection[str],
        directory: Path,
        deadlines: Deadlines,
        room: Room,
        refusals: Counter[str],
        on_news: Callable[[], None],
    ) -> None:
        self.request, self.sites = request, sorted(sites)
        self._directory, self._deadlines = directory, deadlines
        options = session_options(request, sites, deadlines)
        self._store = Store(directory, "server")
        try:
            state = ServerState(self._store, options)
            self._session = TrusteeSession(options, state, now())
        except BaseException:
            self._store.close()
            raise
        self._session.trustees.leave_out(absent_trustees)
        staging = Staging(options.max_staged_bytes, room.staging_files, directory)
        self._runner = TrusteeRunner(self._session, state, staging, room)
        self._runner.refusals = refusals
        self.methods = TrusteeService(self._runner).methods()
        """The calls of `Aggregator`, by name."""
        self._moved_at = time.time()
        self._tasks = [asyncio.create_task(it) for it in (self._watch(on_news), self._runner.run())]

    @property
    def session_id(self) -> bytes:
        return self._session.terms.session_id

    @property
    def stages_closed(self) -> int:
        return self._runner.news.closed

    @property
    def is_over(self) -> bool:
        """Raises what stopped the session, if a restart of the hub could go on with it."""
        if (failure := self._runner.failure) and not self._runner.failure_for_clients:
            raise failure
        return failure is not None or self._runner.news.phase is Phase.OVER

    @property
    def failure(self) -> str:
        return self._runner.failure_for_clients or "no stage has a result"

    @property
    def awaited(self) -> list[str]:
        session = self._session
        if session.phase is not Phase.COLLECTING:
            return session.awaited_trustees
        seated = (name for name in self.sites if session.seats(name, is_trustee=False))
        return [name for name in seated if not session.has_uploaded(name, is_trustee=False)]

    @property
    def lacks_sites(self) -> bool:
        """Whether the first stage is open, and has fewer uploads than the request needs."""
        session = self._session
        is_first = session.phase is Phase.COLLECTING and not session.stages.is_later
        return is_first and len(self.sites) - len(self.awaited) < self.request.min_sites

    @property
    def stalls_at(self) -> float:
        """When to give up a wait that the session's own deadlines cannot end.

        That is one for too few sites or too few trustees, which would hold up every later study.
        """
        if self.lacks_sites:
            return self._moved_at + self._deadlines.stage
        if self._session.phase is Phase.COLLECTING:
            return math.inf
        return self._moved_at + self._deadlines.trustee + self._deadlines.stage

    def stall(self) -> str:
        who = "sites" if self.lacks_sites else "trustees"
        return (
            f"too few {who} took part, and the hub gave up on {named(self.awaited)} in stage "
            f"{self.stages_closed + 1}; ask their owners to look at their nodes' logs"
        )

    def outcome(self) -> hub_pb2.Outcome | None:
        """Each stage's sum, with the sites that it counted. None if no stage has one."""
        session = self._session
        kept = {n: it for n, it in session.results.items() if n <= self.stages_closed}
        if not kept:
            return None
        outcome = hub_pb2.Outcome(terms=wire.terms_to_wire(session.terms))
        for number in range(1, self.request.study.stages + 1):
            stage = outcome.stages.add()
            if number not in kept:
                stage.header.round, stage.header.lost = number, number in session.lost_rounds
                continue
            sites = tuple(name for name in self.sites if session.is_counted(name, number))
            result = replace(kept[number].result, sites=sites)
            header, data = wire.result_to_wire(result, exact=kept[number].sum)
            stage.header.CopyFrom(header)
            stage.data = bytes(data)
        return outcome

    def stop(self, reason: str) -> None:
        """Opens no more rounds, and tells whoever calls why."""
        if self._runner.news.phase is not Phase.OVER:
            self._runner.fail(SessionError(reason), is_final=True)

    async def close(self, *, erase: bool) -> None:
        """Stores what is pending, for a restart; or with `erase`, then deletes the session."""
        for task in self._tasks:
            task.cancel()
        try:
            await self._runner.writer.close()
        finally:
            self._store.close()
        if erase:
            shutil.rmtree(self._directory, ignore_errors=True)  # or else the next start does

    async def _watch(self, on_news: Callable[[], None]) -> None:
        while True:
            await self._runner.progress.wait()
            self._moved_at = time.time()
            on_news()


def session_options(request: Request, sites: Collection[str], deadlines: Deadlines) -> Options:
    """Raises ConfigError for a request that no server could run."""
    network = request.network
    options, _ = server.set_up(
        request.plan(),
        cohort=None,
        estimator=None,
        columns=(),
        study=request.study,
        members=None,
        trustees=network.trustees,
        keep_results=None,
        deadline=deadlines.stage,
        stage_deadline=deadlines.stage,
        trustee_deadline=deadlines.trustee,
    )
    return replace(options, members=Members({name: network.keys[name] for name in sites}))
