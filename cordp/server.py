"""`cordp.Server`: the network server, for every kind of data."""

import asyncio
import logging
import os
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from cordp import kinds
from cordp.inputs.flattening import flatten
from cordp_common import forking, limits, periods
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.eventloop import is_long
from cordp_common.files import PathLike
from cordp_common.masking.binding import load_trustees
from cordp_common.masking.identity import Members
from cordp_common.periods import Periods, parse_duration, parse_time
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.network import DEFAULT_ADDRESS, Address
from cordp_common.transport.schema import Column, Layout
from cordp_server.host import Listener, hosting
from cordp_server.options import Options, parse_origin
from cordp_server.runner import AnyRunner
from cordp_server.tally import choose_estimator

if TYPE_CHECKING:
    from cordp.study import Study

log = logging.getLogger("cordp.server")

_KEPT_STEP_BYTES = 256 * 2**20


class Server:
    """Serves one session over gRPC, from the moment that its `async with` block is entered.

    Read the results from `rounds()`. Leaving the block after the last round waits briefly for
    clients to fetch their result.

    Args:
        plan: The budget, the number of clients and the noise, from `cordp.plan` or `Study.plan`.
        listen: HOST:PORT to bind. With port 0 the system picks one, and `address` gives it.
        deadline: Seconds from a round's opening to its close. With trustees, they run from the
            upload that brings the round to the plan's `min_responders`.
        join_deadline: Seconds to wait for all the plan's clients to join. Not for trustees.
        trustee_deadline: Seconds to wait for a trustee to join, or to answer. After that, later
            rounds go on without it, with more noise, until it returns; a round that lacks its
            answer has no result. By default, or if no more than `max_colluders` would remain, the
            session waits without limit.
        stage_deadline: Seconds after which a later stage of a study goes on without its missing
            sites, which then stay out. By default it waits without limit.
        estimator: "optimal" shrinks the mean for the worst case, "adaptive" by the data, and
            "unbiased" not at all. The default is "optimal", but "unbiased" for tables and rows.
        cohort: "fixed" seats the same clients in every round, and "live" holds a roll call before
            each. The default is "live" if the plan expects a dropout rate. Not with trustees.
        grace: Closes a round once every missing client has been disconnected for this many
            seconds. The default is 5 if the plan expects a dropout rate, though a study first
            waits for `min_responders`; otherwise the round waits for its deadline. Not with
            trustees.
        bounds: For a table, each column's name with its public (low, high). An estimate is then a
            dict by column.
        like: For a model, any value with the structure that clients contribute, such as a state
            dict. An estimate then has that structure.
        buffers: Names or patterns of the arrays in `like` that are left out of the average.
        study: A `cordp.Study`, or the path of its file. A result then has `statistics`.
        state: A directory in which to keep the session, so that a restart can resume it.
        members: The path of a members file. Only the clients in it may take part.
        trustees: The path of a trustees file, for a plan made with as many `trustees`.
        inbox: With trustees, a directory in which the server writes `invitation.json` and counts
            the upload files that appear.
        every: With trustees, makes round k the k-th period of the clock: a timedelta, or a text
            such as "1d", "6h", "90m" or "30s". A result then has its `period`.
        start: When round 1 begins: a datetime or ISO 8601 text, in UTC unless it has a zone. The
            default is the beginning of the present period, or the start that `state` holds.
        late: How long after its end a period still takes uploads. The default is one period.
        http: With trustees, HOST:PORT on which to take devices' uploads over HTTP, with the same
            TLS settings. `http_address` gives it as bound.
        origins: The origins of the pages that may call `http`. By default any may.
        tls_cert: The path of the server's PEM certificate chain.
        tls_key: The path of that certificate's PEM key.
        insecure: Allows plaintext on an address that is not loopback.
        keep_results: How many rounds' results clients can still fetch. The default is 16, and more
            for rows. All the stages of a study are kept.
        max_clients: The most clients that may ever join a live session.
        max_staged_bytes: Room for uploads in transit, in memory and on disk together.
        metrics: HOST:PORT on which to serve Prometheus metrics.

    Raises:
        ConfigError: A setting is impossible, or contradicts the plan.
        StateError: On entry, `state` is locked, damaged or of a session with other settings.
        SessionError: On entry, the address cannot be bound.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        listen: str = DEFAULT_ADDRESS,
        deadline: float = limits.DEADLINE,
        join_deadline: float = limits.JOIN_DEADLINE,
        trustee_deadline: float | None = None,
        stage_deadline: float | None = None,
        estimator: Estimator | None = None,
        cohort: Literal["fixed", "live"] | None = None,
        grace: float | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        like: Any = None,
        buffers: Sequence[str] = (),
        study: "Study | PathLike | None" = None,
        state: PathLike | None = None,
        members: PathLike | None = None,
        trustees: PathLike | None = None,
        inbox: PathLike | None = None,
        every: str | timedelta | None = None,
        start: str | datetime | None = None,
        late: str | timedelta | None = None,
        http: str | None = None,
        origins: Sequence[str] = (),
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        insecure: bool = False,
        keep_results: int | None = None,
        max_clients: int = limits.MAX_CLIENTS,
        max_staged_bytes: int = limits.MAX_STAGED_BYTES,
        metrics: str | None = None,
    ) -> None:
        self._like = None if like is None else flatten(like, buffers=buffers)
        if self._like is not None and (size := self._like.vector.size) != plan.dim:
            raise ConfigError(f"`like` has {size} values, but the plan's dim is {plan.dim}")
        self._options, self._kind = set_up(
            plan,
            deadline=deadline,
            join_deadline=join_deadline,
            trustee_deadline=trustee_deadline,
            stage_deadline=stage_deadline,
            grace=grace,
            estimator=estimator,
            cohort=cohort,
            columns=() if bounds is None else _as_columns(bounds),
            layout=None if self._like is None else self._like.layout,
            study=kinds.as_study(study),
            members=members,
            trustees=None if trustees is None else load_trustees(trustees),
            every=every,
            start=start,
            late=late,
            http=http,
            origins=origins,
            keep_results=keep_results,
            max_clients=max_clients,
            max_staged_bytes=max_staged_bytes,
        )
        if self._kind.warning:
            log.warning("%s", self._kind.warning)
        listener = Listener(
            address=Address.parse(listen), tls_cert=tls_cert, tls_key=tls_key, insecure=insecure
        )
        metrics_address = None if metrics is None else Address.parse(metrics)
        self._hosting = hosting(self._options, listener, state, metrics_address, inbox=inbox)
        self._running: tuple[AnyRunner, Address] | None = None
        self._owner = os.getpid()

    async def __aenter__(self) -> Self:
        if self._running is not None:
            raise ConfigError("a server runs once; make a new one, with `state` to resume")
        self._owner = os.getpid()
        self._running = await self._hosting.__aenter__()
        return self

    async def __aexit__(self, *exception: Any) -> None:
        forking.end_child_of(self._owner)
        await self._hosting.__aexit__(*exception)

    @property
    def address(self) -> str:
        """HOST:PORT as bound, so with the real port if 0 was asked for."""
        return str(self._started()[1])

    @property
    def http_address(self) -> str | None:
        """As `address`, for `http`. None without it."""
        address = self._started()[0].http_address
        return None if address is None else str(address)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of an estimate, in order, if clients without bounds named theirs."""
        return self._started()[0].session.names

    async def rounds(self) -> AsyncIterator[Result]:
        """Yields each round's result; for a study in stages, one result after the last stage.

        A round with no result is passed over. Raises SessionError if the session cannot go on.
        """
        async with aclosing(final_results(self._started()[0])) as results:
            async for result, earlier in results:
                # A study's intervals are slow however short its vector is.
                if self._options.study or is_long(result.estimate.nbytes):
                    yield await asyncio.to_thread(self._answer, result, earlier)
                else:
                    yield self._answer(result, earlier)

    def _answer(self, result: Result, earlier: Sequence[Result]) -> Result:
        if self._like is not None:
            return replace(result, estimate=self._like.restore(result.estimate))
        kind = kinds.after(self._kind, earlier)
        return kind.answer(replace(result, estimate=result.estimate.copy()))

    def _started(self) -> tuple[AnyRunner, Address]:
        if self._running is None:
            raise ConfigError("the server is not running: use it in an `async with` block")
        return self._running


