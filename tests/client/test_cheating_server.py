"""A server that lies, over real gRPC: the client refuses, or stays as private as promised."""

import asyncio
import os
from contextlib import asynccontextmanager
from dataclasses import replace

import grpc
import numpy as np
import pytest

import cordp
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KeyPair
from cordp_common.transport import messages, wire
from cordp_common.transport.messages import Enrolment, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc import cordp_pb2_grpc
from cordp_server.roster import Roster
from support import assert_variance, contribute, eventually, small_plan

SESSION = bytes(16)
NAMES = [f"m{index}" for index in range(12)]
IDENTITIES = {name: Identity() for name in NAMES}
MEMBERS = Members({name: identity.public_key for name, identity in IDENTITIES.items()})
OTHERS = Members({name: IDENTITIES[name].public_key for name in NAMES[1:]} | {"x": bytes(32)})


class Cheat(cordp_pb2_grpc.AggregatorServicer):
    """Sends each client the statuses that the test queues, and records the uploads."""

    def __init__(self, terms):
        self.terms = terms
        self.joined, self.uploads = {}, []
        self.statuses = {name: asyncio.Queue() for name in NAMES}

    async def Describe(self, request, context):
        return wire.terms_to_wire(self.terms)

    async def Join(self, request, context):
        name = request.credentials.client_id
        self.joined[name] = Enrolment(name, request.public_key, request.signature, request.pin)
        self.tell(name, opened=0)
        return pb.JoinReply()

    async def Attend(self, requests, context):
        name = (await context.read()).credentials.client_id
        while True:
            await context.write(await self.statuses[name].get())

    async def Declare(self, request, context):
        return request.layout

    async def Upload(self, chunks, context):
        await context.send_initial_metadata(())
        chunks = [chunk async for chunk in chunks]
        name = chunks[0].header.credentials.client_id
        self.uploads.append((name, b"".join(chunk.data for chunk in chunks)))
        return pb.UploadReply()

    async def GetResult(self, request, context):
        header = pb.ResultHeader(
            round=request.round, counted=True, responders=1, clients=1, alpha=1
        )
        yield pb.ResultChunk(header=header, data=bytes(8 * self.terms.plan.dim))

    def tell(self, name, assignment=None, opened=1, closed=0):
        sent = assignment and wire.assignment_to_wire(assignment)
        status = pb.Status(opened=opened, closed=closed, seated=opened > closed, assignment=sent)
        self.statuses[name].put_nowait(status)

    def seats(self):
        """An honest roster's seats, with fresh keys for the members that are not connected."""
        return [
            self.joined.get(name) or IDENTITIES[name].enrol(SESSION, name, fresh_key(), MEMBERS)
            for name in NAMES[: self.terms.plan.clients]
        ]

    def assignment(self, seats=None, plan=None, position=0):
        return Roster(SESSION, plan or self.terms.plan, seats or self.seats()).assignment(position)


def fresh_key():
    return KeyPair(os.urandom(32)).public_key


@asynccontextmanager
async def cheating(plan, live=False):
    cheat, server = Cheat(Terms(session_id=SESSION, plan=plan, live=live)), grpc.aio.server()
    cordp_pb2_grpc.add_AggregatorServicer_to_server(cheat, server)
    cheat.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    try:
        yield cheat
    finally:
        await server.stop(0)


@pytest.fixture
def member(tmp_path):
    """Makes a client that pins the members file."""
    members = tmp_path / "members.txt"
    members.write_text("\n".join(IDENTITIES[name].member_line(name) for name in NAMES))

    def make(cheat, name="m0", **options):
        identity = tmp_path / f"{name}.pem"
        identity.write_bytes(IDENTITIES[name].to_pem())
        return cordp.Client(cheat.address, id=name, identity=identity, members=members, **options)

    return make


def with_seat(cheat, where, change):
    """m0's assignment after `change(seats, position)` replaces a seat near it or far from it."""
    seats = cheat.seats()
    near = cheat.terms.plan.graph.neighbours(0).tolist()
    position = {"own": 0, "near": near[0], "far": min(set(range(1, 12)) - set(near))}[where]
    seats[position] = change(seats, position)
    return cheat.assignment(seats)


def signed(key):
    return lambda seats, at: IDENTITIES[NAMES[at]].enrol(SESSION, NAMES[at], key(seats), MEMBERS)


