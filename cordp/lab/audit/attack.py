"""The server's side of the audit: what it and its colluders see, and the best linear test on that.

The attacker knows every input but one bit of the target's, as differential privacy allows. From an
honest client it gets only the uploads; from a colluder, the keys and the randomness too.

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
from cordp.lab.simulation.cohort import Cohort
from cordp_client.participant import Contribution, Participant, Seat
from cordp_common.arrays import Floats
from cordp_common.masking import encoding
from cordp_common.masking.rows import RowTotal, sum_rows

# Keeps the scatter invertible if a broken client adds no noise.
_RIDGE = 1e-3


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

    def separation(self, factor: float) -> float:
        """How far the target's upload moves, on the same noise, if its input is so multiplied."""
        vector = OVERSHOOT * self._input(self.target)
        inputs = (vector, factor * vector)
        one, other = (self._upload(*self._seat(self.target, 0), 1, data) for data in inputs)
        return float((one - other).sum() / math.sqrt(vector.size))

    def _input(self, position: int) -> Floats:
        """The client's clipped input: on the sphere for the target, and zero for the others."""
        plan = self.cohort.plan
        return np.full(plan.dim, (position == self.target) * plan.clip / math.sqrt(plan.dim))

    def _noise_in(self, position: int, session: int) -> Floats:
        """One row a round: the client's upload, less its input."""
        client, seat = self._seat(position, session)
        known = self._input(position)
        numbers = range(1, self.rounds + 1)
        return np.array([self._upload(client, seat, n, OVERSHOOT * known) for n in numbers]) - known

    def _upload(self, client: Participant, seat: Seat, number: int, vector: Floats) -> Floats:
        plan = self.cohort.plan
        data: Contribution = vector
        if plan.adjacency == "row":  # the client's one row, and it was sampled
            data = RowTotal(sum_rows([vector[None]], plan.dim, plan.clip).levels, plan.sample_rate)
        upload = client.seal(client.prepare(seat, number, threads=1), data)
        return np.asarray(encoding.levels_of(upload.payload, plan.bytes_per_value) * plan.step)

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


class Interval(NamedTuple):
    """An estimate, with bounds that each fail with at most the stated probability."""

    low: float
    estimate: float
    high: float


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
    freedom = samples - len(scatter) + 1
    low, high = (squares / float(chdtri(freedom, tail)) for tail in (risk, 1 - risk))
    return Interval(low, squares / freedom, high)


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
