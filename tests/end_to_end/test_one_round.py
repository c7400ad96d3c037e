"""The whole protocol in memory, on the classes that are deployed. Start reading here."""

import os

import numpy as np

import cordp
from cordp_client.participant import Participant, TrusteeParticipant
from cordp_client.policy import Limits
from cordp_client.trustee import Trustee
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KeyPair
from cordp_common.transport.messages import Enrolment, Terms
from cordp_server.roster import Roster
from cordp_server.tally import Tally, TrusteeTally
from support import assert_variance


def run_round(plan, vectors):
    """One round on a pair graph. A client whose vector is None vanishes before it uploads."""
    # The server announces its terms. Each client checks them, and joins with a fresh key.
    terms = Terms(session_id=os.urandom(16), plan=plan)
    keys = {name: KeyPair(os.urandom(32)) for name in vectors}
    clients = {name: Participant(terms, name, keys[name], Limits()) for name in vectors}

    # The server seats them on the pair graph, and tells each its neighbours' keys.
    roster = Roster.draw(terms.session_id, plan, [Enrolment(n, keys[n].public_key) for n in keys])
    tally = Tally(plan)
    for name, position in roster.positions.items():
        seat = clients[name].accept(roster.assignment(position))
        noise = clients[name].prepare(seat, 1)
        if vectors[name] is not None:
            tally.add(position, clients[name].seal(noise, vectors[name]).payload)

    # The pair noise cancels between responders, and the server decodes what is left.
    return tally.decode(1, "unbiased")


def run_round_with_trustees(plan, vectors, identities):
    """The same round, with the trustees whose long-term keys are `identities`."""
    # Each trustee checks the terms, and signs a fresh key for them.
    terms = Terms(session_id=os.urandom(16), plan=plan)
    file = Members({name: identity.public_key for name, identity in identities.items()})
    trustees = [Trustee(terms, n, identities[n], file, os.urandom(32), Limits()) for n in file.ids]

    # A client checks the terms and those keys, uploads once, and leaves.
    tally = TrusteeTally(plan)
    for name, vector in vectors.items():
        if vector is not None:
            client = TrusteeParticipant(terms, name, file, Limits())
            seat = client.accept([trustee.enrolment for trustee in trustees])
            upload = client.seal(client.prepare(seat, 1), vector)
            tally.add(upload.public_key, upload.payload)

    # The trustees cancel the noise of exactly those who came, and add a little of their own.
    for trustee in trustees:
        tally.add_answer(trustee.answer(1, tally.key_list()).payload)
    return tally.decode(1, "unbiased")


DIM = 20_000
VECTORS = dict(zip("abcde", np.random.default_rng(1).normal(0, 0.005, (5, DIM)), strict=True))
MEAN = np.mean([VECTORS[name] for name in "abcd"], axis=0)
SETTINGS = {"clients": 5, "min_responders": 4, "dim": DIM, "epsilon": 2}


def test_a_round_gives_the_responders_mean_with_the_predicted_error():
    result = run_round(cordp.plan(**SETTINGS), VECTORS | {"e": None})
    assert result.responders == 4
    assert_variance(result.estimate - MEAN, result.predicted_mse / DIM)


def test_so_does_a_round_with_trustees_and_its_error_is_near_a_curators():
    plan = cordp.plan(**SETTINGS, trustees=3)
    identities = {name: Identity() for name in ("alpha", "beta", "gamma")}
    result = run_round_with_trustees(plan, VECTORS | {"e": None}, identities)
    assert result.responders == 4
    assert_variance(result.estimate - MEAN, result.predicted_mse / DIM)
    assert 1.5 < result.predicted_mse / plan.central_mse(4) < 1.65
