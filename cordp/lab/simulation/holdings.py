"""What an experiment's clients hold, and what each would add to a round's sum without noise."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cordp.lab.simulation.dropouts import Mask
from cordp_client.participant import Contribution
from cordp_common.arrays import Floats
from cordp_common.masking import encoding
from cordp_common.masking.rows import RowTotal, sum_rows
from cordp_common.planning.plan import Plan

Holdings = Callable[[int, int], Contribution]
"""From a trial and a client to what it seals. Asking again gives the same values."""


def fixed(contributions: Floats | Sequence[Contribution]) -> Holdings:
    """The same contribution from each client in every trial."""
    return lambda trial, client: contributions[client]


def among(held: Holdings, seated: Mask) -> Holdings:
    """The holdings of the seated clients, numbered from 0."""
    clients = np.flatnonzero(seated).tolist()
    return lambda trial, seat: held(trial, clients[seat])


def deal(rows: Floats, clients: int) -> list[Floats]:
    """Gives the rows to the clients in turn."""
    return [rows[client::clients] for client in range(clients)]


def seeded_samples(sites: Sequence[Floats], plan: Plan, seed: int) -> Holdings:
    """Each site's rows, sampled from a seed. That is no secret, so only `Cohort` may seal them."""
    if plan.sample_rate == 1:
        return fixed([sum_rows([rows], plan.dim, plan.clip) for rows in sites])

    def total(trial: int, client: int) -> RowTotal:
        rows, rng = sites[client], np.random.default_rng([seed, 2, trial, client])
        batch = rows[rng.random(len(rows)) < plan.sample_rate]
        return RowTotal(sum_rows([batch], plan.dim, plan.clip).levels, plan.sample_rate)

    return total


def exact_rounds(held: Holdings, masks: Sequence[Mask], plan: Plan) -> Iterator[Floats]:
    """For each trial, a row for each responder."""
    for trial, mask in enumerate(masks):
        if not trial or plan.sample_rate < 1:
            rows = np.array([exact(held(trial, client), plan.clip) for client in range(mask.size)])
        yield rows[mask]


def true_means(held: Holdings, masks: Sequence[Mask], plan: Plan) -> Iterator[Floats]:
    """For each trial, the plain mean that it would give without noise."""
    for rows in exact_rounds(held, masks, plan):
        yield rows.sum(axis=0) / plan.divisor(len(rows))


def exact(contribution: Contribution, clip: float) -> Floats:
    """The contribution as it enters the sum."""
    if isinstance(contribution, RowTotal):
        return contribution.vector(clip)
    return encoding.clipped(contribution, clip)
