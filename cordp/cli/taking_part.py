"""The rounds of `cordp client`: one offer to each, and every result in order."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import replace

from cordp.cli import output
from cordp.client import agreed
from cordp.kinds import Offer
from cordp_client.client import NetworkClient
from cordp_common.errors import EmptyRoundError, Reason, RefusedError, SessionError
from cordp_common.transport.messages import Result


async def take_part(client: NetworkClient, offer: Offer) -> AsyncIterator[Result]:
    """Yields the result of each round since the client joined, and warns of any that is gone."""
    membership, last = client.membership, client.terms.plan.rounds
    spent = membership.participant.spent
    closed = membership.status.closed if membership.status and client.terms.live else 0
    # A resumed client reports its latest round again, in case it died before doing so.
    unreported, was_counted = spent or min(closed + 1, last), spent > 0
    offer = await agreed(client, offer)
    while unreported <= last:
        try:
            latest = [await _next_result(client, offer)]
            number = latest[0].round
        except EmptyRoundError as empty:
            latest, number = [], empty.round
        for result in await _missed(client, range(unreported, number + 1 - len(latest))) + latest:
            was_counted |= bool(result.counted)
            restore = offer.restore
            yield result if restore is None else replace(result, estimate=restore(result.estimate))
        unreported = number + 1
    if not was_counted:
        raise SessionError("the session ended without counting any upload from this client")


async def _next_result(client: NetworkClient, offer: Offer) -> Result:
    if not client.membership.has_rounds_left:
        return await client.result(client.terms.plan.rounds)
    is_slow = client.terms.plan.sample_rate < 1
    drawn = await asyncio.to_thread(offer.draw) if is_slow else offer.draw()
    return await client.contribute(drawn, offer.layout)


async def _missed(client: NetworkClient, numbers: range) -> list[Result]:
    """The results of these rounds, as far back as the server keeps them."""
    results: list[Result] = []
    for number in reversed(numbers):
        try:
            results.insert(0, await client.result(number))
        except EmptyRoundError:
            output.warn(f"round {number} has no result, because nobody uploaded")
        except RefusedError as refusal:
            if refusal.reason is not Reason.NO_RESULT:
                raise
            which = (
                f"round {number}" if number == numbers[0] else f"rounds {numbers[0]} to {number}"
            )
            output.warn(f"this client missed {which}, and the server no longer has the result")
            break
    return results
