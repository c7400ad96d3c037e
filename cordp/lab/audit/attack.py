"""The server's side of the audit: what it and its colluders see, and the best linear test on that.

The attacker knows every input but one bit of the target's, as differential privacy allows. From an
honest client or trustee it gets only what that sends; from a colluder, the secrets too.

Each value of a vector is an independent sample of the clients' noise. The test is fitted to the
samples, so nothing here relies on the covariance that the plan intends. Scatters and variances are
in squared steps of the encoding.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from cordp.lab.audit.influence import OVERSHOOT
from cordp.lab.simulation.cohort import Cohort, TrusteeCohort
from cordp_client.participant import Contribution, Participant, Seat, Uploader
from cordp_client.trustee import StreamSum
from cordp_common.arrays import Floats
from cordp_common.masking import encoding
from cordp_common.masking.rows import RowTotal, sum_rows
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Upload

# Keeps the scatter invertible if a broken client adds no noise.
_RIDGE = 1e-3


class Interval(NamedTuple):
    """An estimate, with bounds that each fail with at most the stated probability."""

    low: float
    estimate: float
    high: float


@dataclass(frozen=True)
class Attack:
    """A target and colluders, by position on the roster, and the rounds played in each session."""

    cohort: Cohort
    target: int
    colluders: frozenset[int]
    rounds: int

    @classmethod
    def arrange(cls, cohort: Cohort, colluders: int, rounds: int, rng: np.random.Generator) -> Self:
        """Packs the colluders around one client, or scatters them if the plan assumes that."""
        plan = cohort.plan
        order = rng.permutation(plan.clients).tolist()
        if not plan.random_placement:
            nearby = set(plan.graph.neighbours(order[-1]).tolist())
            order.sort(key=lambda position: position not in nearby)
        corrupt = frozenset(order[:colluders])

        def exposure(position: int) -> int:
            return len(corrupt.intersection(plan.graph.neighbours(position).tolist()))

        return cls(cohort, max(order[colluders:], key=exposure), corrupt, rounds)

    @property
    def honest(self) -> list[int]:
        """The honest positions, with the target last."""
        others = set(range(self.cohort.plan.clients)) - self.colluders - {self.target}
        return [*sorted(others), self.target]

    def scatter(self, session: int) -> Floats:
        """R·Rᵀ, where R is the unexplained noise in steps, a row for each client and round."""
        residuals = {position: self._noise_in(position, session) for position in self.honest}
        for colluder in sorted(self.colluders):
            self._strip(colluder, session, residuals)
        rows = np.concatenate(list(residuals.values()))
        rows /= self.cohort.plan.step
        return np.asarray(rows @ rows.T)

    def seat(self, session: int) -> tuple[Uploader, Seat]:
        """The target, started afresh."""
        return self._seat(self.target, session)

    def _noise_in(self, position: int, session: int) -> Floats:
        """One row a round: the client's upload, less its input, which is zero for the others."""
        plan, (client, seat) = self.cohort.plan, self._seat(position, session)
        known = (position == self.target) * _target_input(plan)
        uploads = (_upload(client, seat, n + 1, OVERSHOOT * known) for n in range(self.rounds))
        return np.array([_values(upload, plan) for upload in uploads]) - known

    def _strip(self, colluder: int, session: int, residuals: dict[int, Floats]) -> None:
        """Cancels each stream that the colluder shares with an honest client.

        The colluder gets it from the client code itself, as the noise with that one neighbour less
        the noise with none. So a fault in deriving streams cannot hide from the attacker.
        """
        client, seat = self.cohort.seat(self._client(colluder, session), session, entropy=bytes)
        alone = replace(seat, neighbours=(), secrets=())
        for index in range(self.rounds):
            own = client.prepare(alone, index + 1, threads=1).values
            for neighbour, secret in zip(seat.neighbours, seat.secrets, strict=True):
                if neighbour[0] in residuals:
                    paired = replace(seat, neighbours=(neighbour,), secrets=(secret,))
                    stream = client.prepare(paired, index + 1, threads=1).values - own
                    residuals[neighbour[0]][index] += stream  # the two ends have opposite signs

    def _seat(self, position: int, session: int) -> tuple[Participant, Seat]:
        return self.cohort.seat(self._client(position, session), session)

    def _client(self, position: int, session: int) -> int:
        return int(self.cohort.session(session)[1].ids[position])


