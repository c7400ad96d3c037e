"""The in-memory driver: real clients, trustees and tallies, with seeded randomness."""

import hashlib
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, Generic, TypeVar

import numpy as np

from cordp.lab.processes import parallel_map
from cordp.lab.simulation.holdings import Holdings, Mask, fixed
from cordp_client.participant import Contribution, Participant, Seat, TrusteeParticipant, Uploader
from cordp_client.policy import Limits
from cordp_client.trustee import Trustee
from cordp_common.arrays import Floats
from cordp_common.limits import SESSION_ID_BYTES
from cordp_common.masking import fast
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KEY_BYTES, KeyPair
from cordp_common.masking.noise import usable_cores
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Enrolment, Result, Terms, Upload
from cordp_server.roster import Roster
from cordp_server.tally import Tally, TrusteeTally

_KEPT_SECRETS = 2_000_000
# Rough costs in seconds. They only size the batches and decide whether workers are worth starting.
_PER_PAIR, _PER_VALUE, _BATCH, _WORTH_WORKERS = 4e-5, 3e-9, 0.5, 4.0

Inputs = Floats | Sequence[Contribution] | Holdings
"""Each client's vector, or under row adjacency its total; or those as they vary by trial."""
Entropy = Callable[[int], bytes]
Sum = TypeVar("Sum", Tally, TrusteeTally)

_Batch = tuple[int, int, dict[int, Contribution]]
"""A trial, a round, and some clients' contributions to it."""
_Sent = tuple[int, Upload]
"""A client's position, and its upload."""


class SeededEntropy:
    """Stands in for `os.urandom`, so that a simulation repeats exactly."""

    def __init__(self, *seed: int | str) -> None:
        self._seed, self._calls = "/".join(map(str, seed)), 0

    def __call__(self, count: int) -> bytes:
        self._calls += 1
        return hashlib.shake_256(f"{self._seed}#{self._calls}".encode()).digest(count)


class BaseCohort(ABC, Generic[Sum]):
    """Simulated clients 0..n−1. Each trial is a new session, with noise of its own."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self.plan, self._seed = plan, seed
        self._limits = Limits.admitting(plan)
        self._fused = False

    @abstractmethod
    def seat(
        self, client: int, trial: int, entropy: Entropy | None = None
    ) -> tuple[Uploader, Seat]:
        """The client, ready to upload, and its verified seat. Each call starts it afresh."""

    def run(
        self, inputs: Inputs, responded: Sequence[Mask], estimator: Estimator, **options: Any
    ) -> Iterator[Result]:
        """The decoded results of `tallies`."""
        return (tally.decode(1, estimator) for tally in self.tallies(inputs, responded, **options))

    def tallies(
        self,
        inputs: Inputs,
        responded: Sequence[Mask],
        *,
        workers: int | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> Iterator[Sum]:
        """One round's sum for each mask in `responded`, the same for any number of workers."""
        counts = [int(np.count_nonzero(mask)) for mask in responded]
        total = sum(counts)
        # The choice must not depend on the number of workers, or a seed would not repeat.
        self._fused = fast.repays(total * (self.plan.degree + 1) * self.plan.dim)
        holdings = inputs if callable(inputs) else fixed(inputs)
        batches = _batches(holdings, responded, size=max(1, int(_BATCH / self._upload_seconds)))
        made = parallel_map(BaseCohort._upload, self, batches, workers or self.workers_for(total))
        uploads = chain.from_iterable(_counted(made, total, progress))
        for trial, count in enumerate(counts):
            yield self._add_up(trial, 1, islice(uploads, count), workers)

    def tally(self, trial: int, number: int, contributions: dict[int, Contribution]) -> Sum:
        """The sum of any one round of a trial, to which these clients respond."""
        return self._add_up(trial, number, self._upload((trial, number, contributions)), 1)

    def workers_for(self, uploads: int) -> int:
        """The number of processes worth starting to make this many uploads."""
        return usable_cores() if uploads * self._upload_seconds > _WORTH_WORKERS else 1

    @abstractmethod
    def _add_up(
        self, trial: int, number: int, uploads: Iterable[_Sent], workers: int | None
    ) -> Sum:
        """The round's sum, ready to decode."""

    @property
    def _upload_seconds(self) -> float:
        return (self.plan.degree + 5) * (_PER_PAIR + _PER_VALUE * self.plan.dim)

    def _own(self, trial: int, party: int | str, number: int) -> SeededEntropy:
        """The source of a party's own noise, from round `number` on."""
        return SeededEntropy(self._seed, "own", trial, party, *[number] * (number > 1))

    def _upload(self, batch: _Batch) -> list[_Sent]:
        trial, number, contributions = batch
        uploads = []
        for client, data in contributions.items():
            participant, seat = self.seat(client, trial, self._own(trial, client, number))
            prepared = participant.prepare(seat, number, threads=1, fused=self._fused)
            uploads.append((seat.position, participant.seal(prepared, data)))
        return uploads


