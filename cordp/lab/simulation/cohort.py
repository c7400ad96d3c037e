"""The in-memory driver: real client and server logic, with seeded randomness and no network."""

import hashlib
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cordp.lab.processes import parallel_map
from cordp.lab.simulation.holdings import Holdings, Mask, fixed
from cordp_client.participant import Contribution, Participant, Seat
from cordp_client.policy import Limits
from cordp_common.arrays import Floats
from cordp_common.limits import SESSION_ID_BYTES
from cordp_common.masking import fast
from cordp_common.masking.keys import KEY_BYTES, KeyPair
from cordp_common.masking.noise import usable_cores
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Enrolment, Result, Terms
from cordp_server.roster import Roster
from cordp_server.tally import Tally

_KEPT_SECRETS = 2_000_000
# Rough costs in seconds. They only size the batches and decide whether workers are worth starting.
_PER_PAIR, _PER_VALUE, _BATCH, _WORTH_WORKERS = 4e-5, 3e-9, 0.5, 4.0

Inputs = Floats | Sequence[Contribution] | Holdings
"""Each client's vector, or under row adjacency its total; or those as they vary by trial."""

_Batch = tuple[int, int, dict[int, Contribution]]
"""A trial, a round, and some clients' contributions to it."""


class SeededEntropy:
    """Stands in for `os.urandom`, so that a simulation repeats exactly."""

    def __init__(self, *seed: int | str) -> None:
        self._seed, self._calls = "/".join(map(str, seed)), 0

    def __call__(self, count: int) -> bytes:
        self._calls += 1
        return hashlib.shake_256(f"{self._seed}#{self._calls}".encode()).digest(count)


class Cohort:
    """Simulated clients 0..n−1. Each trial is a new session with its own placement and noise.

    Clients keep their X25519 keys across trials, which spares the key agreement; the session id
    makes every stream fresh.
    """

    def __init__(self, plan: Plan, seed: int) -> None:
        self.plan, self._seed = plan, seed
        self._limits = Limits.admitting(plan)
        self._keys: dict[int, KeyPair] = {}
        self._enrolments = [
            Enrolment(str(client), self._new_keys(client).public_key)
            for client in range(plan.clients)
        ]
        self._fused = False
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
        self, client: int, trial: int, entropy: Callable[[int], bytes] | None = None
    ) -> tuple[Participant, Seat]:
        """The client, once it has verified its assignment. Each call starts it afresh."""
        terms, roster = self.session(trial)
        keys = self._keys.get(client) or self._new_keys(client)
        if self.plan.clients * self.plan.degree <= _KEPT_SECRETS:
            self._keys[client] = keys
        entropy = entropy or self._own(trial, client, 1)
        participant = Participant(terms, str(client), keys, self._limits, entropy=entropy)
        return participant, participant.accept(roster.assignment(roster.positions[str(client)]))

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
    ) -> Iterator[Tally]:
        """One round's sum for each mask in `responded`, the same for any number of workers."""
        counts = [int(np.count_nonzero(mask)) for mask in responded]
        total, done = sum(counts), 0
        # The choice must not depend on the number of workers, or a seed would not repeat.
        self._fused = fast.repays(total * (self.plan.degree + 1) * self.plan.dim)
        holdings = inputs if callable(inputs) else fixed(inputs)
        batches = _batches(holdings, responded, size=max(1, int(_BATCH / self._upload_seconds)))
        uploads = parallel_map(Cohort._upload, self, batches, workers or self.workers_for(total))
        for count in counts:
            tally = Tally(self.plan)
            while tally.responders < count:
                for position, payload in next(uploads):
                    tally.add(position, payload)
                    done += 1
                if progress:
                    progress(done, total)
            yield tally

    def tally(self, trial: int, number: int, contributions: dict[int, Contribution]) -> Tally:
        """The sum of any one round of a trial, to which these clients respond."""
        tally = Tally(self.plan)
        for position, payload in self._upload((trial, number, contributions)):
            tally.add(position, payload)
        return tally

    def workers_for(self, uploads: int) -> int:
        """The number of processes worth starting to make this many uploads."""
        return usable_cores() if uploads * self._upload_seconds > _WORTH_WORKERS else 1

    @property
    def _upload_seconds(self) -> float:
        return (self.plan.degree + 5) * (_PER_PAIR + _PER_VALUE * self.plan.dim)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_keys": {}, "_latest": None}  # key objects cannot be pickled

    def _own(self, trial: int, party: int | str, number: int) -> SeededEntropy:
        """The source of a party's own noise, from round `number` on."""
        return SeededEntropy(self._seed, "own", trial, party, *[number] * (number > 1))

    def _new_keys(self, client: int) -> KeyPair:
        return KeyPair(SeededEntropy(self._seed, "key", client)(KEY_BYTES))

    def _upload(self, batch: _Batch) -> list[tuple[int, bytes]]:
        trial, number, contributions = batch
        uploads = []
        for client, data in contributions.items():
            participant, seat = self.seat(client, trial, self._own(trial, client, number))
            upload = participant.seal(
                participant.prepare(seat, number, threads=1, fused=self._fused), data
            )
            uploads.append((seat.position, upload.payload))
        return uploads


def _batches(holdings: Holdings, responded: Sequence[Mask], size: int) -> Iterator[_Batch]:
    for trial, mask in enumerate(responded):
        clients = np.flatnonzero(mask)
        for start in range(0, clients.size, size):
            chosen = clients[start : start + size].tolist()
            yield trial, 1, {client: holdings(trial, client) for client in chosen}
