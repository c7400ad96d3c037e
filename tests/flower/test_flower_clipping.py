"""Adaptive clipping: the norm finds its quantile, and the guarantee does not depend on it."""

import inspect
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from flower_support import (  # skips this module without flwr
    LocalGrid,
    app_with,
    figure,
    flower_home,  # noqa: F401
    record,
    run,
    unchanged,
    values,
)

# isort: split
from flwr.common.serde import message_from_proto
from flwr.proto.message_pb2 import Message
from flwr.serverapp.strategy import DifferentialPrivacyClientSideAdaptiveClipping
from one_node import Session, must_not_run, node, raises

import cordp
from cordp.flower import CordpMod, CordpStrategy, records
from cordp.flower.clipping import Adaptation, Clipping
from cordp_common.masking import encoding
from support import ROOT


def spread(weights, index):
    """Updates of norm 0.1, 0.2, 0.3 and so on."""
    return {"w": weights["w"] + 0.05 * (index + 1)}


def test_the_defaults_are_flowers():
    ours = inspect.signature(CordpStrategy).parameters
    theirs = inspect.signature(DifferentialPrivacyClientSideAdaptiveClipping).parameters
    defaults = {name: p.default for name, p in theirs.items() if p.default is not p.empty}
    assert len(defaults) == 4
    assert {name: ours[name].default for name in defaults} == defaults


def test_one_upload_gives_the_clipped_mean_and_the_clipped_share():
    grid = LocalGrid(app_with(spread), 5)
    result = run(
        grid, adaptive_clipping=True, initial_clipping_norm=0.35, clipped_count_stddev=0.01
    )
    assert values(result.arrays)["w"] == pytest.approx((0.1 + 0.2 + 0.3 + 0.7) / 10, abs=0.005)
    assert figure(result, "clipped-share") == pytest.approx([0.4], abs=0.02)
    assert all(sorted(reply.content) == ["cordp", "cordp-upload"] for reply in grid.trips[1][1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "target", "clip", "low", "high"),
    [(0.1, 0.25, 1, 0.28, 0.42), (1, 0.75, 1, 0.09, 0.22), (0.1, 0.25, 0.15, 0.15, 0.15)],
)
def test_the_norm_moves_to_the_target_share_but_not_past_clip(first, target, clip, low, high):
    result = run(
        LocalGrid(app_with(spread), 4),
        rounds=10,
        clip=clip,
        adaptive_clipping=True,
        initial_clipping_norm=first,
        target_clipped_quantile=target,
        clip_norm_lr=0.8,
        clipped_count_stddev=0.02,
    )
    norms = figure(result, "clipping-norm")
    assert norms[0] == first
    assert low <= norms[-1] <= high


def test_the_error_is_as_predicted_and_follows_the_norm():
    dim, grid = 20_000, LocalGrid(app_with(unchanged, CordpMod()), 5)
    fixed = run(grid, initial=record(w=np.zeros(dim)), epsilon=2, clip=0.1)
    result = run(grid, initial=record(w=np.zeros(dim)), epsilon=2, adaptive_clipping=True)
    (predicted,) = figure(result, "predicted-mse")
    assert predicted == pytest.approx(figure(fixed, "predicted-mse")[0] / 0.9, rel=0.01)
    low, high = stats.chi2.interval(1 - 1e-9, dim)
    assert low < dim * np.sum(values(result.arrays)["w"] ** 2) / predicted < high


def test_the_count_has_the_noise_asked_for():
    plan = cordp.plan(clients=200, min_responders=180, dim=10, epsilon=8)
    clipping = Adaptation(clipped_count_stddev=7).first(plan)
    one_std = np.full(plan.dim, math.sqrt(plan.mse_unbiased / plan.dim))
    assert 180 * (clipping.unpack(one_std, plan)[1] - 0.5) == pytest.approx(7)


@given(
    update=st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=4),
    norm=st.floats(1e-100, 3),
    part=st.floats(1e-6, 0.9),
)
def test_any_update_packs_into_the_ball(update, norm, part):
    plan = cordp.plan(clients=5, dim=len(update) + 1, epsilon=1, clip=3)
    vector = Clipping(norm=norm, count_part=part).pack(np.array(update), plan)
    assert not encoding.is_outside(vector, plan.clip)


@pytest.mark.parametrize("part", [1e-6, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("rounding", [0, 1e-8])
def test_under_zero_out_an_update_lies_within_clip_of_the_zero_update(part, rounding, tmp_path):
    def upload(change):
        own = {"cordp-state": str(tmp_path / str(change))}
        grid = node(
            lambda w, _: {"w": w["w"] + change}, own, max_epsilon=1e6, allow_adjacency="zero-out"
        )
        session = Session(grid, epsilon=1e6, adjacency="zero-out")
        return session.uploaded(session.train(clipping=Clipping(norm=0.5, count_part=part)))

    zero = upload(rounding)
    for change in (0.1, 100):
        assert np.linalg.norm(upload(change) - zero) < 1.04


def test_a_request_of_version_3_is_read_and_written_alike():
    stored = (ROOT / "tests/formats/flower-request-3.pb").read_bytes()
    sent = message_from_proto(Message.FromString(stored)).content
    request = records.read_request(sent)
    assert (request.version, request.terms.plan.adjacency) == (3, "zero-out")
    assert dict(records.request_record(request)) == dict(sent["cordp"])


@pytest.mark.parametrize("norm", [1e-100, 1.0])
def test_the_upload_has_the_planned_noise_whatever_the_norm(norm):
    session = Session(node(), dim=20_000)
    plan = session.terms.plan
    upload = session.uploaded(session.train(clipping=Clipping(norm=norm, count_part=0.5)))
    low, high = stats.chi2.interval(1 - 1e-9, plan.dim)
    assert low < np.sum(upload**2) / (plan.sigma2 + plan.step**2 / 12) < high


@pytest.mark.parametrize(
    ("norm", "part", "reason"),
    [
        *((norm, 0.1, "clipping norm") for norm in (0.0, -1.0, 1.01, math.nan, math.inf)),
        *((0.5, part, "count's part") for part in (0.0, 1.0, math.nan)),
        ("1", 0.1, "no 'clipping-norm'"),
    ],
)
def test_the_node_checks_the_servers_choice_before_training(norm, part, reason):
    reply = Session(node(must_not_run)).train(clipping=Clipping(norm=norm, count_part=part))
    assert reason in reply.error.reason


def test_a_failed_training_votes_for_neither_side():
    session = Session(node(raises, max_epsilon=1e6), epsilon=1e6)
    reply = session.train(clipping=Clipping(norm=0.5, count_part=0.5))
    assert session.uploaded(reply) == pytest.approx(0, abs=0.02)