async def final_results(runner: AnyRunner) -> AsyncGenerator[tuple[Result, list[Result]], None]:
    """Each result that a user is given, with those of the stages that led to it.

    That is every round's, alone. A study in stages gives one, once its last stage has closed: the
    latest that there is. A stage with no result leaves a gap, and each result names its `sites`.
    """
    stages, kept = runner.session.options.stages, runner.session.results
    async with aclosing(runner.closings()) as closings:
        async for number in closings:
            if stages == 1 and number in kept:
                yield kept[number].result, []
            elif number == stages > 1 and kept:
                *earlier, latest = (kept[stage].result for stage in sorted(kept))
                yield latest, earlier


def _as_columns(bounds: Mapping[str, tuple[float, float]]) -> tuple[Column, ...]:
    from cordp.inputs.bounds import as_columns  # the readers load only for a table

    return as_columns(bounds)


def set_up(
    plan: Plan,
    *,
    cohort: str | None,
    estimator: str | None,
    columns: Sequence[Column],
    study: "Study | None",
    members: PathLike | None,
    trustees: Members | None,
    keep_results: int | None,
    layout: Layout | None = None,
    every: str | timedelta | None = None,
    start: str | datetime | None = None,
    late: str | timedelta | None = None,
    origins: Sequence[str] = (),
    **settings: Any,
) -> tuple[Options, kinds.Kind]:
    """The server's options and the kind of its data. `settings` go to `Options` as they are."""
    if cohort not in (None, "fixed", "live"):
        raise ConfigError(f"cohort must be 'fixed' or 'live', not {cohort!r}")
    if study is not None and (layout is not None or estimator not in (None, "unbiased")):
        raise ConfigError("a study takes no `like`, and only the unbiased estimator")
    try:
        kind = kinds.choose(plan, columns=columns, study=study)
    except PrivacyError as error:  # here it is the operator's own mistake
        raise ConfigError(str(error)) from None
    if trustees is not None and cohort is not None:
        raise ConfigError(
            "with trustees there is no roster and no roll call, so leave out --cohort"
        )
    has_roll_call = plan.expected_dropout_rate is not None and not plan.trustees
    stages = 1 if study is None else study.stages
    if keep_results is None:
        keep_results = _results_to_keep(plan)
    options = Options(
        plan=plan,
        estimator=choose_estimator(estimator if study is None else "unbiased", columns, plan),
        live=has_roll_call if cohort is None else cohort == "live",
        columns=tuple(columns),
        layout=layout,
        study="" if study is None else study.canonical,
        members=None if members is None else Members.load(Path(members)),
        trustees=trustees,
        periods=_periods(every, start, late),
        start_is_default=start is None,
        origins=tuple(map(parse_origin, [origins] if isinstance(origins, str) else origins)),
        stages=stages,
        keep_results=max(stages, limits.whole("keep_results", keep_results, 1, 10**6)),
        **settings,
    )
    return options, kind


def _periods(
    every: str | timedelta | None, start: str | datetime | None, late: str | timedelta | None
) -> Periods | None:
    if every is None:
        if start is not None or late is not None:
            raise ConfigError(f"--{'late' if start is None else 'start'} needs --every")
        return None
    every_ms = parse_duration("--every", every)
    late_ms = every_ms if late is None else parse_duration("--late", late)
    if start is not None:
        return Periods(parse_time("--start", start), every_ms, late_ms)
    since_1970 = Periods(0, every_ms, late_ms)  # so that days begin at midnight, in UTC
    return replace(since_1970, start_ms=since_1970.begins(since_1970.round_at(periods.now_ms())))


def _results_to_keep(plan: Plan) -> int:
    """The default for `keep_results`. In training, a site that restarts needs many to catch up."""
    if plan.adjacency != "row":
        return limits.KEEP_RESULTS
    return max(limits.KEEP_RESULTS, min(plan.rounds, _KEPT_STEP_BYTES // (8 * plan.dim + 4096)))
