"""A server that cheats clients and trustees. Each trick is refused, or leaves the client private.

Where nothing is refused, the test plays the adversary: it holds every other party's secrets, and
fits the best linear guess at a client's noise. What is left must be at least the variance that the
Gaussian mechanism needs.
"""

import math
import os
from dataclasses import replace

import numpy as np
import pytest
from client_support import Board, answered_and_stopped, cheating, rounds_spent
from scipy import optimize, stats

import cordp
from cordp_client.participant import TrusteeParticipant
from cordp_client.policy import Limits
from cordp_client.trustee import StreamSum, Trustee
from cordp_common.masking.binding import Binding
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KeyPair
from cordp_common.transport.messages import Terms
from support import SIGNIFICANCE

DIM, PRIME = 200_000, 2**255 - 19
PLAN = cordp.plan(clients=100, trustees=3, dim=DIM, epsilon=2, rounds=2)
SMALL = cordp.plan(clients=100, trustees=3, dim=4, epsilon=2, rounds=2)
IDENTITIES = {name: Identity() for name in ("alpha", "beta", "gamma")}
FILE = Members({name: identity.public_key for name, identity in IDENTITIES.items()})


def needed_variance(plan):
    """s² from the Gaussian mechanism's exact curve, with none of cordp's code."""

    def excess(x):
        tails = stats.norm.cdf([x / 2 - plan.epsilon / x, -x / 2 - plan.epsilon / x])
        return tails[0] - math.exp(plan.epsilon) * tails[1] - plan.delta

    return plan.rounds * (2 * plan.clip / optimize.brentq(excess, 0.01, 10)) ** 2


class Session:
    """A victim with no data, so that its upload is all noise. Gamma sides with the server."""

    def __init__(self, plan=PLAN):
        self.terms = Terms(session_id=os.urandom(16), plan=plan)
        self.keys = {name: os.urandom(32) for name in IDENTITIES}
        self.trustees = {name: self.trustee(name) for name in IDENTITIES}
        self.offered = [trustee.enrolment for trustee in self.trustees.values()]
        self.victim = TrusteeParticipant(self.terms, "victim", FILE, Limits())

    def trustee(self, name, terms=None, file=FILE):
        key = self.keys[name]
        return Trustee(terms or self.terms, name, IDENTITIES[name], file, key, Limits())

    def upload(self, number=1):
        noise = self.victim.prepare(self.victim.accept(self.offered), number)
        return self.victim.seal(noise, np.zeros(self.terms.plan.dim))

    def looks(self, keys, number=1):
        """The honest trustees' answers to one list."""
        answers = (self.trustees[name].answer(number, keys) for name in ("alpha", "beta"))
        return [np.frombuffer(answer.payload, "<i8") * PLAN.step for answer in answers]

    def stream(self, name, keys):
        return StreamSum(
            private_key=self.keys[name],
            digest=Binding(self.terms, FILE).digest,
            round=1,
            place=FILE.ids.index(name),
            dim=DIM,
            pair_std=math.sqrt(PLAN.pair_variance),
            fused=False,
        )(keys)

    def hidden_share(self, upload, looks):
        """The variance of the upload that the adversary cannot explain, over what is needed."""
        values = np.frombuffer(upload.payload, f"<i{PLAN.bytes_per_value}") * PLAN.step
        known = np.column_stack([self.stream("gamma", upload.public_key), *looks])
        return np.linalg.lstsq(known, values, rcond=None)[1][0] / DIM / needed_variance(PLAN)


LEAST_SHARE = stats.chi2.ppf(SIGNIFICANCE, DIM) / DIM


def equivalent(key):
    """Another key with the same secret for everyone: the point, plus the one of order two."""
    return pow(int.from_bytes(key, "little"), -1, PRIME).to_bytes(32, "little")


def test_a_list_of_one_leaves_just_the_variance_that_is_needed():
    session = Session()
    upload = session.upload()
    assert (
        0.97 < LEAST_SHARE < session.hidden_share(upload, session.looks(upload.public_key)) < 1.03
    )


