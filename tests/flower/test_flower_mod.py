"""What CordpMod lets out of a node, against a server that the test controls."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from flower_support import (  # skips this module without flwr
    FIRST_NODE,
    LocalGrid,
    flower_home,  # noqa: F401
    record,
)

# isort: split
from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from one_node import SECRET, Session, ask, must_not_run, node, raises

import cordp
from cordp.flower import CordpMod, records
from cordp_client.state import ClientState

FAINT = 1e6


def test_a_reply_holds_only_the_upload_and_the_context_holds_nothing():
    grid = node(lambda weights, _: weights | {"count": np.array([4711])})
    session = Session(grid)
    reply = session.train(arrays=record(w=np.zeros(4), count=[0]))
    assert {name: sorted(each) for name, each in reply.content.items()} == {
        "cordp": ["round", "session", "version"],
        "cordp-upload": ["payload"],
    }
    assert session.uploaded(reply).size == 4
    assert not grid.context.state


def test_an_upload_has_the_planned_noise():
    session = Session(node(), dim=20_000)
    plan = session.terms.plan
    low, high = stats.chi2.interval(1 - 1e-9, plan.dim)
    squares = np.sum(session.uploaded(session.train()) ** 2)
    assert low < squares / (plan.sigma2 + plan.step**2 / 12) < high


def test_the_update_is_from_the_weights_received_even_if_the_app_overwrites_them():
    app = ClientApp(mods=[CordpMod(max_epsilon=FAINT)])

    @app.train()
    def echo(message, context):
        assert list(message.content) == ["arrays"]
        message.content["arrays"]["w"] = record(w=np.full(4, 0.3))["w"]
        return Message(message.content, reply_to=message)

    session = Session(LocalGrid(app, 1), epsilon=FAINT)
    assert session.uploaded(session.train()) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("replayed", [1, 2])
def test_a_round_is_spent_once_though_the_context_is_lost(replayed):
    session = Session(node(), rounds=3)
    assert session.train(2).has_content()
    assert f"round {replayed} is spent" in session.train(replayed).error.reason
    assert session.train(3).has_content()
    assert "round 3 is spent" in session.train(3).error.reason


def test_joining_again_gives_the_same_key_and_no_new_round():
    session = Session(node(), rounds=2)
    session.train(1)
    again = session.send(records.Request(session.terms))
    assert records.read_key(again.content).public_key == session.key
    assert "is spent" in session.train(1).error.reason


@pytest.mark.parametrize("number", [0, 3])
def test_a_round_outside_the_plan_is_refused(number):
    assert "from 1 to 2" in Session(node(must_not_run), rounds=2).train(number).error.reason


def test_lowered_noise_is_refused():
    session = Session(node(must_not_run))
    plan = replace(session.terms.plan, own_variance=session.terms.plan.own_variance * 0.99)
    assert "too little noise" in session.train(plan=plan).error.reason


@pytest.mark.parametrize(
    ("arguments", "config", "settings", "reason"),
    [
        ({}, {}, {"epsilon": 8.1}, "above cordp-max-epsilon 8"),
        ({}, {}, {"delta": 1e-4}, "above cordp-max-delta"),
        ({"min_colluders": 1}, {}, {}, "below cordp-min-colluders 1"),
        ({"max_epsilon": 100}, {"cordp-max-epsilon": 2}, {}, "above cordp-max-epsilon 2"),
        ({}, {"cordp-max-epsilom": 2}, {}, "unknown node config 'cordp-max-epsilom'"),
        ({}, {"cordp_max_epsilon": 2}, {}, "unknown node config"),
        ({}, {"cordp-max-epsilon": "2"}, {}, "max_epsilon must be a number"),
        ({}, {"cordp-allow-errors": "false"}, {}, "must be true or false"),
        ({}, {"cordp-allow-metrics": True}, {}, "names of metrics"),
        ({}, {"cordp-state": 1}, {}, "path of a directory"),
    ],
)
def test_the_nodes_limits_hold_whatever_the_run_config_says(arguments, config, settings, reason):
    grid = node(must_not_run, config, **arguments)
    grid.run_config = {"cordp-max-epsilon": 100, "cordp-max-delta": 0.1, "cordp-min-colluders": 0}
    assert reason in Session(grid, **settings).joined.error.reason


def test_new_sessions_draw_on_one_budget():
    grid = node()
    first, second = Session(grid, epsilon=7), Session(grid, epsilon=7)
    assert first.train().has_content()
    assert "overspent" in second.train().error.reason
    assert "overspent" in Session(grid, epsilon=7).joined.error.reason
    assert Session(grid, epsilon=1).train().has_content()


def test_a_state_directory_outlives_the_nodes_id(tmp_path):
    grid = node(state=tmp_path / "state")
    assert Session(grid, epsilon=8).train().has_content()
    assert "overspent" in Session(grid, FIRST_NODE + 1, epsilon=1).joined.error.reason
    with closing(ClientState(tmp_path / "state", read_only=True)) as state:
        assert state.spending.epsilon(1e-5) == pytest.approx(8)


def test_damaged_state_gives_no_upload(tmp_path):
    session = Session(node(config={"cordp-state": str(tmp_path)}))
    with closing(sqlite3.connect(tmp_path / "client.sqlite")) as db, db:
        db.execute("UPDATE records SET checksum = 0")
    assert "damaged" in session.train().error.reason


def test_no_upload_leaves_if_its_round_cannot_be_recorded(monkeypatch):
    def full(*_):
        raise cordp.StateError("the disk is full")

    session = Session(node())
    monkeypatch.setattr(ClientState, "spend", full)
    assert "the disk is full" in session.train().error.reason


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("train", "no cordp record"),
        ("evaluate", "does not answer evaluate"),
        ("query", "does not answer query"),
    ],
)
def test_other_messages_are_refused(kind, reason):
    assert reason in ask(node(must_not_run), kind).error.reason


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"terms": b"\xff"}, "damaged"),
        ({"terms": b""}, "not valid"),
        ({"terms": 1}, "no 'terms'"),
        ({"assignment": b""}, "no 'round'"),
        ({"version": 4}, "not of version 1 or 2 or 3"),
    ],
)
def test_a_malformed_record_is_refused(change, reason):
    grid = node(must_not_run)
    request = records.request_record(records.Request(Session(grid).terms))
    request.update(change)
    reply = grid.deliver(Message(RecordDict({"cordp": request}), FIRST_NODE, "train"))
    assert reason in reply.error.reason


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ({"arrays": record(w=np.zeros(5))}, "has 5 values"),
        ({"arrays": record(w=[0, 0, np.nan, 0])}, "'w' has NaN"),
        ({"arrays": record(w=np.zeros(4)), "more": record(w=[0.0])}, "one ArrayRecord, not 2"),
    ],
)
def test_bad_weights_are_refused_before_training(content, reason):
    assert reason in Session(node(must_not_run)).train(**content).error.reason


FAILURES = [
    (raises, "ValueError"),
    (lambda weights, _: {"w": weights["w"] * np.nan}, "'w' has NaN"),
    (lambda weights, _: {"w": np.ones((2, 2))}, "'w' has shape (2, 2)"),
    (lambda weights, _: {"v": np.ones(4)}, "'v' is not in the session's structure"),
]


@pytest.mark.parametrize(("train", "cause"), FAILURES)
def test_a_failed_training_is_a_zero_update_and_only_the_node_is_told(train, cause, caplog):
    session = Session(node(train, max_epsilon=FAINT), epsilon=FAINT)
    reply = session.train()
    assert sorted(reply.content) == ["cordp", "cordp-upload"]
    assert session.uploaded(reply) == pytest.approx(0, abs=0.02)
    assert cause in caplog.text
    assert SECRET not in caplog.text


@pytest.mark.parametrize(("train", "cause"), FAILURES)
def test_allowed_errors_reach_the_server_and_spend_nothing(train, cause):
    session = Session(node(train, allow_errors=True))
    assert cause in session.train().error.reason
    session.grid.app = node().app
    assert session.train().has_content()


@pytest.mark.parametrize("kind", ["evaluate", "query"])
@pytest.mark.parametrize(
    "handler", [raises, lambda message, _: Message(Error(2, SECRET), reply_to=message)]
)
def test_errors_of_allowed_messages_are_withheld(kind, handler):
    app = ClientApp(mods=[CordpMod(allow_metrics=["loss"], allow_queries=True)])
    getattr(app, kind)()(handler)
    assert ask(LocalGrid(app, 1), kind).error.reason == "cordp withheld the error"


def test_only_the_named_metrics_leave():
    grid = node(config={"cordp-allow-metrics": "loss, accuracy"}, allow_metrics=["num-examples"])
    assert dict(Session(grid).train().content["metrics"]) == {"accuracy": 0, "loss": 0}
    evaluated = ask(grid, "evaluate").content
    assert {name: dict(each) for name, each in evaluated.items()} == {"metrics": {"loss": 0}}
    assert ask(grid, "query").has_error()


def test_allowed_queries_pass_but_open_nothing_else():
    grid = node(allow_queries=True)
    assert list(ask(grid, "query").content) == ["raw"]
    assert ask(grid, "evaluate").has_error()
    assert ask(grid, "train").has_error()


def test_bad_arguments_fail_when_the_app_is_built():
    with pytest.raises(cordp.ConfigError, match="max_delta"):
        CordpMod(max_delta=2)


def test_only_the_node_can_choose_to_trust_a_random_placement():
    settings = {"clients": 1000, "min_responders": 900, "degree": 64, "random_placement": True}
    assert "cordp-random-placement" in Session(node(), **settings).joined.error.reason
    assert Session(node(config={"cordp-random-placement": True}), **settings).joined.has_content()


def reporting(*outcomes):
    """A node that allows three metrics. Its trainings report these, or raise, in turn."""
    app, turns = ClientApp(mods=[CordpMod(allow_metrics=["n", "loss", "acc"])]), iter(outcomes)

    @app.train()
    def _(message, context):
        if isinstance(outcome := next(turns), BaseException):
            raise outcome
        return Message(
            RecordDict({**message.content, "m": MetricRecord(outcome)}), reply_to=message
        )

    return Session(LocalGrid(app, 1), rounds=len(outcomes))


def form(reply):
    return [
        (name, key, type(value)) for name, r in reply.content.items() for key, value in r.items()
    ]


@pytest.mark.parametrize("failure", [ValueError(), SystemExit(1), {}, {"loss": float("nan")}])
def test_with_allowed_metrics_a_failed_training_looks_the_same(failure):
    session = reporting(failure, {"n": 50, "loss": 0.7}, failure)
    first, good, last = (session.train(number) for number in (1, 2, 3))
    assert form(first) == form(good) == form(last)
    assert dict(good.content["metrics"]) == {"acc": 0, "loss": 0.7, "n": 50}
    assert dict(last.content["metrics"]) == dict(good.content["metrics"])


@pytest.mark.parametrize("data", [b"", b"PK\x03\x04", b"\x93NUMPY\x01\x00\x02\x00{("])
def test_bytes_that_are_no_array_are_refused(data):
    arrays = ArrayRecord({"w": Array("float64", (4,), "numpy.ndarray", data)})
    assert "not a serialised" in Session(node(must_not_run)).train(arrays=arrays).error.reason


def test_buffers_that_are_not_names_are_refused():
    assert "list of names" in Session(node(must_not_run)).train(buffers=(1,)).error.reason
