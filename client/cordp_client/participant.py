"""The client's protocol logic: check a roster or the trustees, expand the noise, and spend it once.

There is no I/O here. A driver must store `Uploader.spent` before an upload leaves.
"""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np

from cordp_client.policy import Guarantee, Limits, check_trustees
from cordp_common.arrays import Floats, Ints
from cordp_common.errors import InputError, PrivacyError
from cordp_common.masking import encoding, noise
from cordp_common.masking.binding import Binding, Panel, stream_key, upload_claim
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KEY_BYTES, KeyPair, pair_key
from cordp_common.masking.rows import RowTotal
from cordp_common.planning.plan import Plan
from cordp_common.transport import messages
from cordp_common.transport.messages import Assignment, Enrolment, Terms, Upload

Contribution = Floats | RowTotal
"""A client's data for one round: a total under row adjacency, and a vector otherwise."""


@dataclass(frozen=True, kw_only=True)
class Seat:
    """A verified place on a roster. With trustees, they are the neighbours, by their places."""

    plan: Plan
    position: int
    session_digest: bytes
    guarantee: Guarantee
    neighbours: tuple[tuple[int, bytes], ...] = field(repr=False)
    secrets: tuple[bytes, ...] = field(repr=False)
    panel: Panel | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class RoundNoise:
    """All of one upload's noise, which can be made before the data is known."""

    seat: Seat
    round: int
    values: Floats = field(repr=False)
    public_key: bytes = b""


class Uploader(ABC):
    """Checks the terms and makes at most one upload a round, with a roster or with trustees.

    Raises PrivacyError at once if the terms break its limits. `spent` restores that attribute
    after a restart. Only a simulation may replace `entropy`.
    """

    def __init__(
        self,
        terms: Terms,
        client_id: str,
        limits: Limits,
        trustees: Members | None,
        spent: int,
        entropy: Callable[[int], bytes],
    ) -> None:
        check_trustees(terms.plan, trustees)
        self._guarantee = limits.verify(terms.plan)
        self.terms = terms
        self.client_id = client_id
        self.spent = spent
        """The latest round that an upload was made for. No earlier one can be used."""
        self._limits = limits
        self._entropy = entropy

    def prepare(
        self,
        seat: Seat,
        number: int,
        *,
        threads: int | None = None,
        stop: Event | None = None,
        fused: bool | None = None,
    ) -> RoundNoise:
        """Expands a round's noise: fresh own noise, and the streams that this client shares."""
        self._check_round(number)
        plan = seat.plan
        own = noise.Streams([self._entropy(KEY_BYTES)], math.sqrt(plan.own_variance), np.float64)
        shared, public_key = self._shared_streams(seat, number)
        if fused is None and self._entropy is not os.urandom:
            fused = False  # a simulation repeats exactly, so it cannot change over in mid-run
        left = max(0, plan.charged_rounds - number)
        values = noise.expand(
            (own, *shared), plan.dim, threads=threads, stop=stop, fused=fused, rounds_left=left
        )
        return RoundNoise(seat=seat, round=number, values=values, public_key=public_key)

    def seal(self, prepared: RoundNoise, data: Contribution) -> Upload:
        """Clips, noises and rounds `data`, and spends the round. A retry resends this upload."""
        plan = prepared.seat.plan
        self._check_round(prepared.round)
        check_contribution(data, plan)
        if isinstance(data, RowTotal):
            inside, data.is_spent = data.vector(plan.clip), True
        else:
            inside = encoding.clipped(data, plan.clip)
        self.spent = prepared.round
        payload = encoding.encode(inside, prepared.values, plan.step, plan.bytes_per_value)
        return Upload(
            round=prepared.round,
            session_digest=prepared.seat.session_digest,
            payload=payload,
            public_key=prepared.public_key,
        )

    def _check_round(self, number: int) -> None:
        rounds = self.terms.plan.rounds
        if not 1 <= number <= rounds:
            raise PrivacyError(f"round {number} is beyond the {rounds} that the budget covers")
        if number <= self.spent:
            raise PrivacyError(f"round {number} is spent; a second upload would leak the data")

    @abstractmethod
    def _shared_streams(self, seat: Seat, number: int) -> tuple[list[noise.Streams], bytes]:
        """A round's shared streams, and the public key that goes with the upload, if one does."""


