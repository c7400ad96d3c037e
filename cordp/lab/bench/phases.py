"""Time, bytes and memory in each phase, for one client and for the server. One thread, no network.

The server does its work for all n clients. It gets one real upload n times over, because its costs
do not depend on the values.
"""

import os
import statistics
from collections.abc import Callable
from typing import TYPE_CHECKING

from cordp.lab.bench.inmemory import bench_plan, unit_vector
from cordp.lab.bench.measure import Row, allocated_peak, busy_seconds
from cordp.lab.charts import BLUE, GREEN, ORANGE, RED, new_figure
from cordp_client.participant import Participant
from cordp_client.policy import Limits
from cordp_common import limits
from cordp_common.masking import fast
from cordp_common.masking.keys import KEY_BYTES, KeyPair
from cordp_common.planning.plan import Plan
from cordp_common.store import Store
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.options import Options
from cordp_server.round import UploadClaim
from cordp_server.session import Session
from cordp_server.state import ServerState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PHASES = ("key exchange", "noise expansion", "online upload", "decode")
_TOKEN = bytes(limits.TOKEN_BYTES)
_BASE = {"clients": 1000, "dim": 100_000, "degree": 64, "dropout_rate": 0.1}
_SWEEPS = {
    "clients": (100, 1000, 10_000),
    "dim": (1000, 10_000, 100_000, 10**6),
    "degree": (16, 64, 256),
    "dropout_rate": (0.01, 0.1, 0.3),
}
_SMALL_BASE = {"clients": 100, "dim": 10_000, "degree": 32, "dropout_rate": 0.1}
_SMALL_SWEEPS = {
    "clients": (100, 400),
    "dim": (1000, 100_000),
    "degree": (16, 64),
    "dropout_rate": (0.01, 0.3),
}
_COLOURS = dict(zip(PHASES, (ORANGE, BLUE, GREEN, RED), strict=True))
_MEASURES = {
    "seconds": "seconds",
    "bytes": "bytes on the wire",
    "peak_bytes": "peak bytes allocated",
}


class _Script:
    """One session, as steps that each do one side's work in one phase."""

    def __init__(self, plan: Plan) -> None:
        fast.loader.wait()
        self._plan, self._vector = plan, unit_vector(plan.dim)
        options = Options(plan=plan)
        self._session = Session(options, ServerState(Store(None, "server"), options), 0)
        self._terms = self._session.terms
        self._private_key = os.urandom(KEY_BYTES)
        private_keys = [
            self._private_key,
            *(os.urandom(KEY_BYTES) for _ in range(plan.clients - 1)),
        ]
        self._enrolments = [
            Enrolment(f"client-{index}", KeyPair(key).public_key)
            for index, key in enumerate(private_keys)
        ]
        self._credentials = pb.Credentials(
            session_id=self._terms.session_id, client_id="client-0", token=_TOKEN
        )
        self.bytes = dict.fromkeys(PHASES, 0)
        """The protobuf bytes that one client sends and receives."""

    def exchange_steps(self) -> dict[tuple[str, str], Callable[[], None]]:
        return {("key exchange", "server"): self._relay, ("key exchange", "client"): self._agree}

    def round_steps(self) -> dict[tuple[str, str], Callable[[], None]]:
        return {
            ("noise expansion", "client"): self._expand,
            ("online upload", "client"): self._seal,
            ("online upload", "server"): self._add,
            ("decode", "server"): self._decode,
        }

    def _relay(self) -> None:
        session = self._session
        for enrolment in self._enrolments:
            session.join(self._terms.session_id, enrolment, _TOKEN)
        session.advance(0)
        assert session.roster is not None
        for position, client_id in enumerate(session.roster.ids):
            message = wire.assignment_to_wire(session.roster.assignment(position))
            data = message.SerializeToString()
            if client_id == "client-0":
                self._assignment = data

    def _agree(self) -> None:
        keys = KeyPair(self._private_key)
        self._client = Participant(self._terms, "client-0", keys, Limits.admitting(self._plan))
        assignment = wire.assignment_from_wire(pb.Assignment.FromString(self._assignment))
        self._seat = self._client.accept(assignment)
        join = pb.JoinRequest(credentials=self._credentials, public_key=keys.public_key)
        terms = wire.terms_to_wire(self._terms)
        self.bytes["key exchange"] = terms.ByteSize() + join.ByteSize() + len(self._assignment)

    def _expand(self) -> None:
        self._noise = self._client.prepare(self._seat, self._session.opened, threads=1, fused=True)

    def _seal(self) -> None:
        upload = self._client.seal(self._noise, self._vector)
        header = pb.UploadHeader(
            credentials=self._credentials,
            round=upload.round,
            session_digest=upload.session_digest,
            size=len(upload.payload),
        )
        self._chunks = [m.SerializeToString() for m in wire.upload_chunks(header, upload.payload)]
        self.bytes["online upload"] = sum(map(len, self._chunks))

    def _add(self) -> None:
        for enrolment in self._enrolments[: self._plan.min_responders]:
            claim = UploadClaim(
                client_id=enrolment.client_id,
                round=self._session.opened,
                session_digest=self._seat.session_digest,
                size=self._plan.upload_bytes,
            )
            chunks = [pb.UploadChunk.FromString(data).data for data in self._chunks]
            self._session.accept_upload(claim, chunks, 0)

    def _decode(self) -> None:
        self._session.advance(limits.DEADLINE)
        published = self._session.published(self._session.closed)
        chunks = wire.result_chunks(published.result, counted=True, exact=published.sum)
        self.bytes["decode"] = sum(chunk.ByteSize() for chunk in chunks)
        self._session.advance(0)


