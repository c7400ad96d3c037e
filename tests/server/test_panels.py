"""Which trustees a round uses, when it is given up, and that no wrong sum comes of it.

The session is driven by hand, with real trustees and clients, and with no network and no clock.
"""

import math
import random

import numpy as np
import pytest
from trustee_support import FILE, Parties, claim_of, trustee_plan

import cordp
from cordp_common.errors import EmptyRoundError, Reason, RefusedError
from cordp_common.masking.identity import Identity, Members
from cordp_common.store import Store
from cordp_server.options import Options
from cordp_server.progress import Phase
from cordp_server.session import RECONNECT_GRACE
from cordp_server.state import ServerState
from cordp_server.trustee_session import TrusteeSession
from support import assert_variance

DEADLINE = 100
ALL, TWO = ("alpha", "beta", "gamma"), ("alpha", "beta")


class Table:
    """A session and its parties. `restart` kills the server once its notes are stored."""

    def __init__(self, plan, store=None, **settings):
        self.store, self.now = store or Store(None, "server"), 0.0
        self.settings = {"plan": plan, "trustees": FILE, "estimator": "unbiased"}
        self.settings |= {"trustee_deadline": DEADLINE} | settings
        self._boot()
        self.them = Parties(None, self.state.terms)

    def _boot(self):
        options = Options(**self.settings)
        self.state = ServerState(self.store, options)
        self.session = TrusteeSession(options, self.state, self.now)

    def restart(self, **settings):
        self.state.commit(self.state.take())
        self.settings |= settings
        self._boot()

    def call(self, *names):
        for name in names:
            self.session.trustees.heard_from(name, knows_panels=name not in self.them.released)

    def join(self, *names, afresh=False):
        for name in names:
            if afresh:
                self.them.trustees[name] = self.them.new_trustee(name)
            self.session.trustees.join(self.them.trustees[name].enrolment)
            self.call(name)
        return self.wait(0)

    def wait(self, seconds):
        """Does what the runner would, and gives the phase that this leads to."""
        session = self.session
        self.now += seconds
        if session.is_due_to_list(self.now):
            session.list_round(self.now)
            session.round.sort_keys()
        if session.is_answered:
            session.close(*session.round.publish())
        elif session.is_due_to_give_up(self.now):
            session.give_up()
        if session.is_due_to_open(self.now):
            session.open(self.now)
            self.them.panel = list(session.round.panel.ids)
            self.keys = session.round.panel.keys
        assert session.next_timer(self.now) > self.now, "the runner would spin"
        return session.phase

    def send(self, name, upload, is_trustee=False):
        claim = claim_of(name, upload, is_trustee)
        receipt = self.session.vet(claim, upload.payload)
        return self.session.count(claim, upload.payload, receipt, self.now)

    def upload(self, names="ab", value=0.1):
        for name in names:
            self.send(name, self.them.seal(name, value, self.session.opened, keys=self.keys))
        return self.wait(0)

    def answer(self, *names):
        number = self.session.opened
        for name in names:
            key_list = self.session.key_list(number)
            self.send(
                name, self.them.trustees[name].answer(number, key_list, panel=self.keys), True
            )
        return self.wait(0)

    def play(self, *answering, value=0.1):
        self.upload(value=value)
        return self.answer(*answering)

    @property
    def panel(self):
        return self.session.trustees.panel.ids

    def result(self, number):
        return self.session.published(number).result


def two_clients(**changes):
    return trustee_plan(**{"clients": 2, "min_responders": 2, "rounds": 6} | changes)


def reason_of(call, *arguments):
    with pytest.raises(RefusedError) as refused:
        call(*arguments)
    return refused.value.reason


def test_a_lost_trustee_costs_one_round_and_some_noise_until_it_is_back():
    plan = two_clients(dim=50_000, epsilon=2, rounds=4)
    table = Table(plan)
    table.join(*ALL)
    table.play(*ALL, value=0.001)
    table.play(*TWO, value=0.001)
    assert table.wait(DEADLINE - 1) is Phase.SUMMING
    assert (table.wait(1), table.panel) == (Phase.COLLECTING, TWO)
    table.call("gamma")
    assert table.panel == TWO
    table.play(*TWO, value=0.001)
    assert table.play(*ALL, value=0.001) is Phase.OVER
    with pytest.raises(EmptyRoundError, match="lacks a trustee's answer"):
        table.result(2)
    for number, panel, times_central in ((1, ALL, 1.61), (3, TWO, 2.15), (4, ALL, 1.61)):
        result = table.result(number)
        assert result.panel == panel
        assert result.predicted_mse / plan.mse_cdp == pytest.approx(times_central, abs=0.03)
        assert_variance(result.estimate - 0.001, result.predicted_mse / plan.dim)


