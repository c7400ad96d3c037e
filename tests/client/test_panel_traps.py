"""A server that cheats with panels. Each trick is refused, or leaves the client private.

As in test_trustee_traps.py, the test plays the adversary. It knows gamma's secrets, and fits the
best linear guess at the client's noise from that and the answers of alpha and beta.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from client_support import Board, answered_and_stopped, cheating, rounds_spent
from test_trustee_traps import (
    DIM,
    FILE,
    IDENTITIES,
    LEAST_SHARE,
    PLAN,
    SMALL,
    Session,
    needed_variance,
)

import cordp
from cordp_client.policy import Limits
from cordp_client.trustee import StreamSum
from cordp_common.masking.binding import Binding
from cordp_common.masking.keys import KeyPair
from cordp_common.planning.plan import Plan
from cordp_server.tally import TrusteeTally
from support import assert_variance

WHOLE = ("alpha", "beta", "gamma")
PANELS = [WHOLE, *itertools.combinations(WHOLE, 2)]


def keys_of(session, panel):
    return [key for key in session.offered if key.client_id in panel]


def upload_for(session, panel, number=1):
    victim = session.victim
    noise = victim.prepare(victim.accept(keys_of(session, panel)), number)
    return victim.seal(noise, np.zeros(session.terms.plan.dim))


def answer_for(session, name, panel, upload):
    """From a copy of the trustee, so that one test can try each thing that it might be told."""
    return session.trustee(name).answer(1, upload.public_key, panel=keys_of(session, panel))


def hidden_share(session, panel, upload, answers):
    """The variance of the upload that the adversary cannot explain, over what is needed."""
    colluders = StreamSum(
        private_key=session.keys["gamma"],
        digest=Binding(session.terms, FILE).panel(keys_of(session, panel)).digest,
        round=1,
        place=2,
        dim=DIM,
        pair_std=1.0,
        fused=False,
    )(upload.public_key)
    known = np.column_stack([colluders, *(np.frombuffer(it.payload, "<i8") for it in answers)])
    step = PLAN.for_panel(len(panel)).step
    values = np.frombuffer(upload.payload, f"<i{PLAN.bytes_per_value}") * step
    return np.linalg.lstsq(known, values, rcond=None)[1][0] / DIM / needed_variance(PLAN)


@pytest.mark.parametrize("panel", PANELS, ids="+".join)
def test_whatever_panels_the_trustees_are_told_the_client_keeps_its_variance(panel):
    session = Session()
    upload = upload_for(session, panel)
    alphas, betas = (
        {told: answer_for(session, name, told, upload) for told in PANELS if name in told}
        for name in ("alpha", "beta")
    )
    shares = {
        told: hidden_share(session, panel, upload, [alphas[told[0]], betas[told[1]]])
        for told in itertools.product(alphas, betas)
    }
    assert min(shares.values()) > LEAST_SHARE
    if "gamma" in panel:  # the noise is no more than it has to be
        assert min(shares.values()) < 1.03
    # A trustee that is told another panel gives no look at its stream at all.
    assert all(share > 15 for told, share in shares.items() if panel not in told)


def test_the_adversary_would_gain_if_a_smaller_panel_kept_the_same_noise(monkeypatch):
    monkeypatch.setattr(Plan, "for_panel", lambda plan, size: replace(plan, trustees=size))
    session, panel = Session(), ("alpha", "gamma")
    upload = upload_for(session, panel)
    assert (
        hidden_share(session, panel, upload, [answer_for(session, "alpha", panel, upload)]) < 0.55
    )


@pytest.mark.parametrize("trustees", [3, 4, 7, 64])
def test_every_smaller_panel_passes_the_checks_of_a_whole_plan(trustees):
    for colluders in {1, (trustees - 1) // 2, trustees - 2}:
        whole = cordp.plan(
            clients=10**6, trustees=trustees, max_colluders=colluders, dim=4, epsilon=2, rounds=2
        )
        for size in range(colluders + 1, trustees + 1):
            plan = whole.for_panel(size)
            own, pair, trustee = plan.own_variance, plan.pair_variance, plan.trustee_variance
            assert own + (size - colluders) / (1 / pair + 1 / trustee) >= needed_variance(whole)
            span = plan.clip + 8 * math.sqrt(own + size * pair)
            assert span <= plan.step * (2 ** (8 * plan.bytes_per_value - 1) - 1)
            Limits.admitting(whole).verify(plan)


def test_a_panel_of_c_or_with_one_trustee_twice_is_refused_by_both_parties():
    session = Session(SMALL)
    alpha, beta, gamma = session.offered
    binding, key = Binding(session.terms, FILE), KeyPair(bytes(32)).public_key
    twin = binding.enrol(IDENTITIES["gamma"], "gamma", key)
    for offered, cause in (
        ([gamma], "more than the 1 that may collude"),
        ([alpha], "more than the 1 that may collude"),
        ([gamma, twin], "each at most once"),
        ([alpha, alpha], "each at most once"),
        ([alpha, gamma, twin], "each at most once"),
        ([gamma, alpha], "in order"),
        ([alpha, replace(twin, client_id="zeta")], "not those of the trustees file"),
        ([binding.enrol(IDENTITIES["gamma"], "beta", key), gamma], "'beta' has not signed"),
    ):
        with pytest.raises(cordp.PrivacyError, match=cause):
            session.victim.accept(offered)
        with pytest.raises(cordp.PrivacyError, match=cause):
            session.trustees["alpha"].answer(1, key, panel=offered)
    with pytest.raises(cordp.PrivacyError, match="does not have this trustee's key"):
        session.trustees["alpha"].answer(1, key, panel=[beta, gamma])
    assert session.trustees["alpha"].latest is None


@pytest.mark.parametrize(("first", "second"), [*itertools.permutations(PANELS[:3], 2)])
def test_a_round_is_spent_once_and_answered_once_whatever_the_panels(first, second):
    session = Session(SMALL)
    upload, alpha = upload_for(session, first), session.trustees["alpha"]
    with pytest.raises(cordp.PrivacyError, match="round 1 is spent"):
        upload_for(session, second)
    answer = alpha.answer(1, upload.public_key, panel=keys_of(session, first))
    with pytest.raises(cordp.PrivacyError, match="second list, or panel"):
        alpha.answer(1, upload.public_key, panel=keys_of(session, second))
    assert alpha.answer(1, upload.public_key, panel=keys_of(session, first)) == answer


def test_an_upload_and_an_answer_name_their_panel_and_its_keys():
    session = Session(SMALL)
    binding, upload = Binding(session.terms, FILE), upload_for(session, WHOLE)
    afresh = binding.enrol(IDENTITIES["beta"], "beta", KeyPair(bytes(32)).public_key)
    panels = [binding.panel(keys_of(session, panel)) for panel in PANELS]
    panels.append(binding.panel([session.offered[0], afresh]))
    assert len({panel.keys_digest for panel in panels}) == len(panels)
    assert len({panel.list_digest(upload.public_key) for panel in panels}) == len(panels)
    unaware = session.trustees["alpha"].answer(1, upload.public_key)
    fits = [panel.list_digest(upload.public_key) == unaware.session_digest for panel in panels]
    assert fits == [True, False, False, False, False]


def test_the_error_is_that_of_the_panel():
    session = Session(cordp.plan(clients=100, trustees=3, dim=DIM, epsilon=2, rounds=3))
    plan = session.terms.plan
    for number, (panel, ratio) in enumerate(((WHOLE, 1.6), (WHOLE[1:], 2.15), (WHOLE, 1.6)), 1):
        tally, upload = TrusteeTally(plan.for_panel(len(panel))), upload_for(session, panel, number)
        tally.add(upload.public_key, upload.payload)
        for name in panel:
            trustee, keys = session.trustees[name], keys_of(session, panel)
            tally.add_answer(trustee.answer(number, tally.key_list(), panel=keys).payload)
        result = tally.decode(number, "unbiased")
        assert_variance(result.estimate, result.predicted_mse / DIM)
        assert result.predicted_mse / DIM / needed_variance(plan) == pytest.approx(ratio, rel=0.03)


def tell(cheat, everyone, panel):
    cheat.joined = {name: everyone[name] for name in panel}


async def test_a_restart_and_another_panel_get_no_second_answer_or_upload(tmp_path):
    async with cheating(board := Board(tmp_path)) as cheat:
        everyone, state = cheat.joined, tmp_path / "a"
        cheat.opens(1)
        for panel in PANELS:  # the server denies that it has the upload
            tell(cheat, everyone, panel)
            await board.submit(cheat.address, "a", np.zeros(4), state=state)
        assert (len(cheat.received), rounds_spent(state)) == (1, 1)
        cheat.lists(1)
        tell(cheat, everyone, ("alpha", "gamma"))
        for _ in range(2):
            await answered_and_stopped(board, cheat)
        for panel in (WHOLE, ("alpha", "beta")):
            tell(cheat, everyone, panel)
            with pytest.raises(cordp.PrivacyError, match="second list, or panel"):
                await board.run(cheat.address, "alpha")
    assert len(set(cheat.received)) == 2


async def test_a_panel_of_c_gets_nothing_over_the_network(tmp_path):
    async with cheating(board := Board(tmp_path)) as cheat:
        tell(cheat, cheat.joined, ["alpha"])
        cheat.opens(1)
        with pytest.raises(cordp.PrivacyError, match="that may collude"):
            await board.submit(cheat.address, "a", np.zeros(4), state=tmp_path / "a")
        cheat.lists(1)
        with pytest.raises(cordp.PrivacyError, match="that may collude"):
            await board.run(cheat.address, "alpha")
    assert (cheat.received, rounds_spent(tmp_path / "a")) == ([], 0)