@dataclass(frozen=True)
class TrusteeAttack:
    """The colluding trustees, by place, and the rounds played in each session.

    The target is alone on every list. That is as if all other clients colluded, or were invented.
    """

    cohort: TrusteeCohort
    colluders: frozenset[int]
    rounds: int

    @classmethod
    def arrange(cls, cohort: TrusteeCohort, colluders: int, rounds: int, noise: Floats) -> Self:
        """Corrupts the trustees with the most `noise`, which leaves the target with the weakest."""
        return cls(cohort, frozenset(np.argsort(-noise)[:colluders].tolist()), rounds)

    def scatter(self, session: int) -> Floats:
        """R·Rᵀ in steps. R has the trustees' answers, or a colluder's streams, then the target."""
        noise, seen, streams = self._play(session)
        for colluder in self.colluders:
            seen[colluder] = streams[colluder]
            noise += streams[colluder]  # a trustee's has the opposite sign
        rows = np.concatenate([*seen, noise]) / self.cohort.plan.step
        return np.asarray(rows @ rows.T)

    def own_noise(self, session: int) -> Floats:
        """For each trustee, the sum of the squares of what it adds to its streams."""
        _, answers, streams = self._play(session)
        return np.asarray(np.square(answers - streams).sum(axis=(1, 2)))

    def seat(self, session: int) -> tuple[Uploader, Seat]:
        """The target, started afresh."""
        return self.cohort.seat(0, session)

    def _play(self, session: int) -> tuple[Floats, Floats, Floats]:
        """The target's noise by round; and by trustee and round, the answers and their streams.

        A stream comes from the trustee's own code, so a fault in deriving it cannot hide.
        """
        plan, (client, seat) = self.cohort.plan, self.seat(session)
        known, answers, streams = _target_input(plan), [], []
        uploads = [_upload(client, seat, n + 1, OVERSHOOT * known) for n in range(self.rounds)]

        def add(work: StreamSum, keys: bytes) -> Floats:
            streams.append(work(keys, threads=1))
            return streams[-1].copy()

        panel = self.cohort.smaller_panel(session)
        for place in range(plan.degree):
            trustee = self.cohort.trustee(place, session)
            for upload in uploads:
                answer = trustee.answer(upload.round, upload.public_key, add, panel=panel)
                answers.append(encoding.levels_of(answer.payload, encoding.WIDEST) * plan.step)
        shape = (plan.degree, self.rounds, plan.dim)
        noise = np.array([_values(upload, plan) for upload in uploads]) - known
        return noise, np.reshape(answers, shape), np.reshape(streams, shape)


def separation(attack: Attack | TrusteeAttack, factor: float) -> float:
    """How far the target's upload moves, on the same noise, if its input is so multiplied."""
    plan = attack.cohort.plan
    vector = OVERSHOOT * _target_input(plan)
    inputs = (vector, factor * vector)
    one, other = (_values(_upload(*attack.seat(0), 1, data), plan) for data in inputs)
    return float((one - other).sum() / math.sqrt(vector.size))


def _target_input(plan: Plan) -> Floats:
    """The target's input once it is clipped, which is on the sphere."""
    return np.full(plan.dim, plan.clip / math.sqrt(plan.dim))


def _upload(client: Uploader, seat: Seat, number: int, vector: Floats) -> Upload:
    plan = seat.plan
    data: Contribution = vector
    if plan.adjacency == "row":  # the client's one row, and it was sampled
        data = RowTotal(sum_rows([vector[None]], plan.dim, plan.clip).levels, plan.sample_rate)
    return client.seal(client.prepare(seat, number, threads=1), data)


def _values(upload: Upload, plan: Plan) -> Floats:
    return np.asarray(encoding.levels_of(upload.payload, plan.bytes_per_value) * plan.step)


def variance_of(squares: float, freedom: int, risk: float) -> Interval:
    """The variance for which `squares` is χ² with these degrees of freedom."""
    low, high = (squares / float(chdtri(freedom, tail)) for tail in (risk, 1 - risk))
    return Interval(low, squares / freedom, high)


def best_signs(scatter: Floats, rounds: int) -> Floats:
    """The pattern over rounds, of input x or −x, that is easiest to tell from its opposite."""
    patterns = np.array(list(itertools.product((1.0, -1.0), repeat=rounds)))
    precision = _target_precision(scatter, rounds)
    return np.asarray(patterns[np.argmax(((patterns @ precision) * patterns).sum(axis=1))])


def effective_variance(scatter: Floats, samples: int, signs: Floats, risk: float) -> Interval:
    """The variance per round of the best linear test for `signs`, on samples that did not pick it.

    For a Wishart scatter S of p rows, sᵀΣ⁻¹s / sᵀS⁻¹s is χ² with samples − p + 1 degrees of
    freedom (Muirhead 1982, Theorem 3.2.11), which accounts exactly for fitting the test.
    """
    squares = signs.size / float(signs @ _target_precision(scatter, signs.size) @ signs)
    return variance_of(squares, samples - len(scatter) + 1, risk)


def separation_error(separation: float, dim: int, step: float, risk: float) -> float:
    """How much rounding can add to a replayed `separation`, by Bernstein's inequality."""
    variance = step * min(separation / math.sqrt(dim), step / 4)
    log_odds = -math.log(risk)
    return math.sqrt(2 * variance * log_odds) + 2 * step * log_odds / (3 * math.sqrt(dim))


def _target_precision(scatter: Floats, rounds: int) -> Floats:
    """The block of the inverse scatter for the target, whose rounds are the last rows."""
    size = len(scatter)
    ridge = _RIDGE * np.eye(size)
    return np.asarray(np.linalg.solve(scatter + ridge, np.eye(size)[:, -rounds:])[-rounds:], float)