def test_a_trustee_that_does_not_join_in_time_sits_on_later_panels():
    table = Table(two_clients())
    assert table.join("alpha") is table.wait(2 * DEADLINE) is Phase.WAITING
    assert (table.join("beta"), table.panel) == (Phase.COLLECTING, TWO)
    table.call("gamma")  # which brings no key
    table.play(*TWO)
    assert table.panel == TWO
    table.join("gamma")
    table.play(*TWO)
    table.play(*ALL)
    assert [table.result(number).panel for number in (1, 2, 3)] == [TWO, TWO, ALL]


def test_a_round_is_not_given_up_while_no_more_than_c_would_remain(caplog):
    table = Table(two_clients())
    table.join(*ALL)
    table.play("alpha")
    assert table.wait(10 * DEADLINE) is Phase.SUMMING
    table.session.log_awaited()
    assert "needs more than the 1 that may collude, and would have 'alpha'; start" in caplog.text
    table.answer("beta", "gamma")
    assert table.result(1).panel == ALL


def test_a_trustee_that_is_back_takes_the_place_of_the_next_to_go():
    table = Table(two_clients())
    table.join(*TWO)
    table.wait(DEADLINE)
    table.play("alpha")
    assert table.wait(DEADLINE) is Phase.SUMMING
    assert (table.join("gamma"), table.panel) == (Phase.COLLECTING, ("alpha", "gamma"))
    table.play("alpha", "gamma")
    assert table.result(2).estimate == pytest.approx([0.1] * 6, abs=0.03)


def test_a_panel_shrinks_only_to_trustees_that_say_that_they_can(caplog):
    table = Table(two_clients())
    table.them.released = {"beta"}
    table.join(*ALL)
    table.play(*TWO)
    assert table.wait(DEADLINE) is Phase.SUMMING
    table.session.log_awaited()
    assert "'beta' can sit on a smaller panel only with a newer cordp" in caplog.text
    table.them.released = set()
    table.call("beta")
    assert (table.wait(0), table.panel) == (Phase.COLLECTING, TWO)


def test_a_smaller_panel_takes_nothing_that_was_made_for_another():
    table = Table(two_clients())
    them = table.them
    table.join(*TWO)
    table.wait(DEADLINE)
    table.join("gamma")
    for them.panel in (ALL, ("alpha", "gamma")):
        assert reason_of(table.send, "a", them.seal("a", 0.1)) is Reason.WRONG_SESSION
    them.panel = TWO
    table.upload()
    key_list = table.session.key_list(1)
    as_released = them.new_trustee("alpha").answer(1, key_list)
    assert reason_of(table.send, "alpha", as_released, True) is Reason.WRONG_SESSION
    alphas = them.trustees["alpha"].answer(1, key_list, panel=them.keys)
    assert not table.session.seats("gamma", is_trustee=True)
    assert reason_of(table.send, "gamma", alphas, True) is Reason.LATE
    table.answer(*TWO)
    assert table.result(1).estimate == pytest.approx([0.1] * 6, abs=0.03)


def test_a_trustee_that_joins_afresh_cannot_answer_for_its_old_key():
    table = Table(two_clients())
    table.join(*ALL)
    table.upload()
    table.join("gamma", afresh=True)
    assert not table.session.seats("gamma", is_trustee=True)
    with_new_key = table.them.trustees["gamma"].answer(1, table.session.key_list(1))
    assert reason_of(table.send, "gamma", with_new_key, True) is Reason.LATE
    table.answer(*TWO)
    assert (table.wait(DEADLINE), table.panel) == (Phase.COLLECTING, ALL)
    table.play(*ALL)
    assert table.result(2).estimate == pytest.approx([0.1] * 6, abs=0.03)


