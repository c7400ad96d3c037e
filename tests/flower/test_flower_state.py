"""A node's budget and keys: across ids, restarts, simulations and time."""

import sqlite3
import time
from contextlib import closing

import pytest

from flower_support import (  # skips this module without flwr
    FIRST_NODE,
    LocalGrid,
    app_with,
    figure,
    flower_home,  # noqa: F401
    run,
    step,
)
from support import ROOT

# isort: split
from flwr.serverapp.strategy import FedAvg
from one_node import Session, node

from cordp.flower import CordpMod, records
from cordp.flower.node_state import Ledger
from cordp_client.state import ClientState
from cordp_common.masking.keys import KeyPair

NEW_ID = 7000
DAY = 86400


def stored_keys(directory):
    """The public halves of all the private keys under `directory`."""
    keys = set()
    for path in directory.rglob("client.sqlite"):
        with closing(ClientState(path.parent, read_only=True)) as state:
            secrets = [bytes.fromhex(each.private_key) for each in state.sessions.values()]
        keys.update(KeyPair(secret).public_key for secret in secrets)
    return keys


def given_keys(grid):
    return {records.read_key(reply.content).public_key for reply in grid.trips[0][1]}


def wait(monkeypatch, days):
    later = time.time() + days * DAY
    monkeypatch.setattr("cordp.flower.node_state.time.time", lambda: later)


@pytest.mark.parametrize("config", [{}, {"partition-id": 0}, {"partition-id": "../.."}])
def test_a_new_id_gives_no_new_budget(config, flower_home):  # noqa: F811
    grid = node()
    grid.configs[FIRST_NODE] = config
    assert Session(grid, epsilon=8).train().has_content()
    grid.restart(FIRST_NODE, NEW_ID)
    grid.run_config = {"partition-id": 5, "num-partitions": 9, "simulation": True}
    assert "overspent" in Session(grid, NEW_ID, epsilon=8).joined.error.reason
    assert len(list(flower_home.glob("cordp/*/client.sqlite"))) == 1


def ledger_by_id(home, number, **settings):
    """Joins a session with a ledger named by the node's id."""
    grid = node(state=home / "cordp" / str(number))
    grid.restart(FIRST_NODE, number)
    return Session(grid, number, **settings)


def test_ledgers_named_by_earlier_ids_add_up(flower_home, tmp_path):  # noqa: F811
    ledger_by_id(flower_home, 1, epsilon=5).train()
    assert Session(node(), epsilon=5).joined.has_content()
    ledger_by_id(flower_home, 2, epsilon=5).train()
    reason = Session(node(), epsilon=5).joined.error.reason
    assert "overspent" in reason
    assert "named by a node id" in reason
    assert Session(node(state=tmp_path / "own"), epsilon=5).joined.has_content()


def test_a_damaged_ledger_of_an_earlier_id_gives_no_budget(flower_home):  # noqa: F811
    ledger_by_id(flower_home, 1).train()
    (flower_home / "cordp" / "1" / "client.sqlite").unlink()
    assert "holds no client state" in Session(node()).joined.error.reason


def test_a_session_goes_on_in_the_ledger_named_by_its_id(flower_home):  # noqa: F811
    session = ledger_by_id(flower_home, NEW_ID, epsilon=8, rounds=2)
    session.train(1)
    session.grid.app = node().app
    assert "is spent" in session.train(1).error.reason
    assert session.train(2).has_content()
    assert "overspent" in Session(node(), epsilon=1).joined.error.reason


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
def test_simulated_nodes_have_a_ledger_each_apart_from_the_deployed_ones(named, tmp_path):
    actors = pytest.importorskip("flwr.simulation.ray_transport.ray_actor")
    app = app_with(step, CordpMod(state=tmp_path / "state" if named else None))

    def simulated(message, context):
        return actors.VirtualClientEngineActor().run(lambda: app, message, "0", context)[1]

    for first in (1000, 2000):  # each simulation draws new ids
        grid = LocalGrid(simulated, 3)
        grid.configs = {first + n: config for n, config in enumerate(grid.configs.values())}
        assert figure(run(grid, epsilon=8), "responders") == [3]
    assert Session(LocalGrid(app, 1), epsilon=8).train().has_content()


