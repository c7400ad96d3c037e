"""Plans altered field by field: the client refuses, or a second method finds them private."""

import itertools
import math
import random
from dataclasses import replace

import mpmath
import pytest

import cordp
from cordp_client.policy import Limits
from cordp_common.planning import planner
from cordp_common.transport import wire
from cordp_common.transport.rpc import cordp_pb2 as pb
from support import exact_effective_variance

LIMITS = {"max_epsilon": 4, "max_delta": 1e-5, "min_colluders": 1}
PLANS = {
    "complete": {"clients": 6, "min_responders": 5},
    "sparse": {"clients": 14, "degree": 8, "rounds": 3},
    "zero-out": {"clients": 6, "adjacency": "zero-out", "expected_dropout_rate": 0.01},
    "rows": {"clients": 5, "adjacency": "row", "rows": 10**8},
    "some rounds": {"clients": 5, "rounds": 8, "max_participations": 2},
}
FACTORS = (0, 2.0**-84, 1e-9, 2.0**-12, 0.1, 0.5, 0.9, 0.999, 1.001, 1.1, 2, 10, 1e9, 2.0**84)


def other_values(field, value, chance):
    if field.name == "offsets":
        return [
            [],
            [1],
            *(sorted(chance.sample(range(8), chance.randint(1, 6))) for _ in range(12)),
        ]
    if field.name == "adjacency":
        return ["replace", "zero-out", "row", "", "other"]
    if field.name == "random_placement":
        return [not value]
    if isinstance(value, float):
        return [*((value or 1) * factor for factor in FACTORS), -value, math.nan, math.inf]
    return sorted({0, 1, 2, 3, 4, 8, max(value - 1, 0), value + 1, 2 * value, 2**32 - 1})


def altered(message, changes):
    copy = pb.Plan.FromString(message.SerializeToString())
    for name, value in changes:
        copy.ClearField(name)
        copy.MergeFrom(pb.Plan(**{name: value}))
    return copy


def assert_private(plan, allowed):
    """By inverting the covariance for every set of colluders, and the Gaussian's exact δ."""
    assert plan.adjacency in ("replace", allowed)
    assert plan.max_colluders >= 1
    assert plan.sample_rate == 1 or plan.noise_multiplier
    if plan.offsets is None:
        honest, own, pair = plan.clients - plan.max_colluders, plan.own_variance, plan.pair_variance
        variance = 1 / (1 / (honest * own) + (1 - 1 / honest) / (own + honest * pair))
    elif plan.clients > 100:
        variance = plan.own_variance
    else:  # the graph looks the same from every seat, so one colluder may be taken to sit at 0
        others = itertools.combinations(range(1, plan.clients), plan.max_colluders - 1)
        variance = min(exact_effective_variance(plan, (0, *more)) for more in others)
    distance = plan.clip * (2 if plan.adjacency == "replace" else 1)
    mu = mpmath.mpf(distance) * mpmath.sqrt((plan.max_participations or plan.rounds) / variance)
    epsilon = min(plan.epsilon, 4)
    delta = mpmath.ncdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * mpmath.ncdf(
        -mu / 2 - epsilon / mu
    )
    assert delta <= min(plan.delta, 1e-5)
    # One level spans thousands of a float's steps, wherever the upload does not saturate.
    noise_std = math.sqrt(plan.own_variance + plan.degree * plan.pair_variance)
    largest = plan.clip * (plan.max_rows or 1) + 8 * noise_std
    assert plan.step >= 0.999 * largest * 2.0**-40
    assert plan.step >= math.sqrt(plan.own_variance) * 2.0**-18


@pytest.mark.parametrize("is_assigned", [False, True])
@pytest.mark.parametrize("name", PLANS)
def test_an_altered_plan_is_refused_or_private(name, is_assigned):
    plan = cordp.plan(dim=3, epsilon=2, max_colluders=1, **PLANS[name])
    allowed = None if plan.adjacency == "replace" else plan.adjacency
    limits, message = Limits(allow_adjacency=allowed, **LIMITS), wire.plan_to_wire(plan)
    chance = random.Random(name)
    singles = [
        (field.name, value)
        for field in pb.Plan.DESCRIPTOR.fields
        for value in other_values(field, getattr(message, field.name), chance)
    ]
    noise = [("own_variance", "pair_variance"), ("own_variance", "pair_variance", "step")]
    scaled = [
        [
            (field, getattr(plan, field) * (factor**0.5 if field == "step" else factor))
            for field in fields
        ]
        for fields in noise
        for factor in FACTORS
    ]
    several = [chance.sample(singles, chance.randint(2, 3)) for _ in range(400)]
    accepted = 0
    for changes in (*([single] for single in singles), *scaled, *several):
        try:
            sent = wire.plan_from_wire(altered(message, changes))
            limits.verify(sent, agreed=plan if is_assigned else None)
        except (cordp.PrivacyError, cordp.SessionError):
            continue
        accepted += 1
        if sent.sample_rate == 1:
            assert_private(sent, allowed)
        else:  # private even without the sampling, or else tested in test_accounting.py
            assert sent.effective_variance() >= (sent.noise_multiplier * sent.clip) ** 2
    assert 20 < accepted < 300


def with_graph(plan, clients, offsets):
    """A plan that is private against its c colluders, on a graph of the server's own choosing."""
    from cordp_common.planning.graph import PairGraph

    threshold = planner.cohort_threshold(plan, clients)
    made = replace(plan, clients=clients, min_responders=threshold, offsets=offsets)
    own, pair = (1.001 * it for it in planner.optimal_variances(made, PairGraph(clients, offsets)))
    width, step = planner.choose_encoding(made, own, own + made.degree * pair)
    return replace(made, own_variance=own, pair_variance=pair, bytes_per_value=width, step=step)


@pytest.mark.parametrize("clients", [1000, 999])
@pytest.mark.parametrize("shape", ["ring", "band", "thinner"])
def test_an_assigned_graph_may_not_be_weaker_than_the_announced_one(clients, shape):
    announced = cordp.plan(clients=1000, max_colluders=0, dim=3, epsilon=2, degree=22)
    offsets = {"ring": (1,), "band": tuple(range(1, 12)), "thinner": announced.offsets[:8]}[shape]
    assigned = with_graph(announced, clients, offsets)
    assert Limits().verify(assigned).epsilon <= 2
    with pytest.raises(cordp.PrivacyError, match="weaker than the one of degree 22"):
        Limits().verify(assigned, agreed=announced)


def test_without_a_members_file_the_guarantee_says_what_is_trusted():
    plan = cordp.plan(clients=1000, min_responders=999, max_colluders=0, dim=3, epsilon=8)
    guarantee = Limits().verify(plan)
    assert guarantee.epsilon_alone == pytest.approx(plan.epsilon_against(999))
    assert "trusts the server not to invent clients" in str(guarantee)
    assert float(str(guarantee).split()[-1].replace(",", "")) >= guarantee.epsilon_alone > 500
    assert "trusts" not in str(replace(guarantee, pins_members=True))