def pinning(members):
    return lambda _, at: IDENTITIES[NAMES[at]].enrol(SESSION, NAMES[at], fresh_key(), members)


def with_plan(cheat, **changes):
    return cheat.assignment(plan=replace(cheat.terms.plan, **changes))


def swapped(seats, at):
    return replace(seats[at], public_key=fresh_key())


LIES = {
    "not one that it signed": lambda c: with_seat(c, "near", swapped),
    "alters this client's key": lambda c: with_seat(c, "own", swapped),
    "repeats a key": lambda c: with_seat(c, "near", signed(lambda seats: seats[0].public_key)),
    "low-order": lambda c: with_seat(c, "near", signed(lambda _: bytes(32))),
    "not in the members file": lambda c: with_seat(
        c, "far", lambda *_: Enrolment("x", fresh_key())
    ),
    "seats one member twice": lambda c: with_seat(c, "far", lambda seats, at: seats[11 - at]),
    "does not match its digest": lambda c: replace(c.assignment(), ids=tuple(reversed(NAMES))),
    "list of ids is missing": lambda c: replace(c.assignment(), ids=()),
    "lacks the neighbours' signatures": lambda c: replace(c.assignment(), signatures=()),
    "neighbours' keys": lambda c: replace(c.assignment(), neighbour_keys=()),
    "not on the roster": lambda c: replace(c.assignment(), position=12),
    "too little noise": lambda c: with_plan(c, own_variance=c.terms.plan.own_variance * 0.999),
    "plan has too little": lambda c: with_plan(c, pair_variance=c.terms.plan.pair_variance * 0.99),
    "has too little noise": lambda c: with_plan(c, offsets=(2, 4)),  # two separate rings
    "has not signed that it pins": lambda c: with_seat(c, "near", pinning(None)),
    "signed that it pins the same members": lambda c: with_seat(c, "near", pinning(OTHERS)),
    "with this version of cordp": lambda c: replace(c.assignment(), pins=()),
    "low bits": lambda c: with_plan(c, step=c.terms.plan.step / 2),
    "changed adjacency": lambda c: with_plan(c, adjacency="zero-out"),
    "changed max_colluders": lambda c: with_plan(c, max_colluders=0),
    "changed clip": lambda c: with_plan(c, clip=2.0),
    "changed rounds": lambda c: with_plan(c, rounds=2),
}


@pytest.mark.parametrize("cause", LIES)
async def test_a_false_roster_or_plan_is_refused_before_any_upload(cause, member):
    plan = small_plan(clients=12, min_responders=10, max_colluders=1, degree=6)
    async with cheating(plan) as cheat, member(cheat) as client:
        cheat.tell("m0", LIES[cause](cheat))
        with pytest.raises(cordp.PrivacyError, match=cause):
            await client.contribute(np.zeros(6))
        assert not cheat.uploads


@pytest.mark.parametrize(
    ("plan", "limits", "cause"),
    [
        (small_plan(epsilon=8.01), {}, "--max-epsilon"),
        (small_plan(delta=2e-5), {}, "--max-delta"),
        (small_plan(), {"min_colluders": 1}, "--min-colluders"),
        (small_plan(), {"max_dim": 5}, "--max-dim"),
        (small_plan(), {"max_degree": 2}, "--max-degree"),
        (replace(small_plan(), epsilon=1.0), {}, "too little noise"),
        (replace(small_plan(), rounds=2), {}, "too little noise"),
        (replace(small_plan(), bytes_per_value=4, step=2.0**-30), {}, "low bits"),
        (
            replace(
                small_plan(),
                bytes_per_value=4,
                step=2.0**-12,
                own_variance=2.0**84,
                pair_variance=2.0**84,
            ),
            {},
            "low bits",
        ),
        (replace(small_plan(), bytes_per_value=8), {}, "8 bytes"),
        (small_plan(adjacency="zero-out"), {}, "--allow-adjacency zero-out"),
        (small_plan(adjacency="zero-out"), {"allow_adjacency": "row"}, "--allow-adjacency zero-o"),
        (small_plan(adjacency="row"), {"allow_adjacency": "zero-out"}, "--allow-adjacency row"),
        (replace(small_plan(adjacency="zero-out"), adjacency="replace"), {}, "too little noise"),
        (
            cordp.plan(clients=2000, dim=6, epsilon=2, degree=64, random_placement=True),
            {},
            "--random-placement",
        ),
    ],
)
async def test_terms_outside_the_limits_are_refused_before_joining(plan, limits, cause):
    async with cheating(plan) as cheat:
        with pytest.raises(cordp.PrivacyError, match=cause):
            await contribute(cheat.address, "m0", np.zeros(6), **limits)
        assert not cheat.joined