class Participant(Uploader):
    """A client that shares noise with its neighbours on a roster.

    `roster` restores that attribute after a restart.
    """

    def __init__(
        self,
        terms: Terms,
        client_id: str,
        keys: KeyPair,
        limits: Limits,
        *,
        members: Members | None = None,
        spent: int = 0,
        roster: bytes = b"",
        entropy: Callable[[int], bytes] = os.urandom,
    ) -> None:
        super().__init__(terms, client_id, limits, None, spent, entropy)
        self.roster = roster
        """The session digest of the latest roster accepted."""
        self._keys = keys
        self._members = members
        self._vouched: set[Enrolment] = set()

    def accept(self, assignment: Assignment) -> Seat:
        """Verifies the plan and the roster, and agrees a secret with each neighbour."""
        plan = assignment.plan
        guarantee = self._limits.verify(plan, agreed=self.terms.plan)
        neighbours = self._neighbours(assignment)
        if self._members is not None:
            self._check_members(self._members, assignment, neighbours)
            guarantee = replace(guarantee, pins_members=True)
        digest = messages.session_digest(
            self.terms.session_id, plan, assignment.ids_digest, assignment.keys_digest
        )
        if not self.terms.live and self.roster not in (b"", digest):
            raise PrivacyError("the server altered a fixed roster")
        secrets = self._keys.agree(assignment.neighbour_keys)
        self.roster = digest
        return Seat(
            plan=plan,
            position=assignment.position,
            session_digest=digest,
            guarantee=guarantee,
            neighbours=neighbours,
            secrets=secrets,
        )

    def _shared_streams(self, seat: Seat, number: int) -> tuple[list[noise.Streams], bytes]:
        """The lower neighbours' streams are added, and the higher ones' subtracted."""
        us = (seat.position, self._keys.public_key)
        keys = [
            pair_key(secret, seat.session_digest, number, us, neighbour)
            for neighbour, secret in zip(seat.neighbours, seat.secrets, strict=True)
        ]
        lower = sum(position < seat.position for position, _ in seat.neighbours)
        pair_std = math.sqrt(seat.plan.pair_variance)
        return [noise.Streams(keys[:lower], pair_std), noise.Streams(keys[lower:], -pair_std)], b""

    def _neighbours(self, assignment: Assignment) -> tuple[tuple[int, bytes], ...]:
        plan, keys = assignment.plan, assignment.neighbour_keys
        if not 0 <= assignment.position < plan.clients:
            raise PrivacyError(f"position {assignment.position} is not on the roster")
        if len(assignment.ids_digest) != 32 or len(assignment.keys_digest) != 32:
            raise PrivacyError("the roster's digests are not 32 bytes long")
        if assignment.public_key != self._keys.public_key:
            raise PrivacyError("the roster alters this client's key")
        if len(keys) != plan.degree:
            raise PrivacyError(f"the roster gives {len(keys)} neighbours' keys, not {plan.degree}")
        if len({*keys, assignment.public_key}) <= len(keys):
            raise PrivacyError("the roster repeats a key")
        return tuple(zip(plan.graph.neighbours(assignment.position).tolist(), keys, strict=True))

    def _check_members(
        self, members: Members, assignment: Assignment, neighbours: tuple[tuple[int, bytes], ...]
    ) -> None:
        # The certificate is about the whole graph, so a colluder must not hold two seats anywhere.
        ids = assignment.ids
        if len(ids) != assignment.plan.clients or messages.ids_digest(ids) != assignment.ids_digest:
            raise PrivacyError("the roster's list of ids is missing or does not match its digest")
        if len(set(ids)) < len(ids):
            raise PrivacyError("the roster seats one member twice")
        if (stranger := next((name for name in ids if name not in members), None)) is not None:
            raise PrivacyError(f"the roster has {stranger[:128]!r}, who is not in the members file")
        if ids[assignment.position] != self.client_id:
            raise PrivacyError("the roster gives this client's position to another")
        if len(assignment.signatures) != len(neighbours):
            raise PrivacyError("the roster lacks the neighbours' signatures")
        pins = assignment.pins
        if len(pins) != len(neighbours):
            pins = (b"",) * len(neighbours)
        enrolments = [
            Enrolment(ids[position], key, *signed)
            for (position, key), *signed in zip(
                neighbours, assignment.signatures, pins, strict=True
            )
        ]
        is_sparse = assignment.plan.offsets is not None
        for enrolment in enrolments:
            if enrolment not in self._vouched or (is_sparse and not enrolment.pin):
                self._check_neighbour(members, enrolment, is_sparse)
        # Only a pin that was checked may be remembered.
        self._vouched = {it for it in enrolments if is_sparse or not it.pin}

    def _check_neighbour(self, members: Members, enrolment: Enrolment, is_sparse: bool) -> None:
        """On a sparse graph the neighbours' own neighbours hide this client too.

        So each must have signed that it makes this same check, which then holds all along the
        graph. On the complete graph, the streams shared with this client are enough.
        """
        session_id, name = self.terms.session_id, enrolment.client_id
        if is_sparse and members.is_pinned_by(session_id, enrolment):
            return
        if not members.vouches_for(session_id, enrolment):
            raise PrivacyError(f"the key given for {name!r} is not one that it signed")
        if is_sparse:
            raise PrivacyError(
                f"{name!r} has not signed that it pins the same members, which a sparse graph "
                "needs: every client must pass the same --members file, with this version of cordp "
                "on it and on the server; or else serve with --degree full"
            )


