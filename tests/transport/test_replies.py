"""A client checks each field that the server chooses in a status, a layout or a result."""

import math

import numpy as np
import pytest

import cordp
from cordp_client import replies
from cordp_common.transport import wire
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.service import AttendHandler
from support import contribute, serving, small_plan

TERMS = Terms(session_id=bytes(16), plan=small_plan(dim=2))
HEADER = {"round": 1, "responders": 3, "clients": 4, "alpha": 1, "sum_bytes": 1, "scale": 0.5}


def checked(data=b"\x02\xff", **changes):
    return replies.checked_result(pb.ResultHeader(**HEADER | changes), data, 1, TERMS)


def test_a_sound_result_passes():
    assert checked().estimate.tolist() == [1, -0.5]


@pytest.mark.parametrize("value", [math.nan, math.inf, -1])
@pytest.mark.parametrize("name", ["alpha", "predicted_mse", "standard_error", "scale"])
def test_a_results_figures_are_finite_and_not_negative(name, value):
    with pytest.raises(cordp.SessionError, match=f"not valid: {name} is"):
        checked(**{name: value})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"round": 2}, "not 2 values for round 1"),
        ({"data": b"\1"}, "not 2 values"),
        ({"sum_bytes": 0}, "not 2 values"),
        ({"sum_bytes": 9, "data": bytes(18)}, "sum_bytes is 9"),
        ({"responders": 0}, "responders is 0"),
        ({"responders": 5}, "responders is 5"),
        ({"clients": 5}, "clients is 5"),
        ({"alpha": 1.5}, "alpha is 1.5"),
        ({"scale": 1e308}, "not finite"),
        ({"alpha": 5e-324, "standard_error": 1}, "not finite"),
        ({"sum_bytes": 0, "data": np.array([0, np.nan]).tobytes()}, "not finite"),
    ],
)
def test_an_impossible_result_is_refused(changes, cause):
    with pytest.raises(cordp.SessionError, match=cause):
        checked(**changes)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"opened": 6, "closed": 5}, "beyond the 5"),
        ({"opened": 2, "closed": 1}, "replays round 2"),
        ({"opened": 2, "closed": 2}, "replays"),
        ({"opened": 3, "closed": 4}, "3 opened, and 4 closed"),
        ({"opened": 5, "closed": 2}, "5 opened, and 2 closed"),
        ({"opened": 3, "closed": 3, "seated": True}, "no round is open"),
        ({"opened": 3, "closed": 2, "counted": True}, "does not seat"),
        ({"opened": 3, "closed": 2, "assignment": {}}, "does not seat"),
        ({"opened": 3, "closed": 2, "result": {"header": {"round": 3}}}, "has not closed"),
    ],
)
def test_an_impossible_status_is_refused(fields, cause):
    with pytest.raises(cordp.CordpError, match=cause):
        replies.check_status(pb.Status(**fields), pb.Status(opened=3, closed=2), 5, 0)


@pytest.mark.parametrize(("shape", "cause"), [([3], "add up"), ([2] + [1] * 64, "64 axes")])
def test_an_impossible_layout_is_refused(shape, cause):
    with pytest.raises(cordp.SessionError, match=cause):
        wire.checked_layout(pb.Layout(arrays=[pb.Array(shape=shape)]), 2)


@pytest.mark.usefixtures("no_linger")
@pytest.mark.parametrize("dim", [6, 300_000])
async def test_a_client_checks_a_result_however_it_comes(dim, monkeypatch):
    honest = wire.result_to_wire

    def lying(*arguments):
        header, data = honest(*arguments)
        header.responders = 2
        return header, data

    monkeypatch.setattr(wire, "result_to_wire", lying)
    async with serving(small_plan(clients=1, min_responders=1, dim=dim)) as server:
        with pytest.raises(cordp.SessionError, match="responders is 2"):
            await contribute(server.address, "a", np.zeros(dim))


async def test_a_seat_needs_an_assignment(monkeypatch):
    monkeypatch.setattr(
        AttendHandler, "_add_seat", lambda _, status, __: setattr(status, "seated", True)
    )
    async with serving(small_plan(clients=1, min_responders=1)) as server:
        with pytest.raises(cordp.SessionError, match="has not said where"):
            await contribute(server.address, "a", np.zeros(6))