def test_pair_noise_too_coarse_for_the_own_noise_is_not_a_plan():
    message = wire.plan_to_wire(small_plan())
    message.pair_variance = 1e12
    with pytest.raises(cordp.SessionError, match="pair_variance"):
        wire.plan_from_wire(message)


@pytest.mark.parametrize(
    ("live", "opened", "closed", "cause"),
    [(True, 1, 0, "replays round 1"), (True, 3, 2, "beyond the 2"), (False, 2, 1, "altered")],
)
async def test_a_second_round_cannot_replay_overrun_or_alter(member, live, opened, closed, cause):
    async with cheating(small_plan(rounds=2), live) as cheat, member(cheat) as client:
        cheat.tell("m0", cheat.assignment())
        first = asyncio.create_task(client.contribute(np.zeros(6)))
        await eventually(lambda: cheat.uploads)
        cheat.tell("m0", closed=1)
        await first
        cheat.tell("m0", cheat.assignment(), opened, closed)
        with pytest.raises(cordp.PrivacyError, match=cause):
            await client.contribute(np.ones(6))
        assert len(cheat.uploads) == 1


async def test_a_round_replayed_to_a_restarted_client_gets_the_same_bytes(member, tmp_path):
    async with cheating(small_plan(rounds=2), live=True) as cheat:
        for attempt in (1, 2):
            cheat.statuses["m0"] = asyncio.Queue()
            if attempt == 2:
                cheat.tell("m0", cheat.assignment())  # another roster, the same round
            async with member(cheat, state=tmp_path / "state") as client:
                if attempt == 1:
                    cheat.tell("m0", cheat.assignment())
                task = asyncio.create_task(client.contribute(np.full(6, attempt / 10)))
                await eventually(lambda: len(cheat.uploads) == attempt)  # noqa: B023
                task.cancel()
        assert cheat.uploads[0] == cheat.uploads[1]


@pytest.mark.parametrize("views", [(0, 0, 0, 0), (0, 0, 1, 1), (0, 1, 1, 1), (0, 1, 2, 3)])
async def test_different_rosters_leave_each_client_at_least_the_planned_variance(member, views):
    plan = small_plan(dim=200_000)
    async with cheating(plan) as cheat, asyncio.TaskGroup() as group:

        async def play(name):
            async with member(cheat, name) as client:
                await client.contribute(np.zeros(plan.dim))

        tasks = [group.create_task(play(name)) for name in NAMES[:4]]
        await eventually(lambda: len(cheat.joined) == 4)
        for index, view in enumerate(views):
            seats = cheat.seats()[view:] + cheat.seats()[:view]
            cheat.tell(NAMES[index], cheat.assignment(seats, position=(index - view) % 4))
        await eventually(lambda: len(cheat.uploads) == 4)
        for task in tasks:
            task.cancel()
    seen = np.array([np.frombuffer(data, f"<i{plan.bytes_per_value}") for _, data in cheat.uploads])
    for target in range(4):  # the server's best guess at one upload's noise, from the others
        others = np.delete(seen, target, axis=0).T.astype(float)
        weights = np.linalg.lstsq(others, seen[target], rcond=None)[0]
        residual = (seen[target] - others @ weights) * plan.step
        if len(set(views)) == 1:
            assert_variance(residual, plan.gaussian_variance + plan.step**2 / 12)
        else:
            assert residual.var() > 0.98 * plan.gaussian_variance  # six standard errors


def test_the_session_digest_binds_every_part():
    parts = [SESSION, small_plan(), bytes(32), bytes(32)]
    others = [b"x" * 16, small_plan(clip=2), b"x" * 32, b"x" * 32]
    variants = [parts, *([*parts[:at], others[at], *parts[at + 1 :]] for at in range(4))]
    assert len({messages.session_digest(*variant) for variant in variants}) == 5