def phases(full: bool) -> list[Row]:
    base, sweeps = (_BASE, _SWEEPS) if full else (_SMALL_BASE, _SMALL_SWEEPS)
    return [
        {"sweep": name} | base | {name: value} | row
        for name, values in sweeps.items()
        for value in values
        for row in _measure(base | {name: value}, repeats=5 if full else 2)
    ]


def amortisation(full: bool) -> list[Row]:
    rows = []
    for rounds in (1, 10, 100):
        plan = bench_plan(1000 if full else 100, dim=1000, degree=64, rounds=rounds)
        totals = [_session_seconds(plan) for _ in range(5 if full else 1)]
        exchange, client, server = (statistics.median(x) for x in zip(*totals, strict=True))
        rows.append(
            {"rounds": rounds, "clients": plan.clients, "dim": plan.dim, "degree": plan.degree}
            | {"client_s_per_round": client / rounds, "key_exchange_share": exchange / client}
            | {"server_s_per_round": server / rounds}
        )
    return rows


def _session_seconds(plan: Plan) -> tuple[float, float, float]:
    """A client's time in the key exchange, its time in all, and the server's time in all."""
    script, spent = _Script(plan), {"client": 0.0, "server": 0.0}
    for (_, side), step in script.exchange_steps().items():
        spent[side] += busy_seconds(step)
    exchange = spent["client"]
    for (_, side), step in plan.rounds * list(script.round_steps().items()):
        spent[side] += busy_seconds(step)
    return exchange, spent["client"], spent["server"]


def _measure(setting: Row, repeats: int) -> list[Row]:
    plan = bench_plan(**setting)

    def run(
        gauge: Callable[[Callable[[], None]], float],
    ) -> tuple[_Script, dict[tuple[str, str], float]]:
        script = _Script(plan)
        steps = script.exchange_steps() | script.round_steps()
        return script, {name: gauge(step) for name, step in steps.items()}

    laps = [run(busy_seconds)[1] for _ in range(repeats)]
    script, peaks = run(allocated_peak)  # apart, because tracing slows the work down
    rows = []
    for phase, side in peaks:
        peers = plan.clients if phase == "key exchange" else plan.min_responders
        rows.append(
            {
                "phase": phase,
                "side": side,
                "seconds": statistics.median(lap[phase, side] for lap in laps),
                "bytes": script.bytes[phase] * (peers if side == "server" else 1),
                "peak_bytes": peaks[phase, side],
            }
        )
    return rows


def _plot_phases(rows: list[Row]) -> "Figure":
    figure = new_figure(12, 8.5)
    sweeps = list(dict.fromkeys(row["sweep"] for row in rows))
    grid = figure.subplots(len(_MEASURES), len(sweeps), sharex="col", sharey="row")
    for line, (measure, label) in zip(grid, _MEASURES.items(), strict=True):
        line[0].set_ylabel(label)
        for axes, sweep in zip(line, sweeps, strict=True):
            swept = [row for row in rows if row["sweep"] == sweep]
            for phase, side in dict.fromkeys((row["phase"], row["side"]) for row in swept):
                curve = [
                    r for r in swept if (r["phase"], r["side"]) == (phase, side) and r[measure]
                ]
                axes.loglog(
                    [row[sweep] for row in curve],
                    [row[measure] for row in curve],
                    "o-" if side == "client" else "s--",
                    color=_COLOURS[phase],
                    markersize=4,
                    label=f"{phase}, {'one client' if side == 'client' else side}",
                )
            ticks = sorted({row[sweep] for row in swept})
            axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks], fontsize=8)
            axes.minorticks_off()
            axes.grid(alpha=0.25)
    for axes, sweep in zip(grid[-1], sweeps, strict=True):
        axes.set_xlabel(sweep.replace("_", " "))
    base = {name: next(row[name] for row in rows if row["sweep"] != name) for name in sweeps}
    figure.suptitle(
        "Unless swept: " + ", ".join(f"{n.replace('_', ' ')} {v:,}" for n, v in base.items())
    )
    handles = grid[0][0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _plot_amortisation(rows: list[Row]) -> "Figure":
    figure = new_figure(6, 3.6)
    axes, labels = figure.subplots(), [str(row["rounds"]) for row in rows]
    totals = [1e3 * row["client_s_per_round"] for row in rows]
    rest = [
        total * (1 - row["key_exchange_share"]) for total, row in zip(totals, rows, strict=True)
    ]
    axes.bar(labels, totals, color=ORANGE, label="key exchange")
    axes.bar(labels, rest, color=BLUE, label="noise and upload")
    axes.set(xlabel="rounds in the session", ylabel="a client's milliseconds per round")
    axes.set_title(f"degree {rows[0]['degree']}, dim {rows[0]['dim']:,}")
    axes.legend(frameon=False)
    return figure


PLOTS: dict[str, Callable[[list[Row]], "Figure"]] = {
    "phases": _plot_phases,
    "amortisation": _plot_amortisation,
}