def test_the_adversary_would_gain_from_a_repeated_key_so_it_is_refused(monkeypatch):
    session = Session()
    upload = session.upload()
    with pytest.raises(cordp.PrivacyError, match="repeats a key"):
        session.looks(upload.public_key * 2)
    monkeypatch.setattr("cordp_client.trustee._check_list", lambda *_: None)
    assert session.hidden_share(upload, session.looks(upload.public_key * 2)) < 0.3


def test_an_equivalent_key_has_an_unrelated_stream():
    session = Session()
    upload = session.upload()
    key, twin = upload.public_key, equivalent(upload.public_key)
    assert len(set(KeyPair(session.keys["alpha"]).agree([key, twin]))) == 1
    looks = session.looks(b"".join(sorted([key, twin])))
    # Even if the twin's streams were then given away, the list would be a list of one.
    looks += [session.stream(name, twin) for name in ("alpha", "beta")]
    assert session.hidden_share(upload, looks) > LEAST_SHARE


def test_another_spelling_of_a_key_is_refused():
    session = Session(SMALL)
    key = session.upload().public_key
    with pytest.raises(cordp.PrivacyError, match="canonical"):
        session.looks(key + key[:31] + bytes([key[31] | 0x80]))


def test_listing_a_key_again_in_the_next_round_shows_nothing_more():
    session = Session()
    upload = session.upload()
    looks = session.looks(upload.public_key) + session.looks(upload.public_key, 2)
    assert session.hidden_share(upload, looks) > LEAST_SHARE


def test_a_second_list_is_refused_and_the_first_gets_the_same_bytes():
    session = Session(SMALL)
    alpha, (one, two) = (
        session.trustees["alpha"],
        sorted(session.upload(n).public_key for n in (1, 2)),
    )
    first = alpha.answer(1, one + two)
    with pytest.raises(cordp.PrivacyError, match="second list"):
        alpha.answer(1, one)
    assert alpha.answer(1, one + two) == first
    alpha.answer(2, one)
    for number, cause in ((1, "replays round 1"), (3, "beyond the 2"), (0, "beyond the 2")):
        with pytest.raises(cordp.PrivacyError, match=cause):
            alpha.answer(number, one + two)


def test_a_smaller_w_is_refused_by_the_trustee_or_else_by_the_client():
    session = Session(SMALL)
    weak = replace(SMALL, trustee_variance=SMALL.trustee_variance * 0.9)
    with pytest.raises(cordp.PrivacyError, match="too little noise"):
        session.trustee("alpha", replace(session.terms, plan=weak))
    # A trustee does accept that w under a larger epsilon, but it signs the plan that it was shown.
    fooled = session.trustee("alpha", replace(session.terms, plan=replace(weak, epsilon=8.0)))
    with pytest.raises(cordp.PrivacyError, match="'alpha' has not signed"):
        session.victim.accept([fooled.enrolment, *session.offered[1:]])


def test_a_trustee_that_signed_for_other_terms_shares_no_stream_even_under_the_same_key():
    session = Session()
    upload = session.upload()
    weak = cordp.plan(clients=100, trustees=3, dim=DIM, epsilon=8, rounds=2)
    looks = session.looks(upload.public_key)
    for terms in (replace(session.terms, plan=weak), replace(session.terms, session_id=bytes(16))):
        session.trustees = {name: session.trustee(name, terms) for name in IDENTITIES}
        looks += session.looks(upload.public_key)
    assert session.hidden_share(upload, looks) > LEAST_SHARE


def test_a_swapped_or_missing_trustee_is_refused():
    session = Session(SMALL)
    alpha, beta, gamma = session.offered
    binding, own_key = Binding(session.terms, FILE), KeyPair(os.urandom(32)).public_key
    other_file = Members(
        {n: it.public_key for n, it in (IDENTITIES | {"beta": Identity()}).items()}
    )
    for offered in (
        [],
        [gamma],
        [gamma, gamma, gamma],
        [beta, alpha, gamma],
        [alpha, beta, gamma, gamma],
        [replace(alpha, public_key=own_key), beta, gamma],
        [replace(gamma, client_id="alpha"), beta, gamma],
        [binding.enrol(IDENTITIES["gamma"], "alpha", own_key), beta, gamma],
        [alpha, beta, binding.enrol(IDENTITIES["gamma"], "gamma", alpha.public_key)],
        [session.trustee("alpha", file=other_file).enrolment, beta, gamma],
    ):
        with pytest.raises(cordp.PrivacyError):
            session.victim.accept(offered)
    fewer = replace(session.terms, plan=cordp.plan(clients=100, trustees=2, dim=4, epsilon=2))
    with pytest.raises(cordp.PrivacyError, match="lists 3 trustees, but the session has 2"):
        TrusteeParticipant(fewer, "victim", FILE, Limits())