class Cohort(BaseCohort[Tally]):
    """Clients on a pair graph, placed anew in each trial.

    They keep their X25519 keys across trials, which spares the key agreement; the session id makes
    every stream fresh.
    """

    def __init__(self, plan: Plan, seed: int) -> None:
        super().__init__(plan, seed)
        self._keys: dict[int, KeyPair] = {}
        self._enrolments = [
            Enrolment(str(client), self._new_keys(client).public_key)
            for client in range(plan.clients)
        ]
        self._latest: tuple[int, Terms, Roster] | None = None

    def session(self, trial: int) -> tuple[Terms, Roster]:
        """The trial's terms and roster. A client's id is its number."""
        if self._latest is None or self._latest[0] != trial:
            entropy = SeededEntropy(self._seed, "session", trial)
            terms = Terms(session_id=entropy(SESSION_ID_BYTES), plan=self.plan)
            chance = random.Random(entropy(32))
            roster = Roster.draw(terms.session_id, self.plan, self._enrolments, chance)
            self._latest = trial, terms, roster
        return self._latest[1:]

    def seat(
        self, client: int, trial: int, entropy: Entropy | None = None
    ) -> tuple[Participant, Seat]:
        terms, roster = self.session(trial)
        keys = self._keys.get(client) or self._new_keys(client)
        if self.plan.clients * self.plan.degree <= _KEPT_SECRETS:
            self._keys[client] = keys
        entropy = entropy or self._own(trial, client, 1)
        participant = Participant(terms, str(client), keys, self._limits, entropy=entropy)
        return participant, participant.accept(roster.assignment(roster.positions[str(client)]))

    def _add_up(
        self, trial: int, number: int, uploads: Iterable[_Sent], workers: int | None
    ) -> Tally:
        tally = Tally(self.plan)
        for position, upload in uploads:
            tally.add(position, upload.payload)
        return tally

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_keys": {}, "_latest": None}  # key objects cannot be pickled

    def _new_keys(self, client: int) -> KeyPair:
        return KeyPair(SeededEntropy(self._seed, "key", client)(KEY_BYTES))


class TrusteeCohort(BaseCohort[TrusteeTally]):
    """Clients that share their noise with a panel of trustees: all h, or the last `panel_size`.

    `plan` is then the panel's. The parties are given the whole one, and each scales it for itself.
    Every client would make the same check of the trustees' keys, so one makes it for all.
    """

    def __init__(self, plan: Plan, seed: int, panel_size: int | None = None) -> None:
        super().__init__(plan, seed)
        self._announced, self.plan = plan, panel_plan(plan, panel_size)
        ids = [f"trustee-{place:02}" for place in range(plan.degree)]
        self._file = Members({name: self._identity(name).public_key for name in ids})
        self._ids = ids[-self.plan.degree :]
        self._latest: tuple[int, Seat] | None = None

    def trustee(self, place: int, trial: int, number: int = 1) -> Trustee:
        """The panel's trustee, ready for round `number` and later. Each call starts it afresh."""
        name = self._ids[place]
        key = SeededEntropy(self._seed, "key", trial, name)(KEY_BYTES)
        terms, entropy = self._terms(trial), self._own(trial, name, number)
        identity = self._identity(name)
        return Trustee(terms, name, identity, self._file, key, self._limits, entropy=entropy)

    def smaller_panel(self, trial: int) -> Sequence[Enrolment] | None:
        """What `Trustee.answer` has to be told, unless the panel is whole."""
        return None if self.plan.degree == self._announced.degree else self._offered(trial)

    def seat(
        self, client: int, trial: int, entropy: Entropy | None = None
    ) -> tuple[TrusteeParticipant, Seat]:
        terms, entropy = self._terms(trial), entropy or self._own(trial, client, 1)
        made = TrusteeParticipant(terms, str(client), self._file, self._limits, entropy=entropy)
        if self._latest is None or self._latest[0] != trial:
            self._latest = trial, made.accept(self._offered(trial))
        return made, self._latest[1]

    def _offered(self, trial: int) -> list[Enrolment]:
        return [self.trustee(place, trial).enrolment for place in range(len(self._ids))]

    def _add_up(
        self, trial: int, number: int, uploads: Iterable[_Sent], workers: int | None
    ) -> TrusteeTally:
        tally = TrusteeTally(self.plan)
        for _, upload in uploads:
            tally.add(upload.public_key, upload.payload)
        keys, places = tally.key_list(), range(len(self._ids))
        most = self.workers_for(tally.responders // 2)  # answering takes about half as long
        asked = ((place, trial, number, keys) for place in places)
        for answer in parallel_map(TrusteeCohort._answer, self, asked, min(workers or most, most)):
            tally.add_answer(answer)
        return tally

    def _answer(self, asked: tuple[int, int, int, bytes]) -> bytes:
        place, trial, number, keys = asked
        trustee = self.trustee(place, trial, number)
        return trustee.answer(number, keys, panel=self.smaller_panel(trial)).payload

    def _terms(self, trial: int) -> Terms:
        session_id = SeededEntropy(self._seed, "session", trial)(SESSION_ID_BYTES)
        return Terms(session_id=session_id, plan=self._announced)

    def _identity(self, name: str) -> Identity:
        return Identity(SeededEntropy(self._seed, "identity", name)(KEY_BYTES))


def cohort_for(plan: Plan, seed: int, panel_size: int | None = None) -> Cohort | TrusteeCohort:
    """The cohort that masks as the plan says."""
    return Cohort(plan, seed) if plan.trustees is None else TrusteeCohort(plan, seed, panel_size)


def panel_plan(plan: Plan, panel_size: int | None) -> Plan:
    """The plan of a round that has so many trustees, or all of them. Raises ConfigError."""
    return plan if panel_size is None else plan.for_panel(panel_size)


def _batches(holdings: Holdings, responded: Sequence[Mask], size: int) -> Iterator[_Batch]:
    for trial, mask in enumerate(responded):
        clients = np.flatnonzero(mask)
        for start in range(0, clients.size, size):
            chosen = clients[start : start + size].tolist()
            yield trial, 1, {client: holdings(trial, client) for client in chosen}


def _counted(
    batches: Iterable[list[_Sent]], total: int, progress: Callable[[int, int], None] | None
) -> Iterator[list[_Sent]]:
    done = 0
    for batch in batches:
        done += len(batch)
        if progress:
            progress(done, total)
        yield batch