class TrusteeParticipant(Uploader):
    """A client that shares noise with the trustees of its own file, and with no other client.

    Each upload has a fresh key, whose private half is never stored.
    """

    def __init__(
        self,
        terms: Terms,
        client_id: str,
        trustees: Members,
        limits: Limits,
        *,
        identity: Identity | None = None,
        spent: int = 0,
        entropy: Callable[[int], bytes] = os.urandom,
    ) -> None:
        super().__init__(terms, client_id, limits, trustees, spent, entropy)
        self._binding, self._identity = Binding(terms, trustees), identity
        self.trustee_ids = trustees.ids

    def accept(self, offered: Sequence[Enrolment]) -> Seat:
        """Verifies a round's panel: trustees of the file, each with a key signed for this plan."""
        panel = self._binding.panel(offered)
        keys = [trustee.public_key for trustee in panel.keys]
        return Seat(
            plan=panel.plan,
            position=0,
            session_digest=panel.keys_digest,
            guarantee=self._guarantee,
            neighbours=tuple(zip(panel.places, keys, strict=True)),
            secrets=(),
            panel=panel,
        )

    def signed(self, upload: Upload, layout_digest: bytes = b"") -> Upload:
        """`upload` with this client's signature, if it has an identity."""
        if self._identity is None:
            return upload
        claim = upload_claim(self.client_id, upload, layout_digest)
        return replace(upload, signature=self._identity.sign(claim))

    def _shared_streams(self, seat: Seat, number: int) -> tuple[list[noise.Streams], bytes]:
        assert seat.panel is not None
        ours, digest = KeyPair(self._entropy(KEY_BYTES)), seat.panel.digest
        secrets = ours.agree([key for _, key in seat.neighbours])
        keys = [
            stream_key(secret, digest, number, place, ours.public_key, key)
            for (place, key), secret in zip(seat.neighbours, secrets, strict=True)
        ]
        return [noise.Streams(keys, math.sqrt(seat.plan.pair_variance))], ours.public_key


def check_contribution(data: Contribution, plan: Plan) -> None:
    """Refuses data whose sensitivity or sampling is not what the plan's noise is made for."""
    if not isinstance(data, RowTotal):
        if plan.adjacency == "row":
            raise InputError(
                "the session's guarantee is for rows, and one row can move a whole vector too far; "
                "use contribute_rows or a study"
            )
        check_dimension(data, plan)
        return
    if plan.adjacency != "row":
        raise InputError("the session averages one vector from each client, not rows")
    check_dimension(data.levels, plan)
    if data.sample_rate != plan.sample_rate:
        raise PrivacyError(f"the plan needs rows that cordp sampled at rate {plan.sample_rate:g}")
    if data.is_spent and data.sample_rate < 1:
        raise PrivacyError("this sample was uploaded already; each round needs a fresh one")


def check_dimension(vector: Floats | Ints, plan: Plan) -> None:
    if vector.shape != (plan.dim,):
        raise InputError(f"the input has {vector.size} values, but the plan's dim is {plan.dim}")