def test_the_keys_of_an_earlier_session_are_refused():
    with pytest.raises(cordp.PrivacyError, match="has not signed"):
        Session(SMALL).victim.accept(Session(SMALL).offered)


def test_a_client_makes_one_upload_for_a_round_even_under_a_fresh_key():
    session = Session(SMALL)
    session.upload()
    with pytest.raises(cordp.PrivacyError, match="spent"):
        session.upload()


@pytest.mark.parametrize("number", [1, 2])
async def test_a_restart_gets_no_second_answer_from_a_trustee(tmp_path, number):
    async with cheating(board := Board(tmp_path)) as cheat:
        cheat.lists(number)
        for _ in range(2):
            await answered_and_stopped(board, cheat)
        cheat.lists(number)
        with pytest.raises(cordp.PrivacyError, match="second list"):
            await board.run(cheat.address, "alpha")
        if number == 2:
            cheat.lists(1)
            with pytest.raises(cordp.PrivacyError, match="replays round 1"):
                await board.run(cheat.address, "alpha")
    assert len(set(cheat.received)) == 1


async def test_a_session_that_ended_cannot_be_replayed_to_a_trustee(tmp_path):
    async with cheating(board := Board(tmp_path)) as cheat:
        cheat.status = {"opened": 2, "listed": 2, "closed": 2}
        await board.run(cheat.address, "alpha")
        cheat.lists(1)
        with pytest.raises(cordp.PrivacyError, match="replays a session"):
            await board.run(cheat.address, "alpha")
    assert not cheat.received


async def test_a_trustee_and_a_client_hold_a_session_to_its_first_plan(tmp_path):
    async with cheating(board := Board(tmp_path)) as cheat:
        cheat.opens(1)
        await board.submit(cheat.address, "a", np.zeros(4), state=tmp_path / "a")
        other = cordp.plan(clients=100, trustees=3, dim=4, epsilon=4, rounds=2)
        cheat.terms = replace(cheat.terms, plan=other)
        with pytest.raises(cordp.PrivacyError, match="has changed since this trustee joined"):
            await board.run(cheat.address, "alpha")
        with pytest.raises(cordp.PrivacyError, match="changed the plan"):
            await board.submit(cheat.address, "a", np.zeros(4), state=tmp_path / "a")


async def test_a_replayed_session_gets_no_second_upload_from_a_client(tmp_path):
    async with cheating(board := Board(tmp_path)) as cheat:
        for number in (1, 1, 2, 2):  # the server denies that it has the upload
            cheat.opens(number)
            await board.submit(cheat.address, "a", np.zeros(4), state=tmp_path / "a")
        cheat.opens(1)
        with pytest.raises(cordp.PrivacyError, match="replays round 1"):
            await board.submit(cheat.address, "a", np.zeros(4), state=tmp_path / "a")
    assert [number for number, _ in cheat.received] == [1, 2]
    assert rounds_spent(tmp_path / "a") == 2


@pytest.mark.parametrize(
    "status",
    [
        {"opened": 3, "listed": 2, "closed": 2, "seated": True},
        {"opened": 1, "listed": 2},
        {"opened": 2, "listed": 0, "closed": 1},
        {"opened": 2, "listed": 2, "closed": 0, "seated": True},
    ],
)
async def test_an_impossible_status_gets_nothing(tmp_path, status):
    async with cheating(board := Board(tmp_path)) as cheat:
        cheat.lists(1)
        cheat.status = status
        with pytest.raises((cordp.PrivacyError, cordp.SessionError)):
            await board.submit(cheat.address, "a", np.zeros(4))
        with pytest.raises((cordp.PrivacyError, cordp.SessionError)):
            await board.run(cheat.address, "alpha")
    assert not cheat.received