def test_a_round_that_was_given_up_takes_nothing_more_and_leaves_no_sum(store):
    table = Table(two_clients(), store)
    table.join(*ALL)
    table.upload()
    late = table.them.trustees["gamma"].answer(1, table.session.key_list(1))
    table.answer(*TWO)
    table.wait(DEADLINE)
    table.restart()
    assert not table.send("gamma", late, is_trustee=True)
    assert reason_of(table.send, "c", table.them.seal("c", 0.1, 1)) is Reason.LATE
    assert reason_of(table.session.key_list, 1) is Reason.LATE
    with pytest.raises(EmptyRoundError, match="lacks a trustee's answer"):
        table.result(1)
    assert store.get("total", "") is None


@pytest.mark.parametrize("phase", [Phase.WAITING, Phase.SUMMING])
def test_without_a_deadline_the_log_names_it_and_a_restart_can_add_it(store, caplog, phase):
    table = Table(two_clients(), store, trustee_deadline=None)
    table.join(*TWO)
    if phase is Phase.SUMMING:
        table.join("gamma")
        table.play(*TWO)
        with pytest.raises(RefusedError, match="restarted with --trustee-deadline"):
            table.join("gamma", afresh=True)
    assert table.wait(1e9) is phase
    table.session.log_awaited()
    assert "'gamma'" in caplog.text
    assert "--trustee-deadline, which a restart may add" in caplog.text
    table.restart(trustee_deadline=DEADLINE)
    assert table.wait(DEADLINE) is phase  # the trustees have yet to find the server again
    assert (table.wait(RECONNECT_GRACE), table.panel) == (Phase.COLLECTING, TWO)
    table.restart(trustee_deadline=None)
    table.play(*TWO)
    assert table.panel == TWO


def test_a_round_is_full_once_every_member_is_in():
    members = {name: Identity() for name in "ab"}
    file = Members({name: identity.public_key for name, identity in members.items()})
    table = Table(two_clients(clients=3), members=file)
    table.join(*ALL)
    for name, identity in members.items():
        assert table.wait(0) is Phase.COLLECTING
        table.send(name, table.them.seal(name, 0.1, identity=identity))
    assert table.wait(0) is Phase.SUMMING


def test_a_session_whose_every_round_is_lost_fails():
    table = Table(two_clients(rounds=1))
    table.join(*ALL)
    table.play(*TWO)
    assert table.wait(DEADLINE) is Phase.OVER
    with pytest.raises(cordp.SessionError, match="no round has a result"):
        table.session.conclude()


@pytest.mark.parametrize("seed", range(6))
def test_every_sum_is_right_whoever_dies_returns_or_starts_afresh(store, seed):
    """The server is also killed in every phase, and each round that is lost had a cause."""
    chance, rounds = random.Random(seed), 12
    table = Table(two_clients(rounds=rounds), store)
    session, alive, mishaps, killed_in = table.session, set(), 0, set()
    uploaders = {number: set() for number in range(1, rounds + 1)}
    while session.phase is not Phase.OVER:
        name, dice = chance.choice(ALL), chance.random()
        if dice < 0.25:
            killed_in.add(session.phase)
            table.restart()
            session = table.session
        elif dice < 0.29 and name in alive:
            alive.remove(name)
            mishaps += 1
        elif dice < 0.35 and name not in alive:
            alive.add(name)
            table.join(name, afresh=chance.random() < 0.3)
        elif dice < 0.45 and not any(session.seats(it, is_trustee=True) for it in alive):
            table.wait(DEADLINE + RECONNECT_GRACE)
        elif session.phase is Phase.COLLECTING:
            client = min({"a", "b"} - uploaders[session.opened])
            uploaders[session.opened].add(client)
            table.upload(client, session.opened / 40)
        elif name in alive and session.seats(name, is_trustee=True):
            table.answer(name)
    assert killed_in == {Phase.WAITING, Phase.COLLECTING, Phase.SUMMING}
    assert len(session.lost_rounds) <= mishaps
    assert session.results.keys() | session.lost_rounds == uploaders.keys()
    for number, published in session.results.items():
        std = math.sqrt(published.result.predicted_mse / 6)
        np.testing.assert_allclose(published.result.estimate, number / 40, atol=7 * std)