def test_a_new_id_resumes_the_session_with_its_spent_rounds(tmp_path):
    session = Session(node(state=tmp_path), rounds=3)
    session.train(2)
    session.grid.restart(FIRST_NODE, NEW_ID)
    session.node = NEW_ID
    session.join()
    assert "round 2 is spent" in session.train(2).error.reason
    assert session.train(3).has_content()


@pytest.mark.slow
@pytest.mark.parametrize(("still_listed", "responders"), [(False, [4, 4, 4]), (True, [4, 3, 4])])
def test_a_restarted_supernode_rejoins_the_run(still_listed, responders, tmp_path):
    grid = LocalGrid(app_with(step), 4)
    grid.configs[FIRST_NODE]["cordp-state"] = str(tmp_path / "state")

    def restart(number):
        if number == 1:
            grid.restart(FIRST_NODE, NEW_ID)
            if still_listed:  # until the SuperLink misses its heartbeat
                grid.offline, grid.silent = set(), {FIRST_NODE}

    assert figure(run(grid, rounds=3, after_round=restart), "responders") == responders


@pytest.mark.slow
def test_supernodes_that_share_a_ledger_are_told_what_to_change(caplog):
    grid = LocalGrid(app_with(step), 4)
    grid.configs[FIRST_NODE + 1] = grid.configs[FIRST_NODE]
    assert figure(run(grid, rounds=2), "responders") == [3, 3]
    assert "their own cordp-state" in caplog.text


@pytest.mark.slow
def test_no_key_outlives_a_sampled_run(flower_home):  # noqa: F811
    grid, held = LocalGrid(app_with(step), 8), []

    def look(number):
        held.append(len(stored_keys(flower_home) & given_keys(grid)) if number else 0)

    run(grid, rounds=2, inner=FedAvg(fraction_train=0.25), after_round=look)
    assert held == [0, 8, 6]
    assert not stored_keys(flower_home) & given_keys(grid)


@pytest.mark.slow
def test_no_key_outlives_a_run_that_stops_early(flower_home):  # noqa: F811
    grid = LocalGrid(app_with(step), 3)
    with pytest.raises(ZeroDivisionError):
        run(grid, rounds=5, after_round=lambda number: 1 / (number - 1))
    assert not stored_keys(flower_home) & given_keys(grid)


def test_a_failure_to_close_loses_no_result(caplog):
    grid = LocalGrid(app_with(step), 3)

    def cut(number):
        if number:
            grid.get_node_ids = None

    assert figure(run(grid, after_round=cut), "responders") == [3]
    assert "not told to destroy their keys" in caplog.text


def test_a_closed_session_takes_no_upload_and_an_unknown_one_no_entry(tmp_path):
    session, other = Session(node(state=tmp_path / "a"), rounds=2), Session(node())
    for terms in (session.terms, other.terms):
        assert session.send(records.Request(terms, closing=True)).has_content()
    assert "is spent" in session.train().error.reason
    assert len(stored_keys(tmp_path / "a")) == 1


def test_idle_keys_expire_though_the_server_never_closes(flower_home, monkeypatch):  # noqa: F811
    sessions = [Session(node()), ledger_by_id(flower_home, 1)]
    keys = {session.key for session in sessions}
    wait(monkeypatch, 6)
    sessions[0].join()  # being asked for does not keep a key alive
    assert keys <= stored_keys(flower_home)
    wait(monkeypatch, 2)
    Session(node())
    assert not keys & stored_keys(flower_home)


def test_uploads_keep_a_key_and_a_session_outlives_it(monkeypatch):
    session = Session(node(config={"cordp-key-lifetime": 2.5 * DAY}), rounds=3)
    for number in (1, 2):
        wait(monkeypatch, 2)
        assert session.train(number).has_content()
    wait(monkeypatch, 3)
    assert "alters this client's key" in session.train(3).error.reason
    session.join()
    assert "is spent" in session.train(2).error.reason
    assert session.train(3).has_content()


def test_the_stored_sample_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "client.sqlite")) as db:
        db.executescript((ROOT / "tests" / "formats" / "flower-note-1.sql").read_text())
    with closing(Ledger(tmp_path)) as ledger:
        (session,) = ledger.sessions
        assert ledger.note(session).metrics == {"loss": 1.0}
        assert ledger.expired(1) == [session]
        assert ledger.sessions[session].rounds_spent == 1
